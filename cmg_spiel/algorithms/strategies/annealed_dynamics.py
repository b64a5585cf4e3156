"""Optimistic dynamics with prices at a falling temperature, which Newton's method finishes."""

import dataclasses
from collections.abc import Generator
from typing import TYPE_CHECKING

import numpy as np

from cmg_spiel.algorithms.headway import Headway
from cmg_spiel.algorithms.history import Event
from cmg_spiel.algorithms.logit import reporting
from cmg_spiel.algorithms.logit.damped import DampedSteps
from cmg_spiel.algorithms.logit.system import LogitPoint
from cmg_spiel.algorithms.strategy import Step, Steps, Strategy, Task
from cmg_spiel.base import clock
from cmg_spiel.evaluation.problem import Problem

if TYPE_CHECKING:
    from cmg_spiel.algorithms.logit.dynamics import Dynamics
    from cmg_spiel.algorithms.logit.kernels.optimistic import Tuning


@dataclasses.dataclass(frozen=True)
class AnnealedDynamics(Strategy):
    """Each attempt cools from where the last one ended, with other settings and more patience.

    Attributes:
        stretch: The compiled steps between two looks at the gain.
        cooling: What divides the temperature after each of the first attempt's stretches.
        hottest: The range of the temperatures at which attempts begin.
        patience: The stretches for which the gain may fail to halve once it is cold.
        near: Below this gain, a stall is worth `newton_patience` damped Newton steps.
        margin: The share of the gain that a player gives up to stay inside a limit.
    """

    stretch: int = 150
    cooling: float = 2.0
    hottest: tuple[float, float] = (1e-3, 0.1)
    patience: int = 8
    near: float = 1e-4
    newton_patience: int = 12
    margin: float = 0.2
    attempts: int = 200

    def takes(self, task: Task) -> bool:
        is_smooth = any(each and (each.entropy or each.shocks) for each in task.problem.objectives)
        return not is_smooth and reporting.suits(task)

    def step_work(self, problem: Problem) -> float:
        return min(self.stretch * problem.pass_work, 0.05)

    def steps(self, task: Task) -> Steps:
        # Only now is Numba needed.
        with clock.paused():
            from cmg_spiel.algorithms.logit.dynamics import Dynamics
            from cmg_spiel.algorithms.logit.kernels.optimistic import Tuning

        reporter, rng = reporting.LogitReporter(task), np.random.default_rng([task.seed, 3])
        tuning, temperature = Tuning(10.0, 0.2, 0.01, 2.0, 0.2, 0.5, 2), self.hottest[1]
        dynamics = Dynamics(reporter.game, 0.3, tuning)
        for attempt in range(self.attempts):
            slowness = 1 + attempt**0.5 / 2
            yield from self._attempt(reporter, dynamics, tuning, temperature, slowness, rng)
            yield Step(event=Event.RESTART, note="the dynamics are warmed up again", counts=False)
            ranges = [
                self.hottest,
                (2, 40),
                (0.5, 3),
                (0.002, 0.02),
                (0.1, 3),
                (0.03, 0.3),
                (0.05, 1),
            ]
            temperature, optimism, lead, *rest = np.exp(rng.uniform(*np.log(ranges).T)).tolist()
            tuning = Tuning(optimism, min(lead / optimism, 1.0), *rest, int(rng.integers(1, 5)))  # type: ignore[call-arg]
        return "Try another seed, or a larger tolerance."

    def _attempt(
        self,
        reporter: reporting.LogitReporter,
        dynamics: "Dynamics",
        tuning: "Tuning",
        temperature: float,
        slowness: float,
        rng: np.random.Generator,
    ) -> Generator[Step, None, None]:
        headway, gain, least = Headway(), temperature, np.inf
        best: LogitPoint | None = None
        while headway.waited < slowness * self.patience:
            margin = self.margin * max(min(gain, least), reporter.lowest)
            for _ in range(10):
                clock.current().check()
                dynamics.run(tuning, temperature, margin, self.stretch // 10)
            reporter.system.work += self.stretch * dynamics.step_work
            policy, prices = dynamics.motion.policy, dynamics.motion.prices
            if not np.isfinite(policy).all():
                return
            point = reporter.system.beside(np.log(policy + 1e-100), prices, reporter.lowest / 10)
            yield (step := reporter.at(point))
            gain = step.gain
            least, best = (gain, point) if gain < least else (least, best)
            if headway.note(gain) and temperature > least / 10:
                headway.waited = 0
            temperature /= self.cooling ** (1 / slowness)
        if best and least < self.near:
            logs = np.log(best.policy + 1e-100)
            start = reporter.system.beside(logs, best.prices, max(least, reporter.lowest))
            yield from reporter.damped(start, DampedSteps(), self.newton_patience, rng)
