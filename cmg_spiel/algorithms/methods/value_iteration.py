"""The method for games without terms: Nash value iteration, compiled by Numba."""

import contextlib
import math

import numpy as np

from cmg_spiel.algorithms.method import ROUNDING_ERROR, Method, Step, Steps, Task
from cmg_spiel.base import clock
from cmg_spiel.evaluation.exploitability import SolverEstimates
from cmg_spiel.evaluation.problem import Problem
from cmg_spiel.model.profile import drop_small_probabilities

_PRECISIONS = 1e-4, 1e-9
"""The gain that a stage game may leave, as a share of the tolerance. The second value is for a
retry, which long episodes and huge penalties can need."""

_RARE = 0.05
"""In a rough start, a probability below this share of the state's largest stands for 0."""


class ValueIteration(Method):
    """Each state plays an equilibrium of its stage game `r + discount * P V`, until V is fixed."""

    def accepts(self, task: Task) -> bool:
        problem = task.problem
        return not (any(problem.objectives) or problem.is_population or problem.symmetric)

    def step_work(self, problem: Problem) -> float:
        return problem.pass_work

    def steps(self, task: Task) -> Steps:
        # Only now is Numba needed.
        with clock.paused():
            from cmg_spiel.algorithms.iteration.solver import NashValueIteration

        tables, tolerance = task.problem.tables, task.problem.tolerance
        solver = NashValueIteration(tables, tolerance, np.random.default_rng(task.seed))
        iterate, start = solver.iterate, None if tables.is_team else task.start
        if start:
            yield Step(0, start, is_ready=True, counts=False)
            relative = tuple(policy / policy.max(axis=1, keepdims=True) for policy in start)
            iterate.set_profile(drop_small_probabilities(relative, _RARE))
        # Over a long episode, a tighter bound than the tolerance needs can take far longer.
        enough = tolerance if tables.undiscounted.all() else -math.inf
        with contextlib.closing(solver):
            for share in _PRECISIONS:
                iterate.precision = max(share * tolerance, 1e-15)
                yield from solver.steps(is_warm=bool(start))
                yield Step(
                    profile=iterate.profile,
                    gain=0.0,
                    is_ready=True,
                    estimates=lambda: SolverEstimates(iterate.unscaled_values(), enough=enough),
                    counts=False,
                )
        return ROUNDING_ERROR
