"""Coordinates in which the path has a finite end.

A probability `p` at temperature `c` has the coordinate `x = p + c log p`. As `c` falls, `x` tends
to `p` for an action that stays in use, and to minus its loss in value for one that does not. The
equations are nearly linear in `x` on both sides, where in `p` or in `log p` they are so on one
side only. That allows long steps, and Newton's method changes the support by itself.
"""

import numpy as np
from scipy import special

from cmg_spiel.base.arrays import Array

LOG_FLOOR = -150.0
"""Smaller logarithms count as this wherever they are exponentiated, which avoids denormals."""


def log_probabilities(coordinates: Array, temperatures: Array) -> Array:
    """Returns `log p` from the coordinates `x = p + c log p`, by the Wright omega function."""
    scaled = coordinates / temperatures
    shift = np.log(temperatures)
    ratio = special.wrightomega(scaled - shift)
    # Both forms are exact; each cancels badly where the other does not.
    return np.where(ratio > 1, np.log(np.maximum(ratio, 1)) + shift, scaled - ratio)


def floored_exp(logs: Array) -> Array:
    return np.asarray(np.exp(np.maximum(logs, LOG_FLOOR)))
