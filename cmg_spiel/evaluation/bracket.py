"""Lower and upper bounds on a player's best utility under concave terms."""

import numpy as np

from cmg_spiel.base.arrays import Array
from cmg_spiel.evaluation.decision_problem import SolvableMDP
from cmg_spiel.model.chains.occupancy import finite_part
from cmg_spiel.utilities.objective import Objective

_ABSOLUTE_GAP = 1e-11
_MIN_PROBABILITY = 1e-9
"""Where play can go on for ever, a smaller probability in a response is rounded to 0."""


def policy_utility(
    problem: SolvableMDP, objective: Objective | None, policy: Array, occupancy: Array
) -> float:
    """Returns a policy's utility, given its occupancy by choice: rewards, shocks and terms."""
    if problem.tables.can_stall:
        if np.any((occupancy == np.inf) & (problem.tables.rewards[0] < 0)):
            return -np.inf
        occupancy = finite_part(occupancy)
    cost = problem.choices.totals(occupancy) @ problem.regularization_cost(policy)
    reward = np.vdot(occupancy, problem.tables.rewards[0]) - cost
    return float(reward + (objective.value(occupancy) if objective else 0.0))


def mean_gain_over_starts(initial: Array, gains: Array) -> float:
    """Returns the mean of `[S]` gains under the start distribution, in which 0 * inf is 0."""
    return float(initial @ np.where(initial > 0, gains, 0.0))


class BestResponseBounds:
    """A lower and an upper bound on the utility of a player's best response.

    The policy `response` attains the lower bound `floor`. No policy exceeds the upper bound
    `ceiling`.

    Args:
        scale: The player's reward range.
        enough: A ceiling at or below this need not be lowered further.

    Attributes:
        mix: The distribution over each group's pieces that gave the ceiling.
        precision: The gap between the bounds at which the bracket is closed.
    """

    def __init__(
        self, problem: SolvableMDP, objective: Objective, scale: float, enough: float = -np.inf
    ) -> None:
        self.mix, self._enough = np.full(len(objective.offsets), np.nan), enough
        self.problem, self.objective, self.scale = problem, objective, scale
        self.precision = _ABSOLUTE_GAP * scale
        self.response, self.floor, self.ceiling = problem.prior, -np.inf, np.inf
        self._relative_gap = self._initial_floor = 0.0

    def set_relative_gap(self, relative_gap: float) -> None:
        """Accepts a gap between the bounds of `relative_gap` times the lower bound's rise from now
        on.
        """
        self._relative_gap, self._initial_floor = relative_gap, self.floor

    @property
    def is_tight_enough(self) -> bool:
        """Whether the search can stop: the bounds nearly meet, or the upper bound is low enough."""
        allowed = (
            self._relative_gap * (self.floor - self._initial_floor) if self._relative_gap else 0.0
        )
        return self.gap <= max(self.precision, allowed) or self.ceiling <= self._enough

    @property
    def gap(self) -> float:
        """The gap between the upper and the lower bound."""
        return self.ceiling - self.floor

    def try_response(self, policy: Array) -> Array:
        """Evaluates a candidate best response, keeps it if it is the best so far, and returns its
        occupancy.

        Infinite entries of that occupancy, where play stays for ever, are returned as 0.
        """
        if self.problem.tables.can_stall:
            policy = self.problem.choices.normalized(policy * (policy > _MIN_PROBABILITY))
        occupancy = self.problem.occupancy(policy)
        utility = policy_utility(self.problem, self.objective, policy, occupancy)
        if utility > self.floor:
            self.response, self.floor = policy, utility
        return finite_part(occupancy)

    def tighten_by_policy_iteration(
        self, constant: float, linear: Array, mix: Array, policy: Array, occupancy: Array
    ) -> Array:
        """Tightens the upper bound by solving the MDP with an affine majorant in place of the
        terms.

        Args:
            constant, linear: The majorant `constant + linear . occupancy`.
            mix: The multipliers that the majorant was built from.
            policy, occupancy: Where policy iteration starts.

        Returns:
            The optimal policy of that MDP.
        """
        tables = self.problem.tables
        if tables.can_stall:
            # The given policy may be worth -inf, and then no gain over it is a bound.
            policy = self.problem.best_policy(policy, tables.rewards[0] + linear)
            occupancy = finite_part(self.problem.occupancy(policy))
        best, gains = self.problem.best_policy_and_gain_bounds(policy, tables.rewards[0] + linear)
        value = policy_utility(self.problem, None, policy, occupancy) + np.vdot(occupancy, linear)
        self._update_upper_bound(
            float(constant + value) + mean_gain_over_starts(tables.initial, gains), mix
        )
        return best

    def tighten_by_bellman_backup(
        self, constant: float, linear: Array, mix: Array, values: Array
    ) -> None:
        """Tightens the upper bound from estimated optimal `values` and an affine majorant of the
        terms.

        The majorant is `constant + linear . occupancy`, and `mix` holds the multipliers that it was
        built from.

        The bound holds for any guess. For a good guess, it takes only one Bellman backup.
        """
        rewards = self.problem.tables.rewards[0] + linear
        best = self.problem.optimal_utility_bound(rewards, values, self._enough - constant)
        self._update_upper_bound(constant + best, mix)

    def _update_upper_bound(self, ceiling: float, mix: Array) -> None:
        """Stores the upper bound `ceiling` and its multipliers `mix`, if it is the lowest bound so
        far.
        """
        if ceiling < self.ceiling:
            self.ceiling, self.mix = ceiling, mix
