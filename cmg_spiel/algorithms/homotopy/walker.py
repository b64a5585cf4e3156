"""One run of the homotopy: which way to go on, and when to ask the evaluator."""

import math
from collections.abc import Iterator

import numpy as np

from cmg_spiel.algorithms.homotopy.descent import descend
from cmg_spiel.algorithms.homotopy.equations import Equations
from cmg_spiel.algorithms.homotopy.point import Point
from cmg_spiel.algorithms.homotopy.tracker import follow
from cmg_spiel.algorithms.monitor import Monitor
from cmg_spiel.algorithms.solver import Problem
from cmg_spiel.model.arrays import Profile, normalized

_LOWEST_E = 1e-15
_MAX_PATHS = 12
_POLISH_FROM = (1e-4, 1e-2)
_POLISH_PATIENCE, _DESCENT_PATIENCE = 30, 100
# The path may wind for this many steps times states, and the steps at least, without halving `e`.
_WINDING_WORK, _WINDING_STEPS = 5000, 12
# In a game this large an evaluation costs a few steps, so it is worth asking early.
_LARGE_GAME, _EARLY_CHECK = 1000, 1e-4


class _Converged(Exception):
    pass


class _OutOfSteps(Exception):
    pass


class Walker:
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
        """Runs until the evaluator is content, and else says why not."""
        self._monitor.start(None)
        try:
            path = self._path(prior, prior)
            for e in _POLISH_FROM if polish else ():
                self._descend(path, path.beside_prior(e), _POLISH_PATIENCE, "polish")
            self._follow(path, "")
            rng = np.random.default_rng(seed)
            for attempt in range(1, _MAX_PATHS):
                spread = min(1e-2 * 4**attempt, 2.0)
                origin = tuple(normalized(pi * rng.lognormal(0, spread, pi.shape)) for pi in prior)
                self._follow(self._path(origin, prior), "restart from a perturbed prior")
        except _Converged:
            return ""
        except _OutOfSteps:
            return f"It reached max_steps={self._max_steps}. Raise that, or try another prior."
        return (
            f"All {_MAX_PATHS} paths stalled, or ran into rounding error. Try a larger tolerance, "
            "another seed or prior, or PGL(polish=True)."
        )

    def _path(self, origin: Profile, prior: Profile) -> Equations:
        tables, objectives = self._problem.tables, self._problem.objectives
        return Equations(tables, objectives, origin, self._scales, self._temperature, prior)

    def _follow(self, path: Equations, note: str) -> None:
        point = path.start()
        patience = max(_WINDING_STEPS, _WINDING_WORK // path.tables.num_states)
        mark, waited = point.e, 0
        for point in self._watch(path, point, follow(path, point, _LOWEST_E), note):  # noqa: B020
            mark, waited = (point.e, 0) if point.e <= mark / 2 else (mark, waited + 1)
            if waited > patience:
                self._descend(path, point, _DESCENT_PATIENCE, "descent from a winding path")
                self._record(path, point, "back on the path")
                mark, waited, patience = point.e, 0, 2 * patience
        if point.e > _LOWEST_E:
            self._descend(path, point, _DESCENT_PATIENCE, "descent from a stalled path")

    def _descend(self, path: Equations, point: Point, patience: int, note: str) -> None:
        for _ in self._watch(path, point, descend(path, point, _LOWEST_E, patience), note):
            pass

    def _watch(
        self, path: Equations, point: Point, steps: Iterator[Point | None], note: str
    ) -> Iterator[Point]:
        """Counts, records and evaluates the steps, and passes on where each has led."""
        # At this `e` the divergence cannot cost more than the tolerance.
        check_at = self._precision / (1 + path.largest_surprise)
        if path.tables.num_states >= _LARGE_GAME and not path.terms:
            check_at = max(check_at, _EARLY_CHECK)
        self._record(path, point, note)
        checked = None
        for reached in steps:
            self._step += 1
            self._monitor.advance(1)
            point = reached or point
            if reached and point.e <= check_at:
                self._check(path, point)
                checked, check_at = point, point.e / 10
            elif reached:
                self._record(path, point)
            if self._step >= self._last_step:
                raise _OutOfSteps
            yield point
        if point is not checked:
            self._check(path, point)

    def _record(self, path: Equations, point: Point, note: str = "") -> None:
        heat = self._heat(point)
        self._monitor.record(self._step, path.profile(point), temperature=heat, note=note)

    def _check(self, path: Equations, point: Point) -> None:
        if self._monitor.check(self._step, path.profile(point), temperature=self._heat(point)):
            raise _Converged

    def _heat(self, point: Point) -> float:
        """The temperature in reward units."""
        extra = self._scales.max() * point.e / (1 - point.e) if point.e < 1 else math.inf
        return float(self._temperature + extra)
