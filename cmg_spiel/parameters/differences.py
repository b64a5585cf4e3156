"""Difference quotients of the conditions in a parameter, at fixed coordinates."""

import math
from typing import NamedTuple

import numpy as np

from cmg_spiel.base.arrays import Array
from cmg_spiel.errors import InputError
from cmg_spiel.parameters.conditions import Conditions
from cmg_spiel.parameters.model import REFUSALS, Model

_RELATIVE_STEP, _WIDENING, _TRIES = 2.0**-20, 2.0**10, 5
_SMALLEST_SHARE, _LARGEST_SHARE = 2.0**-44, 2.0**-8
# Changes of the residuals. Up to the first they are rounding error, and beyond the last not linear.
_NONE, _FAINT, _COARSE = 1e-12, 1e-9, 1e-3
_BENT = 1e-2
"""A larger share of the change is no curvature."""


class NotSmooth(InputError):
    """The model itself has no derivative there."""


class Quotient(NamedTuple):
    """The conditions at two values of a parameter, one of which may be the point's own."""

    below: Conditions
    above: Conditions
    width: float

    @property
    def residual(self) -> Array:
        return np.asarray((self.above.residual - self.below.residual) / self.width)

    @property
    def size(self) -> float:
        return float(np.abs(self.above.residual - self.below.residual).max())

    @property
    def has_effect(self) -> bool:
        return self.size > _NONE

    def of(self, field: str) -> Array:
        """The quotient of a field of the point, which moves since the chart does with a weight."""
        low, high = (getattr(side.point, field) for side in (self.below, self.above))
        return np.asarray((high - low) / self.width)


class Differences:
    """Finds a step for each parameter that suits the model's scale and precision, and keeps it.

    Args:
        wide: Take longer steps, for a function that rounds worse than the conditions do.
    """

    def __init__(self, model: Model, *, wide: bool = False) -> None:
        self._model, self._stretch = model, _WIDENING if wide else 1.0
        self._steps: dict[int, float] = {}

    def central(self, here: Conditions, index: int) -> Quotient:
        """A central quotient, or a one-sided one where a bound or the model refuses a side.

        Raises:
            InputError: The model refuses both sides, or is not smooth.
        """
        value, aim = abs(here.instance.values[index]), self._stretch * _RELATIVE_STEP
        step, found, tried = _power_of_two(aim * (value or 1.0)), None, set[float]()
        has_widened = False
        while len(tried) < _TRIES and step not in tried:
            try:
                quotient = self._between(here, index, (-step, step))
            except InputError:
                if not tried:
                    raise
                break
            tried.add(step)
            if quotient.size > self._stretch * _COARSE:
                if has_widened:
                    break
                step = _power_of_two(max(step * aim / quotient.size, _SMALLEST_SHARE * value))
                # Its games may be large.
                del quotient
                continue
            if self._is_straight(here, index, quotient, step):
                found, self._steps[index] = quotient, step
                if quotient.size > _FAINT or (quotient.has_effect and step * _WIDENING > 1):
                    break
            # A model in single precision, or with large rewards, needs a longer step.
            step, has_widened = step * _WIDENING, True
            if step > _LARGEST_SHARE * max(value, 1.0) * (1 if value else _WIDENING):
                break
        if found is None:
            raise NotSmooth(
                f"At {self._model.place(here.instance.values)}, the model itself has a kink or a "
                f"jump in {self._model.names[index]}, or is random, so there is no derivative."
            )
        return found

    def one_sided(self, here: Conditions, index: int) -> Quotient:
        """A quotient at half the cost, for as long as the step that `central` found serves."""
        if index in self._steps:
            step = max(self._steps[index], _RELATIVE_STEP * abs(here.instance.values[index]))
            if (quotient := self._between(here, index, (step, -step), sides=1)).size < _COARSE:
                return quotient
        return self.central(here, index)

    def take_steps_of(self, other: "Differences", values: Array) -> None:
        """Takes the steps that suit a similar model, except those widened for want of an effect."""
        longest = _RELATIVE_STEP * np.maximum(np.abs(values), 1.0)
        self._steps |= {k: step for k, step in other._steps.items() if step <= longest[k]}

    def along(self, here: Conditions, direction: Array, step: float) -> Quotient:
        """A quotient in several parameters at once. It raises `REFUSALS` if there is no room."""
        model, sides = self._model, here.instance.values + np.outer([-step, step], direction)
        if np.any((sides < model.lower) | (sides > model.upper)):
            raise InputError("The step would pass a bound.")
        below, above = (here.at(model.at(values), here.point.coordinates) for values in sides)
        return Quotient(below, above, 2 * step)

    def _is_straight(self, here: Conditions, index: int, quotient: Quotient, step: float) -> bool:
        middle = here
        if here in quotient[:2]:
            offset = step / 2 if quotient.below is here else -step / 2
            half = self._between(here, index, (offset, offset), sides=1)
            middle = half.above if offset > 0 else half.below
        bend = np.abs(quotient.above.residual + quotient.below.residual - 2 * middle.residual)
        return bool(bend.max() <= max(_BENT * quotient.size, _FAINT / 10))

    def _between(
        self, here: Conditions, index: int, offsets: tuple[float, float], sides: int = 2
    ) -> Quotient:
        model, causes = self._model, dict[str, None]()
        found: dict[float, Conditions] = {}
        for offset in offsets:
            values = here.instance.values.copy()
            values[index] += offset
            if len(found) < sides and model.lower[index] <= values[index] <= model.upper[index]:
                try:
                    found[values[index]] = here.at(model.at(values), here.point.coordinates)
                except REFUSALS as error:
                    causes[str(error)] = None
        if not found:
            cause = " ".join(causes) or "Its bounds are too close."
            raise InputError(f"{model.names[index]} cannot be varied to either side. {cause}")
        if len(found) == 1:
            found[here.instance.values[index]] = here
        low, high = sorted(found)
        return Quotient(found[low], found[high], high - low)


def _power_of_two(step: float) -> float:
    """Rounds a step down to one that is added exactly, also in single precision."""
    return math.ldexp(1.0, math.frexp(step)[1] - 1)
