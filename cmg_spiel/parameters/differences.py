"""Approximates `F_theta`, the conditions' derivative in a parameter, by finite differences."""

import math
from typing import NamedTuple

import numpy as np

from cmg_spiel.base.arrays import Array
from cmg_spiel.errors import InputError
from cmg_spiel.parameters.conditions import EquilibriumConditions
from cmg_spiel.parameters.model import MODEL_ERRORS, Model

_RELATIVE_STEP, _MIN_RELATIVE_STEP, _MAX_RELATIVE_STEP = 2.0**-20, 2.0**-44, 2.0**-8
_WIDENING_FACTOR, _MAX_TRIES = 2.0**10, 5
# A change of the residuals is rounding error up to the first, inaccurate up to the second, and no
# longer linear in the step beyond the third.
_ROUNDING_CHANGE, _SMALL_CHANGE, _LARGE_CHANGE = 1e-12, 1e-9, 1e-3
_MAX_CURVATURE = 1e-2
"""A second difference above this share of the first difference shows a kink in the model."""


class NotSmoothError(InputError):
    """The model function has a kink or a jump in a parameter, or is random."""


class DifferenceQuotient(NamedTuple):
    """The two ends of a finite difference: the conditions at two parameter values, `width` apart.

    Both are evaluated at the same coordinates.

    In a one-sided quotient, `below` or `above` is the point at which the derivative is taken.
    """

    below: EquilibriumConditions
    above: EquilibriumConditions
    width: float

    @property
    def residual(self) -> Array:
        """The `[C + X]` derivative of the residuals in the parameter, `F_theta`."""
        return np.asarray((self.above.residual - self.below.residual) / self.width)

    @property
    def max_residual_change(self) -> float:
        """The largest absolute change of any residual between `below` and `above`."""
        return float(np.abs(self.above.residual - self.below.residual).max())

    @property
    def has_effect(self) -> bool:
        """Whether the parameter changes a residual by more than rounding error."""
        return self.max_residual_change > _ROUNDING_CHANGE

    def point_derivative(self, field: str) -> Array:
        """Returns the finite-difference derivative, in the parameter, of the `Point` array `field`.

        That is not 0 at fixed coordinates, since the chart depends on the weights of the terms.
        """
        low, high = getattr(self.below.point, field), getattr(self.above.point, field)
        return np.asarray((high - low) / self.width)


class FiniteDifferences:
    """Differentiates the equilibrium conditions in a model's parameters by finite differences.

    The steps adapt to the model's scale and precision.

    Args:
        wide: Whether to take longer steps, for a function with more rounding error than the
            conditions have.
    """

    def __init__(self, model: Model, *, wide: bool = False) -> None:
        self._model, self._stretch = model, _WIDENING_FACTOR if wide else 1.0
        self._steps: dict[int, float] = {}

    def central_quotient(self, conditions: EquilibriumConditions, index: int) -> DifferenceQuotient:
        """Returns the central difference quotient of the conditions in the parameter `index`.

        It is one-sided if the bounds or the model reject the values on the other side.

        Raises:
            InputError: The bounds or the model reject both sides, or the model is not smooth.
        """
        size, relative = abs(conditions.instance.values[index]), self._stretch * _RELATIVE_STEP
        step, accepted, tried = _floor_to_power_of_two(relative * (size or 1.0)), None, set[float]()
        has_widened = False
        while len(tried) < _MAX_TRIES and step not in tried:
            try:
                quotient = self._quotient_at_offsets(conditions, index, (-step, step))
            except InputError:
                if not tried:
                    raise
                break
            tried.add(step)
            change = quotient.max_residual_change
            if change > self._stretch * _LARGE_CHANGE:
                if has_widened:
                    break
                step = _floor_to_power_of_two(
                    max(step * relative / change, _MIN_RELATIVE_STEP * size)
                )
                # Frees two games, which may be large, before the next two are built.
                del quotient
                continue
            if self._is_locally_linear(conditions, index, quotient, step):
                accepted, self._steps[index] = quotient, step
                if change > _SMALL_CHANGE or (quotient.has_effect and step * _WIDENING_FACTOR > 1):
                    break
            # A model in single precision, or with large rewards, needs a longer step.
            step, has_widened = step * _WIDENING_FACTOR, True
            if step > _MAX_RELATIVE_STEP * (max(size, 1.0) if size else _WIDENING_FACTOR):
                break
        if accepted is None:
            raise NotSmoothError(
                f"At {self._model.describe(conditions.instance.values)}, the model itself has a "
                f"kink or a jump in {self._model.names[index]}, or is random, so there is no "
                "derivative."
            )
        return accepted

    def one_sided_quotient(
        self, conditions: EquilibriumConditions, index: int
    ) -> DifferenceQuotient:
        """Returns a one-sided difference quotient in the parameter `index`, from one call of the
        model.

        It reuses the step that `central_quotient` last found.

        Falls back on `central_quotient` if there is no such step yet, or if it has become too long.
        """
        if index in self._steps:
            step = max(self._steps[index], _RELATIVE_STEP * abs(conditions.instance.values[index]))
            quotient = self._quotient_at_offsets(conditions, index, (step, -step), sides=1)
            if quotient.max_residual_change < _LARGE_CHANGE:
                return quotient
        return self.central_quotient(conditions, index)

    def copy_step_sizes(self, other: "FiniteDifferences", values: Array) -> None:
        """Copies the step sizes that `other` has found for a similar model.

        Steps that are longer than the default at the parameter `values` are not copied.
        """
        longest = _RELATIVE_STEP * np.maximum(np.abs(values), 1.0)
        self._steps |= {k: step for k, step in other._steps.items() if step <= longest[k]}

    def directional_quotient(
        self, conditions: EquilibriumConditions, direction: Array, step: float
    ) -> DifferenceQuotient:
        """Returns the central difference quotient along a `direction` in parameter space.

        Raises one of `MODEL_ERRORS` if the bounds or the model reject either end.
        """
        model, ends = self._model, conditions.instance.values + np.outer([-step, step], direction)
        if np.any((ends < model.lower) | (ends > model.upper)):
            raise InputError("The step would pass a bound.")
        below, above = (conditions.with_instance(model.instance_at(values)) for values in ends)
        return DifferenceQuotient(below, above, 2 * step)

    def _is_locally_linear(
        self,
        conditions: EquilibriumConditions,
        index: int,
        quotient: DifferenceQuotient,
        step: float,
    ) -> bool:
        """Whether the residuals' second difference over a quotient's interval is negligible."""
        below, above, middle = quotient.below, quotient.above, conditions
        if conditions is below:
            middle = self._quotient_at_offsets(conditions, index, (step / 2,)).above
        elif conditions is above:
            middle = self._quotient_at_offsets(conditions, index, (-step / 2,)).below
        second_difference = np.abs(above.residual + below.residual - 2 * middle.residual).max()
        return bool(
            second_difference
            <= max(_MAX_CURVATURE * quotient.max_residual_change, _SMALL_CHANGE / 10)
        )

    def _quotient_at_offsets(
        self,
        conditions: EquilibriumConditions,
        index: int,
        offsets: tuple[float, ...],
        sides: int = 2,
    ) -> DifferenceQuotient:
        """Returns a difference quotient in the parameter `index`, shifted by some of the `offsets`.

        Its ends are the first `sides` offsets (1 or 2) that the bounds and the model allow.

        With only one such offset, the other end is the point itself.
        """
        model, errors = self._model, dict[str, None]()
        ends: dict[float, EquilibriumConditions] = {}
        for offset in offsets:
            values = conditions.instance.values.copy()
            values[index] += offset
            if len(ends) < sides and model.lower[index] <= values[index] <= model.upper[index]:
                try:
                    ends[values[index]] = conditions.with_instance(model.instance_at(values))
                except MODEL_ERRORS as error:
                    errors[str(error)] = None
        if not ends:
            cause = " ".join(errors) or "Its bounds are too close."
            raise InputError(f"{model.names[index]} cannot be varied to either side. {cause}")
        if len(ends) == 1:
            ends[conditions.instance.values[index]] = conditions
        low, high = sorted(ends)
        return DifferenceQuotient(ends[low], ends[high], high - low)


def _floor_to_power_of_two(step: float) -> float:
    """Rounds a step down to a power of 2, which is added exactly even in single precision."""
    return math.ldexp(1.0, math.frexp(step)[1] - 1)
