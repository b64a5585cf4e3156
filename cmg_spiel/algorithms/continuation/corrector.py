"""The corrector: Newton and Broyden steps that bring a predicted point back onto the curve.

The deceleration factor that sets the next step's length follows Allgower and Georg, section 6.1.
"""

import itertools
import math
from typing import Generic, NamedTuple

import numpy as np

from cmg_spiel.algorithms.continuation.curve import Curve, FactoredJacobian, Point
from cmg_spiel.base.arrays import Array

# A step of deceleration 1 meets one of these three; past the limits it is refused.
_USUAL_DISTANCE, _MAX_DISTANCE = 0.1, 0.25
_USUAL_CONTRACTION, _MAX_CONTRACTION = 0.4, 0.8
_USUAL_ANGLE, _MIN_COSINE = 0.8, 0.1

_ACCURACY = 1e-2
"""A point may be off the path by this share of the step that led to it."""
_FACTORIZATIONS, _ITERATIONS = 4, 7


class OrientedPoint(NamedTuple, Generic[Point]):
    """A point of the curve, with its tangent in the direction of travel."""

    point: Point
    tangent: Array
    """The tangent, which has length 1 under `metric`."""
    metric: Array
    orientation: float
    """The determinant's sign times the direction of `e`. It changes only at a bifurcation."""
    deceleration: float = 0.0
    """The next step should be as long as the one to here, divided by this factor."""


def with_oriented_tangent(
    path: Curve[Point], point: Point, direction: float, coordinate: int = -1
) -> OrientedPoint[Point]:
    """Returns `point` with its unit tangent, directed so that the coordinate of index `coordinate`
    changes with the sign of `direction`.
    """
    linearization, metric = path.linearize(point), path.metric(point)
    tangent = _unit_vector(linearization.velocity(), metric)
    sign = math.copysign(1.0, direction * tangent[coordinate])
    return OrientedPoint(point, sign * tangent, metric, sign * linearization.sign)


def correct_onto_curve(
    path: Curve[Point],
    origin: OrientedPoint[Point],
    guess: Array,
    length: float,
    may_bifurcate: bool,
    held: int | None = None,
) -> OrientedPoint[Point] | None:
    """Corrects the predicted point `guess`, which lies a step of `length` from `origin`, back onto
    the curve.

    It returns None if the corrector fails or may have jumped to another branch. The orientation may
    change only if `may_bifurcate`.

    Args:
        held: A coordinate that keeps its value, as in Rheinboldt's local parametrization. Without
            one, the correction goes across the tangent.
    """
    if not 0 < guess[-1] < 1:
        return None
    accuracy, deceleration = _ACCURACY * min(length, 1.0), 0.0
    with np.errstate(all="ignore"):
        try:
            point = path.point_at(guess)
            for _ in range(_FACTORIZATIONS):
                linearization = path.linearize(point)
                oriented = _continue_orientation(path, linearization, origin, may_bifurcate)
                oriented = oriented and _broyden_steps(
                    path, linearization, oriented, accuracy, held
                )
                # Its factors go before the next are made.
                del linearization
                if oriented is None:
                    return None
                point, deceleration = oriented.point, max(deceleration, oriented.deceleration)
                if path.is_accurate(point):
                    return oriented._replace(deceleration=deceleration)
        except np.linalg.LinAlgError:
            pass
    return None


def _continue_orientation(
    path: Curve[Point],
    linearization: FactoredJacobian[Point],
    origin: OrientedPoint[Point],
    may_bifurcate: bool,
) -> OrientedPoint[Point] | None:
    """Returns the point of `linearization`, with its tangent directed like the tangent at `origin`.
    Returns None if the angle between the two suggests a jump to another branch.
    """
    metric = path.metric(linearization.point)
    tangent, orientation = _unit_vector(linearization.velocity(), metric), linearization.sign
    cosine = (tangent * metric) @ (_unit_vector(origin.tangent, metric) * metric)
    if cosine < 0:
        tangent, cosine, orientation = -tangent, -cosine, -orientation
    # A changed orientation is a jump to a neighbouring path, unless it comes in a straight line.
    if not (
        cosine > _MIN_COSINE
        if orientation == origin.orientation
        else may_bifurcate and cosine > 0.9
    ):
        return None
    deceleration = math.acos(min(cosine, 1.0)) / _USUAL_ANGLE
    return OrientedPoint(linearization.point, tangent, metric, orientation, deceleration)


def _broyden_steps(
    path: Curve[Point],
    linearization: FactoredJacobian[Point],
    oriented: OrientedPoint[Point],
    accuracy: float,
    held: int | None,
) -> OrientedPoint[Point] | None:
    """Moves `oriented` onto the curve by Broyden's method, until a step is shorter than `accuracy`.
    Returns None if the steps do not contract. `held` is as for `correct_onto_curve`.
    """
    weights = oriented.metric**2
    point, deceleration, normal = oriented.point, oriented.deceleration, oriented.tangent * weights
    if held is not None:
        normal = np.zeros_like(normal)
        normal[held] = 1 / oriented.tangent[held]
    steps: list[tuple[Array, Array]] = []
    previous = math.inf
    for iteration in range(_ITERATIONS):
        step = linearization.newton_step(point)
        step -= (step @ normal) * oriented.tangent
        for (_, gauge), (following, _) in itertools.pairwise(steps):
            step += following * (gauge @ step)
        if steps:
            step /= 1 - steps[-1][1] @ step
        weighted = step * weights
        steps.append((step, weighted / (weighted @ step)))
        target = point.coordinates + step
        if not 0 < target[-1] < 1:
            return None
        point, before = path.point_at(target), point
        distance = path.distance(before, point)
        if not distance < min(_MAX_DISTANCE, _MAX_CONTRACTION * previous):
            return None
        if iteration < 2:
            usual = _USUAL_CONTRACTION * previous if iteration else _USUAL_DISTANCE
            deceleration = max(deceleration, math.sqrt(distance / usual))
        if distance < accuracy:
            return oriented._replace(point=point, deceleration=deceleration)
        previous = distance
    return None


def _unit_vector(vector: Array, metric: Array) -> Array:
    weighted = vector * metric
    return np.asarray(vector / np.sqrt(weighted @ weighted))
