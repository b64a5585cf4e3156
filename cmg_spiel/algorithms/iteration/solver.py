"""The settings of Nash iteration."""

import dataclasses

from cmg_spiel.algorithms.iteration.with_terms import solve_with_terms
from cmg_spiel.algorithms.monitor import Monitor
from cmg_spiel.algorithms.solver import Solver
from cmg_spiel.evaluation.problem import Problem, Target
from cmg_spiel.model import checks


@dataclasses.dataclass(frozen=True)
class NashIteration(Solver):
    """Value iteration in which each state plays an equilibrium of its stage game; compiled.

    It takes the game's strongly connected components from the last to the first, so a game without
    cycles needs one pass. For one player or a common reward it is policy iteration. States that do
    not settle go to the homotopy, and the history notes each such turn. A record's `loss` is the
    largest change of a value in that pass, as a share of the reward range.

    With terms, each pass is a step of policy mirror ascent, and `loss` is an estimate of the gain.

    Args:
        max_passes: The cap on the passes over any one component.
        seed: For the damping, and the choice among a stage game's mixed equilibria.
    """

    max_passes: int = 200_000
    seed: int = 0

    def __post_init__(self) -> None:
        checks.integer("max_passes", self.max_passes, minimum=1)
        checks.integer("seed", self.seed, minimum=0)

    def _target(self, problem: Problem) -> Target:
        return Target(every_start=True)

    def _run(self, problem: Problem, monitor: Monitor) -> str:
        if any(problem.objectives):
            return solve_with_terms(problem, monitor, self.max_passes, self.seed)
        from cmg_spiel.algorithms.iteration.run import IterationRun

        return IterationRun(problem, monitor, self.max_passes, self.seed).solve()
