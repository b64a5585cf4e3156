"""Nash value iteration on a game without terms, one component after another."""

import contextlib
import math

import numpy as np

from cmg_spiel.algorithms.iteration.settings import Settings
from cmg_spiel.algorithms.method import ROUNDING_ERROR, Method, Step, Steps, Task
from cmg_spiel.base import clock
from cmg_spiel.base.arrays import Array, normalized
from cmg_spiel.evaluation.exploitability import Clues
from cmg_spiel.evaluation.problem import Problem

_PRECISIONS = 1e-4, 1e-9
"""What a stage game may leave, as shares of the tolerance. The second serves long episodes, and
games with huge penalties."""


class ValueIteration(Method):
    """Nash value iteration. Its steps are the passes over the component that needs the most."""

    def takes(self, task: Task) -> bool:
        problem = task.problem
        return not (any(problem.objectives) or problem.is_population or problem.symmetric)

    def step_work(self, problem: Problem) -> float:
        return problem.pass_work

    def steps(self, task: Task) -> Steps:
        # Only now is Numba needed.
        with clock.paused():
            from cmg_spiel.algorithms.iteration.batches import batches_of
            from cmg_spiel.algorithms.iteration.components import ComponentSolver
            from cmg_spiel.algorithms.iteration.loading import new_iterate

        tables, rng = task.problem.tables, np.random.default_rng(task.seed)
        iterate = new_iterate(tables, as_team=tables.is_team)
        if is_warm := task.start is not None and len(iterate.game.discounts) > 1:
            yield Step(0, task.start, is_ready=True, counts=False)
            iterate.set_profile(tuple(map(_as_played, task.start or ())))
        with contextlib.closing(iterate.pool):
            for share in _PRECISIONS:
                iterate.precision, most_passes = max(share * task.problem.tolerance, 1e-15), 0
                for batch in batches_of(iterate.game, tables.ended):
                    passes = 0
                    for step in ComponentSolver(iterate, batch, Settings(), rng).steps(is_warm):
                        passes += step.counts
                        yield step._replace(counts=passes > most_passes)
                        most_passes = max(most_passes, passes)
                # Over a long episode, a tighter bound than the tolerance needs can take far longer.
                enough = task.problem.tolerance if tables.undiscounted.all() else -math.inf
                clues = Clues(iterate.totals(), enough=enough)
                yield Step(0, iterate.profile, 0.0, True, clues=lambda c=clues: c, counts=False)  # type: ignore[misc]
        return ROUNDING_ERROR


def _as_played(policy: Array) -> Array:
    """The policy without its rare actions, which in a rough start stand for 0."""
    return normalized(policy * (policy >= 0.05 * policy.max(axis=1, keepdims=True)))
