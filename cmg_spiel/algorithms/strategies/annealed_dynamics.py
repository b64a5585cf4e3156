"""Optimistic dynamics with prices at a falling temperature."""

import dataclasses
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from cmg_spiel.algorithms.headway import Headway
from cmg_spiel.algorithms.history import Event
from cmg_spiel.algorithms.logit import reporting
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
        cooling: What divides the temperature in each of the first attempt's stretches.
        hottest: The first attempt's temperature. Later ones draw theirs from the range `restarts`.
        first: The first attempt's `Tuning`. Later ones are up to `spread` times above or below it.
        calm: Below this gain only small leads are left, so the longest step grows, as the gain to
            the power of `-lengthening`.
        patience: The stretches for which the gain may fail to halve once it is cold. There are so
            many more for each digit below `calm`.
        slowing: The share by which each attempt is slower and more patient than the first.
        margin: The share of the gain that a player gives up to stay inside a limit.
    """

    stretch: int = 150
    cooling: float = 2.5
    hottest: float = 0.1
    restarts: tuple[float, float] = (1e-5, 0.02)
    first: tuple[float, ...] = (1.5, 40, 0.025, 2.5, 0.05, 1.2, 3)
    spread: tuple[float, ...] = (2, 3, 2.5, 4, 2.5, 3, 1.7)
    calm: float = 1e-3
    lengthening: float = 0.3
    patience: int = 6
    slowing: float = 0.1
    margin: float = 0.25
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
        settings, temperature, dynamics = np.array(self.first), self.hottest, None
        for attempt in range(self.attempts):
            kinds = Tuning.__annotations__.values()
            tuning = Tuning(*(kind(each) for kind, each in zip(kinds, settings, strict=True)))
            dynamics = dynamics or Dynamics(reporter.game, tuning)
            yield from self._attempt(
                reporter, dynamics, tuning, temperature, 1 + self.slowing * attempt
            )
            yield Step(event=Event.RESTART, note="the dynamics are warmed up again", counts=False)
            temperature = float(np.exp(rng.uniform(*np.log(self.restarts))))
            settings = self.first * self.spread ** rng.uniform(-1, 1, len(settings))
        return "Try another seed, or a larger tolerance."

    def _attempt(
        self,
        reporter: reporting.LogitReporter,
        dynamics: "Dynamics",
        tuning: "Tuning",
        temperature: float,
        slowness: float,
    ) -> Iterator[Step]:
        headway, least, windows = Headway(), 1.0, max(round(self.stretch / tuning.window), 1)
        while headway.waited < self.patience * (slowness + max(np.log10(self.calm / least), 0)):
            longest = tuning.longest * max(self.calm / least, 1) ** self.lengthening
            for _ in range(windows):
                margin = self.margin * max(
                    min(least, 10 * temperature + least / 10), reporter.lowest
                )
                dynamics.run(tuning._replace(longest=longest), temperature, margin)
                temperature /= self.cooling ** (1 / windows / slowness)
            reporter.system.work += windows * tuning.window * dynamics.step_work
            policy, prices = dynamics.motion.policy, dynamics.motion.prices
            if not np.isfinite(policy).all():
                return
            point = reporter.system.beside(np.log(policy + 1e-100), prices, reporter.lowest / 10)
            yield (step := reporter.at(point))
            least = max(min(least, step.gain), 1e-15)
            if headway.note(step.gain) and temperature > least / 10:
                headway.waited = 0
