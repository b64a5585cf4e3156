"""Finds the players who have the same shared limit, so that the limit gets one price."""

import collections
import dataclasses
from collections.abc import Hashable, Sequence

import numpy as np

from cmg_spiel.base.arrays import Array
from cmg_spiel.errors import InputError
from cmg_spiel.model.game import MarkovGame
from cmg_spiel.model.populations.game import PopulationGame, population_tables_of
from cmg_spiel.model.tables import GameInterface
from cmg_spiel.utilities.objective import Constraint, Objective, Share
from cmg_spiel.utilities.population_costs import check_shared_cost_is_common


def link_shared_limits(
    game: MarkovGame, objectives: Sequence[Objective | None]
) -> tuple[Objective | None, ...]:
    """Returns the objectives with `shares` set, which records who shares each shared limit.

    Shared limits are the same limit if their weights, bounds and costs are equal.
    """
    holders: dict[Hashable, dict[int, Constraint]] = {}
    for objective in filter(None, objectives):
        # A player who has the same limit twice shares each copy separately.
        copies = collections.Counter[Hashable]()
        for limit in (each for each in objective.limits if each.is_shared):
            costs = objective.coefficients(limit)
            if isinstance(game, PopulationGame):
                check_shared_cost_is_common(population_tables_of(game), limit.label, costs)
            if len(objectives) > 1:
                key = limit.weight, limit.bound, objective.by_move(costs).tobytes()
                copies[key] += 1
                holders.setdefault((key, copies[key]), {})[objective.player] = limit
    shares: list[list[Share]] = [[] for _ in objectives]
    for limits in holders.values():
        leader = min(limits)
        _check_sharing_players(game, limits[leader], list(limits))
        for player, limit in limits.items():
            shares[player].append(Share(limit.group, leader, limits[leader].group))
    return tuple(
        dataclasses.replace(each, shares=tuple(own)) if each and own else each
        for each, own in zip(objectives, shares, strict=True)
    )


def _check_sharing_players(game: MarkovGame, limit: Constraint, players: list[int]) -> None:
    """Raises InputError unless a shared limit has several players, all with the same discount."""
    if len(players) == 1:
        raise InputError(
            f"{limit.label} is shared, but no other player has the same limit as "
            f"{game.player_names[players[0]]}. Each who shares it needs shared=True, and the same "
            "bound, weight and cost, which rules out a cost of the player's own action."
        )
    if np.ptp(game.discounts[players]):
        raise InputError(
            f"{limit.label} is shared by players with different discounts, under which its cost "
            "has different means. Give them one discount, or each a limit of their own."
        )


def utility_scales(game: GameInterface, objectives: Sequence[Objective | None]) -> Array:
    """Returns the `[n]` scales by which the players' utilities are normalized.

    A player's scale is their reward range. All players who have a shared limit get the largest of
    their ranges, so that a common price stays common after scaling.
    """
    shares = np.array([bool(each and each.shares) for each in objectives])
    return np.where(shares, game.reward_ranges[shares].max(initial=0), game.reward_ranges)
