"""Policy mirror ascent under terms."""

import dataclasses

import numpy as np

from cmg_spiel.algorithms.engine.ascent import MirrorAscentRun
from cmg_spiel.algorithms.method import Method, Steps, Task
from cmg_spiel.algorithms.reductions.formulating import (
    formulation_of,
    step_from_estimate,
    suits_first_order_methods,
)
from cmg_spiel.algorithms.stall_counter import StallCounter
from cmg_spiel.evaluation.problem import Problem
from cmg_spiel.utilities.objective import any_needs_occupancy


@dataclasses.dataclass(frozen=True)
class MirrorAscent(Method):
    """Policy mirror ascent, which handles every kind of term.

    Its estimate overstates the gain, so a slow run is sent to the exact evaluator before the
    estimate meets the tolerance.

    Attributes:
        aim: The estimated gain at which the evaluator is called, as a share of the tolerance.
        aim_with_shocks: The same under shocks alone. It is lower, as a gain is then the square of
            the policy's error, and applies while the gain halves within `halving_steps`.
        relaxation: The factor by which the aim rises after `patience` steps.
    """

    aim: float = 0.3
    aim_with_shocks: float = 1e-7
    halving_steps: int = 15
    relaxation: float = 100.0
    patience: int = 50

    def accepts(self, task: Task) -> bool:
        has_terms = any(task.problem.objectives) or task.problem.is_population
        return has_terms and suits_first_order_methods(task, most_prices=np.inf)

    def step_work(self, problem: Problem) -> float:
        return 2e-3 + 3 * problem.interface.num_players * problem.pass_work

    def steps(self, task: Task) -> Steps:
        problem = task.problem
        ascent = MirrorAscentRun(
            formulation_of(problem), task.start or task.prior, may_use_kernels=True
        )
        has_shocks_only = not any_needs_occupancy(problem.objectives)
        aim = max(
            problem.tolerance * (self.aim_with_shocks if has_shocks_only else self.aim), 2e-15
        )
        least, stall = np.inf, StallCounter()
        for count, found in enumerate(ascent.iterate_estimates(self.patience, aim)):
            is_slow = (
                stall.update(gain := float(found.gain)) > self.halving_steps and has_shocks_only
            )
            work = ascent.placement.step_work * ascent.placement.steps_between_checks
            is_long = count > self.patience and count * work > problem.evaluation_work / 10
            is_ready = gain <= aim * (self.relaxation if is_long else 1)
            is_ready |= is_slow and gain <= self.relaxation * self.aim * problem.tolerance
            step = step_from_estimate(
                problem, ascent.formulation, found, work, is_ready and gain > aim
            )
            shown, least = step.profile if gain < least or is_ready else None, min(gain, least)
            yield step._replace(profile=shown, is_ready=is_ready, counts=count > 0)
        return ""
