"""A confidence interval for any function of the parameters.

It is the function at the two points of the estimates' confidence ellipsoid at which, to first
order, it is lowest and highest. For a linear function that is the delta method's interval. For a
curved one it bends along, so that an interval for `exp(x)` is `exp` of that for `x`. If the
function turns between the two points, its value at the turn counts too.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from cmg_spiel.base import checks
from cmg_spiel.base.arrays import Array
from cmg_spiel.errors import InputError
from cmg_spiel.parameters.estimation.clusters import Clusters

_STEP = 0.05
"""In standard errors. A statistic that holds a solve is too rough for a much shorter one."""
_PROBE, _NO_CHANGE = 1e-3, 1e-7
"""As shares of a parameter's size, and of the statistic's."""


def quantile(level: Any, clusters: Clusters | None, slopes: Array) -> float:
    """The half width of an interval in standard errors, for a function with these slopes."""
    if not checks.number("level", level, above=0) < 1:
        raise InputError(f"level must be below 1, as 0.95 is, and not {level}.")
    if clusters is None:
        return float(special.ndtri((1 + level) / 2))
    return float(special.stdtrit(clusters.degrees_of_freedom(slopes), (1 + level) / 2))


def interval_of(
    statistic: Callable[[Array], Array],
    values: Array,
    covariance: Array,
    bounds: Array,
    reach_of: Callable[[Array], float],
) -> tuple[Array, Array]:
    """The lower and the upper ends, each in the statistic's shape.

    Args:
        covariance: A parameter with the variance NaN is held. With an infinite one, whatever
            moves with it has no bounds.
        bounds: `[2, parameters]`.
        reach_of: Gives the half width in standard errors, from slopes in the parameters.
    """
    centre, variances = statistic(values), covariance.diagonal()
    known: dict[bytes, Array] = {}

    def at(shift: Array) -> Array:
        if (key := (point := np.clip(values + shift, *bounds)).tobytes()) not in known:
            known[key] = statistic(point)
        if known[key].shape != centre.shape:
            raise InputError("statistic must return the same shape at all values.")
        return known[key].ravel()

    axes = _axes(covariance)
    # Beside a bound, the slopes are taken a little way inside.
    spans = np.abs(axes).max(axis=0, initial=0)
    step = min(
        _STEP, (np.ptp(bounds, axis=0)[spans > 0] / spans[spans > 0]).min(initial=np.inf) / 4
    )
    inward = np.clip(values, *(bounds + np.outer([2, -2], step * spans))) - values
    slopes = np.zeros((centre.size, len(axes)))
    for own, axis in zip(slopes.T, axes, strict=True):
        own[:] = (at(inward + step * axis) - at(inward - step * axis)) / (2 * step)
    scales = np.where(spans > 0, spans, 1.0)
    duals = np.linalg.pinv(axes / scales) / scales[:, None]
    lower, upper = np.array([centre.ravel()] * 2)
    for entry, slope in enumerate(slopes):
        # At its own peak a statistic has no slope, and falls along any axis.
        is_flat = np.linalg.norm(slope) <= _NO_CHANGE * abs(lower[entry])
        units = np.eye(len(axes)) if is_flat else [(slope / np.linalg.norm(slope)).round(9)]
        found = [middle := lower[entry]]
        for unit in units:
            way, reach = unit @ axes, reach_of(duals @ unit)
            found += (ends := [at(end * way)[entry] for end in (-reach, reach)])
            # The parabola through the three values has its vertex at -rise / bend of the reach.
            rise, bend = (ends[1] - ends[0]) / 2, ends[0] + ends[1] - 2 * middle
            if abs(rise) < abs(bend):
                found.append(at(-rise / bend * reach * way)[entry])
        lower[entry], upper[entry] = min(found), max(found)
    for probe in np.diag(_PROBE * np.maximum(np.abs(values), 1))[np.isinf(variances)]:
        is_moved = np.abs(at(probe) - at(-probe)) > _NO_CHANGE * np.abs(centre.ravel())
        lower[is_moved], upper[is_moved] = -np.inf, np.inf
    return lower.reshape(centre.shape), upper.reshape(centre.shape)


def _axes(covariance: Array) -> Array:
    """`[axes, parameters]`: the ellipsoid's half axes at one standard error."""
    (free,) = np.nonzero(np.isfinite(covariance.diagonal()) & (covariance.diagonal() > 0))
    errors = np.sqrt(covariance.diagonal()[free])
    sizes, turns = np.linalg.eigh(covariance[np.ix_(free, free)] / np.outer(errors, errors))
    axes = np.zeros((np.count_nonzero(sizes > 0), len(covariance)))
    axes[:, free] = (turns[:, sizes > 0] * np.sqrt(sizes[sizes > 0])).T * errors
    return axes
