"""Follows a curve until its parameter `e` is near 0."""

from collections.abc import Iterator
from typing import Generic

import numpy as np

from cmg_spiel.algorithms.continuation.corrector import OrientedPoint, with_oriented_tangent
from cmg_spiel.algorithms.continuation.curve import Curve, Point
from cmg_spiel.algorithms.continuation.tracker import Prediction, follow_curve

LOWEST_PARAMETER = 1e-14
# The most by which one step may divide `e`: at first, and once the path runs straight.
_FIRST_DROP, _LARGEST_DROP = 10.0, 1000.0


def follow_to_zero(path: Curve[Point], start: Point, goal: float) -> Iterator[Point | None]:
    """Follows the curve from `start` as its parameter `e` falls to `LOWEST_PARAMETER`. Yields each
    new point, and None for each rejected step.

    It lands just under `goal` before it goes lower, since rounding error grows as `1 / e` along
    ties.
    """
    try:
        here = with_oriented_tangent(path, start, -1.0)
    except np.linalg.LinAlgError:
        return
    for there in follow_curve(path, here, _CappedDecreasePredictor(goal)):
        yield there.point if there else None


class _CappedDecreasePredictor(Generic[Point]):
    """A `Predictor` that limits the factor by which one step divides `e`."""

    def __init__(self, goal: float) -> None:
        self._goal, self._drop, self._is_capped = goal, _FIRST_DROP, False

    def predict(self, here: OrientedPoint[Point], length: float) -> Prediction[Point] | None:
        if not (e := here.point.parameter) > LOWEST_PARAMETER:
            return None
        most = max(2 * e / self._goal, 2.0) if e > self._goal else _FIRST_DROP
        self._drop, cooling = min(self._drop, most), -here.tangent[-1] / e
        self._is_capped = cooling * length >= 1 - 1 / self._drop
        if self._is_capped:
            length = (1 - 1 / self._drop) / cooling
        return Prediction(here, here.point.coordinates + length * here.tangent, length)

    def accepts(self, prediction: Prediction[Point], there: OrientedPoint[Point] | None) -> bool:
        if there and self._is_capped and there.deceleration < 0.5:
            self._drop = min(max(self._drop**2, _FIRST_DROP), _LARGEST_DROP)
        elif not there or self._is_capped:
            self._drop = _FIRST_DROP
        return True
