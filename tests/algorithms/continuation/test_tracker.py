"""The tracker, on curves that come of no game."""

from typing import NamedTuple

import numpy as np
import pytest

from cmg_spiel.algorithms.continuation import tracker
from cmg_spiel.algorithms.continuation.corrector import OrientedPoint
from cmg_spiel.algorithms.continuation.to_zero import follow_to_zero


class Point(NamedTuple):
    """It is its own linearization of `e = 1/2 + x^3 - x/2`, which folds at x = +-sqrt(1/6)."""

    coordinates: np.ndarray
    parameter = property(lambda self: self.coordinates[1])
    residual = property(
        lambda self: np.polyval([1, 0, -0.5, 0.5], self.coordinates[0]) - self.parameter
    )
    slope = property(lambda self: 3 * self.coordinates[0] ** 2 - 0.5)
    sign = property(lambda self: np.sign(self.slope))
    point = property(lambda self: self)

    def velocity(self):
        return np.array([1 / self.slope, 1])

    def newton_step(self, point):
        return np.array([-point.residual / self.slope, 0])


class Cubic:
    point_at = Point

    def linearize(self, point):
        return point

    def metric(self, point):
        return np.array([1, 0.4 / point.parameter])

    def distance(self, first, second):
        return np.abs((second.coordinates - first.coordinates) * self.metric(first)).max()

    def is_accurate(self, point):
        return abs(point.residual) < max(0.2 * point.parameter, 1e-15)


def test_it_goes_round_both_folds_to_the_end():
    points = list(filter(None, follow_to_zero(Cubic(), Point(np.array([1.0, 1.0])), 1e-9)))
    x, e = np.transpose([point.coordinates for point in points])
    assert (np.diff(x) < 0).all()
    assert (np.diff(e) > 0).any()
    assert (x[-1], e[-1]) == pytest.approx((-1, 0), abs=1e-12)


@pytest.mark.parametrize(("widening", "is_loop"), [(0.0, True), (0.1, False)])
def test_a_circle_is_a_loop_and_a_spiral_is_not(widening, is_loop):
    def oriented(angle):
        at = (1 + widening * angle) * np.array([np.cos(angle), np.sin(angle)])
        tangent = np.array([-np.sin(angle), np.cos(angle)])
        return OrientedPoint(Point(at), tangent, np.ones(2), 1.0)

    watch = tracker._LoopDetector(oriented(0))
    closed = (watch.closes_loop(oriented(a), oriented(a + 0.3)) for a in np.arange(0, 36, 0.3))
    assert any(closed) == is_loop
