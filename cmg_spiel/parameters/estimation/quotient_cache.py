"""Avoids calling a model again for the parameters in which it is linear, as it is in most.

The games of the first difference quotient in such a parameter then serve at all values. Linearity
is tested at each point: the quotients must predict the whole change from the first values.
"""

from collections.abc import Callable, Iterable

import numpy as np

from cmg_spiel.base.arrays import Array
from cmg_spiel.parameters.conditions import EquilibriumConditions
from cmg_spiel.parameters.differences import DifferenceQuotient, FiniteDifferences
from cmg_spiel.parameters.model import Model, ModelInstance

_LINEAR, _NONLINEAR = 1e-6, 1e-3
"""Errors of the linear prediction, relative to a parameter's effect. Below the first, its cached
quotient is as good as a new one. Above the second for all parameters, the cache is dropped."""


class CachedDifferences(FiniteDifferences):
    """Finite differences that reuse their first games for parameters in which the model is linear.

    Args:
        may_cache: Whether there is memory for one game per parameter.
    """

    def __init__(self, model: Model, may_cache: bool) -> None:
        super().__init__(model)
        self._may_cache = may_cache
        self._instances: list[ModelInstance] = []

    def quotients_by_parameter(
        self, conditions: EquilibriumConditions, outputs: Callable[[EquilibriumConditions], Array]
    ) -> Iterable[DifferenceQuotient]:
        """Returns one difference quotient per parameter, from the cache where that is accurate.

        `outputs` returns the quantities that the caller will differentiate. A cached quotient is
        used only if they are linear in its parameter.
        """
        cached = self._cached_quotients(conditions, outputs) if self._instances else {}
        indices = range(len(conditions.instance.values))
        quotients = (
            cached.get(index) or self.one_sided_quotient(conditions, index) for index in indices
        )
        if not self._may_cache:
            return quotients
        first = list(quotients)
        ends = (each.below if each.above is conditions else each.above for each in first)
        self._may_cache, self._instances = False, [each.instance for each in (conditions, *ends)]
        return first

    def _cached_quotients(
        self, conditions: EquilibriumConditions, outputs: Callable[[EquilibriumConditions], Array]
    ) -> dict[int, DifferenceQuotient]:
        """Returns the cached difference quotients that are still accurate, by parameter index.

        The test is that together they predict the change of `outputs` from the first values to
        those of `conditions`.
        """
        origin, *ends = map(conditions.with_instance, self._instances)
        first, base = origin.instance.values, outputs(origin)
        quotients = [
            DifferenceQuotient(origin, end, sum(end.instance.values - first)) for end in ends
        ]
        rates = np.array([(outputs(each.above) - base) / each.width for each in quotients])
        effects = rates * (conditions.instance.values - first)[:, None]
        error = np.abs(outputs(conditions) - base - effects.sum(axis=0)).max()
        sizes = np.abs(effects).max(axis=1)
        if not error <= _NONLINEAR * sizes.max():
            self._instances = []
        return {k: each for k, each in enumerate(quotients) if error < _LINEAR * sizes[k]}
