"""Finds a local maximum within bounds, of a function that may have kinks.

L-BFGS-B takes the steps. Stationarity is tested apart from it, by gradient sampling (Burke, Lewis
and Overton, SIAM Journal on Optimization 15, 2005): at a maximum, smooth or not, the convex hull
of the gradients right around it holds 0.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cmg_spiel.base.arrays import Array

# Distances are in units of a first step, and gradients in units of the first gradient.
_SAMPLING_RADIUS, _PLATEAU_PROBE, _MAX_DISTANCE = 1e-6, 1e-3, 1e9
_GRADIENT_TOLERANCE, _MAX_RELATIVE_NOISE, _ROUNDING = 1e-6, 3e-3, 1e-14
_MAX_ROUNDS, _MAX_EVALUATIONS = 12, 200


class ObjectiveSample(NamedTuple):
    """The value and the gradient of the objective at a point `x`.

    Attributes:
        noise: For each parameter, the largest derivative that rounding error may hide.
    """

    x: Array
    value: float
    gradient: Array
    noise: Array


class BoundedAscent:
    """Maximizes a function within box bounds by L-BFGS-B. `best` is the highest sample so far.

    Args:
        function: Returns the sample at a point, or None where the function is undefined.
    """

    def __init__(
        self,
        function: Callable[[Array], ObjectiveSample | None],
        first: ObjectiveSample,
        lower: Array,
        upper: Array,
    ) -> None:
        self._function, self._lower, self._upper, self.best = function, lower, upper, first
        self._start, self._is_bounded = first.x, np.isfinite(upper - lower)
        sizes = np.where(first.x, abs(first.x), 1)
        self._units = 0.1 * np.where(self._is_bounded, upper - lower, sizes)
        self._gradient_scale, self._plateau_change, self._lowest = 0.0, 0.0, first.value

    @property
    def is_gradient_lost_in_rounding(self) -> bool:
        """Whether the objective's rounding error is large enough to hide a significant gradient."""
        change = self._gradient_scale or self._plateau_change
        return bool(0 < _MAX_RELATIVE_NOISE * change < (self.best.noise * self._units).max())

    @property
    def is_objective_constant(self) -> bool:
        """Whether all samples have had the same value and a gradient of 0."""
        return not self._gradient_scale and self.best.value == self._lowest

    def run(self) -> bool:
        """Maximizes the function, and returns whether `best` is stationary."""
        for _ in range(_MAX_ROUNDS):
            is_stationary = self._ascend_until_stationary()
            # A point with a derivative of 0 may as well be a minimum, or on a plateau.
            if not (is_stationary and self._escape_plateau()):
                return is_stationary
        return False

    def _escape_plateau(self) -> bool:
        """Probes the range of each parameter whose derivative is 0. Returns whether `best`
        improved.
        """
        centre, is_flat = self.best, self.best.gradient == 0
        if self._gradient_scale and is_flat.any():
            # An ascent may also end exactly at a smooth maximum.
            nearby = self._evaluate_and_track_best(
                centre.x + _PLATEAU_PROBE * self._units * is_flat
            )
            is_flat &= nearby is not None and nearby.gradient == 0
        distances = np.where(self._is_bounded[:, None], np.arange(1, 11), 3.0 ** np.arange(10))
        scales = distances.T * self._units * is_flat
        shifts = [
            sign * axis for row in scales for axis in np.diag(row)[is_flat] for sign in (1, -1)
        ]
        if is_flat.sum() > 1:
            draws = np.random.default_rng(0).uniform(-1, 1, (3, *scales.shape))
            shifts += list((draws * scales).reshape(-1, len(is_flat)))
        points = (np.clip(centre.x + shift, self._lower, self._upper) for shift in shifts)
        for count, point in enumerate(dict.fromkeys(map(tuple, points))):
            sample = self._evaluate_and_track_best(np.array(point))
            if sample and count < 2 * is_flat.sum():
                self._plateau_change = max(self._plateau_change, abs(sample.value - centre.value))
            if self.best.value > centre.value + _ROUNDING * abs(centre.value):
                return True
        return False

    def _ascend_until_stationary(self) -> bool:
        """Reruns L-BFGS-B from `best` until it stops improving. Returns whether `best` is
        stationary.
        """
        if not (scale := float(np.linalg.norm(self.best.gradient * self._units))):
            return True
        self._gradient_scale = scale
        for _ in range(_MAX_ROUNDS):
            before = self.best
            self._run_lbfgsb()
            if self._is_stationary():
                return True
            distance = np.abs((self.best.x - self._start) / self._units).max()
            if self.best is before or distance > _MAX_DISTANCE:
                break
        return False

    def _evaluate_and_track_best(self, x: Array) -> ObjectiveSample | None:
        """Evaluates the function at a point, clipped to the bounds, and updates `best`."""
        x = np.clip(x, self._lower, self._upper)
        if sample := self.best if np.array_equal(x, self.best.x) else self._function(x):
            self.best = sample if sample.value > self.best.value else self.best
            self._lowest = min(self._lowest, sample.value)
        return sample

    def _run_lbfgsb(self) -> None:
        from scipy import optimize

        origin, units, scale = self.best, self._units, self._gradient_scale

        def loss(shift: Array) -> tuple[float, Array]:
            if sample := self._evaluate_and_track_best(origin.x + shift * units):
                return (origin.value - sample.value) / scale, -sample.gradient * units / scale
            # Where the function is undefined, a cone around the best point turns the search back.
            away = shift - (self.best.x - origin.x) / units
            return float(np.linalg.norm(away)), away / np.linalg.norm(away)

        bounds = optimize.Bounds((self._lower - origin.x) / units, (self._upper - origin.x) / units)
        options = {"ftol": 1e-15, "gtol": 1e-3 * _GRADIENT_TOLERANCE, "maxfun": _MAX_EVALUATIONS}
        optimize.minimize(
            loss, np.zeros(len(units)), jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )

    def _is_stationary(self) -> bool:
        """Returns whether `best` is stationary, as tested by gradient sampling.

        If the test finds an ascent direction, it also moves `best` along that direction.
        """
        centre, units = self.best, self._units
        gradients = [centre.gradient * units / self._gradient_scale]
        for _ in range(2 * len(units) + 2):
            direction = self._least_norm_gradient(centre.x, gradients)
            if (norm := np.linalg.norm(direction)) < _GRADIENT_TOLERANCE:
                return True
            step = _SAMPLING_RADIUS * units * direction / norm
            if (sample := self._evaluate_and_track_best(centre.x + step)) is None:
                return False
            gradients.append(sample.gradient * units / self._gradient_scale)
        while (
            self._evaluate_and_track_best(centre.x + (step := 4 * step)) is self.best is not centre
        ):
            if np.abs(step / units).max() > 1:
                break
        return False

    def _least_norm_gradient(self, x: Array, gradients: list[Array]) -> Array:
        """Returns the shortest vector in the convex hull of `gradients`.

        Components that point out of the bounds which are active at `x` are removed.
        """
        from scipy import optimize

        axes, radius = np.eye(len(x)), _SAMPLING_RADIUS * self._units
        normals = [*axes[x - self._lower < radius], *-axes[self._upper - x < radius]]
        vectors = np.transpose([*gradients, *normals])
        size = max(np.abs(gradients).max(), 1e-300)
        is_gradient = np.arange(vectors.shape[1]) < len(gradients)
        weights, _ = optimize.nnls(np.vstack([vectors / size, is_gradient]), np.append(0 * x, 1.0))
        return np.asarray(vectors @ weights / (weights @ is_gradient))
