"""Spares the calls of a model for the parameters in which it is linear, as most are.

The games of a first quotient then serve at any values. That is tested at each point: the quotients
must predict what the whole way from the first values does.
"""

from collections.abc import Callable, Iterator

import numpy as np

from cmg_spiel.base.arrays import Array
from cmg_spiel.parameters.conditions import Conditions
from cmg_spiel.parameters.differences import Differences, Quotient
from cmg_spiel.parameters.model import Instance

_LINEAR, _BENT = 1e-6, 1e-3
"""A miss, over what a parameter has done: about the error of a new quotient; and past all hope."""


class Quotients:
    """The quotients in all parameters of one model.

    Args:
        may_keep: Whether there is room for a game for each parameter.
    """

    def __init__(self, differences: Differences, may_keep: bool) -> None:
        self.differences, self._may_keep = differences, may_keep
        self._origin: Instance | None = None
        self._sides: list[Instance] = []

    def at(self, here: Conditions, figures: Callable[[Conditions], Array]) -> Iterator[Quotient]:
        """One for each parameter. `figures` gives all that they will be used to differentiate."""
        reused, sides = self._reused(here, figures), []
        keeps = self._may_keep and self._origin is None
        for index in range(len(here.instance.values)):
            quotient = reused.get(index) or self.differences.one_sided(here, index)
            if keeps:
                sides.append(
                    (quotient.below if quotient.above is here else quotient.above).instance
                )
            yield quotient
        if keeps:
            self._origin, self._sides = here.instance, sides

    def _reused(
        self, here: Conditions, figures: Callable[[Conditions], Array]
    ) -> dict[int, Quotient]:
        if self._origin is None:
            return {}
        origin, *sides = (
            here.at(own, here.point.coordinates) for own in (self._origin, *self._sides)
        )
        first, base = self._origin.values, figures(origin)
        quotients = [Quotient(origin, side, (side.instance.values - first).sum()) for side in sides]
        rates = np.array([(figures(each.above) - base) / each.width for each in quotients])
        effects = rates * (here.instance.values - first)[:, None]
        miss = np.abs(figures(here) - base - effects.sum(axis=0)).max()
        sizes = np.abs(effects).max(axis=1)
        if not miss <= _BENT * sizes.max():
            self._may_keep, self._origin, self._sides = False, None, []
        return {k: each for k, each in enumerate(quotients) if miss < _LINEAR * sizes[k]}
