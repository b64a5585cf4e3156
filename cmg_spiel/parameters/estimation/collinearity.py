"""Tells parameters that nearly cancel, as those of a year and of its square do, from ones that do.

What is left where their slopes cancel is lost in the error of those slopes. A difference quotient
along the direction in which they cancel shows it, and a second with a shorter step confirms it.
"""

import numpy as np

from cmg_spiel.base.arrays import Array
from cmg_spiel.parameters.derivatives import Slopes
from cmg_spiel.parameters.estimation.panel import Panel, PanelPoint
from cmg_spiel.parameters.model import REFUSALS

_STEPS = (2.0**-4, 2.0**-6)
"""About what each parameter alone would do to the log policy."""
_AGREEMENT, _LEAST = 0.05, 1e-12


def resolved(slopes: Slopes, point: PanelPoint, panel: Panel) -> Slopes:
    """The same slopes, made accurate in the directions where little is left of them."""
    likelihood, here = panel.likelihood, point.chances
    scores = likelihood.scores(here, slopes.log_chances)
    lengths = np.linalg.norm(scores, axis=0)
    (moving,) = np.nonzero(lengths)
    if len(moving) < 2:
        return slopes
    left, values, right = np.linalg.svd(scores[:, moving] / lengths[moving], full_matrices=False)
    if not (is_weak := values <= slopes.resolution).any():
        return slopes
    directions, duals = np.zeros((2, is_weak.sum(), len(lengths)))
    directions[:, moving] = right[is_weak] / lengths[moving]
    duals[:, moving] = right[is_weak] * lengths[moving]
    unit = np.linalg.norm(likelihood.scores(here, np.ones((len(slopes.log_chances), 1))))
    try:
        long, short = (panel.slopes_along(point, directions, step * unit) for step in _STEPS)
    except REFUSALS:
        return slopes

    def beyond_the_others(found: Slopes) -> Array:
        own, strong = likelihood.scores(here, found.log_chances), left[:, ~is_weak]
        return np.asarray(own - strong @ (strong.T @ own))

    first, second = beyond_the_others(long), beyond_the_others(short)
    _, sizes, turns = np.linalg.svd(first, full_matrices=False)
    # The linear solves err by a share of what they are given, unless that has cancelled already.
    pushes = np.abs(slopes.residuals).max(axis=0) @ np.abs(turns @ directions).T
    floor = slopes.resolution * np.abs(long.residuals @ turns.T).max(axis=0) / pushes.clip(1e-300)
    errors = np.linalg.norm((first - second) @ turns.T, axis=0)
    is_real = (errors < _AGREEMENT * sizes) & (sizes > np.maximum(floor, _LEAST))
    if not is_real.any():
        return slopes
    kept = turns[is_real].T @ turns[is_real]
    log_chances, coordinates = (
        old + (new @ kept - old @ directions.T) @ duals
        for old, new in zip(slopes[:2], long[:2], strict=True)
    )
    return Slopes(log_chances, coordinates, slopes.residuals, sizes[is_real].min() / 2)
