"""Nash value iteration on a game without terms, one component after another, as a strategy."""

import contextlib
import dataclasses
import math
from collections.abc import Generator
from typing import Any

import numpy as np

from cmg_spiel.algorithms.iteration.settings import Settings
from cmg_spiel.algorithms.monitor import ROUNDING_ERROR
from cmg_spiel.algorithms.strategy import Step, Steps, Strategy, Task
from cmg_spiel.base import clock
from cmg_spiel.base.arrays import Array, normalized
from cmg_spiel.evaluation.exploitability import Clues
from cmg_spiel.evaluation.problem import Problem


@dataclasses.dataclass(frozen=True)
class ValueIteration(Strategy):
    """Nash value iteration. States that do not settle are set as a smaller problem.

    Attributes:
        max_passes: The cap on the passes over any one component.
        precisions: What a stage game may leave, as shares of the tolerance. The second serves long
            episodes, and games with huge penalties.
        unplayed: In a start that is no equilibrium, less than this share of a state's largest
            probability counts as 0.
    """

    max_passes: int
    precisions: tuple[float, ...] = (1e-4, 1e-9)
    unplayed: float = 0.05
    settings: Settings = dataclasses.field(default_factory=Settings)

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
            iterate.set_profile(tuple(map(self._as_played, task.start or ())))
        with contextlib.closing(iterate.pool):
            for share in self.precisions:
                iterate.precision, unsettled = max(share * task.problem.tolerance, 1e-15), 0
                for number, batch in enumerate(batches_of(iterate.game, tables.ended)):
                    steps = ComponentSolver(iterate, batch, self.settings, rng).steps(is_warm)
                    if number and not batch.is_cyclic:
                        # All the layers of a long episode make one pass.
                        steps = (step._replace(counts=False) for step in steps)  # type: ignore[union-attr]
                    is_settled = yield from self._capped(steps)
                    unsettled += 0 if is_settled else len(batch.states)
                # Over a long episode, a tighter bound than the tolerance needs can take far longer.
                enough = task.problem.tolerance if tables.undiscounted.all() else -math.inf
                clues = Clues(iterate.totals(), enough=enough)
                yield Step(0, iterate.profile, 0.0, True, clues=lambda c=clues: c, counts=False)  # type: ignore[misc]
                if unsettled:
                    return (
                        f"A component of {unsettled:,} states has not settled in max_passes="
                        f"{self.max_passes}. Raise that, or try another seed."
                    )
        return ROUNDING_ERROR

    def _as_played(self, policy: Array) -> Array:
        return normalized(policy * (policy >= self.unplayed * policy.max(axis=1, keepdims=True)))

    def _capped(
        self, steps: Generator[Step | Task, Any, None]
    ) -> Generator[Step | Task, Any, bool]:
        """Passes a component's steps on, and returns whether it has settled within the cap."""
        passes, answer = 0, None
        with contextlib.closing(steps), contextlib.suppress(StopIteration):
            while True:
                item = steps.send(answer)
                if passes >= self.max_passes:
                    return False
                passes += isinstance(item, Step) and item.counts
                answer = yield item
        return True
