"""Follows the path while it makes progress, and takes damped Newton steps from there."""

import math
from collections.abc import Iterator

from cmg_spiel.algorithms.continuation.to_zero import LOWEST_PARAMETER, follow_to_zero
from cmg_spiel.algorithms.homotopy.cooling import natural_continuation_steps
from cmg_spiel.algorithms.homotopy.equations import LogitEquations, Point
from cmg_spiel.algorithms.homotopy.pseudo_transient import pseudo_transient_steps
from cmg_spiel.algorithms.stall_counter import StallCounter

# A path that has never turned, as in a zero-sum game, is likely to be the quickest way.
_STRAIGHT_PATIENCE = 4
_DAMPED_PATIENCE = 50
_FIRST_COOLED = 0.3
"""Above this `e` the penalty for a limit outweighs all else, and undamped steps would overshoot."""

PathPoint = tuple[Point | None, str]
"""Where a step has led, or None if it was refused; and a note if it opens a new stage."""


def arclength_then_damped_points(
    path: LogitEquations, start: Point, goal: float, patience: float
) -> Iterator[PathPoint]:
    """Yields points with falling `e`, down to `goal` and beyond. It follows the path by arclength
    until that stalls, and then continues by damped Newton steps.

    Args:
        patience: For how many steps a winding path may fail to halve `e`.
    """
    lowest, stall, has_turned = start, StallCounter(start.parameter), False
    for point in follow_to_zero(path, start, goal):
        yield point, ""
        if point:
            has_turned |= point.parameter > lowest.parameter
            lowest = point if point.parameter < lowest.parameter else lowest
        if stall.update(point.parameter if point else math.inf) > patience * (
            1 if has_turned else _STRAIGHT_PATIENCE
        ):
            break
    if lowest.parameter > LOWEST_PARAMETER:
        yield from damped_newton_points(path, lowest, "descent off the path")


def cooling_then_damped_points(
    path: LogitEquations, start: Point, goal: float
) -> Iterator[PathPoint]:
    """Yields solutions of the logit equations as the homotopy parameter falls.

    It takes damped Newton steps first, then follows the path by its parameter up to a fold or
    `goal`, and takes damped steps again from there.
    """
    lowest = start
    for lowest, _ in damped_newton_points(path, start, ""):
        yield lowest, ""
        if lowest.parameter < _FIRST_COOLED:
            break
    for point in natural_continuation_steps(path, lowest, goal):
        yield point, ""
        lowest = point or lowest
    yield from damped_newton_points(path, lowest, "descent off the path")


def damped_newton_points(
    path: LogitEquations, start: Point, note: str
) -> Iterator[tuple[Point, str]]:
    """Yields `(point, note)` for each damped Newton step (pseudo-transient continuation), until `e`
    stops falling. Only the first pair carries the history's `note`.
    """
    stall = StallCounter(start.parameter)
    for point in pseudo_transient_steps(path, start):
        yield point, note
        note = ""
        if stall.update(point.parameter) > _DAMPED_PATIENCE:
            return
