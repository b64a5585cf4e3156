"""The equilibria of a model over a range of one parameter, as a curve for the tracker.

The tracker's parameter is the share of the way from the first value to the second.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cmg_spiel.algorithms.homotopy.equations import Linearization, Point
from cmg_spiel.base.arrays import Array
from cmg_spiel.parameters.conditions import Conditions
from cmg_spiel.parameters.derivatives import derivative_of
from cmg_spiel.parameters.differences import Differences
from cmg_spiel.parameters.model import Model

_SETTLED, _BESIDE = 1e-10, 1e-3
_LARGE_BYTES = 5e6


class Range(NamedTuple):
    first: float
    last: float

    def values_at(self, share: float) -> Array:
        value = (1 - share) * self.first + share * self.last
        # Round shares then give round values.
        rounded = float(f"{value:.14g}")
        is_harmless = abs(rounded - value) < 1e-13 * abs(self.last - self.first)
        return np.array([rounded if is_harmless and 0 < share < 1 else value])


class BranchPoint:
    """Conditions at a share of the range."""

    def __init__(self, conditions: Conditions, parameter: float) -> None:
        self.parameter, self._get = parameter, lambda: conditions
        self._is_released = False
        self.coordinates = np.append(conditions.point.coordinates[:-1], parameter)
        self.policy_places, self.sharp_places = conditions.policy_places, conditions.sharp_places
        self.mixes = conditions.point.probabilities[
            _counted(conditions) - conditions.equations.first_log
        ]

    @property
    def conditions(self) -> Conditions:
        return self._get()

    def release(self, model: Model, frame: Conditions | None = None) -> None:
        """Lets go of a large game, which is built again whenever it is asked for.

        Args:
            frame: Its `_frame_of`, if that is known.
        """
        if is_large(model) and not self._is_released:
            here, self._is_released = self.conditions, True
            own, values = frame or _frame_of(model, here), here.instance.values
            coordinates = here.point.coordinates
            self._get = lambda: own.at(model.at(values), coordinates)


class BranchLinearization(NamedTuple):
    """The Jacobian at a point of a branch, by the factors of that point or of one beside it."""

    point: BranchPoint
    factored: Linearization
    rates: Array

    @property
    def sign(self) -> float:
        return self.factored.sign

    def velocity(self) -> Array:
        return self.rates

    def newton_step(self, point: BranchPoint) -> Array:
        return self.factored.newton_step(point.conditions.point)


class BranchCurve:
    """A branch at the temperature of `start`. It raises `REFUSALS` where the model does.

    Attributes:
        is_large: Whether the game is. Then only the newest point holds one.
    """

    def __init__(self, model: Model, between: Range, start: Conditions) -> None:
        self._model, self._between = model, between
        self._differences, self._e = Differences(model), start.point.parameter
        self.is_large, self._frame = is_large(model), _frame_of(model, start)
        self._newest: BranchPoint | None = None
        self._fresh: BranchLinearization | None = None

    def at(self, coordinates: Array) -> BranchPoint:
        if not np.isfinite(coordinates).all():
            raise np.linalg.LinAlgError("A step is not finite.")
        share = float(coordinates[-1])
        here = self._source(self._between.values_at(share))
        self._newest = BranchPoint(here(np.append(coordinates[:-1], self._e)), share)
        return self._newest

    def _source(self, values: Array) -> Callable[[Array], Conditions]:
        """The conditions at these values, as a function of the coordinates."""
        newest, self._newest = self._newest, None
        frame = newest.conditions if newest else self._frame
        if newest:
            newest.release(self._model, self._frame)
        if values == frame.instance.values:
            return functools.partial(frame.at, frame.instance)
        del frame
        return functools.partial(self._frame.at, self._model.at(values))

    def linearize(self, point: BranchPoint) -> BranchLinearization:
        known, self._fresh = self._fresh, None
        # A last correction needs no new factors.
        if known and self._is_beside(known.point, point):
            return known._replace(point=point)
        del known
        here = point.conditions
        derivative = derivative_of(here, self._differences.one_sided(here, 0), rough=True)
        span = self._between.last - self._between.first
        rates = np.append(span * derivative.coordinates[:-1], 1.0)
        parts = self._frame.equations, _without_moves(here.point), here.solver.damped.elimination
        self._fresh = BranchLinearization(point, Linearization(*parts), rates)
        return self._fresh

    def _is_beside(self, first: BranchPoint, second: BranchPoint) -> bool:
        places = first.sharp_places
        return (
            first.parameter == second.parameter
            and self.distance(first, second) < _BESIDE
            and bool(np.all(first.coordinates[places] * second.coordinates[places] > 0))
        )

    def metric(self, point: BranchPoint) -> Array:
        """A step counts by what it does to the policies, the terms' mixes and the parameter."""
        here = point.conditions
        weights, counted = np.zeros(len(here.point.unknowns)), _counted(here)
        weights[counted], weights[-1] = here.equations.metric(here.point)[counted], 1.0
        return weights

    def distance(self, first: BranchPoint, second: BranchPoint) -> float:
        largest = np.abs(first.mixes - second.mixes).max()
        return float(np.maximum(largest, abs(first.parameter - second.parameter)))

    def is_settled(self, point: BranchPoint) -> bool:
        return point.conditions.defect <= max(_SETTLED, point.conditions.equations.rounding_error)


def is_large(model: Model) -> bool:
    return model.first.problem.interface.size_in_bytes > _LARGE_BYTES


def _frame_of(model: Model, here: Conditions) -> Conditions:
    """Conditions that serve for `at` as these do, and hold no large game of their own."""
    if not is_large(model):
        return here
    frame = here.at(model.first, here.point.coordinates)
    return frame.with_point(_without_moves(frame.point))


def _without_moves(point: Point) -> Point:
    """The point without its arrays by move, which are nearly all of its size."""
    nothing = np.zeros(0)
    return point._replace(opponents=nothing, rewards=nothing, weighted=nothing)


def _counted(here: Conditions) -> Array:
    return np.concatenate([here.mix_places, here.policy_places])
