"""Best responses where play may last so long that rounding adds up, or may never end.

Values are only a first guess here. Any function `W` with `W >= r + P W` at every choice lies above
the best values (Puterman, "Markov Decision Processes", 1994, sections 6.2 and 7.2). So one is built
with a margin, and that inequality is checked with its own rounding error on the adverse side. Where
it cannot be shown, the bound is infinite.
"""

import dataclasses
import math

import numpy as np
from scipy import sparse

from cmg_spiel.base import clock
from cmg_spiel.base.arrays import Array
from cmg_spiel.evaluation.mdp import MDP
from cmg_spiel.evaluation.merging import Merged
from cmg_spiel.model.chains import endings
from cmg_spiel.model.chains.occupancy import endless_states
from cmg_spiel.model.moves import Choices, Moves
from cmg_spiel.model.tables import Tables
from cmg_spiel.utilities.shocks import Shocks

EPSILON = float(np.finfo(float).eps)
_IMPROVEMENTS, _MOST_SWEEPS, _CHECKS = 1000, 300, 40
_TIGHT_CHECKS, _LARGEST_SLACK = 3, 1e-10
"""After so many checks, margins grow to spare a search among ties, up to that share of a reward."""
_LARGE_GAME = 1000
"""With more states, they grow from the first check on."""


@np.errstate(all="ignore")
def best_policy(problem: MDP, policy: Array, rewards: Array) -> Array:
    """A best policy, searched for from the given one, and without a bound."""
    return _optimum(problem, policy, rewards, with_bound=False)[0]


@np.errstate(all="ignore")
def improvement(problem: MDP, policy: Array, rewards: Array) -> tuple[Array, Array]:
    """A best policy, and `[S]` upper bounds on the total that it gains over `policy`."""
    values = problem.values(policy, rewards)
    shortfall = _shortfall(problem, policy, rewards, values)
    best, highest, excess = _optimum(problem, policy, rewards, with_bound=True)
    gains = np.nan_to_num((highest - values) + (excess + shortfall), nan=np.inf, posinf=np.inf)
    # Where every policy may cost for ever, none gains on another.
    return best, np.where(highest == -np.inf, 0.0, np.maximum(gains, 0.0))


def _optimum(
    problem: MDP, policy: Array, rewards: Array, *, with_bound: bool
) -> tuple[Array, Array, Array]:
    """A best policy, its values, and what lifts those above the values of every policy."""
    start, errors = policy, np.broadcast_to(problem.reward_errors, rewards.shape)
    if merged := Merged(problem.tables, rewards) if problem.tables.can_stall else None:
        problem = dataclasses.replace(problem, tables=merged.tables)
        start = merged.ending_policy(policy)
        rewards, errors = merged.by_choice(rewards), merged.by_choice(errors)
    best, values = _policy_iteration(problem, start, rewards)
    excess = _excess(problem, best, rewards + errors, values) if with_bound else values + np.inf
    if merged is None:
        return best, values, excess
    return merged.lifted(best, policy), merged.by_state(values, -np.inf), merged.by_state(excess, 0)


class _Advantages:
    """`r + P V - V` from the differences of values, whose size then adds no rounding error."""

    def __init__(self, tables: Tables) -> None:
        self._moves, self._states = sparse.csr_array(tables.transitions), tables.moves.states
        self._lengths = np.diff(self._moves.indptr)
        self._discount, self._counts = tables.discounts[0], tables.timed[0][self._states]

    def __call__(self, rewards: Array, values: Array) -> tuple[Array, Array]:
        """By choice: the advantage, and a bound on its rounding error."""
        moves, own = self._moves, values[self._states]
        steps = self._discount * moves.data * (values[moves.indices] - own.repeat(self._lengths))
        change, size = (np.add.reduceat(part, moves.indptr[:-1]) for part in (steps, abs(steps)))
        fading = (1 - self._discount) * own
        error = (self._lengths / 2 + 4) * EPSILON * (abs(rewards) + size + abs(fading))
        return (rewards + change - fading) * self._counts, error * self._counts


def _policy_iteration(problem: MDP, policy: Array, rewards: Array) -> tuple[Array, Array]:
    """From a policy that ends, the best one that rounding lets it find, and its values."""
    tables, choices, advantages = problem.tables, problem.choices, _Advantages(problem.tables)
    may_sweep = sparse.issparse(tables.transitions) and not problem.is_smooth

    def improved(policy: Array, values: Array) -> tuple[Array, Array, Array]:
        """The policy after one step, the advantages, and what each state gains by the step."""
        leads, errors = advantages(rewards, values)
        greedy, yields = problem.greedy(leads)
        gains = yields - choices.totals(policy * leads) + problem.divergence_cost(policy)
        noise = 16 * EPSILON * abs(values) + 4 * choices.totals((greedy + policy) * errors)
        gains[gains <= noise + _shock_errors(problem)] = 0.0
        return np.where((gains > 0)[choices.states], greedy, policy), leads, gains

    values = problem.values(policy, rewards)
    for count in range(_IMPROVEMENTS):
        better, leads, gains = improved(policy, values)
        if not gains.any() or clock.current().is_overdue():
            break
        if may_sweep:
            ahead = values
            # About as many as one solve costs.
            for _ in range(min(math.isqrt(len(values)), _MOST_SWEEPS)):
                future = tables.transitions @ (tables.continuation[0] * ahead)
                ahead = choices.maxima(rewards + future) * tables.timed[0]
            better = improved(better, ahead)[0]
        raised = problem.values(better, rewards)
        if may_sweep and count & (count + 1) == 0:
            bold = _towards_gains(problem, better, leads, gains)
            if (wins := problem.values(bold, rewards) > raised + 1e-9 * abs(raised)).any():
                better = np.where(wins[choices.states], bold, better)
                raised = problem.values(better, rewards)
        if not (raised - values).sum() > 0:
            break
        policy, values = better, raised
    return policy, values


def _towards_gains(problem: MDP, policy: Array, leads: Array, gains: Array) -> Array:
    """A policy that heads for the states that gain, from wherever the way costs less than that.

    Where moves are certain this is the best policy, to which sweeps would come a step at a time.
    """
    choices = problem.choices
    costs = np.maximum(-leads, EPSILON * gains.max())
    ways = endings.moves_towards(
        problem.tables, problem.tables.timed[0][choices.states], gains, costs
    )
    bold = policy * (ways < 0)[choices.states]
    bold[ways[ways >= 0]] = 1.0
    return bold


def _excess(problem: MDP, policy: Array, rewards: Array, values: Array) -> Array:
    """`[S]`: what lifts `values` above those of every policy. `policy` is nearly the best."""
    choices, advantages = problem.choices, _Advantages(problem.tables)
    leads, errors = advantages(rewards, values)
    oversight = problem.shocks.oversight(choices, leads) * problem.tables.timed[0]
    leads += 2 * errors + (_shock_errors(problem) + oversight)[choices.states]
    margins, most = np.zeros(len(values)), _LARGEST_SLACK * abs(rewards).max()
    for count in range(_CHECKS):
        if not np.isfinite(excess := problem.values(policy, leads + margins[choices.states])).all():
            break
        left, errors = advantages(leads, excess)
        greedy, yields = problem.greedy(left + errors)
        if not (fails := ~(yields <= 0)).any():
            return excess
        if clock.current().is_overdue():
            break
        missed = choices.totals(policy * left) - problem.divergence_cost(policy) + margins
        blur = 4 * (abs(missed) + choices.totals(greedy * errors) + EPSILON * abs(excess))
        margins = np.maximum(margins, np.where(fails, 2 * blur, blur))
        if count >= _TIGHT_CHECKS or len(values) > _LARGE_GAME:
            steps = problem.values(policy, np.ones(choices.size)).max()
            floor = min(16 * max(margins.max(), yields.max()), most / max(steps, 1.0))
            margins = np.maximum(margins, floor)
        policy = np.where(fails[choices.states], greedy, policy)
    return np.full(len(values), np.inf)


def _shortfall(problem: MDP, policy: Array, rewards: Array, values: Array) -> Array:
    """`[S]`: the most by which the policy's true values lie below the computed ones."""
    tables, choices = problem.tables, problem.choices
    chain, is_lost = tables.chain_of(policy), values == -np.inf
    num_mixed = choices.totals(1.0 * (policy != 0) * (policy < 1))
    sizes = choices.totals(policy * abs(rewards)) * num_mixed
    errors = EPSILON * sizes + choices.totals(policy * problem.reward_errors)
    errors += _shock_errors(problem)
    costs = problem.divergence_cost(policy) - choices.totals(policy * rewards) + errors
    ones = np.ones(tables.num_states)
    forced = dataclasses.replace(
        tables,
        moves=Moves([Choices.counted(ones.astype(int))]),
        transitions=chain,
        rewards=costs[None],
        ended=tables.ended | is_lost | endless_states(tables, 0, chain),
        can_stall=False,
    )
    plain = dataclasses.replace(problem, tables=forced, temperature=0.0, shocks=Shocks())
    return _excess(plain, ones, costs, -np.where(is_lost, 0.0, values))


def _shock_errors(problem: MDP) -> Array:
    """`[S]`: a bound on the rounding error of what shocks and a temperature add in a state."""
    size = problem.shocks.size + problem.temperature
    return 16 * EPSILON * size * (problem.choices.counts - 1) * problem.tables.timed[0]
