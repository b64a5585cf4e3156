"""The convex cost of a chance of success, with a table of its marginal cost.

The table is refined until convexity leaves no room between its points. So the best chance that it
gives is the best of all from 0 to 1, but for `GAP`.
"""

import collections
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from cmg_spiel.base.arrays import Array
from cmg_spiel.errors import InputError

GAP = 1e-10
"""What the table's best chance may miss, per unit of the cost's size plus the worth of success."""
_FIRST_PARTS, _MOST_PARTS, _MOST_POINTS = 1024, 8, 3_000_000
_NEARLY_SURE, _ROUNDING, _SAVED_GAP = 1 - 1e-9, 1e-13, 1e-8
_OF_A_CONSTANT = 1e-4
"""The size is at least this share of the cost of no effort, whose rounding error is in all."""
_latest: "collections.deque[CostCurve]" = collections.deque(maxlen=2)


@dataclasses.dataclass(frozen=True, eq=False)
class CostCurve:
    """A cost as a table, which is all that is kept of the user's function.

    Attributes:
        points: Chances from 0 to 1, or to nearly 1 if the cost is infinite there.
        size: A typical cost, but at most about what is at stake in the game.
        saved: The points of a file, if the function was read from one.
    """

    points: Array
    costs: Array
    size: float
    label: str = dataclasses.field(compare=False)
    saved: "SampledCost | None" = dataclasses.field(compare=False)

    def __repr__(self) -> str:
        return self.label

    @classmethod
    def of(cls, function: Callable[[Array], Any], stake: float) -> "CostCurve":
        """Tabulates a function, and refuses one that is not convex. `stake` is the reward range."""
        points = np.linspace(0, 1, _FIRST_PARTS + 1)
        costs = _called(function, points)
        # A power of 2, since a model makes its terms anew at each value of its parameters.
        ceiling = max(2.0 ** np.ceil(np.log2(stake)), _OF_A_CONSTANT * abs(costs[0]))
        size = min(float(np.abs(costs[points <= 0.75]).max()), ceiling) or 1e-300
        label = getattr(function, "__name__", type(function).__name__)
        origin = label, function if isinstance(function, SampledCost) else None
        for known in tuple(_latest):
            if known.size == size and np.array_equal(_called(function, known.points), known.costs):
                curve = cls(known.points, known.costs, size, *origin)
                vars(curve).update(marginals=known.marginals, _pieces=known._pieces)
                return curve
        if costs[-1] == np.inf:
            points[-1] = _NEARLY_SURE
        while len(points) < _MOST_POINTS:
            curve = cls(points, _called(function, points), size, *origin)
            curve._check()
            widths, slopes = np.diff(points), curve._pieces[0]
            jumps = np.pad(np.diff(slopes), 1).clip(min=0)
            room = widths * np.maximum(jumps[:-1], jumps[1:]) / (curve.size + np.abs(slopes))
            parts = np.ceil(np.sqrt(room / GAP)).clip(1, _MOST_PARTS).astype(int)
            if parts.max() == 1:
                _latest.appendleft(curve)
                return curve
            inner = np.arange(parts.sum()) - (np.cumsum(parts) - parts).repeat(parts)
            finer = points[:-1].repeat(parts) + inner * (widths / parts).repeat(parts)
            points = np.unique(np.append(finer, points[-1]))
            if len(points) == len(curve.points):
                break
        raise InputError("Effort's cost jumps, or is too rough. It must be continuous and convex.")

    def __call__(self, chances: Array) -> Array:
        """The cost, by parabolas between the points. Past the last it is that of the last."""
        chances, (slopes, bends) = np.minimum(chances, self.points[-1]), self._pieces
        k = self.points[1:-1].searchsorted(chances, "right")
        left, right = chances - self.points[k], self.points[k + 1] - chances
        return self.costs[k] + left * (slopes[k] - bends[k] * right)

    @functools.cached_property
    def _pieces(self) -> tuple[Array, Array]:
        """Between each two points: the slope, and half the lesser curvature at the two."""
        slopes = np.diff(self.costs) / np.diff(self.points)
        bends = np.pad(np.diff(slopes) / (self.points[2:] - self.points[:-2]), 1, "edge")
        return slopes, np.minimum(bends[:-1], bends[1:]).clip(min=0)

    def envelope(self, chances: Array, softness: float) -> tuple[Array, Array, Array]:
        """Moreau's envelope, which rounds the cost's kinks, and its first two derivatives.

        It is the least of `cost(q) + (chance - q)^2 / (2 softness)`.
        """
        knots, slopes = self.marginals
        before = (knots + softness * slopes)[1:-1].searchsorted(chances, "right")
        rises = slopes[before + 1] - slopes[before]
        bends = rises / (knots[before + 1] - knots[before] + softness * rises)
        found = slopes[before] + bends * (chances - knots[before] - softness * slopes[before])
        nearest = (chances - softness * found).clip(0, knots[-1])
        return self(nearest) + found * (chances - nearest - softness * found / 2), found, bends

    def best_log_odds(self, worths: Array, temperature: float) -> Array:
        """The log odds of the best chances, whose entropy is worth `temperature` too."""
        knots, slopes = self.marginals
        if not temperature:
            return special.logit(np.interp(worths, slopes, knots))
        odds = special.logit(knots[1:-1])
        needed = slopes[1:-1] + temperature * odds
        beyond = worths - worths.clip(needed[0], needed[-1])
        return np.interp(worths, needed, odds) + beyond / temperature

    def sampled(self) -> "SampledCost":
        """As few of the points as straight lines need to stay within `_SAVED_GAP` of the cost."""
        if self.saved:
            return self.saved
        kept = np.array([0, len(self.points) - 1])
        while True:
            sample = SampledCost(self.points[kept], self.costs[kept])
            # So near a sure success, a cost without bound is out of anyone's reach.
            room = _SAVED_GAP * (self.size + np.abs(self.costs) + self.costs**2 / self.size)
            ends = np.unique(
                kept.searchsorted(np.flatnonzero(sample(self.points) > self.costs + room))
            )
            if not len(ends):
                return sample
            kept = np.union1d(kept, (kept[ends - 1] + kept[ends]) // 2)

    @functools.cached_property
    def marginals(self) -> tuple[Array, Array]:
        """Chances, and the marginal cost at each, which never falls."""
        from scipy import optimize

        widths = np.diff(self.points)
        # Across a narrow part, a slope is mostly rounding error, and must not lift its neighbours.
        slopes = optimize.isotonic_regression(self._pieces[0], weights=widths).x
        ends = 1.5 * slopes[[0, -1]] - 0.5 * slopes[[1, -2]]
        knots = np.concatenate([[0.0], self.points[:-1] + widths / 2, self.points[-1:]])
        return knots, np.concatenate([ends[:1], slopes, ends[1:]])

    def _check(self) -> None:
        points, costs = self.points, self.costs
        for place in np.flatnonzero(~np.isfinite(costs))[:1]:
            raise InputError(
                f"Effort's cost is {costs[place]} at the chance {points[place]:g}. It must be "
                "finite, but may be inf at 1."
            )
        shares = (points[1:-1] - points[:-2]) / (points[2:] - points[:-2])
        bulges = costs[1:-1] - costs[:-2] - shares * (costs[2:] - costs[:-2])
        noise = _ROUNDING * (self.size + np.abs(costs[1:-1]) + np.abs(self._pieces[0][1:]))
        for place in np.flatnonzero(bulges > noise)[:1]:
            raise InputError(
                f"Effort's cost must be convex, but bends the other way at {points[place + 1]:.4g}."
            )


@dataclasses.dataclass(frozen=True, eq=False)
class SampledCost:
    """What a saved file keeps of a cost: straight lines between some of its points."""

    points: Array
    costs: Array

    def __repr__(self) -> str:
        return "SampledCost"

    def __call__(self, chances: Array) -> Array:
        return np.interp(chances, self.points, self.costs, right=np.inf)


def _called(function: Callable[[Array], Any], chances: Array) -> Array:
    try:
        with np.errstate(all="ignore"):
            return np.broadcast_to(np.asarray(function(chances.copy()), float), chances.shape)
    except Exception as error:
        raise InputError(
            f"Effort's cost must map a NumPy array of chances to their costs, but raised {error!r}."
        ) from error
