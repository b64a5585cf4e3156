"""Finds the players who have the same shared or traded limit, so that it gets one price."""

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
    """Returns the objectives with `shares` set, which records who has each shared or traded limit.

    Shared limits are the same limit if their weights, bounds and costs are equal, and traded ones
    if their bounds are.
    """
    holders: dict[Hashable, dict[int, Constraint]] = {}
    for objective in filter(None, objectives):
        # A player who has the same limit twice shares each copy separately.
        copies = collections.Counter[Hashable]()
        for limit in (each for each in objective.limits if each.is_shared or each.is_traded):
            costs = objective.coefficients(limit)
            if isinstance(game, PopulationGame) and limit.is_shared:
                tables = population_tables_of(game)
                is_held = tables.rules.words.is_acting
                if tables.roles and objective.parts:
                    is_held = is_held & (
                        (objective.parts.maxima[:, limit.group] > 0) @ tables.roles.states
                    )
                check_shared_cost_is_common(tables, limit.label, costs, is_held)
            if len(objectives) > 1:
                own = limit.unit if limit.is_traded else objective.by_move(costs).tobytes()
                key = limit.weight, limit.bound, own
                copies[key] += 1
                holders.setdefault((key, copies[key]), {})[objective.player] = limit
    shares: list[list[Share]] = [[] for _ in objectives]
    for limits in holders.values():
        if len(limits) == 1 and limits[min(limits)].is_traded:
            continue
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
            f"{limit.label} is held by players with different discounts, under which a cost "
            "has different means. Give them one discount, or each a limit of their own."
        )


def traded_limits_as_shared(objectives: Sequence[Objective | None]) -> list[Objective | None]:
    """Returns the objectives with each traded limit as a shared one on its holders' mean cost.

    That allows the same plans, though it changes what each player pays for.
    """
    found, means = list(objectives), collections.defaultdict[Hashable, list[Array]](list)
    for own in filter(None, objectives):
        for share in own.traded_shares:
            column = np.eye(1, len(own.offsets), own.first_piece_index(share.group))[0]
            means[share[1:]].append(own.by_move(own.pieces @ column))
    for own in (each for each in objectives if each and each.traded_shares):
        pieces = own.by_move(own.pieces).tolil()
        for share in own.traded_shares:
            pieces[:, [own.first_piece_index(share.group)]] = np.mean(means[share[1:]], 0)[:, None]
        limits = (
            x._replace(is_shared=x.is_shared or x.is_traded, is_traded=False) for x in own.limits
        )
        found[own.player] = dataclasses.replace(own, pieces=pieces.tocsr(), limits=tuple(limits))
    return found


def refuse_traded_limits(objectives: Sequence[Objective | None], subject: str) -> None:
    """Raises InputError, in the name of `subject`, if several seats hold a traded limit."""
    if any(own and own.traded_shares for own in objectives):
        raise InputError(
            f"{subject} takes no traded Limit, since it has no price that clears the market. Use "
            "solve with its default solver, and then charge that price in the rewards."
        )


def utility_scales(game: GameInterface, objectives: Sequence[Objective | None]) -> Array:
    """Returns the `[n]` scales by which the players' utilities are normalized.

    A player's scale is their reward range. All players who have a shared limit get the largest of
    their ranges, so that a common price stays common after scaling.
    """
    shares = np.array([bool(each and each.shares) for each in objectives])
    return np.where(shares, game.reward_ranges[shares].max(initial=0), game.reward_ranges)
