"""Hard limits, as exact penalties.

For any weight, the best penalized utility is at least the best utility within the limits, so a gain
that is bounded under a penalty is bounded under the limits. Once the weight exceeds a limit's
price, the two agree: see Bertsekas, "Nonlinear Programming".
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cmg_spiel.evaluation.decision_problem import DecisionProblem
from cmg_spiel.model.arrays import Array, Profile
from cmg_spiel.model.tables import Tables
from cmg_spiel.utilities.objective import Limit, Objective

WEIGHTS = (30.0, 1e3, 3e4, 1e6)
"""Those that are tried in turn, in units of the reward range."""
SLACK = 1e-7
"""By how much a frequency may pass its limit, and still count as within."""


class Breach(NamedTuple):
    player: int
    limit: Limit
    frequency: float
    lowest: float
    """The least that the player can reach against the others' play."""

    @property
    def is_forced(self) -> bool:
        return self.lowest > self.limit.bound + SLACK

    @property
    def is_at_its_lowest(self) -> bool:
        return self.frequency <= self.lowest + SLACK

    def sentence(self, player_names: Sequence[str]) -> str:
        name = player_names[self.player]
        if self.is_forced:
            return (
                f"Against the others' play, {name} cannot meet {self.limit.label}: the lowest "
                f"frequency in reach is {self.lowest:.6g}."
            )
        return f"{name} does not meet {self.limit.label}: the frequency is {self.frequency:.6g}."


def have_hard_limits(objectives: Sequence[Objective | None]) -> bool:
    return any(objective and objective.hard_groups for objective in objectives)


def penalized(
    tables: Tables, objectives: Sequence[Objective | None], weight: float
) -> tuple[Objective | None, ...]:
    pairs = zip(objectives, tables.reward_ranges, strict=True)
    return tuple(objective and objective.with_penalty(weight * unit) for objective, unit in pairs)


def all_breaches(
    tables: Tables, objectives: Sequence[Objective | None], profile: Profile, occupancy: Profile
) -> list[Breach]:
    pairs = zip(objectives, occupancy, strict=True)
    return [breach for each, time in pairs for breach in breaches(tables, each, profile, time)]


def breaches(
    tables: Tables, objective: Objective | None, profile: Profile, occupancy: Array | None = None
) -> list[Breach]:
    """Of one player's hard limits. `objective` has no penalty yet.

    Args:
        occupancy: The player's `[S, A_i]` under the profile, if it is known.
    """
    if not (objective and objective.hard_groups):
        return []
    player, own = objective.player, objective.choices
    pairs = enumerate(zip(tables.moves.choices, tables.moves.parts, strict=True))
    others = [each.pack(profile[j])[part] for j, (each, part) in pairs if j != player]

    @functools.cache
    def faced() -> DecisionProblem:
        averager = tables.moves.played(profile, player)
        return DecisionProblem(tables.faced_by(player, averager), own.uniform())

    policy, found = own.pack(profile[player]), []
    time = faced().occupancy(policy) if occupancy is None else own.pack(occupancy)
    for limit in objective.limits:
        if limit.group in objective.hard_groups:
            piece = np.arange(len(objective.groups)) == objective.groups.searchsorted(limit.group)
            by_move = np.prod(others, axis=0) * (objective.pieces @ piece.astype(float))
            counted = np.bincount(tables.moves.parts[player], by_move)
            if (frequency := float(time @ counted)) > limit.bound + SLACK:
                lowest = faced().occupancy(faced().improvement(policy, -counted)[0]) @ counted
                found.append(Breach(player, limit, frequency, float(np.maximum(lowest, 0))))
    return found
