"""Finds a local maximum within bounds, of a function that may have kinks.

L-BFGS-B does the climbing. Whether it has arrived is tested apart from it, by gradient sampling
(Burke, Lewis and Overton, SIAM Journal on Optimization 15, 2005): at a maximum, smooth or not,
some average of the gradients right around it is 0.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cmg_spiel.base.arrays import Array

# In units of a first step, and of what that gains.
_RADIUS, _FLAT, _ENDLESS = 1e-6, 1e-6, 1e9
_VISIBLE, _NEARBY, _ROUNDING = 3e-3, 1e-3, 1e-14
_ROUNDS, _EVALUATIONS = 12, 200


class Sample(NamedTuple):
    at: Array
    value: float
    gradient: Array
    blur: Array
    """The slope that rounding may hide, in each parameter."""


class BoundedAscent:
    """A climb within bounds, whose highest sample so far is `best`.

    Args:
        function: Gives a sample, or None where the function has no value.
    """

    def __init__(
        self, function: Callable[[Array], Sample | None], first: Sample, lower: Array, upper: Array
    ) -> None:
        self._function, self._lower, self._upper, self.best = function, lower, upper, first
        width = upper - lower
        self._units = 0.1 * np.where(
            np.isfinite(width), width, np.where(first.at, abs(first.at), 1)
        )
        self._first = first
        self._rise, self._change, self._lowest = 0.0, 0.0, first.value

    @property
    def is_blurred(self) -> bool:
        """Whether a slope that rounding hides may matter, beside the changes that were seen."""
        change = self._rise or self._change
        return bool(0 < _VISIBLE * change < (self.best.blur * self._units).max())

    def run(self) -> bool:
        """Climbs, and says whether `best` is stationary."""
        for _ in range(_ROUNDS):
            is_stationary = self._run_from_the_best()
            # Where a slope is 0, this may as well be a minimum, or on a plateau.
            if not (is_stationary and self._leaves_a_plateau()):
                return is_stationary
        return False

    @property
    def is_constant(self) -> bool:
        """Whether no sample has shown any slope or difference."""
        return not self._rise and self.best.value == self._lowest

    def _leaves_a_plateau(self) -> bool:
        """Samples the whole range of the parameters without a slope, and says whether one gains."""
        centre, is_flat = self.best, self.best.gradient == 0
        if self._rise and is_flat.any():
            # A climb may also end exactly at the top of a hill.
            beside = self._sample(centre.at + _NEARBY * self._units * is_flat)
            is_flat &= beside is not None and beside.gradient == 0
        is_bounded = np.isfinite(self._upper - self._lower)
        distances = np.where(is_bounded[:, None], np.arange(1, 11), 3.0 ** np.arange(10))
        shifts = (distances * (self._units * is_flat)[:, None]).T
        along = [
            sign * way for each in shifts for way in np.diag(each)[is_flat] for sign in (1, -1)
        ]
        signs = np.random.default_rng(0).uniform(-1, 1, (3, *shifts.shape))
        across = list((signs * shifts).reshape(-1, len(is_flat))) if is_flat.sum() > 1 else []
        points = (np.clip(centre.at + shift, self._lower, self._upper) for shift in along + across)
        for count, point in enumerate(dict.fromkeys(map(tuple, points))):
            sample = self._sample(np.array(point))
            if sample and count < 2 * is_flat.sum():
                self._change = max(self._change, abs(sample.value - centre.value))
            if self.best.value > centre.value + _ROUNDING * abs(centre.value):
                return True
        return False

    def _run_from_the_best(self) -> bool:
        if not (rise := float(np.linalg.norm(self.best.gradient * self._units))):
            return True
        self._rise = rise
        for _ in range(_ROUNDS):
            before = self.best
            self._climb()
            if self._is_stationary():
                return True
            way = np.abs((self.best.at - self._first.at) / self._units).max()
            if self.best is before or way > _ENDLESS:
                break
        return False

    def _sample(self, at: Array) -> Sample | None:
        at = np.clip(at, self._lower, self._upper)
        sample = self.best if np.array_equal(at, self.best.at) else self._function(at)
        if sample and sample.value > self.best.value:
            self.best = sample
        self._lowest = min(self._lowest, sample.value if sample else np.inf)
        return sample

    def _climb(self) -> None:
        from scipy import optimize

        origin, units = self.best, self._units

        def loss(shift: Array) -> tuple[float, Array]:
            if sample := self._sample(origin.at + shift * units):
                return (
                    origin.value - sample.value
                ) / self._rise, -sample.gradient * units / self._rise
            # A slope that rises away from the best makes the line search draw back.
            away = shift - (self.best.at - origin.at) / units
            return float(np.linalg.norm(away)), away / np.linalg.norm(away)

        room = optimize.Bounds((self._lower - origin.at) / units, (self._upper - origin.at) / units)
        options = {"ftol": 1e-15, "gtol": 1e-3 * _FLAT, "maxfun": _EVALUATIONS}
        optimize.minimize(
            loss, np.zeros(len(units)), jac=True, method="L-BFGS-B", bounds=room, options=options
        )

    def _is_stationary(self) -> bool:
        """Whether no way leads up. It tries the steepest that the samples agree on."""
        centre, units = self.best, self._units
        gradients = [centre.gradient * units / self._rise]
        for _ in range(2 * len(units) + 2):
            way = self._shortest_average(centre.at, gradients)
            if (steepness := np.linalg.norm(way)) < _FLAT:
                return True
            step = _RADIUS * units * way / steepness
            if (sample := self._sample(centre.at + step)) is None:
                return False
            gradients.append(sample.gradient * units / self._rise)
        while (sample := self._sample(centre.at + (step := 4 * step))) is self.best is not centre:
            if np.abs(step / units).max() > 1:
                break
        return False

    def _shortest_average(self, at: Array, gradients: list[Array]) -> Array:
        """The shortest mix of gradients, without the parts that push against a bound."""
        from scipy import optimize

        axes, reach = np.eye(len(at)), _RADIUS * self._units
        walls = [*axes[at - self._lower < reach], *-axes[self._upper - at < reach]]
        vectors = np.transpose([*gradients, *walls])
        size = max(np.abs(gradients).max(), 1e-300)
        is_gradient = np.arange(vectors.shape[1]) < len(gradients)
        system, wanted = np.vstack([vectors / size, is_gradient]), np.append(0 * at, 1.0)
        weights, _ = optimize.nnls(system, wanted)
        return np.asarray(vectors @ weights / (weights @ is_gradient))
