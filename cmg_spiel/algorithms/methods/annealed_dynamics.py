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
        first: The settings of the first attempt.
        check_interval: The steps between two estimates of the gain.
        cooling_factor: Divides the temperature in each such interval of the first attempt.
        restart_temperatures: The range from which later attempts draw their first temperature.
        small_gain: Below this, the largest step size grows as `gain ** -step_growth_power`.
        patience: The intervals for which the gain may fail to halve at a low temperature. As many
            again are allowed for each digit that the gain is below `small_gain`.
        slowdown: The share by which each further attempt is slower and more patient.
        margin: The share of the gain that a player gives up to stay inside a limit. The gain counts
            as at most `largest_margin` there.
        divergent_gain: A gain above this in the first attempt shows that the steps are too long.
            The run then restarts, with step sizes of at most `safe_step_size`.
    """

    first: DynamicsSettings = dataclasses.field(default_factory=DynamicsSettings)
    check_interval: int = 160
    cooling_factor: float = 5.0
    first_temperature: float = 0.1
    restart_temperatures: tuple[float, float] = (1e-5, 0.02)
    small_gain: float = 1e-3
    step_growth_power: float = 0.3
    patience: int = 6
    slowdown: float = 0.1
    margin: float = 0.25
    largest_margin: float = 3e-3
    attempts: int = 200
    divergent_gain: float = 0.03
    safe_step_size: float = 0.1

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
        placement = formulation.choose_placement(
            2 + 2 * streams, 80 * streams, 6 * self.check_interval
        )
        policy = formulation.nodes.policy(task.start or task.prior)
        state = beginning = dynamics.initial_state(formulation.lagrangian, policy)
        tuning = self.first
        temperature = self.restart_temperatures[0] if task.start else self.first_temperature
        for attempt in range(self.attempts):
            slowness, most = 1 + self.slowdown * attempt, np.inf if attempt else self.divergent_gain
            state, least = yield from self._run_attempt(
                task.problem, placement, state, tuning, temperature, slowness, most
            )
            if least > most:
                state, tuning = beginning, tuning._replace(longest=self.safe_step_size)
                continue
            if least < 1e-13:
                return ROUNDING_ERROR
            if not np.isfinite(to_numpy(state.policy)).all():
                break
            yield Step(event=Event.RESTART, note="the dynamics are warmed up again", counts=False)
            temperature = float(np.exp(rng.uniform(*np.log(self.restart_temperatures))))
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
        stall = StallCounter()
        least = 1.0
        windows = max(round(self.check_interval / tuning.window), 1)
        has_kept_limits = False
        while stall.stalled_steps < self.patience * (
            slowness + max(math.log10(self.small_gain / least), 0)
        ):
            longest = tuning.longest * max(self.small_gain / least, 1) ** self.step_growth_power
            for _ in range(windows):
                stake = min(least, 10 * temperature + least / 10, self.largest_margin)
                settings = (
                    tuning._replace(longest=longest),
                    temperature,
                    self.margin * max(stake, tolerance),
                )
                for count in placement.split_steps_into_calls(tuning.window):
                    state = placement.run(dynamics.take_steps, state, count, *settings, steps=count)
                state = placement.run(dynamics.restart_from_average, state, tuning)
                temperature /= self.cooling_factor ** (1 / windows / slowness)
            found = to_numpy(
                placement.run(dynamics.estimate_gain, state, 100 if least < self.small_gain else 10)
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
            if (least := min(least, gain)) > self.small_gain and gain > most:
                return state, gain
            if stall.update(gain) and temperature > least / 10:
                stall.stalled_steps = 0
        return state, least
