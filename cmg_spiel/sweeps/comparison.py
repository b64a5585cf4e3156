"""Summarizes solutions by their outcomes, for the tables and plots that compare many."""

from collections.abc import Sequence

import numpy as np

from cmg_spiel.base.arrays import Array
from cmg_spiel.model.chains.occupancy import replace_infinite_occupancy
from cmg_spiel.model.game import interface_of, tables_of
from cmg_spiel.model.populations.game import PopulationGame
from cmg_spiel.solution import Solution

_SAME_UTILITY, _SAME_SHARE = 0.01, 0.02
_RARE = 1e-4


def decision_states(solution: Solution, player: int) -> Array:
    """Returns a Boolean `[S]` mask of the states in which a player has a decision to make."""
    tables, legal = interface_of(solution.game), solution.game.legal[player]
    has_options = legal.sum(axis=1) >= min(2, legal.shape[1])
    return np.asarray(has_options & tables.acting[player] & tables.timed[player])


def action_shares(solution: Solution, player: int) -> Array:
    """Returns each action's `[A_i]` share of a player's decisions, or zeros if there are none."""
    totals = replace_infinite_occupancy(solution.occupancy[player])[
        decision_states(solution, player)
    ].sum(axis=0)
    return totals / (totals.sum() or 1.0)


def played_reward_ranges(solutions: Sequence[Solution]) -> Array:
    """Returns each player's reward range `[n]`, over only the moves that some solution plays."""
    whole_ranges = interface_of(solutions[0].game).reward_ranges
    if isinstance(solutions[0].game, PopulationGame):
        return whole_ranges
    extremes = []
    for solution in solutions:
        tables = tables_of(solution.game)
        occupancy = replace_infinite_occupancy(solution.occupancy[0]).sum(axis=1)[
            tables.moves.states
        ]
        occupancy *= tables.moves.joint_probabilities(solution.profile)
        rewards = tables.rewards[:, occupancy >= _RARE * occupancy.max()]
        extremes += [rewards.min(axis=1), rewards.max(axis=1)]
    ranges = np.ptp(extremes, axis=0)
    return np.where(ranges > 0, ranges, whole_ranges)


def group_by_outcome(solutions: Sequence[Solution]) -> list[list[int]]:
    """Groups the indices of solutions that have about the same utilities and action shares."""
    groups: list[tuple[Array, list[int]]] = []
    units = played_reward_ranges(solutions)
    for index, solution in enumerate(solutions):
        shares = (action_shares(solution, player) for player in range(solution.game.num_players))
        utilities = np.maximum(solution.utilities / units, -1e100)
        outcome = np.concatenate([utilities / _SAME_UTILITY, *(s / _SAME_SHARE for s in shares)])
        for first, members in groups:
            if np.abs(first - outcome).max() <= 1:
                members.append(index)
                break
        else:
            groups.append((outcome, [index]))
    return [members for _, members in groups]
