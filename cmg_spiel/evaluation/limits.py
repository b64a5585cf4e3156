"""Hard limits, as exact penalties.

For any weight, the best penalized utility is at least the best utility within the limits, so a gain
that is bounded under a penalty is bounded under the limits. Once the weight exceeds a limit's
price, the two agree: see Bertsekas, "Nonlinear Programming".
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cmg_spiel.base.arrays import Array, Profile
from cmg_spiel.evaluation.decision_problem import DecisionProblem
from cmg_spiel.evaluation.planning import best_plan
from cmg_spiel.model.chains.absorption import reached_from
from cmg_spiel.model.chains.occupancy import finite, visits
from cmg_spiel.model.interface import Faced, GameInterface
from cmg_spiel.model.tables import Tables
from cmg_spiel.utilities.objective import Constraint, Objective
from cmg_spiel.utilities.sharing import scales_of

WEIGHTS = (30.0, 1e3, 3e4, 1e6)
"""Those that are tried in turn, in units of the reward range."""
_OF_THE_RANGE, _OF_THE_BOUND = 1e-7, 1e-6
"""A mean may pass its bound by the lesser of these shares, and by the bound's rounding error."""
_OF_THE_REACH = 1e-3
"""It may pass a bound of 0 by no more than this share of the highest mean in reach."""
_ROUNDING, _RAREST, _NAMED = 1e-15, 1e-18, 8


class Breach(NamedTuple):
    player: int
    limit: Constraint
    frequency: float
    lowest: float
    """The least that the player can reach against the others' play."""
    slack: float

    @property
    def is_forced(self) -> bool:
        return self.lowest > self.limit.bound + self.slack

    @property
    def is_at_its_lowest(self) -> bool:
        return self.frequency <= self.lowest + self.slack


def in_words(
    broken: Sequence[Breach], players: Sequence[str], *, blames_others: bool = True
) -> str:
    """A sentence for each breach. Players who break a limit alike share one.

    Args:
        blames_others: Say so where the others' play puts a limit out of reach.
    """
    alike: dict[tuple[bool, str, str], list[str]] = {}
    for each in broken:
        limit, is_forced = each.limit, each.is_forced and blames_others
        figure = f"{limit.origin + limit.unit * (each.lowest if is_forced else each.frequency):.6g}"
        nearest = f"{'lowest' if limit.unit > 0 else 'highest'} {limit.noun} in reach"
        fact = f"the {nearest if is_forced else limit.noun} is {figure}"
        names = alike.setdefault((is_forced, limit.label, fact), [])
        names += [players[each.player]] * (players[each.player] not in names)
    for names in (names for names in alike.values() if len(names) > _NAMED):
        names[2:] = [f"and {len(names) - 2} more"]
    return " ".join(
        f"Against the others' play, {', '.join(names)} cannot meet {label}: {fact}."
        if is_forced
        else f"{', '.join(names)} {'does' if len(names) == 1 else 'do'} not meet {label}: {fact}."
        for (is_forced, label, fact), names in alike.items()
    )


def joint_effort(
    tables: Tables, objectives: Sequence[Objective | None], breach: Breach
) -> tuple[Profile, float]:
    """The plan of all players that does most for a broken limit, and its frequency."""
    objective = objectives[breach.player]
    assert objective
    counted = objective.by_move(objective.coefficients(breach.limit))
    rewards = np.broadcast_to(-counted, tables.rewards.shape)
    plan = best_plan(dataclasses.replace(tables, rewards=rewards), [breach.player])
    return plan, float(visits(tables, plan)[breach.player] @ (tables.moves.played(plan) @ counted))


def have_hard_limits(objectives: Sequence[Objective | None]) -> bool:
    return any(objective and objective.hard_groups for objective in objectives)


def weights_for(objectives: Sequence[Objective | None]) -> tuple[float, ...]:
    """`WEIGHTS`, and larger ones for a limit on what is so rare that its price may be higher."""
    rarity = 1.0
    for objective in filter(None, objectives):
        for limit in objective.hard_limits:
            most = np.abs(objective.coefficients(limit)).max() or 1.0
            rarity = min(rarity, most, 1e4 * limit.scale)
    extra = round(-math.log(max(rarity, _RAREST), 30))
    return (*WEIGHTS, *(WEIGHTS[-1] * 30.0 ** np.arange(1, extra + 1)))


def weight_above(
    game: GameInterface, objectives: Sequence[Objective | None], prices: Sequence[Array]
) -> float:
    """The least of `weights_for` that is twice as high as each player's prices."""
    scales, weights = scales_of(game, objectives), np.array(weights_for(objectives))
    shares = [
        price / scales[each.player] * abs(limit.unit)
        for each, own in zip(objectives, prices, strict=False)
        if each
        for limit, price in zip(each.limits, own[each.price_entries], strict=True)
    ]
    return float(weights[weights[:-1].searchsorted(2 * np.max(shares, initial=0))])


def penalized(
    game: GameInterface, objectives: Sequence[Objective | None], weight: float
) -> tuple[Objective | None, ...]:
    pairs = zip(objectives, scales_of(game, objectives), strict=True)
    return tuple(objective and objective.with_penalty(weight * unit) for objective, unit in pairs)


def all_breaches(
    game: GameInterface,
    objectives: Sequence[Objective | None],
    profile: Profile,
    occupancy: Profile,
) -> list[Breach]:
    pairs = zip(objectives, occupancy, strict=True)
    return [breach for each, time in pairs for breach in breaches(game, each, profile, time)]


def breaches(
    game: GameInterface,
    objective: Objective | None,
    profile: Profile,
    occupancy: Array | None = None,
    response: Array | None = None,
) -> list[Breach]:
    """Of one player's hard limits. `objective` has no penalty yet.

    Args:
        occupancy: The player's `[S, A_i]` under the profile, if it is known.
        response: What the player alone plays in place of their policy.
    """
    if not (objective and objective.hard_groups):
        return []
    player, own = objective.player, objective.choices

    @functools.cache
    def opposed() -> Faced:
        return game.faced_by(player, profile)

    def faced() -> DecisionProblem:
        return DecisionProblem(opposed().tables, own.uniform())

    def extreme(counted: Array, sign: int) -> float:
        best = faced().best_policy(policy, sign * counted)
        mean = float(finite(faced().occupancy(best)) @ counted)
        return max(mean, 0.0) if counted.min() >= 0 else mean

    def can_happen(counted: Array) -> bool:
        """Rounding can give a little time to states that play never reaches."""
        chain = game.written_out().faced_by(player, profile).tables.chain_of(policy)
        reached = reached_from(chain, game.initial > 0)
        return bool(np.any(reached[own.states] & (policy > 0) & (counted != 0)))

    policy, found = own.pack(profile[player] if response is None else response), []
    time = finite(faced().occupancy(policy) if occupancy is None else own.pack(occupancy))
    for limit in objective.hard_limits:
        counted = objective.coefficients(limit)
        counted = opposed().average(counted) if objective.reads_moves else counted
        frequency = float(time @ counted)
        excess, slack = frequency - limit.bound, min(_OF_THE_RANGE, _OF_THE_BOUND * limit.scale)
        if not (limit.bound or limit.origin):
            # Where gains offset costs, their size in play stands for that of the bound.
            offset = float(time @ np.maximum(-counted, 0.0))
            slack = min(_OF_THE_RANGE, _OF_THE_BOUND * max(limit.scale, offset))
            if 0 < excess <= slack:
                slack = min(slack, _OF_THE_REACH * max(extreme(counted, 1), offset))
        slack += _ROUNDING * abs(limit.bound + limit.origin / limit.unit)
        if excess > slack and (limit.bound < 0 or excess > _ROUNDING or can_happen(counted)):
            slack = min(slack, _OF_THE_REACH * (abs(frequency) or 1.0))
            found.append(Breach(player, limit, frequency, extreme(counted, -1), slack))
    return found
