"""Follows the logit path from a prior, and starts anew from wherever a path fails."""

import dataclasses

import numpy as np

from cmg_spiel.algorithms.continuation.to_zero import LOWEST_PARAMETER
from cmg_spiel.algorithms.history import Event
from cmg_spiel.algorithms.homotopy import reporting
from cmg_spiel.algorithms.homotopy.stages import moves_towards
from cmg_spiel.algorithms.monitor import ROUNDING_ERROR
from cmg_spiel.algorithms.strategy import Step, Steps, Strategy, Task
from cmg_spiel.base.arrays import normalized
from cmg_spiel.evaluation.problem import Problem


@dataclasses.dataclass(frozen=True)
class Path(Strategy):
    """Follows paths in turn. Each that fails leaves a prior for the next, with more patience.

    Attributes:
        in_haste: Leave the first path as soon as it winds, since any equilibrium will do.
        patience: The fewest steps for which a path may wind without halving the temperature.
        winding_work: The same in steps times states, since a small game can afford more.
        restart_patience: That of the second path. Each later one gets `patience_growth` times more.
        finished_paths: If so many reach the lowest temperature in vain, rounding is to blame.
        floor: What each probability gains in a new prior, before lognormal `noise` of this spread.
    """

    in_haste: bool = False
    patience: int = 12
    winding_work: int = 5000
    restart_patience: int = 80
    patience_growth: float = 1.3
    max_paths: int = 30
    finished_paths: int = 4
    floor: float = 1e-3
    noise: float = 0.1

    def takes(self, task: Task) -> bool:
        return reporting.fits(task.problem)

    def step_work(self, problem: Problem) -> float:
        return reporting.step_work(problem)

    def steps(self, task: Task) -> Steps:
        tables, reporter = task.problem.interface, reporting.Reporter(task)
        rng, origin, finished = np.random.default_rng(task.seed), task.start or task.prior, 0
        winding = 0 if self.in_haste else self.winding_work / tables.num_states
        patience, opening = max(self.patience, winding), Step()
        if task.is_near:
            note = "no equilibrium beside the prior; the whole path from it"
            opening = Step(event=Event.RESTART, note=note)
        for _ in range(self.max_paths):
            path = reporter.path_from(origin)
            start = path.start()
            yield reporter.at(path, start)._replace(
                event=opening.event, note=opening.note, counts=False
            )
            moves = moves_towards(path, start, reporter.precision, patience)
            end = yield from reporter.along(path, start, moves)
            if (finished := finished + (end.parameter <= LOWEST_PARAMETER)) == self.finished_paths:
                return ROUNDING_ERROR
            origin = tuple(
                normalized((pi + self.floor) * legal * rng.lognormal(0, self.noise, pi.shape))
                for pi, legal in zip(path.profile(end), tables.legal, strict=True)
            )
            opening = Step(event=Event.RESTART, note="restart from a perturbed prior")
            patience = max(patience * self.patience_growth, self.restart_patience)
        advice = "Try another seed or prior, or a larger tolerance."
        if any(objective and objective.functions for objective in task.problem.objectives):
            advice = (
                "The Custom function may not be concave, or have a kind of kink that the manual "
                "does not list. Smooth it, or try PGL."
            )
        return f"All {self.max_paths} paths stalled. {advice}"
