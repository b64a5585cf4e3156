"""Guesses at equilibria, for Newton's method to make exact.

Many random profiles descend side by side on the sum of the players' squared regrets in each state,
as in McKelvey, "A Liapunov function for Nash equilibria", 1991. That is 0 at unstable equilibria
too, which no learning dynamics reach. A move shifts weight to one action or takes one out, so the
profiles stay sparse and show their supports. Terms are left aside.
"""

from collections import Counter

import numpy as np
from scipy import sparse

from cmg_spiel.base import clock
from cmg_spiel.base.arrays import Array, Profile
from cmg_spiel.model.tables import Tables

_STEPS = 60
_WORK = 20_000
"""A game whose regrets cost more multiplications than this gets fewer runs, in proportion."""
_MOVE_CHANCES = (0.8, 0.1, 0.1)
"""Towards the best action, towards one that is played, and away from one."""
_MOVING_SHARE = 0.4
_TIE, _RARE = 1e-8, 0.03
_MAX_MIXED_CELLS, _LARGEST_LOGIT, _DIFFERENCE = 100, 20, 1e-6
_LIKE_UTILITY, _SMALL_LOSS = 0.01, 1e-5


class Guesser:
    """Arrays of policies are `[n, S, A, runs]`, padded to the largest number of actions.

    Args:
        seats: From `seat_states`. If given, half of the runs stay symmetric.
    """

    def __init__(self, tables: Tables, seats: Array | None, rng: np.random.Generator) -> None:
        self._tables, self._seats, self._rng = tables, seats, rng
        width = max(tables.num_actions)
        padded = [np.pad(legal, [(0, 0), (0, width - legal.shape[1])]) for legal in tables.legal]
        self._legal = np.array(padded)[..., None]
        self._seen: set[bytes] = set()
        states, self._moves = tables.moves.states, sparse.csr_array(tables.transitions)
        rewards = tables.rewards - tables.reward_origins[:, None]
        self._rewards = rewards / tables.reward_ranges[:, None]
        # For each player, their state and action in each move; and the sums over those.
        self._cells = [states * width + tables.moves.actions(i) for i in range(tables.num_players)]
        size, rows = tables.num_states, np.arange(len(states))
        self._by_cell = [_summing(cells, rows, 1.0, size * width) for cells in self._cells]
        self._by_state = _summing(states, rows, 1.0, size)
        moves = self._moves.tocoo()
        self._to_chain = _summing(
            states[moves.row] * size + moves.col, moves.row, moves.data, size**2
        )

    @staticmethod
    def affordable_share(tables: Tables) -> float:
        """Of the runs that a small game gets."""
        moves = tables.transitions
        entries = np.count_nonzero(moves) if isinstance(moves, np.ndarray) else moves.nnz
        return min(1.0, _WORK / ((tables.num_players + 1) * entries + tables.num_states**3 / 3))

    def guesses(self, runs: int, count: int) -> list[Profile]:
        """At most `count` profiles, with supports not given before, the least regret first."""
        policies = self._mirrored(self._random_supports(runs))
        values = self._action_values(policies)
        losses = _liapunov(policies, values)
        order = 0.1 * self._rng.random(policies.shape[2:])
        for _ in range(_STEPS):
            clock.current().check()
            moved = self._mirrored(self._moved(policies, values, order))
            new_values = self._action_values(moved)
            new_losses = _liapunov(moved, new_values)
            better = new_losses <= losses
            for old, new in ((policies, moved), (values, new_values), (losses, new_losses)):
                np.copyto(old, new, where=better)
        policies = _shares(policies * (policies >= _RARE * policies.max(axis=2, keepdims=True)))
        chosen: list[Profile] = []
        for run in self._most_promising(policies, values, losses)[:count]:
            self._seen.add(_support(policies, run))
            chosen.append(self._profile(policies[..., run]))
        return chosen

    def fully_mixed(self, symmetric: bool) -> Profile | None:
        """A profile under which all legal actions do equally well, if one is found.

        Repeated games have whole surfaces of these, on which Newton's method is singular. So this
        takes Gauss-Newton steps, from random logits.
        """
        from scipy import optimize

        legal = self._legal[..., 0]
        if legal.sum() > _MAX_MIXED_CELLS:
            return None

        def policies_of(logits: Array) -> Array:
            weights = np.zeros((*legal.shape, logits.shape[1]))
            weights[legal] = np.exp(logits.clip(-_LARGEST_LOGIT, _LARGEST_LOGIT))
            return self._mirrored(_shares(weights), slice(None if symmetric else 0))

        def advantages(logits: Array) -> Array:
            clock.current().check()
            policies = policies_of(logits)
            values = self._action_values(policies)
            return np.asarray((values - (policies * values).sum(axis=2, keepdims=True))[legal])

        def slopes(at: Array) -> Array:
            nearby = advantages(at[:, None] + _DIFFERENCE * np.eye(len(at), len(at) + 1))
            return np.asarray((nearby[:, :-1] - nearby[:, -1:]) / _DIFFERENCE)

        start = self._rng.normal(size=legal.sum())
        fit = optimize.least_squares(
            lambda at: advantages(at[:, None])[:, 0], start, slopes, max_nfev=_STEPS
        )
        return self._profile(policies_of(fit.x[:, None])[..., 0]) if fit.cost < 1e-12 else None

    def _profile(self, policies: Array) -> Profile:
        pairs = zip(policies, self._tables.num_actions, strict=True)
        return tuple(policy[:, :width].copy() for policy, width in pairs)

    def _most_promising(self, policies: Array, values: Array, losses: Array) -> list[int]:
        """One run for each new support. Of runs with like utilities, the sparser go first."""
        totals = np.einsum("s,isar->ri", self._tables.initial, policies * values)
        outcomes = np.round(totals * self._tables.units / _LIKE_UTILITY)
        losses = np.maximum(losses, _SMALL_LOSS)
        repeats: Counter[bytes] = Counter()
        ranks: dict[bytes, tuple[float, int]] = {}
        for run in np.lexsort((np.count_nonzero(policies, axis=(0, 1, 2)), losses)).tolist():
            support, outcome = _support(policies, run), outcomes[run].tobytes()
            if support not in self._seen and support not in ranks:
                repeats[outcome] += 1
                ranks[support] = losses[run] * repeats[outcome] ** 2, run
        return [run for _, run in sorted(ranks.values())]

    def _random_supports(self, runs: int) -> Array:
        """Half are pure. In the others, all who can play equally many actions in a state."""
        players, states, width, _ = self._legal.shape
        sizes = self._rng.integers(1, width, size=(states, 1, runs), endpoint=True)
        sizes[self._rng.random(sizes.shape) >= self._rng.uniform(-1, 1, runs)] = 1
        return even_on_lowest(
            self._rng.random((players, states, width, runs)), self._legal, sizes, 2
        )

    def _moved(self, policies: Array, values: Array, order: Array) -> Array:
        """Some rows move towards their best action, or towards or away from one that they play."""
        rng, (players, states, width, runs) = self._rng, policies.shape
        kinds = rng.choice(3, runs, p=_MOVE_CHANCES)
        to_best, away = kinds == 0, kinds == 2
        lots = (1 + rng.random((width, runs))) * (policies > 0)
        # Among equals, an action that is played already goes first, and then a random one.
        scores = np.where(to_best, values + _TIE * (policies + order), lots)
        picked = scores == scores.max(axis=2, keepdims=True)
        # The picked action keeps a trace, so that a pure row stays as it is.
        target = _shares(np.where(away, policies * np.where(picked, 1e-300, 1), picked))
        moving = rng.random((players, states, 1, runs)) < _MOVING_SHARE
        lengths = moving * np.minimum(1, 2 * rng.random(runs))
        moved = (1 - lengths) * policies + lengths * target
        return np.asarray(moved * (moved > 1e-9))

    def _mirrored(self, policies: Array, runs: slice = slice(None, None, 2)) -> Array:
        for player, states in enumerate(() if self._seats is None else self._seats):
            policies[player, states, :, runs] = policies[0, :, :, runs]
        return policies

    def _action_values(self, policies: Array) -> Array:
        """Discounted totals; far below all others at an illegal action."""
        players, size, _, runs = policies.shape
        flat = policies.reshape(players, -1, runs)
        parts = np.array([own[cells] for own, cells in zip(flat, self._cells, strict=True)])
        joint = parts.prod(axis=0)
        chains = (self._to_chain @ joint).T.reshape(runs, size, size)
        earned = np.array([self._by_state @ (joint * own[:, None]) for own in self._rewards]).T
        result = np.empty_like(flat)
        for discount in set(self._tables.discounts):
            (alike,) = np.nonzero(self._tables.discounts == discount)
            future = self._tables.continuation[alike[0]]
            totals = np.linalg.solve(np.eye(size) - chains * future, earned[..., alike]).T
            for player, total in zip(alike, totals, strict=True):
                worth = self._rewards[player, :, None] + self._moves @ (future[:, None] * total)
                others = np.delete(parts, player, axis=0).prod(axis=0)
                result[player] = self._by_cell[player] @ (worth * others)
        return np.where(self._legal, result.reshape(policies.shape), -1e100)


def _support(policies: Array, run: int) -> bytes:
    return np.packbits(policies[..., run] > 0).tobytes()


def even_on_lowest(lots: Array, legal: Array, sizes: Array, axis: int) -> Array:
    """Policies that play the legal actions with the lowest lots, so many in each state."""
    played = legal & (np.where(legal, lots, np.inf).argsort(axis).argsort(axis) < sizes)
    return np.asarray(played / played.sum(axis, keepdims=True))


def _shares(weights: Array) -> Array:
    return np.asarray(weights / weights.sum(axis=2, keepdims=True))


def _liapunov(policies: Array, values: Array) -> Array:
    regrets = values.max(axis=2) - (policies * values).sum(axis=2)
    return np.asarray((regrets**2).sum(axis=(0, 1)))


def _summing(targets: Array, rows: Array, weights: Array | float, count: int) -> sparse.csr_array:
    """Adds each row of an array, with its weight, to its target."""
    return sparse.csr_array(
        (np.broadcast_to(weights, rows.shape), (targets, rows)), (count, rows.max() + 1)
    )
