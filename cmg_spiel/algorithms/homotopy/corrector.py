"""Brings a guess back onto the path, mostly with one factorization."""

import itertools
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
_DEFECT_PER_E = 0.2
_FACTORIZATIONS, _ITERATIONS = 4, 7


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
    accuracy, strain = _ACCURACY * min(length, 1.0), 0.0
    with np.errstate(all="ignore"):
        try:
            point = path.at(guess)
            for _ in range(_FACTORIZATIONS):
                linearization = path.linearize(point)
                station = _aligned(linearization, origin, may_bifurcate)
                station = station and _iterate(linearization, station, accuracy)
                if station is None:
                    return None
                point, strain = station.point, max(strain, station.strain)
                # Along ties only `e` holds a point in place, so a larger defect would throw it far.
                if path.defects(point)[1] < max(_DEFECT_PER_E * point.e, path.rounding_error):
                    return station._replace(strain=strain)
        except np.linalg.LinAlgError:
            pass
    return None


def _aligned(linearization: Linearization, origin: Station, may_bifurcate: bool) -> Station | None:
    """The linearization's point with the tangent that continues `origin`'s, if one does."""
    metric = linearization.equations.metric(linearization.point)
    tangent, orientation = _unit(linearization.velocity(), metric), linearization.sign
    cosine = (tangent * metric) @ (_unit(origin.tangent, metric) * metric)
    if cosine < 0:
        tangent, cosine, orientation = -tangent, -cosine, -orientation
    # A changed orientation is a jump to a neighbouring path, unless it comes in a straight line.
    if not (
        cosine > _MIN_COSINE
        if orientation == origin.orientation
        else may_bifurcate and cosine > 0.9
    ):
        return None
    strain = math.acos(min(cosine, 1.0)) / _USUAL_ANGLE
    return Station(linearization.point, tangent, metric, orientation, strain)


def _iterate(linearization: Linearization, station: Station, accuracy: float) -> Station | None:
    """Broyden's method, across the tangent."""
    path, weights = linearization.equations, station.metric**2
    point, strain, normal = station.point, station.strain, station.tangent * weights
    steps: list[tuple[Array, Array]] = []
    previous = math.inf
    for iteration in range(_ITERATIONS):
        step = linearization.newton_step(point)
        step -= (step @ normal) * station.tangent
        for (_, gauge), (following, _) in itertools.pairwise(steps):
            step += following * (gauge @ step)
        if steps:
            step /= 1 - steps[-1][1] @ step
        weighted = step * weights
        steps.append((step, weighted / (weighted @ step)))
        target = point.coordinates + step
        if not 0 < target[-1] < 1:
            return None
        point, before = path.at(target), point
        distance = path.distance(before, point)
        if not distance < min(_MAX_DISTANCE, _MAX_CONTRACTION * previous):
            return None
        if iteration < 2:
            usual = _USUAL_CONTRACTION * previous if iteration else _USUAL_DISTANCE
            strain = max(strain, math.sqrt(distance / usual))
        if distance < accuracy:
            return station._replace(point=point, strain=strain)
        previous = distance
    return None


def _unit(vector: Array, metric: Array) -> Array:
    weighted = vector * metric
    return np.asarray(vector / np.sqrt(weighted @ weighted))
