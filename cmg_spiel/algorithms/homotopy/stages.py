"""Follows the path while it makes progress, and takes damped Newton steps from there."""

import math
from collections.abc import Iterator

from cmg_spiel.algorithms.continuation.to_zero import LOWEST_PARAMETER, follow_to_zero
from cmg_spiel.algorithms.headway import Headway
from cmg_spiel.algorithms.homotopy.equations import Equations
from cmg_spiel.algorithms.homotopy.point import Point
from cmg_spiel.algorithms.homotopy.pseudo_transient import pseudo_transient_steps

# A path that has never turned, as in a zero-sum game, is likely to be the quickest way.
_STRAIGHT_PATIENCE = 4
_DAMPED_PATIENCE = 50

Move = tuple[Point | None, str]
"""Where a step has led, or None if it was refused; and a note if it opens a new stage."""


def moves_towards(path: Equations, start: Point, goal: float, patience: float) -> Iterator[Move]:
    """Yields points with falling `e`, down to `goal` and beyond: first on the path, then off it.

    Args:
        patience: For how many steps a winding path may fail to halve `e`.
    """
    lowest, headway, has_turned = start, Headway(start.parameter), False
    for point in follow_to_zero(path, start, goal):
        yield point, ""
        if point:
            has_turned |= point.parameter > lowest.parameter
            lowest = point if point.parameter < lowest.parameter else lowest
        if headway.note(point.parameter if point else math.inf) > patience * (
            1 if has_turned else _STRAIGHT_PATIENCE
        ):
            break
    if lowest.parameter > LOWEST_PARAMETER:
        yield from damped_moves(path, lowest, "descent off the path")


def damped_moves(path: Equations, start: Point, note: str) -> Iterator[tuple[Point, str]]:
    """Yields the points of pseudo-transient continuation until it stalls, with `note` on the
    first."""
    headway = Headway(start.parameter)
    for point in pseudo_transient_steps(path, start):
        yield point, note
        note = ""
        if headway.note(point.parameter) > _DAMPED_PATIENCE:
            return
