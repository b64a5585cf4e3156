"""One run of the homotopy: which way to go on, and when to ask the evaluator."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from cmg_spiel.algorithms.continuation.to_zero import LOWEST_PARAMETER
from cmg_spiel.algorithms.homotopy import newton
from cmg_spiel.algorithms.homotopy.equations import Equations
from cmg_spiel.algorithms.homotopy.point import Point
from cmg_spiel.algorithms.homotopy.responses import hints_at
from cmg_spiel.algorithms.homotopy.restriction import Restriction, can_restrict, has_few_prices
from cmg_spiel.algorithms.homotopy.stages import Step, damped_stage, steps_towards
from cmg_spiel.algorithms.monitor import ROUNDING_ERROR, Monitor
from cmg_spiel.evaluation.exploitability import Clues
from cmg_spiel.evaluation.majorant import Hint
from cmg_spiel.evaluation.problem import Problem, Target
from cmg_spiel.model.arrays import Profile, normalized

_MAX_PATHS = 30
_FINISHED_PATHS = 4
"""If this many reach the lowest `e` and none converges, rounding error is to blame."""
_RESTART_FLOOR, _NOISE = 1e-3, 0.1
_RESTART_PATIENCE, _PATIENCE_GROWTH = 80, 1.3
_POLISH_FROM = (1e-4, 1e-2)
_PLAIN_PATHS, _RESTRICTED_SHARE, _PART_STEPS = 2, 6, 150
"""After so many paths, each earns that many times its steps for problems on few actions."""
_PARTNER_SHARE = 3
_FINISH_FROM = (1e-3,)
_RIGHT_BESIDE = 1e-3
NEAR = 1e-2
"""The most by which polishing moves a probability without saying so."""
# The path may wind for this many steps times states, and the steps at least, without halving `e`.
_WINDING_WORK, _WINDING_STEPS = 5000, 12
# In a game this large an evaluation costs a few steps, so it is worth asking early.
_LARGE_GAME, _EARLY_CHECK = 1000, 1e-4
_FAR_OFF = 100
_HINTED_GAME = 200
"""With more states, the path's own multipliers spare the evaluator a search."""


class _Converged(Exception):
    pass


class _OutOfSteps(Exception):
    pass


class Stalled(Exception):
    """The run gives up. It does so only if the monitor has a successor."""


class HomotopyRun:
    def __init__(
        self,
        problem: Problem,
        monitor: Monitor,
        temperature: float,
        max_steps: int,
        *,
        is_part: bool = False,
    ) -> None:
        self._problem, self._monitor, self._temperature = problem, monitor, temperature
        self._max_steps = max_steps
        self._near: Profile = ()
        self._partner: Callable[[int], bool] | None = None
        self._is_part, self._hints = is_part, dict[int, Hint]()
        self._may_restrict = not (is_part or temperature) and can_restrict(problem)
        self._step = monitor.last_step
        self._last_step = self._step + max_steps
        # One temperature serves all, as in a logit equilibrium, unless their stakes differ vastly.
        ranges = problem.tables.reward_ranges
        self._scales = np.minimum(ranges.max(), 100 * ranges)
        self._precision = problem.tolerance * float((ranges / self._scales).min())

    def solve(self, prior: Profile, seed: int, polish: bool, *, in_haste: bool = False) -> str:
        """Runs until the evaluator is content, and else says why not.

        Args:
            in_haste: Any equilibrium will do, so leave the first path as soon as it winds.
        """
        size = math.inf if in_haste else self._problem.tables.num_states
        patience = max(_WINDING_STEPS, _WINDING_WORK / size)
        self._monitor.start(None)
        try:
            return self._search(prior, seed, polish, patience)
        except _Converged:
            return ""
        except _OutOfSteps:
            return f"It reached max_steps={self._max_steps}. Raise that, or try another prior."

    def finish(self, near: Profile, seed: int, partner: Callable[[int], bool] | None) -> str:
        """As `solve`, for a profile at which another method has stalled.

        Args:
            partner: Gets a turn of so many steps between paths, and says if it has converged.
        """
        self._near, self._partner = near, partner
        return self.solve(self._problem.tables.uniform_profile(), seed, False, in_haste=True)

    def _search(self, prior: Profile, seed: int, polish: bool, patience: float) -> str:
        """Each path that fails leaves a better prior for the next, which gets more patience."""
        tables, rng = self._problem.tables, np.random.default_rng(seed)
        path = self._path(prior, prior)
        for point in self._equilibria_beside(path, prior) if polish else ():
            self._check(path, point, "")
            self._watch(path, point, damped_stage(path, point, ""), "")
        for e in _FINISH_FROM if self._near else ():
            beside = self._path(self._near, prior)
            start = beside.beside_prior(e)
            self._watch(beside, start, damped_stage(beside, start, "descent from there"), "")
        finished, restricted = 0, None
        note = "no equilibrium beside the prior; the whole path from it" if polish else ""
        for count in range(_MAX_PATHS):
            start, first_step = path.start(), self._step
            point = self._watch(
                path, start, steps_towards(path, start, self._precision, patience), note
            )
            finished += point.parameter <= LOWEST_PARAMETER
            if finished == _FINISHED_PATHS:
                return ROUNDING_ERROR
            if self._may_restrict:
                if restricted is None or restricted.is_stuck:
                    own = np.random.default_rng([seed, count])
                    restricted = Restriction(self._problem, path.profile(point), own)
                if count + 1 >= _PLAIN_PATHS:
                    steps = _RESTRICTED_SHARE * (self._step - first_step)
                    if not finished and has_few_prices(self._problem):
                        self._give_way(steps)
                    self._on_few_actions(restricted, steps)
            origin = tuple(
                normalized((pi + _RESTART_FLOOR) * legal * rng.lognormal(0, _NOISE, pi.shape))
                for pi, legal in zip(path.profile(point), tables.legal, strict=True)
            )
            path, note = self._path(origin, prior), "restart from a perturbed prior"
            patience = max(patience * _PATIENCE_GROWTH, _RESTART_PATIENCE)
        if any(objective and objective.functions for objective in self._problem.objectives):
            return (
                f"All {_MAX_PATHS} paths stalled. The Custom function may not be concave, or have "
                "a kind of kink that the manual does not list. Smooth it, or try PGL."
            )
        return f"All {_MAX_PATHS} paths stalled. Try another seed or prior, or a larger tolerance."

    def _give_way(self, steps: int) -> None:
        if self._monitor.has_a_successor:
            raise Stalled
        if self._partner:
            if self._partner(_PARTNER_SHARE * steps):
                raise _Converged
            self._step = max(self._step, self._monitor.last_step)

    def _on_few_actions(self, restricted: Restriction, steps: int) -> None:
        last_step = self._step + steps
        self._monitor.record(self._step, note="on few actions at a time")
        while self._step < last_step and not restricted.is_stuck:
            problem, most = restricted.problem(), min(_PART_STEPS, self._last_step - self._step)
            with self._monitor.for_a_part(problem, Target()) as monitor:
                run = HomotopyRun(problem, monitor, 0.0, most, is_part=True)
                run.solve(restricted.prior(), restricted.new_seed(), polish=False)
            self._step += max(run._step - 1, 0)
            self._count_step()
            found = monitor.best if monitor.is_within_tolerance else None
            is_whole = restricted.learn(found, run._hints)
            if is_whole and self._monitor.check(self._step, restricted.profile):
                raise _Converged

    def _equilibria_beside(self, path: Equations, prior: Profile) -> list[Point]:
        """Where local methods end, the nearest to the prior first."""
        stacked = path.stacked(prior)

        def distance(point: Point) -> float:
            return float(np.abs(point.policy - stacked).max())

        self._monitor.record(self._step, prior, temperature=math.inf, note="polish")
        ends: list[Point] = []
        least_defect = math.inf
        for point in newton.support_guesses(path):
            # A far worse guess than one that has served is wrong, and slow to fail in a large game.
            if (defect := path.defects(point)[1]) > _FAR_OFF * least_defect:
                continue
            for reached in newton.newton_steps(path, point):
                self._count_step()
                point = reached
            if newton.is_solution(path, point):
                ends.append(point)
                # So that a run which is cut short has it.
                nearest = min(ends, key=distance)
                self._monitor.record(self._step, path.profile(nearest), **self._facts(nearest, ""))
                if distance(point) < _RIGHT_BESIDE:
                    break
                if distance(point) < NEAR:
                    least_defect = min(least_defect, defect)
        # Among ties, or from afar, undamped steps may leap past a nearer equilibrium.
        for e in _POLISH_FROM if all(distance(end) > NEAR for end in ends) else ():
            for reached, note in damped_stage(path, path.beside_prior(e), "descent from the prior"):
                self._count_step()
                self._monitor.record(
                    self._step, path.profile(reached), **self._facts(reached, note)
                )
                if reached.parameter <= max(self._precision, LOWEST_PARAMETER):
                    return sorted([*ends, reached], key=distance)
        return sorted(ends, key=distance)

    def _path(self, origin: Profile, prior: Profile) -> Equations:
        tables, objectives = self._problem.tables, self._problem.objectives
        return Equations(tables, objectives, origin, self._scales, self._temperature, prior)

    def _watch(self, path: Equations, point: Point, steps: Iterator[Step], note: str) -> Point:
        """Counts, records and evaluates the steps from a point, and says where they ended."""
        # The gains are a fraction of `e`, or less.
        check_at = self._precision
        if path.tables.num_states >= _LARGE_GAME and not path.terms:
            check_at = max(check_at, _EARLY_CHECK)
        self._monitor.record(self._step, path.profile(point), **self._facts(point, note))
        checked, first_step = None, self._step
        for reached, note in steps:
            self._count_step()
            if reached is None:
                continue
            point = reached
            if point.parameter <= check_at:
                self._check(path, point, note)
                checked, check_at = point, point.parameter / 10
            else:
                self._monitor.record(self._step, path.profile(point), **self._facts(point, note))
        if self._step == first_step:
            # A start that allows no step still counts as one, so that the run must end.
            self._count_step()
        # With terms an evaluation costs as much as a path, too much for a point that is far off.
        if point is not checked and not (
            path.terms and point.parameter > _FAR_OFF * self._precision
        ):
            self._check(path, point, "")
        if self._monitor.is_within_tolerance:
            raise _Converged
        return point

    def _count_step(self) -> None:
        if self._step >= self._last_step:
            raise _OutOfSteps
        self._step += 1
        self._monitor.advance(1)

    def _check(self, path: Equations, point: Point, note: str) -> None:
        clues, facts = None, self._facts(point, note)
        is_hinted = self._is_part or path.tables.num_states > _HINTED_GAME
        if path.terms and is_hinted and not self._temperature:
            self._hints = hints_at(path, point)
            clues = Clues(None, self._hints, self._problem.tolerance, alone=self._is_part)
        if self._monitor.check(self._step, path.profile(point), clues=clues, **facts):
            raise _Converged

    def _facts(self, point: Point, note: str) -> dict[str, Any]:
        """For the history, with the temperature in reward units."""
        extra = (
            self._scales.max() * point.parameter / (1 - point.parameter)
            if point.parameter < 1
            else math.inf
        )
        return {"temperature": float(self._temperature + extra), "note": note}
