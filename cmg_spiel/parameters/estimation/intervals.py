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

_STEP = 0.05
"""In standard errors. A statistic that holds a solve is too rough for a much shorter one."""
_PROBE, _NO_CHANGE = 1e-3, 1e-7
"""As shares of a parameter's size, and of the statistic's."""


def normal_quantile(level: Any) -> float:
    if not checks.number("level", level, above=0) < 1:
        raise InputError(f"level must be below 1, as 0.95 is, and not {level}.")
    return float(special.ndtri((1 + level) / 2))


def interval_of(
    statistic: Callable[[Array], Array],
    values: Array,
    covariance: Array,
    bounds: Array,
    reach: float,
) -> tuple[Array, Array]:
    """The lower and the upper ends, each in the statistic's shape.

    Args:
        covariance: A parameter with the variance NaN is held. With an infinite one, whatever
            moves with it has no bounds.
        bounds: `[2, parameters]`.
        reach: In standard errors.
    """
    centre, variances = statistic(values), covariance.diagonal()
    known: dict[bytes, Array] = {}

    def at(shift: Array) -> Array:
        if (key := (point := np.clip(values + shift, *bounds)).tobytes()) not in known:
            known[key] = statistic(point)
        if known[key].shape != centre.shape:
            raise InputError("statistic must return the same shape at all values.")
        return known[key].ravel()

    axes, room = _axes(covariance), np.abs(bounds - values).min(axis=0)
    slopes = np.zeros((centre.size, len(axes)))
    for own, axis in zip(slopes.T, axes, strict=True):
        step = min(_STEP, (room[axis != 0] / np.abs(axis[axis != 0])).min() / 2)
        own[:] = (at(step * axis) - at(-step * axis)) / (2 * step)
    lower, upper = np.array([centre.ravel()] * 2)
    for entry, slope in enumerate(slopes):
        # At its own peak a statistic has no slope, and falls along any axis.
        is_flat = np.linalg.norm(slope) <= _NO_CHANGE * abs(lower[entry])
        ways = axes if is_flat else [(slope / np.linalg.norm(slope)).round(9) @ axes]
        found = [middle := lower[entry]]
        for way in ways:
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
