"""Traces a branch: runs the tracker, certifies its points, and restarts it where it stalls."""

import collections
from typing import Any

import numpy as np

from cmg_spiel.algorithms.continuation import tracker
from cmg_spiel.algorithms.continuation.corrector import correct_onto_curve, with_oriented_tangent
from cmg_spiel.base.arrays import Profile
from cmg_spiel.model.profile import PolicyLike
from cmg_spiel.parameters import equilibria
from cmg_spiel.parameters.branches.corners import bypass_degenerate_corner, support_key
from cmg_spiel.parameters.branches.curve import BranchCurve, BranchPoint, ParameterRange
from cmg_spiel.parameters.branches.predictor import (
    END_MARGIN,
    BranchPredictor,
    OrientedBranchPoint,
    is_grid_point,
    next_grid_point,
    parameter_direction,
    range_end_reached,
)
from cmg_spiel.parameters.conditions import EquilibriumConditions, conditions_at_profile
from cmg_spiel.parameters.model import Model
from cmg_spiel.parameters.regularity import singular_jacobian_message
from cmg_spiel.solution import Solution
from cmg_spiel.solving import with_approximation_caveat

_MAX_STEPS, _MAX_RESTARTS = 100_000, 200
_RESTART_OFFSETS = (1e-3, 1e-2)
"""How far past a stall the tracker is restarted, as shares of the range."""
_SAME_POINT = 1e-4
_SKIPPED_POLICY_CHANGE, _SKIPPED_DISTANCE = 0.5, 0.02
"""In a large game, a point this near to the last solution is not kept."""
_ENDS = {END_MARGIN: 0, 1 - END_MARGIN: 1}
"""The end of the range that each outermost position of the tracker stands for."""


class BranchTracer:
    """Follows a branch and records its solutions as it goes, so that Ctrl-C loses none.

    Attributes:
        values: The parameter's value at each of the `solutions`.
        folds: The indices of the solutions at which the branch turns back.
        remarks: The solver's remarks on the first equilibrium.
    """

    def __init__(self, model: Model, span: ParameterRange, bar: Any) -> None:
        self._model, self._span, self._bar = model, span, bar
        self.values: list[float] = []
        self.solutions: list[Solution] = []
        self.folds: list[int] = []
        self.remarks: tuple[str, ...] = ()
        self._last: EquilibriumConditions | None = None
        # The profile of the last solution, or of a later point that a large branch has skipped.
        self._profile: Profile = ()
        # The last points that were at no corner, with their directions: where a detour starts.
        self._recent: collections.deque[tuple[BranchPoint, float]] = collections.deque(maxlen=2)
        self._supports: set[bytes] = set()
        self._position, self._direction, self._steps = 0.0, 1.0, 0

    def run(self, start: "PolicyLike | None", progress: bool | None) -> tuple[bool, str]:
        """Traces the branch. Returns whether it has reached an end of the range, and a message."""
        model = self._model
        solution, self._last, self.remarks, _ = equilibria.initial_equilibrium(
            model, start, progress
        )
        if not solution.converged:
            return False, f"There is no equilibrium to start from. {solution.message}"
        self._record_solution(0.0, solution)
        first = self._last or conditions_at_profile(
            model.initial, solution.profile, model.needs_separate_occupancies
        )
        self._recent.append((BranchPoint(first.with_exact_action_losses(), 0.0), 1.0))
        end = None
        for _ in range(_MAX_RESTARTS):
            ahead = [min(max(self._position + self._direction * x, 0), 1) for x in _RESTART_OFFSETS]
            for position in ahead if end is None else [end]:
                last_is_default_solution = start is None and len(self.solutions) == 1
                solution, conditions = self._solve_from_last_point(
                    position, last_is_default_solution
                )
                if not solution.converged:
                    failure = f"Just beyond, no equilibrium was found. {solution.message}"
                    return False, f"{self.stopped_early_message()} {failure}"
                if conditions:
                    break
            point = (
                BranchPoint(conditions, position) if conditions else self._cross_degenerate_corner()
            )
            if point is None:
                break
            if point.parameter in (0, 1):
                self._record_solution(point.parameter, solution)
                return True, self._success_message(point.parameter)
            point = self._cross_continuum_of_equilibria(point)
            if (end := _ENDS.get(point.parameter)) is None:
                end = self._follow_until_end_or_stall(
                    BranchPoint(point.conditions.with_exact_action_losses(), point.parameter)
                )
            if self._steps > _MAX_STEPS:
                break
        return False, (
            f"{self.stopped_early_message()} It could not be followed further, as where the model "
            "itself jumps, or where many ties break at once. A small term such as Logit(0.01) "
            "removes ties."
        )

    def stopped_early_message(self) -> str:
        """Returns a sentence with the parameter value at which the branch has ended early."""
        where = f"at {self._model.names[0]}={self.values[-1]:.8g}" if self.values else "at once"
        return f"The branch stops {where}."

    def _success_message(self, end: float) -> str:
        name, (first, last) = self._model.names[0], self._span
        folds = f"{len(self.folds) or 'no'} fold{'s' * (len(self.folds) > 1)}"
        goal = f"to {last:g}" if end else f"and back to it, without reaching {last:g}"
        return (
            f"The branch goes from {name}={first:g} {goal}, with {folds} and {len(self.values)} "
            "certified equilibria."
        )

    def _solve_from_last_point(
        self, position: float, last_is_default_solution: bool
    ) -> tuple[Solution, EquilibriumConditions | None]:
        """Solves the model at a `position` in the range, starting from the last point of the
        branch.

        Returns the solution and its conditions. The conditions are None if the solution is not on
        the branch.

        Args:
            last_is_default_solution: Whether the last point is the one that `solve` gives. Then
                `solve` is tried first, as it is quicker than a search around that point.
        """
        last, model = self._profile, self._model
        instance = model.instance_at(self._span.values_at(position))
        conditions = self._last and equilibria.continuation_step(self._last, instance)
        if not (conditions and (solution := equilibria.certified_solution(conditions)).converged):
            for start in (None, last) if last_is_default_solution else (last,):
                solution, conditions, *_ = equilibria.find_equilibrium(
                    instance, start, model.needs_separate_occupancies
                )
                if conditions and equilibria.is_near_profile(conditions, last):
                    break
        # The last point of a branch need not be regular.
        if position in (0, 1) and conditions is None:
            conditions = conditions_at_profile(instance, solution.profile, False)
        return solution, conditions if conditions and equilibria.is_near_profile(
            conditions, last
        ) else None

    def _cross_continuum_of_equilibria(self, point: BranchPoint) -> BranchPoint:
        """Crosses a stretch with non-isolated equilibria, and returns the last point reached.

        A continuum has no unique tangent, so each step moves the parameter and then applies
        Newton's method.
        """
        while (
            point.parameter not in _ENDS
            and singular_jacobian_message(point.conditions)
            and self._certify_and_record(point)
        ):
            goal = next_grid_point(point.parameter, self._direction)
            for position in (goal, (point.parameter + goal) / 2, (7 * point.parameter + goal) / 8):
                instance = self._model.instance_at(self._span.values_at(position))
                if conditions := equilibria.continuation_step(point.conditions, instance):
                    break
            else:
                break
            point = BranchPoint(conditions, position)
        return point

    def _cross_degenerate_corner(self) -> BranchPoint | None:
        """Returns the first regular point past a corner where several ties break at once, or None.

        It records that point, and a fold if the branch has turned back.
        """
        behind = bypass_degenerate_corner(
            self._model, self._span, reversed(self._recent), self._supports
        )
        if behind is None:
            return None
        point, direction = behind
        advance = point.parameter - self._position
        # Where the parameter has hardly moved, only the tangent tells its direction.
        if self._direction * (advance if abs(advance) > _SAME_POINT else direction) < 0:
            self._record_fold()
        if not self._certify_and_record(point):
            return None
        if direction != self._direction:
            self._record_fold()
        return point

    def _follow_until_end_or_stall(self, start: BranchPoint) -> int | None:
        """Follows the branch from `start` by predictor-corrector steps, and records its solutions.

        Returns the end of the range that is reached (0 or 1), or None if the path tracker stalls.
        """
        curve = BranchCurve(self._model, self._span, start.conditions)
        predictor = BranchPredictor(curve)
        self._set_restart_point(start)
        try:
            here = with_oriented_tangent(curve, start, self._direction)
            for there in tracker.follow_curve(curve, here, predictor):
                self._steps += 1
                if self._steps > _MAX_STEPS:
                    return None
                if there is None:
                    continue
                if parameter_direction(there) == -self._direction:
                    is_smooth = parameter_direction(here) and not predictor.has_turned_corner
                    if not self._certify_and_record(
                        _locate_fold(curve, here, there) if is_smooth else here.point
                    ):
                        return None
                    self._record_fold()
                is_at_end = range_end_reached(there) is not None
                if curve.is_large and (is_at_end or self._is_close_to_last_solution(there.point)):
                    self._profile = there.point.conditions.profile
                    self._set_restart_point(there.point)
                # Where the parameter stands still, rounding may cost a point its certificate.
                elif (
                    not is_at_end
                    and not self._certify_and_record(there.point)
                    and parameter_direction(there)
                ):
                    return None
                here = there
        except np.linalg.LinAlgError:
            return None
        return range_end_reached(here)

    def _certify_and_record(self, point: BranchPoint) -> bool:
        """Certifies a point and records its solution, unless it repeats the last one recorded.

        Returns False if the evaluator does not certify the point as an equilibrium.
        """
        if max(self._distances_from_last_solution(point)) > _SAME_POINT:
            if not (solution := equilibria.certified_solution(point.conditions)).converged:
                return False
            self._record_solution(point.parameter, solution)
        self._set_restart_point(point)
        return True

    def _is_close_to_last_solution(self, point: BranchPoint) -> bool:
        """Returns whether a point is near enough to the last solution to be left out in a large
        game.
        """
        policy_change, distance = self._distances_from_last_solution(point)
        is_near = policy_change < _SKIPPED_POLICY_CHANGE and distance < _SKIPPED_DISTANCE
        return is_near and not is_grid_point(point.parameter)

    def _distances_from_last_solution(self, point: BranchPoint) -> tuple[float, float]:
        """Returns how far a point is from the last recorded solution, as two numbers.

        They are the largest change of a probability, and the parameter's change as a share of its
        range.
        """
        conditions, (first, last) = point.conditions, self._span
        changes = conditions.point.policy - conditions.equations.stack_profile(
            self.solutions[-1].profile
        )
        distance = (conditions.instance.values[0] - self.values[-1]) / (last - first)
        return np.abs(changes).max(), abs(distance)

    def _set_restart_point(self, point: BranchPoint) -> None:
        """Stores `point` as the latest one, from which tracking restarts if it stalls."""
        self._last, self._position = point
        if support := support_key(point.conditions):
            self._recent.append((point, self._direction))
            self._supports.add(support)

    def _record_solution(self, position: float, solution: Solution) -> None:
        self.solutions.append(with_approximation_caveat(solution))
        self.values.append(float(self._span.values_at(position)[0]))
        self._position, self._profile = position, solution.profile
        self._bar.update(round(100 * position) - self._bar.n)

    def _record_fold(self) -> None:
        self.folds.append(len(self.values) - 1)
        self._direction = -self._direction


def _locate_fold(
    curve: BranchCurve, before: OrientedBranchPoint, after: OrientedBranchPoint
) -> BranchPoint:
    """Returns the fold between two points of a branch: where the parameter is highest or lowest.

    A rough search is enough, since an error along the branch moves the parameter by its square.
    """
    from scipy import optimize

    chord = after.point.coordinates - before.point.coordinates
    direction = parameter_direction(before)
    length = float(np.linalg.norm(chord * before.metric))

    def loss(point: BranchPoint) -> float:
        return -direction * point.parameter

    def point_at(fraction: float) -> BranchPoint:
        guess = before.point.coordinates + fraction * chord
        return (
            correct_onto_curve(curve, before, guess, length, may_bifurcate=False) or before
        ).point

    search = optimize.minimize_scalar(
        lambda fraction: loss(point_at(fraction)), bounds=(0, 1), options={"xatol": 1e-4}
    )
    return min(before.point, after.point, point_at(search.x), key=loss)
