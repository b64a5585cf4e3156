"""A model's equilibria over a range of one parameter, as a curve for `algorithms.continuation`.

The curve's parameter is the *position* in the range: 0 at the first value, and 1 at the last.
"""

from typing import NamedTuple

import numpy as np

from cmg_spiel.base.arrays import Array
from cmg_spiel.parameters.conditions import EquilibriumConditions
from cmg_spiel.parameters.derivatives import implicit_derivative
from cmg_spiel.parameters.differences import FiniteDifferences
from cmg_spiel.parameters.model import Model

_MAX_RESIDUAL = 1e-10
_LARGE_BYTES = 5e6


class ParameterRange(NamedTuple):
    """The first and the last value of the parameter that a branch follows."""

    first: float
    last: float

    def values_at(self, position: float) -> Array:
        """Interpolates between `first` (position 0) and `last` (1), and returns an array of length
        1.
        """
        value = (1 - position) * self.first + position * self.last
        # Rounding makes round positions give round values.
        rounded = float(f"{value:.14g}")
        is_harmless = abs(rounded - value) < 1e-13 * abs(self.last - self.first)
        return np.array([rounded if is_harmless and 0 < position < 1 else value])


class BranchPoint(NamedTuple):
    """A point on a branch: its equilibrium conditions, and its position in the parameter's range.

    The field `parameter` is that position: 0 at the first value, and 1 at the last.
    """

    conditions: EquilibriumConditions
    parameter: float

    @property
    def coordinates(self) -> Array:
        """The path tracker's coordinates: the equilibrium's unknowns in the chart, then the
        position.
        """
        return np.append(self.conditions.point.coordinates[:-1], self.parameter)


class BranchLinearization(NamedTuple):
    """The factored Jacobian at a point of a branch, with the tangent `dx/dposition` there."""

    point: BranchPoint
    tangent: Array

    @property
    def sign(self) -> float:
        return self.point.conditions.solver.damped.sign

    def velocity(self) -> Array:
        return self.tangent

    def newton_step(self, point: BranchPoint) -> Array:
        return self.point.conditions.solver.damped.newton_step(point.conditions.point)


class BranchCurve:
    """A model's equilibria along one parameter, as a curve that the path tracker can follow.

    The temperature stays that of `start`. Methods raise `MODEL_ERRORS` if the model rejects a
    value.

    Attributes:
        is_large: Whether the game is so large that the branch should have few points.
    """

    def __init__(self, model: Model, span: ParameterRange, start: EquilibriumConditions) -> None:
        self._model, self._span, self._latest = model, span, start
        self._differences = FiniteDifferences(model)
        self.is_large = model.initial.problem.interface.size_in_bytes > _LARGE_BYTES

    def point_at(self, coordinates: Array) -> BranchPoint:
        if not np.isfinite(coordinates).all():
            raise np.linalg.LinAlgError("A step is not finite.")
        position, latest = float(coordinates[-1]), self._latest
        values = self._span.values_at(position)
        # Corrections at a fixed position need no new call of the model.
        instance = (
            latest.instance if values == latest.instance.values else self._model.instance_at(values)
        )
        self._latest = latest.with_instance(
            instance, np.append(coordinates[:-1], latest.point.parameter)
        )
        return BranchPoint(self._latest, position)

    def linearize(self, point: BranchPoint) -> BranchLinearization:
        # The copy holds the factors, so that they are freed with the linearization.
        conditions = point.conditions.with_point(point.conditions.point)
        quotient = self._differences.one_sided_quotient(conditions, 0)
        derivative = implicit_derivative(conditions, quotient, refine=False).coordinates
        tangent = np.append((self._span.last - self._span.first) * derivative[:-1], 1.0)
        return BranchLinearization(point._replace(conditions=conditions), tangent)

    def metric(self, point: BranchPoint) -> Array:
        """Returns each coordinate's weight in the norm of a step.

        With these weights, a step's length measures its change of the probabilities and the
        position.
        """
        conditions, indices = point.conditions, point.conditions.probability_indices
        weights = np.zeros(len(conditions.point.unknowns))
        weights[indices], weights[-1] = conditions.equations.metric(conditions.point)[indices], 1.0
        return weights

    def distance(self, first: BranchPoint, second: BranchPoint) -> float:
        """Returns the largest difference between two points in a probability or the position."""
        indices = first.conditions.probability_indices - first.conditions.equations.first_log
        changes = first.conditions.point.probabilities - second.conditions.point.probabilities
        return float(np.abs(changes[indices]).max(initial=abs(first.parameter - second.parameter)))

    def is_accurate(self, point: BranchPoint) -> bool:
        equations = point.conditions.equations
        largest_residual = equations.largest_residuals(point.conditions.point)[1]
        return largest_residual <= max(_MAX_RESIDUAL, equations.rounding_error)
