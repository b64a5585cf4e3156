"""What tables and pictures of many solutions show of each."""

from collections.abc import Sequence

import numpy as np

from cmg_spiel.base.arrays import Array
from cmg_spiel.model.chains.occupancy import comparable
from cmg_spiel.model.game import interface_of, tables_of
from cmg_spiel.model.populations.game import PopulationGame
from cmg_spiel.solution import Solution

_SAME_UTILITY, _SAME_SHARE = 0.01, 0.02
_RARELY = 1e-4


def choices(solution: Solution, player: int) -> Array:
    """Boolean `[S]`: where the player decides, and does not just wait for a turn or for nothing."""
    tables, legal = interface_of(solution.game), solution.game.legal[player]
    has_options = legal.sum(axis=1) >= min(2, legal.shape[1])
    return np.asarray(has_options & tables.acting[player] & tables.timed[player])


def action_shares(solution: Solution, player: int) -> Array:
    """`[A_i]`: each action's share of the player's decisions; zeros if there are none."""
    time = comparable(solution.occupancy[player])[choices(solution, player)].sum(axis=0)
    return time / (time.sum() or 1.0)


def stakes(solutions: Sequence[Solution]) -> Array:
    """`[n]`: the range of the rewards that these solutions meet. Unplayed ones do not count."""
    if isinstance(solutions[0].game, PopulationGame):
        return interface_of(solutions[0].game).reward_ranges
    met = []
    for solution in solutions:
        tables = tables_of(solution.game)
        time = comparable(solution.occupancy[0]).sum(axis=1)[tables.moves.states]
        time *= tables.moves.product(solution.profile)
        rewards = tables.rewards[:, time >= _RARELY * time.max()]
        met += [rewards.min(axis=1), rewards.max(axis=1)]
    spread = np.ptp(met, axis=0)
    return np.where(spread > 0, spread, tables_of(solutions[0].game).reward_ranges)


def by_outcome(solutions: Sequence[Solution]) -> list[list[int]]:
    """The places of the solutions, in groups with the same utilities and shares of the actions."""
    groups: list[list[int]] = []
    firsts: list[Array] = []
    units = stakes(solutions)
    for place, solution in enumerate(solutions):
        shares = (action_shares(solution, player) for player in range(solution.game.num_players))
        utilities = np.maximum(solution.utilities / units, -1e100)
        outcome = np.concatenate([utilities / _SAME_UTILITY, *(s / _SAME_SHARE for s in shares)])
        alike = [np.abs(first - outcome).max() <= 1 for first in firsts]
        if any(alike):
            groups[alike.index(True)].append(place)
        else:
            groups.append([place])
            firsts.append(outcome)
    return groups
