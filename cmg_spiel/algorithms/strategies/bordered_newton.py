"""Newton's method on the classes of a game, with each price as one more row and column."""

import dataclasses
import itertools
from collections.abc import Generator

import numpy as np

from cmg_spiel.algorithms.continuation.to_zero import follow_to_zero
from cmg_spiel.algorithms.headway import Headway
from cmg_spiel.algorithms.history import Event
from cmg_spiel.algorithms.logit import reporting
from cmg_spiel.algorithms.logit.cooling import Cooling
from cmg_spiel.algorithms.logit.damped import DampedSteps
from cmg_spiel.algorithms.logit.system import LogitPoint
from cmg_spiel.algorithms.monitor import ROUNDING_ERROR
from cmg_spiel.algorithms.strategy import Step, Steps, Strategy, Task
from cmg_spiel.evaluation.problem import Problem


@dataclasses.dataclass(frozen=True)
class BorderedNewton(Strategy):
    """Follows the logit path until it winds, and takes damped steps from ever other temperatures.

    Attributes:
        hottest: The temperature at which the path is taken up, as a share of the reward range.
        winding_work: For how long the path may fail to halve the temperature.
        patience: The same for the damped steps and their gain, in steps.
        restarts: The range of the temperatures at which those begin anew, `attempts` times.
        beside: The temperature at which they begin from a given start.
    """

    hottest: float = 0.9
    winding_work: float = 0.5
    patience: int = 50
    restarts: tuple[float, float] = (1e-4, 0.1)
    attempts: int = 200
    beside: float = 1e-4
    arc: bool = True
    plunge_from: float = 3e-4

    def takes(self, task: Task) -> bool:
        return reporting.suits(task)

    def step_work(self, problem: Problem) -> float:
        return 2e-3 + 4 * problem.tables.num_players * problem.pass_work

    def steps(self, task: Task) -> Steps:
        reporter, rng = reporting.LogitReporter(task), np.random.default_rng([task.seed, 2])
        game, system, steps = reporter.game, reporter.system, DampedSteps()
        yield reporter.opening("Newton's method")
        prices = np.where(game.prices.softness > 0, 0.0, np.minimum(0.1, game.prices.highest / 2))
        if task.start:
            point = system.beside(np.log(game.policy(task.start) + 1e-9), prices, self.beside)
        else:
            point = system.beside(game.log_priors, prices, self.hottest)
            point = yield from self._along_the_path(reporter, point)
            note = f"damped steps from the temperature {point.parameter:.1g}"
            yield Step(event=Event.RESTART, note=note, counts=False)
        for _ in range(self.attempts):
            point = yield from reporter.damped(point, steps, self.patience, rng)
            if reporter.gain(point) < 1e-13:
                return ROUNDING_ERROR
            yield Step(event=Event.RESTART, note="damped steps begin anew", counts=False)
            temperature = float(np.exp(rng.uniform(*np.log(self.restarts))))
            logs = np.log(point.policy + 0.1 * rng.random() * np.exp(game.log_priors))
            point = system.beside(logs, point.prices, temperature)
            steps = DampedSteps(own=2 ** rng.uniform(0, 2), shared=0.3 * 3 ** rng.uniform(-1, 1))
        return "Try another seed, or a larger tolerance."

    def _along_the_path(
        self, reporter: reporting.LogitReporter, point: LogitPoint
    ) -> Generator[Step, None, LogitPoint]:
        """Returns the point of the lowest temperature."""
        system, rng = reporter.system, np.random.default_rng(0)
        warming = DampedSteps(own=0.0, shared=0.0).points(system, point, point.parameter, rng)
        for point in itertools.islice(warming, self.patience):
            yield reporter.idle()
            if system.defect(point) < 1e-2:
                break
        lowest, headway, halved_at = point, Headway(point.parameter), system.work
        due = self.plunge_from
        for reached in (follow_to_zero if self.arc and len(reporter.game.heats) <= 400 else Cooling().points)(system, point, reporter.lowest):
            yield reporter.at(reached) if reached else reporter.idle()
            lowest = reached if reached and reached.parameter < lowest.parameter else lowest
            if lowest.parameter < due:
                due, began = lowest.parameter / 5, system.work
                yield from map(reporter.at, Cooling().plunge(system, lowest, reporter.lowest))
                halved_at += system.work - began
            halved_at = halved_at if headway.note(lowest.parameter) else system.work
            if system.work - halved_at > self.winding_work and headway.waited > 4:
                break
        return lowest
