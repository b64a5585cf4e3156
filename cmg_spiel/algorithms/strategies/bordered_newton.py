"""Newton's method on the classes of a game, with each price as one more row and column."""

import dataclasses
import itertools
from collections.abc import Generator

import numpy as np

from cmg_spiel.algorithms.headway import Headway
from cmg_spiel.algorithms.history import Event
from cmg_spiel.algorithms.logit import reporting
from cmg_spiel.algorithms.logit.cooling import Cooling
from cmg_spiel.algorithms.logit.damped import DampedSteps
from cmg_spiel.algorithms.logit.system import LogitPoint
from cmg_spiel.algorithms.monitor import ROUNDING_ERROR
from cmg_spiel.algorithms.reductions.alike import classes_of
from cmg_spiel.algorithms.strategy import Step, Steps, Strategy, Task
from cmg_spiel.evaluation.problem import Problem
from cmg_spiel.utilities.objective import need_occupancy


@dataclasses.dataclass(frozen=True)
class BorderedNewton(Strategy):
    """Follows the logit path until it winds, and takes damped steps from ever other temperatures.

    Attributes:
        hottest: The temperature at which the path is taken up, as a share of the reward range.
        winding_work: For how long the path may fail to halve the temperature.
        plunge_from: Below this temperature, it tries now and then to go to the end at once.
        patience: The damped steps for which their gain may fail to halve.
        restarts: The range of the temperatures at which those begin anew, `attempts` times.
        beside: The temperature at which they begin from a given start.
        most_nodes: With more classes of states, the dynamics are quicker under terms.
    """

    hottest: float = 0.9
    winding_work: float = 0.5
    plunge_from: float = 3e-4
    patience: int = 50
    restarts: tuple[float, float] = (1e-4, 0.1)
    attempts: int = 200
    beside: float = 1e-4
    most_nodes: int = 5000

    def takes(self, task: Task) -> bool:
        if not reporting.suits(task):
            return False
        has_prices = need_occupancy(task.problem.objectives)
        return not has_prices or classes_of(task.problem).states.max() < self.most_nodes

    def step_work(self, problem: Problem) -> float:
        return 2e-3 + 4 * problem.tables.num_players * problem.pass_work

    def steps(self, task: Task) -> Steps:
        reporter, rng = reporting.LogitReporter(task), np.random.default_rng([task.seed, 2])
        game, system, steps = reporter.game, reporter.system, DampedSteps()
        yield reporter.opening("Newton's method")
        if task.start:
            point = reporter.beside(task.start, self.beside)
            yield from map(reporter.at, Cooling().plunge(system, point, reporter.lowest))
        else:
            point = yield from self._along_the_path(reporter, rng)
            note = f"damped steps from the temperature {point.temperature:.1g}"
            yield Step(event=Event.RESTART, note=note, counts=False)
        for _ in range(self.attempts):
            point = yield from self._damped(reporter, point, steps, rng)
            if reporter.gain(point) < 1e-13:
                return ROUNDING_ERROR
            yield Step(event=Event.RESTART, note="damped steps begin anew", counts=False)
            temperature = float(np.exp(rng.uniform(*np.log(self.restarts))))
            logs = np.log(point.policy + 0.1 * rng.random() * np.exp(game.log_priors))
            point = system.beside(logs, point.prices, temperature)
            steps = DampedSteps(own=2 ** rng.uniform(0, 2), shared=0.3 * 3 ** rng.uniform(-1, 1))
        return "Try another seed, or a larger tolerance."

    def _along_the_path(
        self, reporter: reporting.LogitReporter, rng: np.random.Generator
    ) -> Generator[Step, None, LogitPoint]:
        """Returns the point of the lowest temperature."""
        game, system, cooling = reporter.game, reporter.system, Cooling()
        prices = np.where(game.prices.softness > 0, 0.0, np.minimum(0.5, game.prices.highest / 2))
        point = system.beside(game.log_priors, prices, self.hottest)
        warming = DampedSteps(own=0.0, shared=0.0).points(system, point, self.hottest, rng)
        for point in itertools.islice(warming, self.patience):
            yield reporter.idle()
            if system.defect(point) < 1e-2:
                break
        headway, halved_at, due = Headway(point.temperature), system.work, self.plunge_from
        for reached in cooling.points(system, point, reporter.lowest):
            yield reporter.at(point := reached) if reached else reporter.idle()
            if point.temperature < due:
                due, began = point.temperature / 5, system.work
                yield from map(reporter.at, cooling.plunge(system, point, reporter.lowest))
                halved_at += system.work - began
            halved_at = halved_at if headway.note(point.temperature) else system.work
            if system.work - halved_at > self.winding_work and headway.waited > 2:
                break
        return point

    def _damped(
        self,
        reporter: reporting.LogitReporter,
        point: LogitPoint,
        steps: DampedSteps,
        rng: np.random.Generator,
    ) -> Generator[Step, None, LogitPoint]:
        """Reports damped steps for as long as their gain halves, and returns the best point."""
        headway, least, best = Headway(), np.inf, point
        for reached in steps.points(reporter.system, point, reporter.lowest, rng):
            yield (step := reporter.at(reached))
            least, best = (step.gain, reached) if step.gain < least else (least, best)
            if headway.note(step.gain) > self.patience:
                break
        return best
