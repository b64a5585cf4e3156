"""The equilibria of a model over a range of one parameter, as a curve for the tracker.

The tracker's parameter is the share of the way from the first value to the second.
"""

from typing import NamedTuple

import numpy as np

from cmg_spiel.base.arrays import Array
from cmg_spiel.parameters.conditions import Conditions
from cmg_spiel.parameters.derivatives import derivative_of
from cmg_spiel.parameters.differences import Differences
from cmg_spiel.parameters.model import Model

_SETTLED, _BESIDE = 1e-10, 1e-3


class Range(NamedTuple):
    first: float
    last: float

    def values_at(self, share: float) -> Array:
        value = (1 - share) * self.first + share * self.last
        # Round shares then give round values.
        rounded = float(f"{value:.14g}")
        is_harmless = abs(rounded - value) < 1e-13 * abs(self.last - self.first)
        return np.array([rounded if is_harmless and 0 < share < 1 else value])


class BranchPoint(NamedTuple):
    conditions: Conditions
    parameter: float

    @property
    def coordinates(self) -> Array:
        return np.append(self.conditions.point.coordinates[:-1], self.parameter)


class BranchLinearization(NamedTuple):
    """The Jacobian at a point of a branch, by the factors of that point or of one beside it."""

    point: BranchPoint
    factored: Conditions
    rates: Array

    @property
    def sign(self) -> float:
        return self.factored.solver.damped.sign

    def velocity(self) -> Array:
        return self.rates

    def newton_step(self, point: BranchPoint) -> Array:
        return self.factored.solver.damped.newton_step(point.conditions.point)


class BranchCurve:
    """A branch at the temperature of `start`. It raises `REFUSALS` where the model does."""

    def __init__(self, model: Model, between: Range, start: Conditions) -> None:
        self._model, self._between, self._latest = model, between, start
        self._differences, self._e = Differences(model), start.point.parameter
        self._fresh: BranchLinearization | None = None

    def at(self, coordinates: Array) -> BranchPoint:
        if not np.isfinite(coordinates).all():
            raise np.linalg.LinAlgError("A step is not finite.")
        share, instance = float(coordinates[-1]), self._latest.instance
        if (values := self._between.values_at(share)) != instance.values:
            instance = self._model.at(values)
        self._latest = self._latest.at(instance, np.append(coordinates[:-1], self._e))
        return BranchPoint(self._latest, share)

    def linearize(self, point: BranchPoint) -> BranchLinearization:
        here, known, self._fresh = point.conditions, self._fresh, None
        # A last correction needs no new factors.
        if known and self._is_beside(known.point, point):
            return known._replace(point=point)
        derivative = derivative_of(here, self._differences.one_sided(here, 0), rough=True)
        span = self._between.last - self._between.first
        rates = np.append(span * derivative.coordinates[:-1], 1.0)
        self._fresh = BranchLinearization(point, here, rates)
        return self._fresh

    def _is_beside(self, first: BranchPoint, second: BranchPoint) -> bool:
        places, distance = first.conditions.sharp_places, self.distance(first, second)
        return (
            first.conditions.instance is second.conditions.instance
            and distance < _BESIDE
            and bool(np.all(first.coordinates[places] * second.coordinates[places] > 0))
        )

    def metric(self, point: BranchPoint) -> Array:
        """A step counts by what it does to the policies, the terms' mixes and the parameter."""
        here = point.conditions
        weights, counted = np.zeros(len(here.point.unknowns)), _counted(here)
        weights[counted], weights[-1] = here.equations.metric(here.point)[counted], 1.0
        return weights

    def distance(self, first: BranchPoint, second: BranchPoint) -> float:
        one, other = first.conditions, second.conditions
        moves = np.abs(one.point.probabilities - other.point.probabilities)
        largest = moves[_counted(one) - one.equations.first_log].max()
        return float(np.maximum(largest, abs(first.parameter - second.parameter)))

    def is_settled(self, point: BranchPoint) -> bool:
        return point.conditions.defect <= max(_SETTLED, point.conditions.equations.rounding_error)


def _counted(here: Conditions) -> Array:
    return np.concatenate([here.mix_places, here.policy_places])
