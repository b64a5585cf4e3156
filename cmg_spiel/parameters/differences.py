"""Difference quotients of the conditions in a parameter, at fixed coordinates."""

import math
from typing import NamedTuple

import numpy as np

from cmg_spiel.errors import InputError
from cmg_spiel.model.arrays import Array
from cmg_spiel.parameters.conditions import Conditions
from cmg_spiel.parameters.model import REFUSALS, Model

_RELATIVE_STEP, _WIDENING, _TRIES = 2.0**-20, 2.0**10, 3
_LARGEST_SHARE = 2.0**-8
_FAINT, _BENT = 1e-9, 1e-2
"""A smaller change of the residuals drowns in rounding; a larger share of it is no curvature."""


class Quotient(NamedTuple):
    """Between two values of a parameter, one of which may be the point's own."""

    below: Conditions
    above: Conditions
    width: float

    @property
    def residual(self) -> Array:
        return np.asarray((self.above.residual - self.below.residual) / self.width)

    def of(self, field: str) -> Array:
        """A field of the point. The chart itself moves with a term's weight."""
        low, high = (getattr(side.point, field) for side in (self.below, self.above))
        return np.asarray((high - low) / self.width)


class Differences:
    """Finds a step for each parameter that suits the model's scale and precision, and keeps it."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._steps: dict[int, float] = {}

    def central(self, here: Conditions, index: int) -> Quotient:
        """One-sided at a bound, or where the model refuses the other side.

        Raises:
            InputError: The model refuses both sides, or is not smooth.
        """
        value = here.instance.values[index]
        step = _power_of_two(_RELATIVE_STEP * (abs(value) or 1.0))
        found, is_bent = None, False
        for _ in range(_TRIES):
            try:
                quotient = self._between(here, index, (-step, step))
            except InputError:
                if found is None and not is_bent:
                    raise
                break
            size = np.abs(quotient.residual).max() * quotient.width
            bend = np.abs(quotient.above.residual + quotient.below.residual - 2 * here.residual)
            if quotient.width > 1.5 * step and bend.max() > _BENT * max(size, _FAINT / 10):
                is_bent = True
            else:
                found, self._steps[index] = quotient, step
                if size > _FAINT or (size and step * _WIDENING > 1):
                    break
            # A model in single precision, or with large rewards, needs a longer step.
            step *= _WIDENING
            if value and step > _LARGEST_SHARE * max(abs(value), 1.0):
                break
        if found is None:
            raise InputError(
                f"At {self._model.place(here.instance.values)}, the model itself has a kink or a "
                f"jump in {self._model.names[index]}, or is random, so there is no derivative."
            )
        return found

    def one_sided(self, here: Conditions, index: int) -> Quotient:
        """At half the cost, once `central` has found the step."""
        if index not in self._steps:
            return self.central(here, index)
        step = max(self._steps[index], _RELATIVE_STEP * abs(here.instance.values[index]))
        return self._between(here, index, (step, -step), sides=1)

    def _between(
        self, here: Conditions, index: int, offsets: tuple[float, float], sides: int = 2
    ) -> Quotient:
        model, cause = self._model, "Its bounds are too close."
        found: dict[float, Conditions] = {}
        for offset in offsets:
            values = here.instance.values.copy()
            values[index] += offset
            if len(found) < sides and model.lower[index] <= values[index] <= model.upper[index]:
                try:
                    found[values[index]] = here.at(model.at(values), here.point.coordinates)
                except REFUSALS as error:
                    cause = str(error)
        if not found:
            raise InputError(f"{model.names[index]} cannot be varied to either side. {cause}")
        if len(found) == 1:
            found[here.instance.values[index]] = here
        low, high = sorted(found)
        return Quotient(found[low], found[high], high - low)


def _power_of_two(step: float) -> float:
    """Such a step is added exactly, also in single precision."""
    return math.ldexp(1.0, math.frexp(step)[1] - 1)
