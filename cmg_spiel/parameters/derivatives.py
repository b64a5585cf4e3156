"""How an equilibrium moves with one parameter. Everything else in this package builds on it."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from cmg_spiel.algorithms.homotopy import chart
from cmg_spiel.base.arrays import Array
from cmg_spiel.parameters.conditions import Conditions
from cmg_spiel.parameters.differences import Quotient

_NOISE = 1e-7
"""A parameter has no effect if it moves play less than this, for a push of 1 on the conditions."""


class Derivative(NamedTuple):
    """The derivative of the unknowns in one parameter, in three forms.

    Attributes:
        coordinates: Those of the chart.
        logs: By unknown. It means something only where that is a logarithm.
        probabilities: Likewise.
        exists: False if the parameter tears the equilibrium from its place.
    """

    coordinates: Array
    logs: Array
    probabilities: Array
    exists: bool


class Slopes(NamedTuple):
    """The derivatives in all parameters, which run along the last axis.

    Attributes:
        log_chances: Of the policies, and in `fit` of the transitions after them.
        residuals: Of the conditions, at fixed coordinates.
        resolution: With each slope scaled to length 1, a smaller singular value may be mere error.
    """

    log_chances: Array
    coordinates: Array
    residuals: Array
    resolution: float = 3e-5


def slopes_of(here: Conditions, quotients: Iterable[Quotient]) -> Slopes:
    columns = []
    for quotient in quotients:
        derivative = derivative_of(here, quotient)
        own, push = derivative.logs[here.policy_places], quotient.residual
        effect = np.abs(own * np.sqrt(here.point.policy)).max() * quotient.has_effect
        columns.append((own * (effect > _NOISE * np.abs(push).max()), derivative.coordinates, push))
    log_policy, coordinates, residuals = map(np.transpose, zip(*columns, strict=True))
    return Slopes(log_policy, coordinates, residuals)


def derivative_of(here: Conditions, quotient: Quotient, *, rough: bool = False) -> Derivative:
    """The implicit derivative. A singular Jacobian may raise `numpy.linalg.LinAlgError`."""
    solver, point, first = here.solver, here.point, here.equations.first_log
    if rough:
        change, exists = solver.rough_change(quotient.residual), True
    else:
        change, exists = solver.change(quotient.residual)
    probabilities = np.zeros(len(change))
    probabilities[first:] = point.probabilities * change[first:] + quotient.of("probabilities")
    return Derivative(
        here.equations.chart_step(point, change, 0.0) + quotient.of("coordinates"),
        change + quotient.of("unknowns")[:-1],
        probabilities * (point.unknowns[:-1] > chart.LOG_FLOOR),
        exists,
    )
