"""A confidence interval for any function of the estimated parameters.

Its ends are the function's values at the two points of the estimates' confidence ellipsoid at
which, to first order, it is lowest and highest. For a linear function that is the delta method. A
monotone transformation carries over, so the interval for `exp(x)` is `exp` of that for `x`. If the
function has an extremum between the two points, that is an end instead.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from cmg_spiel.base import checks
from cmg_spiel.base.arrays import Array
from cmg_spiel.errors import InputError
from cmg_spiel.parameters.estimation.clusters import ClusterCorrection

_STEP = 0.05
"""The step of finite differences, in standard errors. A statistic that solves a game is too noisy
for a much shorter one."""
_PROBE = 1e-3
"""The relative step that tests whether a statistic depends on an unidentified parameter."""
_NO_CHANGE = 1e-7


def critical_value(level: Any, correction: ClusterCorrection | None, gradient: Array) -> float:
    """Returns the half width, in standard errors, of a confidence interval at this `level`.

    It is a normal quantile, or with a cluster `correction` a quantile of Student's t. The degrees
    of freedom then depend on the `gradient` of the estimated function.
    """
    if not checks.number("level", level, above=0) < 1:
        raise InputError(f"level must be below 1, as 0.95 is, and not {level}.")
    if correction is None:
        return float(special.ndtri((1 + level) / 2))
    return float(special.stdtrit(correction.degrees_of_freedom(gradient), (1 + level) / 2))


def confidence_interval(
    statistic: Callable[[Array], Array],
    values: Array,
    covariance: Array,
    bounds: Array,
    critical_value_of: Callable[[Array], float],
) -> tuple[Array, Array]:
    """Returns the lower and upper confidence bounds of `statistic(values)`, entry by entry.

    Args:
        values: The estimates.
        covariance: A parameter with the variance NaN is held fixed. A statistic that depends on
            one with an infinite variance gets infinite ends.
        bounds: `[2, parameters]`: the lowest and the highest values.
        critical_value_of: Returns the half width in standard errors, given a gradient.
    """
    centre, cached = statistic(values), functools.cache(lambda *point: statistic(np.array(point)))

    def statistic_at_shift(shift: Array) -> Array:
        result: Array = cached(*np.clip(values + shift, *bounds))
        if result.shape != centre.shape:
            raise InputError("statistic must return the same shape at all values.")
        return result.ravel()

    axes = _ellipsoid_axes(covariance)
    extents = np.abs(axes).max(axis=0, initial=0)
    widths = np.ptp(bounds, axis=0)[extents > 0] / extents[extents > 0]
    step = (widths / 4).min(initial=_STEP)
    # Beside a bound, the gradients are taken a little way inside.
    inward = np.clip(values, *(bounds + np.outer([2, -2], step * extents))) - values
    differences = [
        statistic_at_shift(inward + step * axis) - statistic_at_shift(inward - step * axis)
        for axis in axes
    ]
    gradients = np.reshape(differences, (len(axes), centre.size)).T / (2 * step)
    scales = np.where(extents > 0, extents, 1.0)
    duals = np.linalg.pinv(axes / scales) / scales[:, None]
    lower, upper = np.zeros((2, centre.size))
    for entry, (middle, gradient) in enumerate(zip(centre.flat, gradients, strict=True)):
        norm, candidates = np.linalg.norm(gradient), [middle]
        # At its own extremum a statistic has no gradient, so each axis is tried. Rounding lets
        # entries with parallel gradients share their calls of the statistic.
        is_flat = norm <= _NO_CHANGE * abs(middle)
        for direction in np.eye(len(axes)) if is_flat else [(gradient / norm).round(9)]:
            shift = critical_value_of(duals @ direction) * (direction @ axes)
            low, high = statistic_at_shift(-shift)[entry], statistic_at_shift(shift)[entry]
            candidates += [low, high]
            # The parabola through the three values has its vertex at -slope / curvature.
            slope, curvature = (high - low) / 2, low + high - 2 * middle
            if abs(slope) < abs(curvature):
                candidates.append(statistic_at_shift(-slope / curvature * shift)[entry])
        lower[entry], upper[entry] = min(candidates), max(candidates)
    for probe in np.diag(_PROBE * np.maximum(np.abs(values), 1))[np.isinf(covariance.diagonal())]:
        is_moved = np.abs(
            statistic_at_shift(probe) - statistic_at_shift(-probe)
        ) > _NO_CHANGE * np.abs(centre.ravel())
        lower[is_moved], upper[is_moved] = -np.inf, np.inf
    return lower.reshape(centre.shape), upper.reshape(centre.shape)


def _ellipsoid_axes(covariance: Array) -> Array:
    """Returns the semi-axes of the one-standard-error confidence ellipsoid, one in each row."""
    (free,) = np.nonzero(np.isfinite(covariance.diagonal()) & (covariance.diagonal() > 0))
    errors = np.sqrt(covariance.diagonal()[free])
    values, vectors = np.linalg.eigh(covariance[np.ix_(free, free)] / np.outer(errors, errors))
    axes = np.zeros((np.count_nonzero(values > 0), len(covariance)))
    axes[:, free] = (vectors[:, values > 0] * np.sqrt(values[values > 0])).T * errors
    return axes
