"""Local methods on the homotopy's equations, for an equilibrium beside a given profile."""

import dataclasses
import math
from collections.abc import Generator

import numpy as np

from cmg_spiel.algorithms.continuation.to_zero import LOWEST_PARAMETER
from cmg_spiel.algorithms.history import Event
from cmg_spiel.algorithms.homotopy import newton, reporting
from cmg_spiel.algorithms.homotopy.equations import Equations
from cmg_spiel.algorithms.homotopy.point import Point
from cmg_spiel.algorithms.homotopy.stages import damped_moves
from cmg_spiel.algorithms.strategy import Step, Steps, Strategy, Task
from cmg_spiel.evaluation.problem import Problem

NEAR = 1e-2
"""The most by which polishing moves a probability without saying so."""


@dataclasses.dataclass(frozen=True)
class Polishing(Strategy):
    """Newton's method from several guesses at the support. The nearest end is judged first.

    Attributes:
        right_beside: An end this near to the start makes further guesses needless.
        far_off: A guess whose defect is so many times that of one that has served is not tried.
        damped_from: If no end is near, damped steps set out at each of these `e` in turn.
    """

    right_beside: float = 1e-3
    far_off: float = 100.0
    damped_from: tuple[float, ...] = (1e-4, 1e-2)

    def takes(self, task: Task) -> bool:
        return task.is_near and reporting.fits(task.problem)

    def step_work(self, problem: Problem) -> float:
        return reporting.step_work(problem)

    def steps(self, task: Task) -> Steps:
        reporter, start = reporting.Reporter(task), task.start or task.prior
        path = reporter.path_from(start)
        yield Step(0, start, temperature=math.inf, event=Event.POLISH, note="polish", counts=False)
        for point in (yield from self._ends(reporter, path, path.start().policy)):
            yield reporter.at(path, point)._replace(gain=0.0, is_ready=True, counts=False)
            yield from reporter.along(path, point, damped_moves(path, point, ""))
        return ""

    def _ends(
        self, reporter: reporting.Reporter, path: Equations, start: np.ndarray
    ) -> Generator[Step, None, list[Point]]:
        """Returns where the local methods end, the nearest to the start first."""

        def distance(point: Point) -> float:
            return float(np.abs(point.policy - start).max())

        ends, least_defect = list[Point](), math.inf
        for point in newton.support_guesses(path):
            if (defect := path.defects(point)[1]) > self.far_off * least_defect:
                continue
            for point in newton.newton_steps(path, point):  # noqa: B020, B007
                yield Step(reporter.work)
            if newton.is_solution(path, point):
                ends.append(point)
                nearest = reporter.at(path, min(ends, key=distance))
                yield nearest._replace(is_ready=False, is_candidate=True, counts=False)
                if distance(point) < self.right_beside:
                    break
                if distance(point) < NEAR:
                    least_defect = min(least_defect, defect)
        # Among ties, or from afar, undamped steps may leap past a nearer equilibrium.
        for e in self.damped_from if all(distance(end) > NEAR for end in ends) else ():
            for point, note in damped_moves(path, path.beside_prior(e), "descent from the prior"):
                event = Event.DESCENT if note else None
                yield reporter.at(path, point)._replace(is_ready=False, event=event, note=note)
                if point.parameter <= max(reporter.precision, LOWEST_PARAMETER):
                    return sorted([*ends, point], key=distance)
        return sorted(ends, key=distance)
