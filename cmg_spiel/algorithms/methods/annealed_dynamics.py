"""Optimistic dynamics with prices at a falling temperature."""

import dataclasses
import math
from collections.abc import Generator

import numpy as np

from cmg_spiel.algorithms.engine import dynamics
from cmg_spiel.algorithms.engine.dynamics import DynamicsSettings, DynamicsState
from cmg_spiel.algorithms.history import Event
from cmg_spiel.algorithms.method import ROUNDING_ERROR, Method, Step, Steps, Task
from cmg_spiel.algorithms.reductions.formulating import (
    formulation_of,
    step_from_estimate,
    suits_first_order_methods,
)
from cmg_spiel.algorithms.stall_counter import StallCounter
from cmg_spiel.base.placement import BackendRunner, to_numpy
from cmg_spiel.evaluation.problem import Problem

_SPREAD = DynamicsSettings(
    optimism=2.0,
    window=3,
    sweeps=4,
    growth=2.5,
    longest=4.0,
    rise=1.3,
    fall=1.3,
    closing=2.5,
    stiffness=3.0,
)
"""A later attempt's settings are up to so many times above or below the first's."""


@dataclasses.dataclass(frozen=True)
class AnnealedDynamics(Method):
    """Runs optimistic gradient dynamics while the temperature falls. After a stall, it raises the
    temperature again and draws other step sizes.

    Attributes:
        stretch: The steps between two looks at the gain.
        cooling: What divides the temperature in each of the first attempt's stretches.
        hottest: The first attempt's temperature. Later ones draw theirs from the range `restarts`.
        calm: Below this gain only small advantages are left, so the longest step grows, as the gain
            to the power of `-lengthening`.
        patience: The stretches for which the gain may fail to halve once it is cold. There are so
            many more for each digit below `calm`.
        slowing: The share by which each attempt is slower and more patient than the first.
        margin: The share of the gain, up to `widest`, that a player gives up to stay inside a
            limit.
        chaotic: Such a gain early in the first attempt shows steps too long to follow the cooling.
            It then starts again, with `gentle` as the longest step.
    """

    first: DynamicsSettings = dataclasses.field(default_factory=DynamicsSettings)
    stretch: int = 160
    cooling: float = 5.0
    hottest: float = 0.1
    restarts: tuple[float, float] = (1e-5, 0.02)
    calm: float = 1e-3
    lengthening: float = 0.3
    patience: int = 6
    slowing: float = 0.1
    margin: float = 0.25
    widest: float = 3e-3
    attempts: int = 200
    chaotic: float = 0.03
    gentle: float = 0.1

    def accepts(self, task: Task) -> bool:
        problem = task.problem
        # Without terms, value iteration is quicker wherever it applies.
        is_needed = any(problem.objectives) or problem.is_population or bool(problem.symmetric)
        return (
            is_needed
            and suits_first_order_methods(task)
            and not any(o and o.functions for o in problem.objectives)
        )

    def step_work(self, problem: Problem) -> float:
        # A tiny game is no quicker, as NumPy's overhead or compiling takes the time there.
        return 0.05

    def steps(self, task: Task) -> Steps:
        formulation, rng = formulation_of(task.problem), np.random.default_rng([task.seed, 3])
        streams = 1 + len(formulation.pricing.rules.slots)
        placement = formulation.choose_placement(2 + 2 * streams, 80 * streams, 6 * self.stretch)
        policy = formulation.nodes.policy(task.start or task.prior)
        state = beginning = dynamics.initial_state(formulation.lagrangian, policy)
        tuning, temperature = self.first, self.restarts[0] if task.start else self.hottest
        for attempt in range(self.attempts):
            slowness, most = 1 + self.slowing * attempt, np.inf if attempt else self.chaotic
            state, least = yield from self._run_attempt(
                task.problem, placement, state, tuning, temperature, slowness, most
            )
            if least > most:
                state, tuning = beginning, tuning._replace(longest=self.gentle)
                continue
            if least < 1e-13:
                return ROUNDING_ERROR
            if not np.isfinite(to_numpy(state.policy)).all():
                break
            yield Step(event=Event.RESTART, note="the dynamics are warmed up again", counts=False)
            temperature = float(np.exp(rng.uniform(*np.log(self.restarts))))
            tuning = DynamicsSettings._make(
                self.first * np.power(_SPREAD, rng.uniform(-1, 1, len(_SPREAD)))
            )
            tuning = tuning._replace(window=round(tuning.window), sweeps=math.ceil(tuning.sweeps))
        return "Try another seed, or a larger tolerance."

    def _run_attempt(
        self,
        problem: Problem,
        placement: BackendRunner,
        state: DynamicsState,
        tuning: DynamicsSettings,
        temperature: float,
        slowness: float,
        most: float,
    ) -> Generator[Step, None, tuple[DynamicsState, float]]:
        """Runs the dynamics until they stall, and returns the last state and the least gain.

        A gain above `most`, before any was calm, ends it at once and is returned instead.
        """
        tolerance = problem.tolerance * (problem.interface.reward_ranges / problem.scales).min()
        stall, least, windows = StallCounter(), 1.0, max(round(self.stretch / tuning.window), 1)
        has_kept_limits = False
        while stall.stalled_steps < self.patience * (
            slowness + max(math.log10(self.calm / least), 0)
        ):
            longest = tuning.longest * max(self.calm / least, 1) ** self.lengthening
            for _ in range(windows):
                stake = min(least, 10 * temperature + least / 10, self.widest)
                settings = (
                    tuning._replace(longest=longest),
                    temperature,
                    self.margin * max(stake, tolerance),
                )
                for count in placement.split_steps_into_calls(tuning.window):
                    state = placement.run(dynamics.take_steps, state, count, *settings, steps=count)
                state = placement.run(dynamics.restart_from_average, state, tuning)
                temperature /= self.cooling ** (1 / windows / slowness)
            found = to_numpy(
                placement.run(dynamics.estimate_gain, state, 100 if least < self.calm else 10)
            )
            if not np.isfinite(found.gain):
                break
            work = placement.step_work * windows * tuning.window
            step = step_from_estimate(problem, formulation_of(problem), found, work)
            has_kept_limits |= (keeps_limits := found.penalty <= 0)
            is_shown = keeps_limits or not has_kept_limits or step.gain <= tolerance
            yield step._replace(
                profile=step.profile if is_shown else None, is_ready=step.gain <= tolerance
            )
            gain = max(float(found.gain - found.penalty), 1e-15)
            if (least := min(least, gain)) > self.calm and gain > most:
                return state, gain
            if stall.update(gain) and temperature > least / 10:
                stall.stalled_steps = 0
        return state, least
