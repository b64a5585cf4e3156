"""Predicts the steps along a branch: to a grid of evenly spaced values, and round each corner.

Where an action, or a piece of a term's maximum, enters or leaves the support, its coordinate passes
through 0 and the branch has a *corner*. A step lands just before it. The next starts just behind
it, in the direction that keeps that coordinate moving the same way, as a pivot of Lemke and
Howson's method does.
"""

import math

import numpy as np

from cmg_spiel.algorithms.continuation.corrector import OrientedPoint, with_oriented_tangent
from cmg_spiel.algorithms.continuation.tracker import Prediction
from cmg_spiel.base.arrays import Array
from cmg_spiel.parameters.branches.curve import BranchCurve, BranchPoint

END_MARGIN = 1e-5
"""How far the tracker keeps from the ends of the range, where a weight or a limit is often 0."""
_GRID_INTERVALS, _MAX_POLICY_CHANGE, _MAX_LENGTH = 50, 0.04, 0.5
_LARGE_GAME_STRIDE = 6.0
"""How much longer steps are in a large game, where some state's policy always changes quickly."""
_CORNER_MARGIN = 1e-7
_VERTICAL = 1e-5
"""Along a unit tangent that moves the position less than this, the parameter counts as fixed."""
_MAX_STEEPNESS = 4.0
"""Up to this change of a probability per change of position, the corrector holds the position."""

OrientedBranchPoint = OrientedPoint[BranchPoint]


def parameter_direction(here: OrientedBranchPoint) -> float:
    """Returns 1 or -1 as the parameter rises or falls along the tangent; 0 if it stays constant."""
    rate = here.tangent[-1]
    return math.copysign(1.0, rate) if abs(rate) > _VERTICAL else 0.0


def range_end_reached(here: OrientedBranchPoint) -> int | None:
    """Returns 0 or 1 if the branch is about to leave the parameter's range at its start or end.

    Returns None elsewhere.
    """
    position, direction = here.point.parameter, parameter_direction(here)
    if position >= 1 - 1.01 * END_MARGIN and direction > 0:
        return 1
    return 0 if position <= 1.01 * END_MARGIN and direction < 0 else None


class BranchPredictor:
    """The predictor of the predictor-corrector method that follows a branch.

    Its steps land on a grid of parameter values, and just before each change of support (a corner).

    Attributes:
        has_turned_corner: Whether the latest prediction went round a corner.
    """

    def __init__(self, curve: BranchCurve) -> None:
        self._curve, self.has_turned_corner = curve, False
        self._stride = _LARGE_GAME_STRIDE if curve.is_large else 1.0

    def predict(self, here: OrientedBranchPoint, length: float) -> Prediction[BranchPoint] | None:
        if range_end_reached(here) is not None:
            return None
        coordinates = here.point.coordinates
        tangent = here.tangent
        direction = parameter_direction(here)
        speed = np.abs(tangent * here.metric)[here.point.conditions.policy_indices].max()
        inverse_length = max(speed / _MAX_POLICY_CHANGE, 1 / _MAX_LENGTH) / self._stride
        # A full step is just over one interval, so that it reaches the next point of the grid.
        inverse_length = max(inverse_length, abs(tangent[-1]) * _GRID_INTERVALS / 1.2)
        step = length = min(length, 1 / inverse_length)
        held, target = None, None
        if direction:
            is_gentle = _MAX_STEEPNESS * abs(tangent[-1]) >= speed
            goal = next_grid_point(coordinates[-1], direction, _GRID_INTERVALS if is_gentle else 1)
            if (to_goal := (goal - coordinates[-1]) / tangent[-1]) <= step:
                step, held, target = to_goal, -1, goal
            elif is_gentle:
                held = -1

        self.has_turned_corner = False
        indices = _support_change_indices(here.point)
        indices = indices[coordinates[indices] * tangent[indices] < 0]
        to_corners = (np.abs(coordinates[indices]) - _CORNER_MARGIN) / np.abs(tangent[indices])
        if to_corners.min(initial=np.inf) <= step:
            held = int(indices[to_corners.argmin()])
            if abs(coordinates[held]) < 1.5 * _CORNER_MARGIN:
                return self._predict_past_support_change(here, held, length)
            step, target = to_corners.min(), math.copysign(_CORNER_MARGIN, coordinates[held])
        guess = coordinates + step * tangent
        if target is not None:
            guess[held] = target
        return Prediction(here, guess, length, held)

    def _predict_past_support_change(
        self, here: OrientedBranchPoint, index: int, length: float
    ) -> Prediction[BranchPoint]:
        """Returns a prediction just past a change of support, where coordinate `index` changes
        sign.

        `length` is the step length, which the prediction carries on.
        """
        coordinates, rate = here.point.coordinates, here.tangent[index]
        behind = coordinates + min(-2 * coordinates[index] / rate, _MAX_LENGTH) * here.tangent
        behind[-1] = np.clip(behind[-1], END_MARGIN / 2, 1 - END_MARGIN / 2)
        origin = with_oriented_tangent(self._curve, self._curve.point_at(behind), rate, index)
        self.has_turned_corner = True
        return Prediction(origin, origin.point.coordinates, length, index)

    def accepts(
        self, prediction: Prediction[BranchPoint], there: OrientedBranchPoint | None
    ) -> bool:
        """Returns whether to accept the corrected point `there`: it exists, and has the same
        support.
        """
        if there is None:
            return False
        before, after = prediction.origin.point, there.point
        indices = np.intersect1d(
            _support_change_indices(before), _support_change_indices(after), True
        )
        return bool(np.all(before.coordinates[indices] * after.coordinates[indices] > 0))


def next_grid_point(position: float, direction: float, intervals: int = _GRID_INTERVALS) -> float:
    """Returns the next multiple of `1 / intervals` after `position`, in the `direction` 1 or -1.

    The result is clipped to `[END_MARGIN, 1 - END_MARGIN]`.
    """
    passed = math.floor(direction * position * intervals + 1e-9)
    return min(max(direction * (passed + 1) / intervals, END_MARGIN), 1 - END_MARGIN)


def is_grid_point(position: float) -> bool:
    return abs(math.remainder(position * _GRID_INTERVALS, 1)) < 1e-9


def _support_change_indices(point: BranchPoint) -> Array:
    """Returns the indices of the unknowns that encode unsmoothed probabilities.

    Such a probability is 0 while its unknown is negative, so a change of sign changes the support.
    Unknowns near 0, which are ties, are left out.

    Coordinates that stay at 0, as in a lasting tie, are left out.
    """
    indices = point.conditions.unsmoothed_probability_indices
    return np.asarray(indices[np.abs(point.coordinates[indices]) > _CORNER_MARGIN / 2])
