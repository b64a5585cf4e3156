"""Follows the logit path by its parameter `e`: natural parameter continuation.

Unlike steps in arclength, these do not turn off where a branch crosses, and unlike damped steps
they keep any symmetry of the game. They cannot pass a fold.
"""

import math
from collections.abc import Generator

import numpy as np

from cmg_spiel.algorithms.homotopy.equations import LogitEquations, Point

_LEAST_DROP, _FIRST_DROP, _LARGEST_DROP = 1.4, 2.0, 30.0
"""The factors by which one step may divide `e`."""
_NEWTON_STEPS = 6
_ACCURACY = 1e-9
"""An iterative solve's relative residual. Among ties, the policy errs `1 / e` times as much."""


def natural_continuation_steps(
    path: LogitEquations, point: Point, goal: float
) -> Generator[Point | None, None, None]:
    """Follows the logit path by lowering its parameter `e` and re-solving by Newton's method. It
    stops at `goal`, or when only tiny decreases succeed.

    It yields once for each linear solve: the new point if that is on the path, and else None.
    """
    drop = _FIRST_DROP
    while drop > _LEAST_DROP and point.parameter > goal:
        found, steps = yield from _newton_solve_at_parameter(
            path, point, max(point.parameter / drop, goal / 2)
        )
        if found is None:
            drop = min(drop**0.4, _FIRST_DROP)
            continue
        yield (point := found)
        if steps <= _NEWTON_STEPS / 2:
            drop = min(drop**1.6, _LARGEST_DROP)


def _newton_solve_at_parameter(
    path: LogitEquations, point: Point, e: float
) -> Generator[None, None, tuple[Point | None, int]]:
    """Runs Newton's method from `point` to the path's point at the parameter `e`, and yields None
    between iterations. Returns that point (None on failure) and the iteration count.
    """
    before = math.inf
    for count in range(_NEWTON_STEPS):
        with np.errstate(all="ignore"):
            try:
                step = path.linearize(point, accuracy=_ACCURACY).newton_step_to_parameter(e)
                point = path.point_at(point.coordinates + step)
            except np.linalg.LinAlgError:
                break
            residual = path.largest_residuals(point)[1]
            if path.is_accurate(point):
                return point, count
        yield None
        if not residual < 2 * before:
            break
        before = residual
    return None, count
