"""Value iteration with regularized best responses, for shocks, efforts and populations."""

import dataclasses

import numpy as np

from cmg_spiel.algorithms.engine import response_iteration as passes
from cmg_spiel.algorithms.engine.estimates import GainEstimate
from cmg_spiel.algorithms.engine.response_iteration import ResponseIterationSettings
from cmg_spiel.algorithms.history import Event
from cmg_spiel.algorithms.method import Method, Step, Steps, Task
from cmg_spiel.algorithms.reductions.formulating import (
    formulation_of,
    step_from_estimate,
    suits_first_order_methods,
)
from cmg_spiel.algorithms.reductions.unequal_players import is_asymmetric_population
from cmg_spiel.algorithms.stall_counter import StallCounter
from cmg_spiel.base.placement import to_numpy
from cmg_spiel.evaluation.problem import Problem
from cmg_spiel.utilities.objective import any_needs_occupancy


@dataclasses.dataclass(frozen=True)
class ResponseIteration(Method):
    """Value iteration with regularized best responses. Whenever it stalls, it continues with the
    next, more damped settings of `attempts`.

    Attributes:
        memory: The passes that Anderson acceleration recalls.
        patience: The passes, per step of the horizon, for which the residual may fail to halve.
    """

    attempts: tuple[ResponseIterationSettings, ...] = (
        ResponseIterationSettings(0.8, np.inf, 0.3, sweeps=2),
        ResponseIterationSettings(0.5, 0.1, 0.03),
        ResponseIterationSettings(0.2, 0.1, 0.1),
    )
    memory: int = 14
    patience: float = 3.0

    def accepts(self, task: Task) -> bool:
        problem = task.problem
        if any_needs_occupancy(problem.objectives) or is_asymmetric_population(problem):
            return False
        return (any(problem.objectives) or problem.is_population) and suits_first_order_methods(
            task
        )

    def step_work(self, problem: Problem) -> float:
        return 3e-4 + problem.interface.num_players * problem.pass_work

    def steps(self, task: Task) -> Steps:
        problem, formulation = task.problem, formulation_of(task.problem)
        placement = formulation.choose_placement(2, 100, 0)
        # A table's passes are cheap, so its probabilities get two more digits.
        aim = (0.1 if problem.is_population else 1e-3) * problem.tolerance
        policy = formulation.nodes.policy(task.start or task.prior)
        chunk = placement.steps_between_checks
        values = None if task.start else np.zeros(formulation.nodes.size)
        best = GainEstimate(policy, np.zeros(0), values, None, np.inf, 0.0)
        patience = self.patience * np.clip(problem.interface.horizons.max(), 10, 100)
        for number, attempt in enumerate(self.attempts):
            if number:
                yield Step(event=Event.RESTART, note="more careful responses", counts=False)
            state = placement.run(passes.initial_state, best, attempt, np.empty(self.memory))
            stall = StallCounter()
            while stall.stalled_steps * chunk * attempt.share < patience and best.gain > 1e-15:
                state = placement.run(passes.take_passes, state, chunk, attempt, aim)
                if not (found := to_numpy(state.found)).gain < np.inf:
                    break
                best = found if found.gain < best.gain else best
                stall.update(float(found.gain))
                step = step_from_estimate(problem, formulation, found, chunk * placement.step_work)
                yield step._replace(is_ready=step.gain <= aim)
        return "The best responses cycle. Larger shocks may calm them."
