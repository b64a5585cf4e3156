"""Keeps to the path while it makes headway, and takes damped steps from there."""

from collections.abc import Iterator

from cmg_spiel.algorithms.continuation.to_zero import LOWEST_PARAMETER, follow_to_zero
from cmg_spiel.algorithms.homotopy.equations import Equations
from cmg_spiel.algorithms.homotopy.point import Point
from cmg_spiel.algorithms.homotopy.pseudo_transient import pseudo_transient_steps

# A path that has never turned, as in a zero-sum game, is likely to be the quickest way.
_STRAIGHT_PATIENCE = 4
_DAMPED_PATIENCE = 50

Step = tuple[Point | None, str]
"""Where a step has led, or None if it was refused; and a note if it opens a new stage."""


def steps_towards(path: Equations, start: Point, goal: float, patience: float) -> Iterator[Step]:
    """Heads for `e = goal` and beyond.

    Args:
        patience: For how many steps a winding path may fail to halve `e`.
    """
    lowest, headway, has_turned = start, _Headway(start), False
    for point in follow_to_zero(path, start, goal):
        yield point, ""
        if point:
            has_turned |= point.parameter > lowest.parameter
            lowest = point if point.parameter < lowest.parameter else lowest
        if headway.waited(point) > patience * (1 if has_turned else _STRAIGHT_PATIENCE):
            break
    if lowest.parameter > LOWEST_PARAMETER:
        yield from damped_stage(path, lowest, "descent off the path")


def damped_stage(path: Equations, start: Point, note: str) -> Iterator[tuple[Point, str]]:
    headway = _Headway(start)
    for point in pseudo_transient_steps(path, start):
        yield point, note
        note = ""
        if headway.waited(point) > _DAMPED_PATIENCE:
            return


class _Headway:
    def __init__(self, start: Point) -> None:
        self._mark, self._waited = start.parameter, 0

    def waited(self, point: Point | None) -> int:
        """Counts a step, and gives the number of them since `e` last halved."""
        self._waited += 1
        if point and point.parameter <= self._mark / 2:
            self._mark, self._waited = point.parameter, 0
        return self._waited
