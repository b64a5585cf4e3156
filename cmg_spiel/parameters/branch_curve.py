"""The equilibria of a model over a range of one parameter, as a curve for the tracker.

The tracker's parameter is the share of the way from the first value to the second.
"""

from typing import NamedTuple

import numpy as np

from cmg_spiel.model.arrays import Array
from cmg_spiel.parameters.conditions import Conditions
from cmg_spiel.parameters.derivatives import derivative_of
from cmg_spiel.parameters.differences import Differences, Quotient
from cmg_spiel.parameters.model import Model

_SETTLED, _SAME_QUOTIENT = 1e-10, 1e-3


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
    point: BranchPoint
    quotient: Quotient
    span: float

    @property
    def sign(self) -> float:
        return self.point.conditions.solver.damped.sign

    def velocity(self) -> Array:
        derivative = derivative_of(self.point.conditions, self.quotient, rough=True)
        return np.append(self.span * derivative.coordinates[:-1], 1.0)

    def newton_step(self, point: BranchPoint) -> Array:
        return self.point.conditions.solver.damped.newton_step(point.conditions.point)


class BranchCurve:
    """At the temperature of `start`. Its methods raise one of `REFUSALS` where the model does."""

    def __init__(self, model: Model, between: Range, start: Conditions) -> None:
        self._model, self._between, self._latest = model, between, start
        self._differences, self._e = Differences(model), start.point.parameter
        self._linearized: BranchLinearization | None = None

    def at(self, coordinates: Array) -> BranchPoint:
        if not np.isfinite(coordinates).all():
            raise np.linalg.LinAlgError("A step is not finite.")
        share, instance = float(coordinates[-1]), self._latest.instance
        if (values := self._between.values_at(share)) != instance.values:
            instance = self._model.at(values)
        self._latest = self._latest.at(instance, np.append(coordinates[:-1], self._e))
        return BranchPoint(self._latest, share)

    def linearize(self, point: BranchPoint) -> BranchLinearization:
        # A last correction moves a point too little to change its quotient.
        known = self._linearized
        is_same_game = known and known.point.conditions.instance is point.conditions.instance
        if known and is_same_game and self.distance(known.point, point) < _SAME_QUOTIENT:
            return known._replace(point=point)
        quotient, span = self._differences.one_sided(point.conditions, 0), self._between
        self._linearized = BranchLinearization(point, quotient, span.last - span.first)
        return self._linearized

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
