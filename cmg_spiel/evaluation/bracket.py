"""Brackets a player's best utility between a response and an upper bound."""

import numpy as np

from cmg_spiel.evaluation.decision_problem import DecisionProblem
from cmg_spiel.model.arrays import Array
from cmg_spiel.utilities.objective import Objective

_GAP = 1e-11


def utility_of(
    problem: DecisionProblem, objective: Objective | None, policy: Array, occupancy: Array
) -> float:
    cost = problem.choices.totals(occupancy) @ problem.divergence_cost(policy)
    reward = np.vdot(occupancy, problem.tables.rewards[0]) - cost
    return float(reward + (objective.value(occupancy) if objective else 0.0))


class Bracket:
    """What is known so far: `response` attains `floor`, and no policy passes `ceiling`.

    Args:
        scale: The player's reward range.
        enough: A ceiling this low need not be lowered further.

    Attributes:
        mix: The distribution over each group's pieces that gave the ceiling.
    """

    def __init__(
        self, problem: DecisionProblem, objective: Objective, scale: float, enough: float = -np.inf
    ) -> None:
        self.mix, self._enough = np.full(len(objective.offsets), np.nan), enough
        self.problem, self.objective, self.scale = problem, objective, scale
        self.precision = _GAP * scale
        self.response, self.floor, self.ceiling = problem.prior, -np.inf, np.inf

    @property
    def is_closed(self) -> bool:
        return self.ceiling - self.floor <= self.precision or self.ceiling <= self._enough

    def attain(self, policy: Array) -> Array:
        """Tries a response, and gives its occupancy."""
        occupancy = self.problem.occupancy(policy)
        utility = utility_of(self.problem, self.objective, policy, occupancy)
        if utility > self.floor:
            self.response, self.floor = policy, utility
        return occupancy

    def bound(
        self, constant: float, slopes: Array, mix: Array, policy: Array, occupancy: Array
    ) -> Array:
        """Uses an affine function above the terms, and gives the best policy under it.

        Args:
            policy, occupancy: Where policy iteration starts.
        """
        tables = self.problem.tables
        best, gains = self.problem.improvement(policy, tables.rewards[0] + slopes)
        value = utility_of(self.problem, None, policy, occupancy) + np.vdot(occupancy, slopes)
        if (ceiling := float(constant + value + tables.initial @ gains)) < self.ceiling:
            self.ceiling, self.mix = ceiling, mix
        return best
