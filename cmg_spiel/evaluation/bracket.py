"""Brackets a player's best utility between a response and an upper bound."""

import numpy as np

from cmg_spiel.base.arrays import Array
from cmg_spiel.evaluation.decision_problem import DecisionProblem
from cmg_spiel.model.chains.occupancy import finite
from cmg_spiel.utilities.objective import Objective

_GAP = 1e-11
_TRACE = 1e-9
"""Where play can go on for ever, a smaller probability in a response is taken as a slip."""


def utility_of(
    problem: DecisionProblem, objective: Objective | None, policy: Array, occupancy: Array
) -> float:
    if problem.tables.can_stall:
        if np.any((occupancy == np.inf) & (problem.tables.rewards[0] < 0)):
            return -np.inf
        occupancy = finite(occupancy)
    cost = problem.choices.totals(occupancy) @ problem.divergence_cost(policy)
    reward = np.vdot(occupancy, problem.tables.rewards[0]) - cost
    return float(reward + (objective.value(occupancy) if objective else 0.0))


def from_the_start(initial: Array, gains: Array) -> float:
    """The mean gain, in which a state that is no start does not count even if its gain is inf."""
    return float(initial @ np.where(initial > 0, gains, 0.0))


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
        self._share = self._played = 0.0

    def settle_for(self, share: float) -> None:
        """Lets it close at a looseness of this share of what is gained over the present floor."""
        self._share, self._played = share, self.floor

    @property
    def is_closed(self) -> bool:
        allowed = self._share * (self.floor - self._played) if self._share else 0.0
        return self.looseness <= max(self.precision, allowed) or self.ceiling <= self._enough

    @property
    def looseness(self) -> float:
        return self.ceiling - self.floor

    def attain(self, policy: Array) -> Array:
        """Tries a response, and gives the finite part of its occupancy."""
        if self.problem.tables.can_stall:
            policy = self.problem.choices.normalized(policy * (policy > _TRACE))
        occupancy = self.problem.occupancy(policy)
        utility = utility_of(self.problem, self.objective, policy, occupancy)
        if utility > self.floor:
            self.response, self.floor = policy, utility
        return finite(occupancy)

    def bound(
        self, constant: float, slopes: Array, mix: Array, policy: Array, occupancy: Array
    ) -> Array:
        """Uses an affine function above the terms, and gives the best policy under it.

        Args:
            policy, occupancy: Where policy iteration starts.
        """
        tables = self.problem.tables
        if tables.can_stall:
            # The given policy may be worth -inf, and then no gain over it is a bound.
            policy = self.problem.best_policy(policy, tables.rewards[0] + slopes)
            occupancy = finite(self.problem.occupancy(policy))
        best, gains = self.problem.improvement(policy, tables.rewards[0] + slopes)
        value = utility_of(self.problem, None, policy, occupancy) + np.vdot(occupancy, slopes)
        self._lower_ceiling(float(constant + value) + from_the_start(tables.initial, gains), mix)
        return best

    def bound_from(self, constant: float, slopes: Array, mix: Array, values: Array) -> None:
        """As `bound`, from a guess at the best values. If that is good, one pass is enough."""
        rewards = self.problem.tables.rewards[0] + slopes
        best = self.problem.ceiling(rewards, values, self._enough - constant)
        self._lower_ceiling(constant + best, mix)

    def _lower_ceiling(self, ceiling: float, mix: Array) -> None:
        """Keeps an upper bound and its multipliers, if the bound is the lowest so far."""
        if ceiling < self.ceiling:
            self.ceiling, self.mix = ceiling, mix
