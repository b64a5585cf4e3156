"""Pseudo-arclength continuation: step size control, and the detection of failures and loops."""

from collections.abc import Iterator
from typing import Generic, NamedTuple, Protocol

from cmg_spiel.algorithms.continuation.corrector import OrientedPoint, correct_onto_curve
from cmg_spiel.algorithms.continuation.curve import Curve, Point
from cmg_spiel.base.arrays import Array

_FIRST_LENGTH = 0.5
_SHORTEST = 1e-8
_BIFURCATION_LENGTH = 1e-3
_GROWTH, _SHRINKAGE = 2.5, 0.45
_FAILURES_BEFORE_RETRY = 4


class Prediction(NamedTuple, Generic[Point]):
    """A predictor step: its starting point, the predicted coordinates, its length, and any
    coordinate that the corrector must hold fixed.
    """

    origin: OrientedPoint[Point]
    guess: Array
    length: float
    held: int | None = None


class Predictor(Protocol[Point]):
    """Chooses the steps along a curve, and decides where the curve ends."""

    def predict(self, here: OrientedPoint[Point], length: float) -> Prediction[Point] | None:
        """Returns a step of at most `length` along the tangent, or None at the curve's end."""

    def accepts(self, prediction: Prediction[Point], there: OrientedPoint[Point] | None) -> bool:
        """Whether to keep a corrected step. `there` is None if the corrector has failed."""


def follow_curve(
    path: Curve[Point], here: OrientedPoint[Point], predictor: Predictor[Point]
) -> Iterator[OrientedPoint[Point] | None]:
    """Follows the curve from `here` by predictor-corrector steps. Yields each new point, and None
    for each rejected step.

    It ends where the predictor does, when no step is short enough, or in a closed loop.
    """
    before: tuple[OrientedPoint[Point], float] | None = None
    length, failures, loops = _FIRST_LENGTH, 0, _LoopDetector(here)
    while length > _SHORTEST and (prediction := predictor.predict(here, length)):
        origin, guess, length, held = prediction
        there = correct_onto_curve(path, origin, guess, length, length < _BIFURCATION_LENGTH, held)
        there = there if predictor.accepts(prediction, there) else None
        yield there
        if there:
            if loops.closes_loop(here, there):
                return
            before, here = (here, length), there
            length /= max(there.deceleration, 1.0 if failures else 1 / _GROWTH)
            failures = 0
            continue
        length, failures = length * _SHRINKAGE, failures + 1
        if failures % _FAILURES_BEFORE_RETRY == 0:
            # The fault may lie with this point: its tangent was taken before its correction.
            again = correct_onto_curve(
                path, here, here.point.coordinates, length, may_bifurcate=False
            )
            if again:
                here = again
            elif before:
                here, length, before = before[0], before[1] * _SHRINKAGE, None


class _LoopDetector(Generic[Point]):
    """Detects a closed loop by Brent's method: the curve passes a marked point twice."""

    def __init__(self, start: OrientedPoint[Point]) -> None:
        self._mark, self._count, self._passes = start, 0, 0

    def closes_loop(self, here: OrientedPoint[Point], there: OrientedPoint[Point]) -> bool:
        self._count += 1
        if self._count < 16 or self._count & (self._count - 1) == 0:
            self._mark, self._passes = there, 0
            return False
        mark = self._mark
        first, second = (
            (end.point.coordinates - mark.point.coordinates) * mark.metric for end in (here, there)
        )
        forward = mark.tangent * mark.metric
        behind, ahead = first @ forward, second @ forward
        if behind < 0 <= ahead:
            chord = second - first
            offset = first + chord * (behind / (behind - ahead))
            self._passes += bool(offset @ offset < 0.1 * (chord @ chord))
        return self._passes >= 2
