"""Predicts the steps along a branch: to evenly spaced values, and round each corner.

Where an action or a piece of a term comes into use or goes out, its coordinate passes through 0
and the branch has a corner. A step lands just before it. The next sets out from just behind it,
in whichever direction keeps that coordinate moving the same way, as a pivot of Lemke and Howson's
method does.
"""

import math

import numpy as np

from cmg_spiel.algorithms.continuation.corrector import OrientedPoint, oriented_at
from cmg_spiel.algorithms.continuation.tracker import Prediction
from cmg_spiel.base.arrays import Array
from cmg_spiel.parameters.branches.curve import BranchCurve, BranchPoint

MARGIN = 1e-5
"""The tracker keeps this far from the ends, where a weight or a limit is often 0."""
_INTERVALS, _LARGEST_MOVE, _LONGEST = 50, 0.04, 0.5
_STRIDE_IF_LARGE = 6.0
"""Of many states, some is always in the middle of a switch, which no picture needs."""
_BESIDE_CORNER = 1e-7
_UPRIGHT = 1e-5
_STEEPEST = 4.0
"""While play changes less than this much faster than the parameter, a step keeps that fixed."""

Oriented = OrientedPoint[BranchPoint]


def heading_of(here: Oriented) -> float:
    """The sign of the parameter's motion; 0 along a stretch of equilibria at one value."""
    rate = here.tangent[-1]
    return math.copysign(1.0, rate) if abs(rate) > _UPRIGHT else 0.0


def end_ahead(here: Oriented) -> int | None:
    """The share, 0 or 1, of the end that has been reached."""
    share, heading = here.point.parameter, heading_of(here)
    if share >= 1 - 1.01 * MARGIN and heading > 0:
        return 1
    return 0 if share <= 1.01 * MARGIN and heading < 0 else None


class BranchSteps:
    """The tracker's `Predictor` on a branch. `has_turned_corner` tells of the latest step."""

    def __init__(self, curve: BranchCurve) -> None:
        self._curve, self.has_turned_corner = curve, False
        self._stride = _STRIDE_IF_LARGE if curve.is_large else 1.0

    def predict(self, here: Oriented, length: float) -> Prediction[BranchPoint] | None:
        if end_ahead(here) is not None:
            return None
        coordinates, tangent, heading = here.point.coordinates, here.tangent, heading_of(here)
        speed = np.abs(tangent * here.metric)[here.point.policy_places].max()
        # Just over one interval, so that a full step reaches the next mark.
        pace = max(speed / _LARGEST_MOVE, 1 / _LONGEST) / self._stride
        pace = max(pace, abs(tangent[-1]) * _INTERVALS / 1.2)
        reach = length = min(length, 1 / pace)
        held, target = None, None
        if heading:
            is_steady = _STEEPEST * abs(tangent[-1]) >= speed
            mark = next_mark(coordinates[-1], heading, _INTERVALS if is_steady else 1)
            if (way := (mark - coordinates[-1]) / tangent[-1]) <= reach:
                reach, held, target = way, -1, mark
            elif is_steady:
                held = -1

        self.has_turned_corner = False
        places = _clear_of_corner(here.point)
        places = places[coordinates[places] * tangent[places] < 0]
        ways = (np.abs(coordinates[places]) - _BESIDE_CORNER) / np.abs(tangent[places])
        if ways.min(initial=np.inf) <= reach:
            held = int(places[ways.argmin()])
            across = -2 * coordinates[held] / tangent[held]
            if abs(coordinates[held]) < 1.5 * _BESIDE_CORNER:
                return self._round_corner(here, held, min(across, _LONGEST), length)
            reach, target = ways.min(), math.copysign(_BESIDE_CORNER, coordinates[held])
        guess = coordinates + reach * tangent
        if held is not None and target is not None:
            guess[held] = target
        return Prediction(here, guess, length, held)

    def _round_corner(
        self, here: Oriented, place: int, across: float, length: float
    ) -> Prediction[BranchPoint]:
        behind = here.point.coordinates + across * here.tangent
        behind[-1] = np.clip(behind[-1], MARGIN / 2, 1 - MARGIN / 2)
        origin = oriented_at(self._curve, self._curve.at(behind), here.tangent[place], place)
        self.has_turned_corner = True
        return Prediction(origin, origin.point.coordinates, length, place)

    def accepts(self, prediction: Prediction[BranchPoint], there: Oriented | None) -> bool:
        """Whether a step has arrived without cutting a corner."""
        if there is None:
            return False
        before, after = prediction.origin.point, there.point
        places = np.intersect1d(_clear_of_corner(before), _clear_of_corner(after), True)
        return bool(np.all(before.coordinates[places] * after.coordinates[places] > 0))


def next_mark(share: float, heading: float, intervals: int = _INTERVALS) -> float:
    passed = math.floor(heading * share * intervals + 1e-9)
    return min(max(heading * (passed + 1) / intervals, MARGIN), 1 - MARGIN)


def is_mark(share: float) -> bool:
    return abs(share * _INTERVALS - round(share * _INTERVALS)) < 1e-9


def _clear_of_corner(point: BranchPoint) -> Array:
    """The places that can make a corner, which an unused action that stays tied does not."""
    places = point.sharp_places
    return np.asarray(places[np.abs(point.coordinates[places]) > _BESIDE_CORNER / 2])
