"""Guesses at equilibria, which Newton's method then makes exact.

Many random profiles, the *runs*, descend side by side on the sum of the players' squared regrets in
each state, as in McKelvey, "A Liapunov function for Nash equilibria", 1991. That is 0 at unstable
equilibria too, which no learning dynamics reach. A step shifts probability to one action or takes
one out, so the profiles stay sparse and show their supports. Terms are ignored.

The model's operator evaluates one profile at a time. A search needs over 100,000 evaluations of a
small game, so this module evaluates all runs in one batch.
"""

from collections import Counter

import numpy as np
from scipy import sparse

from cmg_spiel.base import clock
from cmg_spiel.base.arrays import Array, Profile, rowwise_kron
from cmg_spiel.model.tables import Tables

_STEPS = 60
_FULL_BUDGET_WORK = 20_000
"""A game whose regrets cost more multiplications than this gets fewer runs, in proportion."""
_STEP_KIND_PROBABILITIES = (0.8, 0.1, 0.1)
"""How often a step goes towards the best action, towards a played one, and away from one."""
_MOVING_SHARE = 0.4
"""The share of all players' states in which one step changes the policy."""
_TIE_BREAK, _RARE = 1e-8, 0.03
_MAX_MIXED_CHOICES, _MAX_LOGIT, _DIFFERENCE_STEP = 100, 20, 1e-6
_SAME_UTILITY, _SMALL_LOSS = 0.01, 1e-5


def run_budget_fraction(tables: Tables) -> float:
    """Returns the factor, at most 1, that reduces the number of random descents in a large game."""
    entries = (tables.transitions != 0).sum()
    work = (tables.num_players + 1) * entries + tables.num_states**3 / 3
    return float(min(1.0, _FULL_BUDGET_WORK / work))


class EquilibriumGuesser:
    """Guesses approximate equilibria, by descending on the regret from many random profiles at
    once.

    Each descent is a *run*. Policies are held as `[n, S, A, runs]`, padded with zeros.

    Args:
        symmetric_states: For each player and state, the state that is the same to player 0. If
            given, every other run stays symmetric.
    """

    def __init__(
        self, tables: Tables, symmetric_states: Array | None, rng: np.random.Generator
    ) -> None:
        self._tables, self._symmetric_states, self._rng = tables, symmetric_states, rng
        size, width, states = tables.num_states, max(tables.num_actions), tables.moves.states
        padded = [np.pad(legal, [(0, 0), (0, width - legal.shape[1])]) for legal in tables.legal]
        self._legal = np.array(padded)[..., None]
        self._seen_supports: set[bytes] = set()
        self._transitions = sparse.csr_array(tables.transitions)
        rewards = tables.rewards - tables.reward_origins[:, None]
        self._rewards = (rewards / tables.reward_ranges[:, None])[..., None]
        # For each player and move, the index of their state and action among all `n * S * A`.
        self._cells = np.array(
            [(i * size + states) * width + tables.moves.actions(i) for i in range(len(padded))]
        )
        self._sum_by_cell = sparse.eye_array(self._legal.size, format="csr")[self._cells.ravel()].T
        in_state = sparse.eye_array(size, format="csr")[states]
        self._sum_by_state, self._to_chain = in_state.T, rowwise_kron(in_state, self._transitions).T

    def guesses(self, runs: int, count: int) -> list[Profile]:
        """Descends from `runs` random profiles, and returns at most `count` results, the best
        first.

        Each has a support that no earlier guess had.
        """
        policies = self._symmetrize(self._random_support_profiles(runs))
        q_values = self._q_values(policies)
        losses = _squared_regrets(policies, q_values)
        tie_breaks = 0.1 * self._rng.random(policies.shape[2:])
        for _ in range(_STEPS):
            trial = self._symmetrize(self._random_trial_policies(policies, q_values, tie_breaks))
            trial_q_values = self._q_values(trial)
            trial_losses = _squared_regrets(trial, trial_q_values)
            is_better = trial_losses <= losses
            for old, new in ((policies, trial), (q_values, trial_q_values), (losses, trial_losses)):
                np.copyto(old, new, where=is_better)
        policies = _normalize(policies * (policies >= _RARE * policies.max(axis=2, keepdims=True)))
        chosen = self._rank_runs(policies, q_values, losses)[:count]
        self._seen_supports.update(support for _, _, support in chosen)
        return [self._unpadded_profile(policies[..., run]) for _, run, _ in chosen]

    def find_indifferent_profile(self, symmetric: bool) -> Profile | None:
        """Returns a profile that makes each player indifferent among all legal actions, or None.

        If `symmetric` is true and the game is symmetric, all players play alike.

        Repeated games have whole surfaces of these, on which Newton's method is singular. So this
        takes Gauss-Newton steps on the advantages, from random logits.
        """
        from scipy import optimize

        legal = self._legal[..., 0]
        if legal.sum() > _MAX_MIXED_CHOICES:
            return None

        def policies_of(logits: Array) -> Array:
            weights = np.zeros((*legal.shape, logits.shape[1]))
            weights[legal] = np.exp(logits.clip(-_MAX_LOGIT, _MAX_LOGIT))
            return self._symmetrize(_normalize(weights), slice(None if symmetric else 0))

        def advantages(logits: Array) -> Array:
            q_values = self._q_values(policies := policies_of(logits))
            return np.asarray((q_values - (policies * q_values).sum(axis=2, keepdims=True))[legal])

        def jacobian(x: Array) -> Array:
            """Returns forward differences from one batch, where SciPy would make many calls."""
            nearby = advantages(x[:, None] + _DIFFERENCE_STEP * np.eye(len(x), len(x) + 1))
            return np.asarray((nearby[:, :-1] - nearby[:, -1:]) / _DIFFERENCE_STEP)

        start = self._rng.normal(size=legal.sum())
        fit = optimize.least_squares(
            lambda x: advantages(x[:, None])[:, 0], start, jacobian, max_nfev=_STEPS
        )
        return (
            self._unpadded_profile(policies_of(fit.x[:, None])[..., 0])
            if fit.cost < 1e-12
            else None
        )

    def _unpadded_profile(self, policies: Array) -> Profile:
        pairs = zip(policies, self._tables.num_actions, strict=True)
        return tuple(policy[:, :width].copy() for policy, width in pairs)

    def _rank_runs(
        self, policies: Array, q_values: Array, losses: Array
    ) -> list[tuple[float, int, bytes]]:
        """Returns `(score, run, support)` for the best run with each new support, the best first.

        The score is the loss, raised for each better or sparser run with about the same utilities.
        """
        returns = np.einsum("s,isar->ri", self._tables.initial, policies * q_values)
        outcomes = np.round(returns * self._tables.units / _SAME_UTILITY)
        losses = np.maximum(losses, _SMALL_LOSS)
        repeats: Counter[bytes] = Counter()
        ranked = {}
        for run in np.lexsort((np.count_nonzero(policies, axis=(0, 1, 2)), losses)).tolist():
            support = np.packbits(policies[..., run] > 0).tobytes()
            outcome = outcomes[run].tobytes()
            if support not in self._seen_supports and support not in ranked:
                repeats[outcome] += 1
                ranked[support] = losses[run] * repeats[outcome] ** 2, run, support
        return sorted(ranked.values())

    def _random_support_profiles(self, runs: int) -> Array:
        """Returns a random profile for each run, which is uniform on a random support.

        About half of the profiles are pure. In each state, all players' supports have the same
        size.
        """
        players, states, width, _ = self._legal.shape
        sizes = self._rng.integers(1, width, size=(states, 1, runs), endpoint=True)
        sizes[self._rng.random(sizes.shape) >= self._rng.uniform(-1, 1, runs)] = 1
        draws = self._rng.random((players, states, width, runs))
        return uniform_on_random_support(draws, self._legal, sizes, axis=2)

    def _random_trial_policies(self, policies: Array, q_values: Array, tie_breaks: Array) -> Array:
        """Proposes a random step for each profile of the batch, to lower its squared regret.

        In random states, probability moves towards the best action, or towards or away from a
        random played one. `tie_breaks` decides among equally good actions.
        """
        rng, (players, states, width, runs) = self._rng, policies.shape
        kinds = rng.choice(3, runs, p=_STEP_KIND_PROBABILITIES)
        draws = (1 + rng.random((width, runs))) * (policies > 0)
        # Among the best actions, one that is played already goes first, and then a random one.
        scores = np.where(kinds == 0, q_values + _TIE_BREAK * (policies + tie_breaks), draws)
        picked = scores == scores.max(axis=2, keepdims=True)
        # An action that is taken out keeps a trace, so that a pure policy stays as it is.
        target = _normalize(np.where(kinds == 2, policies * np.where(picked, 1e-300, 1), picked))
        is_moving = rng.random((players, states, 1, runs)) < _MOVING_SHARE
        lengths = is_moving * np.minimum(1, 2 * rng.random(runs))
        moved = (1 - lengths) * policies + lengths * target
        return np.asarray(moved * (moved > 1e-9))

    def _symmetrize(self, policies: Array, runs: slice = slice(None, None, 2)) -> Array:
        """In a symmetric game, copies player 0's policy to all players in the given `runs`, in
        place.
        """
        if self._symmetric_states is not None:
            policies[..., runs] = policies[0, ..., runs][self._symmetric_states]
        return policies

    def _q_values(self, policies: Array) -> Array:
        """Returns the Q-values under each run's profile, and -1e100 for an illegal action."""
        clock.current().check()
        tables, (_, size, _, runs) = self._tables, policies.shape
        own = policies.reshape(-1, runs)[self._cells]
        joint, by_move = own.prod(axis=0), np.empty_like(own)
        chains = (self._to_chain @ joint).T.reshape(runs, size, size)
        mean_rewards = np.array([self._sum_by_state @ (joint * each) for each in self._rewards])
        for discount in set(tables.discounts):
            (group,) = np.nonzero(tables.discounts == discount)
            weights = tables.continuation[group[0]]
            values = np.linalg.solve(np.eye(size) - chains * weights, mean_rewards[group].T).T
            for player, own_values in zip(group, values, strict=True):
                future = self._transitions @ (weights[:, None] * own_values)
                by_move[player] = (self._rewards[player] + future) * np.delete(own, player, 0).prod(
                    0
                )
        q_values = self._sum_by_cell @ by_move.reshape(-1, runs)
        return np.where(self._legal, q_values.reshape(policies.shape), -1e100)


def uniform_on_random_support(draws: Array, legal: Array, sizes: Array, axis: int) -> Array:
    """Returns policies that are uniform on a random support of `sizes` legal actions.

    The support has the actions with the lowest random `draws`. Actions run along `axis`.
    """
    played = legal & (np.where(legal, draws, np.inf).argsort(axis).argsort(axis) < sizes)
    return np.asarray(played / played.sum(axis, keepdims=True))


def _normalize(weights: Array) -> Array:
    return np.asarray(weights / weights.sum(axis=2, keepdims=True))


def _squared_regrets(policies: Array, q_values: Array) -> Array:
    """Returns each run's sum over players and states of `(max Q - mean Q)^2`."""
    regrets = q_values.max(axis=2) - (policies * q_values).sum(axis=2)
    return np.asarray((regrets**2).sum(axis=(0, 1)))
