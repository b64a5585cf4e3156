"""The homotopy as a solver: walks paths until the evaluator is content."""

import dataclasses
import math
from typing import Any

import numpy as np

from cmg_spiel.algorithms.homotopy.corrector import settle
from cmg_spiel.algorithms.homotopy.equations import Equations
from cmg_spiel.algorithms.homotopy.point import Point
from cmg_spiel.algorithms.homotopy.tracker import follow
from cmg_spiel.algorithms.monitor import Monitor
from cmg_spiel.algorithms.solver import Problem, Solver, Target
from cmg_spiel.model import checks
from cmg_spiel.model.arrays import Array, Profile
from cmg_spiel.model.tables import Tables
from cmg_spiel.spiel.policies import to_profile

_PRIOR_FLOOR = 1e-9
_LOWEST_E = 1e-15
_MAX_STEPS = 100_000
_MAX_PATHS = 12
_POLISH_FROM = (1e-6, 1e-4, 1e-3, 1e-2)
_POLISH_STEPS = 300


@dataclasses.dataclass(frozen=True, eq=False)
class Homotopy(Solver):
    """Follows the equilibrium from a prior as the cost of straying from that prior falls to zero.

    Each player maximizes `utility - temperature * KL(policy || prior)`, with the divergence
    weighted by their occupancy. At infinite temperature everyone plays the prior, and from there a
    path of equilibria leads to temperature zero.

    Args:
        prior: A policy; it selects the equilibrium. Uniform if left out. A legal action counts as
            having probability 1e-9 at least.
        temperature: If positive, stop at that logit equilibrium, in reward units. `converged` then
            speaks of the regularized game, and `exploitability` still of the game itself.
        max_steps: The cap on the steps tried, over all paths.
        seed: For the perturbed priors from which it starts again if a path stalls.
        polish: First look for an equilibrium right beside the prior. A path from infinite
            temperature can leave an unstable one.
    """

    prior: Any = dataclasses.field(default=None, repr=False)
    temperature: float = 0.0
    max_steps: int = _MAX_STEPS
    seed: int = 0
    polish: bool = dataclasses.field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        temperature = checks.number("temperature", self.temperature, minimum=0)
        object.__setattr__(self, "temperature", temperature)
        checks.integer("max_steps", self.max_steps, minimum=1)
        checks.integer("seed", self.seed, minimum=0)

    def _target(self, problem: Problem) -> Target:
        prior = problem.tables.uniform_profile()
        if self.prior is not None:
            prior = _floored(problem.tables, to_profile(problem.game, self.prior, "prior"))
        return Target(self.temperature, prior, every_start=True)

    def _run(self, problem: Problem, monitor: Monitor) -> str:
        prior = self._target(problem).prior
        assert prior
        walker = _Walker(problem, monitor, self.temperature, self.max_steps)
        return walker.solve(prior, self.seed, self.polish)


def polish(problem: Problem, profile: Profile, monitor: Monitor, seed: int = 0) -> str:
    """Refines a near-equilibrium in place if it can, and else follows the path from it."""
    walker = _Walker(problem, monitor, 0.0, _MAX_STEPS)
    return walker.solve(_floored(problem.tables, profile), seed, polish=True)


class _Walker:
    """One run: its paths, and the steps that are left for them."""

    def __init__(self, problem: Problem, monitor: Monitor, temperature: float, max_steps: int):
        self._problem, self._monitor, self._temperature = problem, monitor, temperature
        self._max_steps = max_steps
        self._step = monitor.history[-1].step if monitor.history else 0
        self._last_step = self._step + max_steps
        # One temperature serves all, as in a logit equilibrium, unless their stakes differ vastly.
        ranges = problem.tables.reward_ranges
        self._scales = np.minimum(ranges.max(), 100 * ranges)
        self._precision = problem.tolerance * float((ranges / self._scales).min())

    def solve(self, prior: Profile, seed: int, polish: bool) -> str:
        self._monitor.start(None)
        for e in _POLISH_FROM if polish else ():
            path = self._path(prior, prior)
            start = settle(path, path.beside_prior(e))
            if start and self._walk(path, start, _POLISH_STEPS, "polish"):
                return ""
        rng = np.random.default_rng(seed)
        for attempt in range(_MAX_PATHS):
            origin = _perturbed(prior, rng, min(1e-2 * 4**attempt, 2.0)) if attempt else prior
            path = self._path(origin, prior)
            note = "restart from a perturbed prior" if attempt else ""
            if self._walk(path, path.start(), self._max_steps, note):
                return ""
            if self._step >= self._last_step:
                return f"It reached max_steps={self._max_steps}. Raise that, or try another prior."
        return (
            f"All {_MAX_PATHS} paths stalled, or ran into rounding error. Try a larger tolerance, "
            "another seed or prior, or PGL(polish=True)."
        )

    def _path(self, origin: Profile, prior: Profile) -> Equations:
        problem = self._problem
        return Equations(
            problem.tables, problem.objectives, origin, self._scales, self._temperature, prior
        )

    def _walk(self, path: Equations, point: Point, budget: int, note: str) -> bool:
        """Follows one path to its end, and says whether that is an equilibrium."""
        monitor = self._monitor
        last_step = min(self._step + budget, self._last_step)
        # At this `e` the divergence cannot cost more than the tolerance.
        check_at = self._precision / (1 + path.largest_surprise)
        monitor.record(self._step, path.profile(point), temperature=self._heat(point), note=note)
        checked = None
        for reached in follow(path, point, _LOWEST_E):
            self._step += 1
            monitor.advance(1)
            if reached:
                point = reached
                if point.e > check_at:
                    monitor.record(self._step, path.profile(point), temperature=self._heat(point))
                elif self._check(path, checked := point):
                    return True
                else:
                    check_at = point.e / 10
            if self._step >= last_step:
                break
        return point is not checked and self._check(path, point)

    def _check(self, path: Equations, point: Point) -> bool:
        return self._monitor.check(self._step, path.profile(point), temperature=self._heat(point))

    def _heat(self, point: Point) -> float:
        """The temperature in reward units."""
        extra = self._scales.max() * point.e / (1 - point.e) if point.e < 1 else math.inf
        return float(self._temperature + extra)


def _floored(tables: Tables, profile: Profile) -> Profile:
    pairs = zip(profile, tables.legal, strict=True)
    return tuple(_normalized(np.maximum(pi, _PRIOR_FLOOR) * legal) for pi, legal in pairs)


def _perturbed(profile: Profile, rng: np.random.Generator, spread: float) -> Profile:
    return tuple(_normalized(pi * rng.lognormal(0, spread, pi.shape)) for pi in profile)


def _normalized(weights: Array) -> Array:
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))
