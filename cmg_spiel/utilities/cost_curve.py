"""The convex cost of an effort's probability of success, tabulated with its marginal cost.

The table is refined until convexity bounds the cost between its points to within `GAP`. So the best
probability in the table is the best in all of [0, 1], up to that error.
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
"""The most that the table's best probability loses, relative to the cost's size plus the prize."""
_INITIAL_INTERVALS, _MAX_SPLIT, _MAX_POINTS = 1024, 8, 3_000_000
_MAX_PROBABILITY, _ROUNDING, _SAVED_GAP = 1 - 1e-9, 1e-13, 1e-8
_MIN_RELATIVE_SIZE = 1e-4
"""A curve's size is at least this share of `cost(0)`, whose rounding error is in every cost."""
_recent_curves: "collections.deque[CostCurve]" = collections.deque(maxlen=2)
"""The last tables built. A model that rebuilds its terms at each parameter value reuses them."""


@dataclasses.dataclass(frozen=True, eq=False)
class CostCurve:
    """An `Effort`'s cost function as a table, which replaces the user's function.

    Attributes:
        points: Probabilities from 0 to 1, or to nearly 1 if the cost is infinite at 1.
        costs: The cost at each point.
        size: A typical cost, but at most about the reward range.
        label: The function's name.
        saved: The function itself, if it was loaded from a file.
    """

    points: Array
    costs: Array
    size: float
    label: str = dataclasses.field(compare=False)
    saved: "SampledCost | None" = dataclasses.field(compare=False)

    def __repr__(self) -> str:
        return self.label

    @classmethod
    def from_function(cls, function: Callable[[Array], Any], reward_range: float) -> "CostCurve":
        """Tabulates an `Effort`'s cost function on a grid that is refined until it is accurate.

        `reward_range` caps the scale against which the error is measured. Raises InputError unless
        the function is continuous and convex.
        """
        points = np.linspace(0, 1, _INITIAL_INTERVALS + 1)
        costs = _evaluate_cost(function, points)
        # Rounded to a power of 2, so that nearby parameter values can reuse one table.
        max_size = max(2.0 ** np.ceil(np.log2(reward_range)), _MIN_RELATIVE_SIZE * abs(costs[0]))
        size = min(float(np.abs(costs[points <= 0.75]).max()), max_size) or 1e-300
        label = getattr(function, "__name__", type(function).__name__)
        origin = label, function if isinstance(function, SampledCost) else None
        for recent in tuple(_recent_curves):
            if recent.size == size and np.array_equal(
                _evaluate_cost(function, recent.points), recent.costs
            ):
                curve = cls(recent.points, recent.costs, size, *origin)
                vars(curve).update(
                    marginals=recent.marginals, _slopes_and_curvatures=recent._slopes_and_curvatures
                )
                return curve
        if costs[-1] == np.inf:
            points[-1] = _MAX_PROBABILITY
        while len(points) < _MAX_POINTS:
            curve = cls(points, _evaluate_cost(function, points), size, *origin)
            curve._check_convex()
            widths, slopes = np.diff(points), curve._slopes_and_curvatures[0]
            jumps = np.pad(np.diff(slopes), 1).clip(min=0)
            errors = widths * np.maximum(jumps[:-1], jumps[1:]) / (curve.size + np.abs(slopes))
            parts = np.ceil(np.sqrt(errors / GAP)).clip(1, _MAX_SPLIT).astype(int)
            if parts.max() == 1:
                _recent_curves.appendleft(curve)
                return curve
            inner = np.arange(parts.sum()) - (np.cumsum(parts) - parts).repeat(parts)
            finer = points[:-1].repeat(parts) + inner * (widths / parts).repeat(parts)
            points = np.unique(np.append(finer, points[-1]))
            if len(points) == len(curve.points):
                break
        raise InputError("Effort's cost jumps, or is too rough. It must be continuous and convex.")

    def __call__(self, probabilities: Array) -> Array:
        """Returns the cost, interpolated by parabolas, and constant beyond the last point."""
        probabilities = np.minimum(probabilities, self.points[-1])
        slopes, curvatures = self._slopes_and_curvatures
        k = self.points[1:-1].searchsorted(probabilities, "right")
        left, right = probabilities - self.points[k], self.points[k + 1] - probabilities
        return self.costs[k] + left * (slopes[k] - curvatures[k] * right)

    @functools.cached_property
    def _slopes_and_curvatures(self) -> tuple[Array, Array]:
        """Two arrays with an entry per grid interval: the chord's slope, and a quadratic
        coefficient.

        The coefficient is half the smaller of the second derivatives at the interval's two ends.
        """
        slopes = np.diff(self.costs) / np.diff(self.points)
        curvatures = np.pad(np.diff(slopes) / (self.points[2:] - self.points[:-2]), 1, "edge")
        return slopes, np.minimum(curvatures[:-1], curvatures[1:]).clip(min=0)

    def moreau_envelope(self, probabilities: Array, softness: float) -> tuple[Array, Array, Array]:
        """Returns the Moreau envelope of the cost, and its first two derivatives.

        The envelope at p is `min_q cost(q) + (p - q)^2 / (2 softness)`, which smooths the kinks.
        """
        knots, slopes = self.marginals
        k = (knots + softness * slopes)[1:-1].searchsorted(probabilities, "right")
        rises = slopes[k + 1] - slopes[k]
        curvatures = rises / (knots[k + 1] - knots[k] + softness * rises)
        derivatives = slopes[k] + curvatures * (probabilities - knots[k] - softness * slopes[k])
        nearest = (probabilities - softness * derivatives).clip(0, knots[-1])
        distance_cost = derivatives * (probabilities - nearest - softness * derivatives / 2)
        return self(nearest) + distance_cost, derivatives, curvatures

    def best_log_odds(self, advantages: Array, temperature: float) -> Array:
        """Returns the log odds of the optimal probability of success p, for each advantage.

        That p maximizes `p * advantage - cost(p) + temperature * H(p)`, where H is the entropy and
        the advantage is the Q-value of success less that of failure.
        """
        knots, slopes = self.marginals
        if not temperature:
            return special.logit(np.interp(advantages, slopes, knots))
        log_odds = special.logit(knots[1:-1])
        needed = slopes[1:-1] + temperature * log_odds
        beyond = advantages - advantages.clip(needed[0], needed[-1])
        return np.interp(advantages, needed, log_odds) + beyond / temperature

    def to_piecewise_linear(self) -> "SampledCost":
        """Returns a piecewise linear approximation of the cost with few points, for a saved file.

        Its relative error is about `_SAVED_GAP` at most.
        """
        if self.saved:
            return self.saved
        kept = np.array([0, len(self.points) - 1])
        while True:
            sample = SampledCost(self.points[kept], self.costs[kept])
            # The tolerance grows with the cost's square, since nobody pays a cost that high.
            tolerance = _SAVED_GAP * (self.size + np.abs(self.costs) + self.costs**2 / self.size)
            ends = np.unique(
                kept.searchsorted(np.flatnonzero(sample(self.points) > self.costs + tolerance))
            )
            if not len(ends):
                return sample
            kept = np.union1d(kept, (kept[ends - 1] + kept[ends]) // 2)

    @functools.cached_property
    def marginals(self) -> tuple[Array, Array]:
        """The marginal cost as a table: probabilities of success, and the cost's slope at each.

        The probabilities run from 0 to the last point, and the slopes never decrease.
        """
        from scipy import optimize

        widths = np.diff(self.points)
        # Weighted by width, since the slope across a narrow interval is mostly rounding error.
        slopes = optimize.isotonic_regression(self._slopes_and_curvatures[0], weights=widths).x
        ends = 1.5 * slopes[[0, -1]] - 0.5 * slopes[[1, -2]]
        knots = np.concatenate([[0.0], self.points[:-1] + widths / 2, self.points[-1:]])
        return knots, np.concatenate([ends[:1], slopes, ends[1:]])

    def _check_convex(self) -> None:
        """Raises InputError unless the tabulated costs are finite and, up to rounding, convex."""
        points, costs = self.points, self.costs
        for place in np.flatnonzero(~np.isfinite(costs))[:1]:
            raise InputError(
                f"Effort's cost is {costs[place]} at the chance {points[place]:g}. It must be "
                "finite, but may be inf at 1."
            )
        fractions = (points[1:-1] - points[:-2]) / (points[2:] - points[:-2])
        above_chord = costs[1:-1] - costs[:-2] - fractions * (costs[2:] - costs[:-2])
        noise = _ROUNDING * (
            self.size + np.abs(costs[1:-1]) + np.abs(self._slopes_and_curvatures[0][1:])
        )
        for place in np.flatnonzero(above_chord > noise)[:1]:
            raise InputError(
                f"Effort's cost must be convex, but bends the other way at {points[place + 1]:.4g}."
            )


@dataclasses.dataclass(frozen=True, eq=False)
class SampledCost:
    """A piecewise linear cost function, the form in which a saved file holds an `Effort`'s cost."""

    points: Array
    costs: Array

    def __repr__(self) -> str:
        return "SampledCost"

    def __call__(self, probabilities: Array) -> Array:
        return np.interp(probabilities, self.points, self.costs, right=np.inf)


def _evaluate_cost(function: Callable[[Array], Any], probabilities: Array) -> Array:
    """Calls the user's cost function on an array, and turns any exception into an InputError."""
    try:
        with np.errstate(all="ignore"):
            return np.broadcast_to(
                np.asarray(function(probabilities.copy()), float), probabilities.shape
            )
    except Exception as error:
        raise InputError(
            f"Effort's cost must map a NumPy array of chances to their costs, but raised {error!r}."
        ) from error
