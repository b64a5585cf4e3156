"""How an equilibrium moves with one parameter. Everything else in this package builds on it."""

from typing import NamedTuple

import numpy as np

from cmg_spiel.algorithms.homotopy import chart
from cmg_spiel.model.arrays import Array
from cmg_spiel.parameters.conditions import Conditions
from cmg_spiel.parameters.differences import Quotient


class Derivative(NamedTuple):
    """That of the unknowns, in three forms.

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


def derivative_of(here: Conditions, quotient: Quotient, *, rough: bool = False) -> Derivative:
    """Raises `numpy.linalg.LinAlgError` at times, where the Jacobian is singular."""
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
