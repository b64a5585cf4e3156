"""Brings a guess back onto the path, with one factorization."""

import math
from typing import NamedTuple

import numpy as np

from cmg_spiel.algorithms.homotopy.equations import Equations, Linearization
from cmg_spiel.algorithms.homotopy.point import Point
from cmg_spiel.model.arrays import Array

# A step of strain 1 meets one of these three; past the limits it is refused.
_USUAL_DISTANCE, _MAX_DISTANCE = 0.1, 0.25
_USUAL_CONTRACTION, _MAX_CONTRACTION = 0.4, 0.8
_USUAL_ANGLE, _MIN_COSINE = 0.8, 0.1

_ACCURACY = 1e-2
"""A point may be off the path by this share of the step that led to it."""
_ITERATIONS = 7


class Station(NamedTuple):
    """A point of the path, and the way on from there."""

    point: Point
    tangent: Array
    """Of length 1 under `metric`."""
    metric: Array
    orientation: float
    """The determinant's sign times the direction of `e`. It changes at bifurcations only."""
    strain: float = 0.0
    """How hard the step to here was. The next should be as long as that one, divided by this."""


def station_at(path: Equations, point: Point) -> Station:
    """Sets out from a point on the path, towards a lower `e`."""
    linearization, metric = path.linearize(point), path.metric(point)
    return Station(point, -_unit(linearization.velocity(), metric), metric, -linearization.sign)


def correct(
    path: Equations, origin: Station, guess: Array, length: float, may_bifurcate: bool
) -> Station | None:
    """The station near `guess`, or None if that may not lie on the same path as `origin`."""
    if not 0 < guess[-1] < 1:
        return None
    with np.errstate(all="ignore"):
        try:
            point = path.at(guess)
            linearization, metric = path.linearize(point), path.metric(point)
            tangent = _unit(linearization.velocity(), metric)
            cosine = (tangent * metric) @ (_unit(origin.tangent, metric) * metric)
            orientation = linearization.sign
            if cosine < 0:
                tangent, cosine, orientation = -tangent, -cosine, -orientation
            # A changed orientation is a jump to a neighbouring path, unless the step is tiny.
            if not cosine > (_MIN_COSINE if orientation == origin.orientation else 0.9):
                return None
            if orientation != origin.orientation and not may_bifurcate:
                return None
            strain = math.acos(min(cosine, 1.0)) / _USUAL_ANGLE
            station = Station(point, tangent, metric, orientation, strain)
            return _iterate(path, linearization, station, _ACCURACY * min(length, 1.0))
        except np.linalg.LinAlgError:
            return None


def _iterate(
    path: Equations, linearization: Linearization, station: Station, accuracy: float
) -> Station | None:
    """Broyden's method, across the tangent."""
    point, strain, weights = station.point, station.strain, station.metric**2
    normal = station.tangent * weights
    steps: list[tuple[Array, Array]] = []
    previous = math.inf
    for iteration in range(_ITERATIONS):
        step = linearization.newton_step(point)
        step -= (step @ normal) * station.tangent
        for (_, gauge), (following, _) in zip(steps, steps[1:], strict=False):  # noqa: RUF007
            step += following * (gauge @ step)
        if steps:
            step /= 1 - steps[-1][1] @ step
        weighted = step * weights
        steps.append((step, weighted / max(weighted @ step, 1e-300)))
        target = point.coordinates + step
        if not 0 < target[-1] < 1:
            return None
        point, before = path.at(target), point
        distance = path.distance(before, point)
        if not distance < min(_MAX_DISTANCE, _MAX_CONTRACTION * previous):
            return None
        if iteration < 2 and distance > accuracy / 10:
            usual = _USUAL_CONTRACTION * previous if iteration else _USUAL_DISTANCE
            strain = max(strain, math.sqrt(distance / usual))
        # Along ties only `e` holds a point in place, so a larger defect would throw it far.
        if distance < accuracy and path.defects(point)[1] < max(point.e, path.rounding_error):
            return station._replace(point=point, strain=strain)
        previous = max(distance, accuracy)
    return None


def _unit(vector: Array, metric: Array) -> Array:
    weighted = vector * metric
    return np.asarray(vector / np.sqrt(weighted @ weighted))
