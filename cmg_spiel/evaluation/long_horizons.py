"""Best responses where play may last so long that rounding errors add up, or may never end.

Computed values are only a first guess here. Any function `W` with `W >= r + P W` at every choice
lies above the optimal values (Puterman, "Markov Decision Processes", 1994, sections 6.2 and 7.2).
So such a `W` is built with a margin, and the inequality is checked with its own rounding error on
the adverse side. Where the check fails, the bound is infinite.
"""

import dataclasses
import math

import numpy as np
from scipy import sparse

from cmg_spiel.base import clock
from cmg_spiel.base.arrays import Array
from cmg_spiel.evaluation.mdp import MDP
from cmg_spiel.evaluation.merging import EndComponentQuotient
from cmg_spiel.model.chains import endings
from cmg_spiel.model.chains.occupancy import endless_states
from cmg_spiel.model.moves import Choices, Moves
from cmg_spiel.model.tables import Tables
from cmg_spiel.utilities.shocks import Shocks

EPSILON = float(np.finfo(float).eps)
_MAX_ITERATIONS, _MAX_SWEEPS, _MAX_CHECKS = 1000, 300, 40
_TIGHT_CHECKS = 3
"""After this many failed checks of a bound, its margins grow, to avoid a search among ties."""
_MAX_SLACK = 1e-10
"""The most that the grown margins may add to a bound, as a share of the largest reward."""
_LARGE_GAME = 1000
"""In a game with more states than this, the margins grow from the first check on."""


@np.errstate(all="ignore")
def best_policy(problem: MDP, policy: Array, rewards: Array) -> Array:
    """Returns an optimal policy, by policy iteration from `policy`, without bounding its error."""
    return _solve_with_error_bound(problem, policy, rewards, with_bound=False)[0]


@np.errstate(all="ignore")
def best_policy_and_gain_bounds(problem: MDP, policy: Array, rewards: Array) -> tuple[Array, Array]:
    """Returns an optimal policy, and `[S]` upper bounds on the value it gains over `policy`."""
    values = problem.values(policy, rewards)
    evaluation_error = _policy_evaluation_error(problem, policy, rewards, values)
    best, highest, correction = _solve_with_error_bound(problem, policy, rewards, with_bound=True)
    gains = (highest - values) + (correction + evaluation_error)
    gains[np.isnan(gains)] = np.inf
    # Where every policy may cost for ever, none gains on another.
    return best, np.where(highest == -np.inf, 0.0, np.maximum(gains, 0.0))


def _solve_with_error_bound(
    problem: MDP, policy: Array, rewards: Array, *, with_bound: bool
) -> tuple[Array, Array, Array]:
    """Returns an optimal policy, its `[S]` values, and what to add to them for a rigorous upper
    bound.

    Without `with_bound`, the correction is not computed.
    """
    start, errors = policy, np.broadcast_to(problem.reward_errors, rewards.shape)
    quotient = EndComponentQuotient(problem.tables, rewards) if problem.tables.can_stall else None
    if quotient:
        problem = dataclasses.replace(problem, tables=quotient.tables)
        start = quotient.proper_reduced_policy(policy)
        rewards, errors = quotient.to_reduced_choices(rewards), quotient.to_reduced_choices(errors)
    best, values = _policy_iteration(problem, start, rewards)
    correction = (
        _upper_bound_correction(problem, best, rewards + errors, values)
        if with_bound
        else values + np.inf
    )
    if quotient is None:
        return best, values, correction
    return (
        quotient.to_original_policy(best, policy),
        quotient.to_original_states(values, -np.inf),
        quotient.to_original_states(correction, 0),
    )


class _AdvantageCalculator:
    """Computes the advantages `r + discount * P V - V`, with a bound on their rounding error.

    It sums differences of values, so that large values add no rounding error.
    """

    def __init__(self, tables: Tables) -> None:
        self._transitions, self._states = sparse.csr_array(tables.transitions), tables.moves.states
        self._lengths = np.diff(self._transitions.indptr)
        self._discount, self._is_timed = tables.discounts[0], tables.timed[0][self._states]

    def __call__(self, rewards: Array, values: Array) -> tuple[Array, Array]:
        """Returns the advantage of each choice, and a bound on its rounding error."""
        transitions, own = self._transitions, values[self._states]
        differences = values[transitions.indices] - own.repeat(self._lengths)
        steps = self._discount * transitions.data * differences
        change, size = (
            np.add.reduceat(part, transitions.indptr[:-1]) for part in (steps, abs(steps))
        )
        discount_loss = (1 - self._discount) * own
        error = (self._lengths / 2 + 4) * EPSILON * (abs(rewards) + size + abs(discount_loss))
        return (rewards + change - discount_loss) * self._is_timed, error * self._is_timed


def _policy_iteration(problem: MDP, policy: Array, rewards: Array) -> tuple[Array, Array]:
    """Returns a policy that is optimal up to rounding error, and its values.

    The initial `policy` must have finite values: with discount 1, it must reach the end.
    """
    tables = problem.tables
    choices = problem.choices
    advantages_of = _AdvantageCalculator(problem.tables)
    may_sweep = sparse.issparse(tables.transitions) and not problem.is_regularized

    def improve(policy: Array, values: Array) -> tuple[Array, Array, Array]:
        """Returns the greedily improved policy, the advantages, and each state's gain."""
        advantages, errors = advantages_of(rewards, values)
        greedy, greedy_values = problem.greedy_policy_and_values(advantages)
        gains = (
            greedy_values
            - choices.totals(policy * advantages)
            + problem.regularization_cost(policy)
        )
        noise = 16 * EPSILON * abs(values) + 4 * choices.totals((greedy + policy) * errors)
        gains[gains <= noise + _regularizer_rounding_errors(problem)] = 0.0
        return np.where((gains > 0)[choices.states], greedy, policy), advantages, gains

    values = problem.values(policy, rewards)
    for count in range(_MAX_ITERATIONS):
        better, advantages, gains = improve(policy, values)
        if not gains.any() or clock.current().is_past_grace_period():
            break
        if may_sweep:
            ahead = values
            # This many Bellman sweeps cost about as much as one linear solve.
            for _ in range(min(math.isqrt(len(values)), _MAX_SWEEPS)):
                future = tables.transitions @ (tables.continuation[0] * ahead)
                ahead = choices.maxima(rewards + future) * tables.timed[0]
            better = improve(better, ahead)[0]
        new_values = problem.values(better, rewards)
        if may_sweep and count & (count + 1) == 0:
            direct = _shortest_path_policy(problem, better, advantages, gains)
            wins = problem.values(direct, rewards) > new_values + 1e-9 * abs(new_values)
            if wins.any():
                better = np.where(wins[choices.states], direct, better)
                new_values = problem.values(better, rewards)
        if not (new_values - values).sum() > 0:
            break
        policy, values = better, new_values
    return policy, values


def _shortest_path_policy(problem: MDP, policy: Array, advantages: Array, gains: Array) -> Array:
    """Returns `policy` redirected along shortest paths to the states in which it can be improved.

    A choice's length is its negative advantage. A path is taken only if the improvement at its end,
    in `gains`, exceeds its length.

    With deterministic transitions this is optimal at once, whereas sweeps advance by one state
    each.
    """
    choices = problem.choices
    costs = np.maximum(-advantages, EPSILON * gains.max())
    next_moves = endings.shortest_path_moves(
        problem.tables, problem.tables.timed[0][choices.states], gains, costs
    )
    direct = policy * (next_moves < 0)[choices.states]
    direct[next_moves[next_moves >= 0]] = 1.0
    return direct


def _upper_bound_correction(problem: MDP, policy: Array, rewards: Array, values: Array) -> Array:
    """Returns an `[S]` correction such that `values + correction` is at least the optimal values.

    `policy` should be nearly optimal. The result is inf if no bound could be verified.
    """
    choices, advantages_of = problem.choices, _AdvantageCalculator(problem.tables)
    advantages, errors = advantages_of(rewards, values)
    error_bound = (
        problem.shocks.tabulation_error_bound(choices, advantages) * problem.tables.timed[0]
    )
    advantages += 2 * errors + (_regularizer_rounding_errors(problem) + error_bound)[choices.states]
    margins, max_slack = np.zeros(len(values)), _MAX_SLACK * abs(rewards).max()
    for count in range(_MAX_CHECKS):
        correction = problem.values(policy, advantages + margins[choices.states])
        if not np.isfinite(correction).all():
            break
        remaining, errors = advantages_of(advantages, correction)
        greedy, greedy_values = problem.greedy_policy_and_values(remaining + errors)
        if not (fails := ~(greedy_values <= 0)).any():
            return correction
        if clock.current().is_past_grace_period():
            break
        residuals = (
            choices.totals(policy * remaining) - problem.regularization_cost(policy) + margins
        )
        noise = 4 * (abs(residuals) + choices.totals(greedy * errors) + EPSILON * abs(correction))
        margins = np.maximum(margins, np.where(fails, 2 * noise, noise))
        if count >= _TIGHT_CHECKS or len(values) > _LARGE_GAME:
            steps = problem.values(policy, np.ones(choices.size)).max()
            floor = min(16 * max(margins.max(), greedy_values.max()), max_slack / max(steps, 1.0))
            margins = np.maximum(margins, floor)
        policy = np.where(fails[choices.states], greedy, policy)
    return np.full(len(values), np.inf)


def _policy_evaluation_error(problem: MDP, policy: Array, rewards: Array, values: Array) -> Array:
    """Returns `[S]` bounds on how far a policy's true values lie below the computed `values`."""
    tables, choices = problem.tables, problem.choices
    chain, is_infinite = tables.chain_from_move_probabilities(policy), values == -np.inf
    num_mixed = choices.totals(1.0 * (policy != 0) * (policy < 1))
    sizes = choices.totals(policy * abs(rewards)) * num_mixed
    errors = EPSILON * sizes + choices.totals(policy * problem.reward_errors)
    errors += _regularizer_rounding_errors(problem)
    costs = problem.regularization_cost(policy) - choices.totals(policy * rewards) + errors
    ones = np.ones(tables.num_states)
    forced = dataclasses.replace(
        tables,
        moves=Moves([Choices.from_counts(ones.astype(int))]),
        transitions=chain,
        rewards=costs[None],
        ended=tables.ended | is_infinite | endless_states(tables, 0, chain),
        can_stall=False,
    )
    plain = dataclasses.replace(problem, tables=forced, temperature=0.0, shocks=Shocks())
    return _upper_bound_correction(plain, ones, costs, -np.where(is_infinite, 0.0, values))


def _regularizer_rounding_errors(problem: MDP) -> Array:
    """Returns `[S]` bounds on the rounding error of the shocks' value and the KL penalty."""
    size = problem.shocks.size + problem.temperature
    return 16 * EPSILON * size * (problem.choices.counts - 1) * problem.tables.timed[0]
