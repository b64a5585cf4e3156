"""Hard limits, which are enforced by exact penalties and checked on the result.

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
from cmg_spiel.evaluation.decision_problem import SolvableMDP
from cmg_spiel.evaluation.planning import best_cooperative_profile
from cmg_spiel.model.chains.absorption import reachable_from
from cmg_spiel.model.chains.occupancy import finite_part, state_occupancies
from cmg_spiel.model.tables import FacedProblem, GameInterface, Tables
from cmg_spiel.utilities.objective import Constraint, Objective
from cmg_spiel.utilities.sharing import utility_scales

WEIGHTS = (30.0, 1e3, 3e4, 1e6)
"""The penalty weights that stand for a hard limit, in reward ranges, in the order of trial."""
_RANGE_TOLERANCE = 1e-7
"""A mean may exceed its bound by at most this share of the cost's range, plus rounding error."""
_BOUND_TOLERANCE = 1e-6
"""A mean may exceed its bound by at most this share of the bound, plus rounding error."""
_ZERO_BOUND_TOLERANCE = 1e-3
"""A mean may exceed a bound of 0 by at most this share of the highest attainable mean."""
_ROUNDING, _MIN_RARITY, _MAX_NAMED_PLAYERS = 1e-15, 1e-18, 8


class Violation(NamedTuple):
    """A player's violation of a hard limit, whose `frequency` exceeds the bound plus `slack`."""

    player: int
    limit: Constraint
    frequency: float
    lowest: float
    """The lowest frequency that the player can attain against the others' policies."""
    slack: float

    @property
    def is_unavoidable(self) -> bool:
        """Whether no policy of the player meets the limit against the others' policies."""
        return self.lowest > self.limit.bound + self.slack

    @property
    def is_at_lowest_attainable(self) -> bool:
        """Whether the player already keeps the frequency as low as they can, up to `slack`."""
        return self.frequency <= self.lowest + self.slack


def describe_violations(
    violations: Sequence[Violation], players: Sequence[str], *, blames_others: bool = True
) -> str:
    """Returns a sentence for each violation, with one for all players who violate a limit equally.

    Args:
        blames_others: Whether to say so where the others' play makes a limit infeasible.
    """
    sentences: dict[tuple[bool, str, str], list[str]] = {}
    for each in violations:
        limit, is_forced = each.limit, each.is_unavoidable and blames_others
        figure = f"{limit.origin + limit.unit * (each.lowest if is_forced else each.frequency):.6g}"
        nearest = f"{'lowest' if limit.unit > 0 else 'highest'} {limit.noun} in reach"
        fact = f"the {nearest if is_forced else limit.noun} is {figure}"
        names = sentences.setdefault((is_forced, limit.label, fact), [])
        name = limit.holder or players[each.player]
        names += [name] * (name not in names)
    for names in (names for names in sentences.values() if len(names) > _MAX_NAMED_PLAYERS):
        names[2:] = [f"and {len(names) - 2} more"]
    return " ".join(
        f"Against the others' play, {', '.join(names)} cannot meet {label}: {fact}."
        if is_forced
        else f"{', '.join(names)} {'does' if len(names) == 1 else 'do'} not meet {label}: {fact}."
        for (is_forced, label, fact), names in sentences.items()
    )


def least_violating_profile(
    tables: Tables, objectives: Sequence[Objective | None], violation: Violation
) -> tuple[Profile, float]:
    """Returns the deterministic profile with which all players jointly minimize a limit's
    frequency.

    The limit is that of `violation`. The minimal frequency is the second result.
    """
    objective = objectives[violation.player]
    assert objective
    coefficients = objective.by_move(objective.coefficients(violation.limit))
    rewards = np.broadcast_to(-coefficients, tables.rewards.shape)
    plan = best_cooperative_profile(
        dataclasses.replace(tables, rewards=rewards), [violation.player]
    )
    state_occupancy = state_occupancies(tables, plan)[violation.player]
    return plan, float(state_occupancy @ (tables.moves.probability_matrix(plan) @ coefficients))


def have_hard_limits(objectives: Sequence[Objective | None]) -> bool:
    """Returns whether any player has a limit without a finite weight."""
    return any(objective and objective.hard_groups for objective in objectives)


def penalty_weight_schedule(objectives: Sequence[Objective | None]) -> tuple[float, ...]:
    """Returns the penalty weights to try in turn for the hard limits, in reward ranges.

    They are `WEIGHTS`, followed by larger weights if a limit is on an event so rare that its price
    may be higher.
    """
    rarity = 1.0
    for objective in filter(None, objectives):
        for limit in objective.hard_limits:
            most = np.abs(objective.coefficients(limit)).max() or 1.0
            rarity = min(rarity, most, 1e4 * limit.scale)
    extra = round(-math.log(max(rarity, _MIN_RARITY), 30))
    return (*WEIGHTS, *(WEIGHTS[-1] * 30.0 ** np.arange(1, extra + 1)))


def penalty_weight_above_prices(
    game: GameInterface, objectives: Sequence[Objective | None], prices: Sequence[Array]
) -> float:
    """Returns a penalty weight for the hard limits that is at least twice each of their `prices`.

    It is the smallest such weight of `penalty_weight_schedule`, or the largest weight if none is
    enough.
    """
    scales = utility_scales(game, objectives)
    weights = np.array(penalty_weight_schedule(objectives))
    relative_prices = [
        price / scales[each.player] * abs(limit.unit)
        for each, own in zip(objectives, prices, strict=False)
        if each
        for limit, price in zip(each.limits, own[each.price_index_by_constraint], strict=True)
    ]
    return float(weights[weights[:-1].searchsorted(2 * np.max(relative_prices, initial=0))])


def penalize_hard_limits(
    game: GameInterface, objectives: Sequence[Objective | None], weight: float
) -> tuple[Objective | None, ...]:
    """Returns the objectives with each hard limit as a penalty of `weight` reward ranges."""
    pairs = zip(objectives, utility_scales(game, objectives), strict=True)
    return tuple(
        objective and objective.with_hard_limits_as_penalties(weight * unit)
        for objective, unit in pairs
    )


def slack_of(limit: Constraint) -> float:
    """Returns the excess up to which a hard limit holds, unless its bound is 0."""
    return min(_RANGE_TOLERANCE * limit.share, _BOUND_TOLERANCE * limit.scale)


def allocate_permits(
    game: GameInterface,
    objectives: Sequence[Objective | None],
    profile: Profile,
    occupancy: Profile,
) -> tuple[Objective | None, ...]:
    """Returns the objectives with each traded limit's permits handed out as `profile` uses them.

    Each holder's bound becomes their own mean cost plus an equal part of the total slack. At a
    price p, their gain is then that in the game with the tax p, plus p times that part.
    """
    levels: dict[tuple[int, ...], dict[tuple[int, int], float]] = {}
    for own in (each for each in objectives if each and each.traded_shares):
        pieces, i = own.pieces, own.player
        if own.depends_on_joint_actions:
            pieces = game.faced_by(i, profile).average(pieces)
        values = finite_part(own.choices.pack(occupancy[i])) @ pieces + own.offsets
        for share in own.traded_shares:
            level = values[own.first_piece_index(share.group)]
            levels.setdefault(share[1:], {})[i, share.group] = level
    found = list(objectives)
    for market in levels.values():
        for (i, group), level in market.items():
            own, shift = found[i], level - np.mean(list(market.values()))  # type: ignore[assignment]
            offsets = (
                own.offsets - shift * np.eye(1, len(own.offsets), own.first_piece_index(group))[0]
            )
            limits = (
                _shifted(x, shift / (x.weight or 1)) if x.group == group else x for x in own.limits
            )
            found[i] = dataclasses.replace(own, offsets=offsets, limits=tuple(limits))
    return tuple(found)


def _shifted(limit: Constraint, shift: float) -> Constraint:
    """Returns a constraint with a higher bound, whose messages give the figures of the old one."""
    return limit._replace(bound=limit.bound + shift, origin=limit.origin - limit.unit * shift)


def all_violations(
    game: GameInterface,
    objectives: Sequence[Objective | None],
    profile: Profile,
    occupancy: Profile,
) -> list[Violation]:
    """Returns all players' violations of their hard limits under a profile."""
    pairs = zip(allocate_permits(game, objectives, profile, occupancy), occupancy, strict=True)
    return [violation for each, own in pairs for violation in violations(game, each, profile, own)]


def violations(
    game: GameInterface,
    objective: Objective | None,
    profile: Profile,
    occupancy: Array | None = None,
    response: Array | None = None,
) -> list[Violation]:
    """Returns one player's violations of their hard limits under a profile.

    `objective` must still hold the limits as hard, and not as penalties.

    Args:
        occupancy: The player's `[S, A_i]` under the profile, if it is known.
        response: What the player alone plays in place of their policy.
    """
    if not (objective and objective.hard_groups):
        return []
    player, own = objective.player, objective.choices

    @functools.cache
    def faced_problem() -> FacedProblem:
        return game.faced_by(player, profile)

    def faced() -> SolvableMDP:
        return SolvableMDP(faced_problem().tables, own.uniform())

    def extreme_mean_cost(coefficients: Array, sign: int) -> float:
        """Returns the player's highest attainable mean cost, or with `sign` -1 the lowest."""
        best = faced().best_policy(policy, sign * coefficients)
        mean = float(finite_part(faced().occupancy(best)) @ coefficients)
        return max(mean, 0.0) if coefficients.min() >= 0 else mean

    def is_cost_reachable(coefficients: Array) -> bool:
        """Returns whether play reaches a choice with a nonzero cost, by a search of the transition
        graph.

        The occupancy cannot tell, since rounding may make it positive in an unreached state.
        """
        chain = (
            game.with_explicit_transitions()
            .faced_by(player, profile)
            .tables.chain_from_move_probabilities(policy)
        )
        reached = reachable_from(chain, game.initial > 0)
        return bool(np.any(reached[own.states] & (policy > 0) & (coefficients != 0)))

    policy, found = own.pack(profile[player] if response is None else response), []
    own_occupancy = finite_part(
        faced().occupancy(policy) if occupancy is None else own.pack(occupancy)
    )
    for limit in objective.hard_limits:
        coefficients = objective.coefficients(limit)
        if objective.depends_on_joint_actions:
            coefficients = faced_problem().average(coefficients)
        frequency = float(own_occupancy @ coefficients)
        excess = frequency - limit.bound
        slack = slack_of(limit)
        if not (limit.bound or limit.origin):
            # Where gains offset costs, their size in play stands for that of the bound.
            offset = float(own_occupancy @ np.maximum(-coefficients, 0.0))
            slack = slack_of(limit._replace(scale=max(limit.scale, offset)))
            if 0 < excess <= slack:
                slack = min(
                    slack, _ZERO_BOUND_TOLERANCE * max(extreme_mean_cost(coefficients, 1), offset)
                )
        slack += _ROUNDING * abs(limit.bound + limit.origin / limit.unit)
        if excess > slack and (
            limit.bound < 0 or excess > _ROUNDING or is_cost_reachable(coefficients)
        ):
            slack = min(slack, _ZERO_BOUND_TOLERANCE * (abs(frequency) or 1.0))
            found.append(
                Violation(player, limit, frequency, extreme_mean_cost(coefficients, -1), slack)
            )
    return found
