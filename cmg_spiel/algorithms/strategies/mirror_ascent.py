"""Policy mirror ascent under terms, as a strategy."""

import dataclasses

import numpy as np

from cmg_spiel.algorithms.headway import Headway
from cmg_spiel.algorithms.mirror.ascent import Ascent
from cmg_spiel.algorithms.mirror.steps import StepRules
from cmg_spiel.algorithms.strategy import Step, Steps, Strategy, Task
from cmg_spiel.evaluation.exploitability import Clues
from cmg_spiel.evaluation.problem import Problem
from cmg_spiel.utilities.objective import has_nests, need_occupancy


@dataclasses.dataclass(frozen=True)
class MirrorAscent(Strategy):
    """Mirror ascent. Its gap also counts states out of reach, so a slow run is judged early.

    Attributes:
        aim: The gap at which it is ready, as a share of the tolerance.
        aim_with_shocks: The same under shocks alone, where a gain is the square of an error in the
            policy. Those digits are taken for as long as the gap halves within `quickly` steps.
        early: After `rules.patience` steps, it is ready at so many times its aim.
    """

    aim: float = 0.3
    aim_with_shocks: float = 1e-7
    quickly: int = 15
    early: float = 100.0
    rules: StepRules = dataclasses.field(default_factory=lambda: StepRules(50, 0.4))

    def takes(self, task: Task) -> bool:
        return not has_nests(task.problem.objectives)

    def step_work(self, problem: Problem) -> float:
        statistics = sum(
            min(len(each.offsets), 6) + each.squares.shape[1] for each in problem.objectives if each
        )
        functions = sum(len(each.functions) for each in problem.objectives if each)
        solves = problem.interface.num_players + 1 + statistics
        return 3e-4 * (solves + 3 * functions) + solves * problem.pass_work

    def steps(self, task: Task) -> Steps:
        problem, tables = task.problem, task.problem.interface
        with np.errstate(all="ignore"):
            start = task.start or task.prior
            ascent = Ascent(tables, problem.all_objectives, start, problem.scales, compiled=True)
        has_shocks_only = not need_occupancy(problem.objectives)
        aim = max(
            problem.tolerance * (self.aim_with_shocks if has_shocks_only else self.aim), 2e-15
        )
        least, headway, work = np.inf, Headway(), self.step_work(problem)

        for count, gap in enumerate(self.rules.gaps(ascent)):
            is_slow = headway.note(gap) > self.quickly and has_shocks_only
            is_ready = gap <= aim * (self.early if count > self.rules.patience else 1)
            is_ready |= is_slow and gap <= self.early * self.aim * problem.tolerance
            profile = ascent.profile() if gap < least or is_ready else None
            clues = Clues(None, ascent.hints(), problem.tolerance, gap > aim) if is_ready else None
            least, step = min(gap, least), Step(work, profile, gap, is_ready, loss=gap)
            yield step._replace(clues=lambda known=clues: known, counts=count > 0)  # type: ignore[misc]
        return ""
