"""Local methods on the homotopy's equations, for an equilibrium beside a given profile."""

import collections
import math
from collections.abc import Generator, Iterator

import numpy as np

from cmg_spiel.algorithms.continuation.to_zero import LOWEST_PARAMETER
from cmg_spiel.algorithms.history import Event
from cmg_spiel.algorithms.homotopy import newton, reporting
from cmg_spiel.algorithms.homotopy.equations import LogitEquations, Point
from cmg_spiel.algorithms.homotopy.stages import damped_newton_points
from cmg_spiel.algorithms.method import Step, Task
from cmg_spiel.base.arrays import Array, Profile
from cmg_spiel.evaluation.problem import Problem
from cmg_spiel.evaluation.verdict import Verdict

NEAR = 1e-2
"""The most by which polishing moves a probability without saying so."""
_LONGEST_STEP = 1.0
"""The most work that a Newton step may cost, if it only makes probabilities more exact."""


def polishing_steps(reporter: reporting.PathReporter, start: Profile) -> Iterator[Step]:
    """Seeks an equilibrium near `start` by Newton's method, from several guesses at the support.
    Yields the steps, and then the solutions found, the nearest first.
    """
    path = reporter.equations_from_prior(start)
    yield Step(0, start, temperature=math.inf, event=Event.POLISH, note="polish", counts=False)
    for point in (yield from _find_nearby_solutions(reporter, path, path.start().policy)):
        yield reporter.report_point(path, point)._replace(gain=0.0, is_ready=True, counts=False)
        yield from reporter.report_steps(path, point, damped_newton_points(path, point, ""))


def _find_nearby_solutions(
    reporter: reporting.PathReporter, path: LogitEquations, start: Array
) -> Generator[Step, None, list[Point]]:
    """Returns the solutions that Newton's method finds, sorted by distance from the start."""

    def distance(point: Point) -> float:
        return float(np.abs(point.policy - start).max())

    ends, least_residual = list[Point](), math.inf
    for point in newton.support_guesses(path):
        if (residual := path.largest_residuals(point)[1]) > 100 * least_residual:
            continue
        for point in newton.newton_steps(path, point):  # noqa: B020, B007
            yield Step(reporter.work)
        if newton.solves_equations(path, point):
            ends.append(point)
            nearest = reporter.report_point(path, min(ends, key=distance))
            yield nearest._replace(is_ready=False, is_candidate=True, counts=False)
            if distance(point) < NEAR / 10:
                break
            if distance(point) < NEAR:
                least_residual = min(least_residual, residual)
    # Among ties, or from afar, undamped steps may leap past a nearer equilibrium.
    for e in (1e-4, 1e-2) if all(distance(end) > NEAR for end in ends) else ():
        for point, note in damped_newton_points(
            path, path.prior_point(e), "descent from the prior"
        ):
            event = Event.DESCENT if note else None
            yield reporter.report_point(path, point)._replace(
                is_ready=False, event=event, note=note
            )
            if point.parameter <= max(reporter.precision, LOWEST_PARAMETER):
                return sorted([*ends, point], key=distance)
    return sorted(ends, key=distance)


def refine_probabilities_under_shocks(problem: Problem, verdict: Verdict) -> Profile | None:
    """Refines the probabilities of an equilibrium under shocks by Newton's method. Returns None if
    they are already accurate, or if refining is too costly or fails.

    Under shocks the gain is quadratic in the policy's error, which may be 1e-3 at a gain of 1e-7.
    """
    parts = zip(problem.objectives, verdict.profile, verdict.evaluation.best_responses, strict=True)
    errors = [np.abs(own - best).max() for each, own, best in parts if each and each.shocks]
    if max(errors, default=0.0) <= problem.tolerance or problem.is_population:
        return None
    if reporting.step_work(problem) > _LONGEST_STEP:
        return None
    path = reporting.PathReporter(Task(problem)).equations_from_prior(verdict.profile)
    ends = collections.deque(newton.newton_steps(path, next(newton.support_guesses(path))), 1)
    return path.profile(ends[0]) if ends and newton.solves_equations(path, ends[0]) else None
