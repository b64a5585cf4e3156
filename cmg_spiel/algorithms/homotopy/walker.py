"""One run of the homotopy: which way to go on, and when to ask the evaluator."""

import math
from collections.abc import Iterator

import numpy as np

from cmg_spiel.algorithms.homotopy.descent import descend
from cmg_spiel.algorithms.homotopy.equations import LOWEST_E, Equations
from cmg_spiel.algorithms.homotopy.point import Point
from cmg_spiel.algorithms.homotopy.tracker import follow
from cmg_spiel.algorithms.monitor import Monitor
from cmg_spiel.algorithms.solver import Problem
from cmg_spiel.model.arrays import Profile, normalized

_FINISHED_PATHS = 4
"""If this many reach the lowest `e` and none converges, rounding error is to blame."""
_RESTART_FLOOR, _NOISE, _PATIENCE_GROWTH = 1e-3, 0.1, 1.3
_POLISH_FROM = (1e-4, 1e-2)
_POLISH_PATIENCE, _DESCENT_PATIENCE = 30, 50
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
            self._search(prior, np.random.default_rng(seed), polish)
        except _Converged:
            return ""
        except _OutOfSteps:
            return f"It reached max_steps={self._max_steps}. Raise that, or try another prior."
        return "Rounding error keeps it from getting closer. Use a larger tolerance."

    def _search(self, prior: Profile, rng: np.random.Generator, polish: bool) -> None:
        """Each path that fails leaves a better prior for the next, which gets more patience."""
        tables = self._problem.tables
        path = self._path(prior, prior)
        for e in _POLISH_FROM if polish else ():
            self._descend(path, path.beside_prior(e), _POLISH_PATIENCE, "polish")
        patience, note, finished = max(_WINDING_STEPS, _WINDING_WORK / tables.num_states), "", 0
        while finished < _FINISHED_PATHS:
            point = self._follow(path, patience, note)
            if point.e > LOWEST_E:
                point = self._descend(path, point, _DESCENT_PATIENCE, "descent off the path")
            finished += point.e <= LOWEST_E
            origin = tuple(
                normalized((pi + _RESTART_FLOOR) * legal * rng.lognormal(0, _NOISE, pi.shape))
                for pi, legal in zip(path.profile(point), tables.legal, strict=True)
            )
            path, note = self._path(origin, prior), "restart from a perturbed prior"
            patience *= _PATIENCE_GROWTH

    def _path(self, origin: Profile, prior: Profile) -> Equations:
        tables, objectives = self._problem.tables, self._problem.objectives
        return Equations(tables, objectives, origin, self._scales, self._temperature, prior)

    def _follow(self, path: Equations, patience: float, note: str) -> Point:
        """The lowest point, by the time that the path ends or has wound for too long."""
        lowest = path.start()
        mark, waited = lowest.e, 0
        for point in self._watch(path, lowest, follow(path, lowest, self._precision), note):
            lowest = point if point.e < lowest.e else lowest
            mark, waited = (point.e, 0) if point.e <= mark / 2 else (mark, waited + 1)
            if waited > patience:
                break
        return lowest

    def _descend(self, path: Equations, start: Point, patience: int, note: str) -> Point:
        last = start
        for point in self._watch(path, start, descend(path, start, patience), note):
            last = point
        return last

    def _watch(
        self, path: Equations, point: Point, steps: Iterator[Point | None], note: str
    ) -> Iterator[Point]:
        """Counts, records and evaluates the steps, and passes on where each has led."""
        # The gains are a fraction of `e`, or less.
        check_at = self._precision
        if path.tables.num_states >= _LARGE_GAME and not path.terms:
            check_at = max(check_at, _EARLY_CHECK)
        self._record(path, point, note)
        checked, first_step = None, self._step
        for reached in steps:
            self._count_step()
            point = reached or point
            if reached and point.e <= check_at:
                self._check(path, point)
                checked, check_at = point, point.e / 10
            elif reached:
                self._record(path, point)
            yield point
        if self._step == first_step:
            # A start that allows no step still counts as one, so that the run must end.
            self._count_step()
        if point is not checked:
            self._check(path, point)

    def _count_step(self) -> None:
        if self._step >= self._last_step:
            raise _OutOfSteps
        self._step += 1
        self._monitor.advance(1)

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
