"""A point on or near the path, with what was computed on the way to its residual."""

from typing import Any, NamedTuple

from cmg_spiel.algorithms.homotopy.term_equations import TermPoint
from cmg_spiel.base.arrays import Array


class Point(NamedTuple):
    """The unknowns at one point, and their residuals. `C` counts all choices, and `R` the moves."""

    parameter: float
    """The homotopy parameter `e`."""
    unknowns: Array
    coordinates: Array
    probabilities: Array
    """The exponentials of all logarithms among the unknowns."""
    temperatures: Array
    """The chart's temperature for each of those."""
    log_policy: Array
    """`[C]`."""
    policy: Array
    """`[C]`."""
    opponents: Array
    """`[n, R]`: the chance that the others play their part of a move."""
    rewards: Array
    """`[n, R]`, with what the terms add."""
    weighted: Array
    """`[n, R]`: the advantage of each move, times `opponents`."""
    residual: Array
    """`[C]`."""
    terms: TermPoint | None
    alone: Any = None
    """In a population: the `Equations` of one player, against rivals who play this policy."""
