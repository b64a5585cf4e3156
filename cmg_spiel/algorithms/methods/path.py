"""The logit path as a method: of the game itself, or of its quotient."""

import dataclasses

from cmg_spiel.algorithms.history import Event
from cmg_spiel.algorithms.homotopy import reporting
from cmg_spiel.algorithms.homotopy.paths import path_steps
from cmg_spiel.algorithms.method import Method, Reduction, Step, Steps, Task
from cmg_spiel.algorithms.reductions.alike import classes_of
from cmg_spiel.algorithms.reductions.quotient import quotient_of
from cmg_spiel.algorithms.reductions.seats import has_unequal_players, reseated
from cmg_spiel.base.arrays import Profile
from cmg_spiel.evaluation.problem import Problem


@dataclasses.dataclass(frozen=True)
class LogitPath(Method):
    """Follows the logit equilibria from a prior down to the temperature 0.

    Attributes:
        winding_steps: Divided by the number of states, this is for how many steps the first path
            may wind without halving the temperature.
    """

    winding_steps: int = 5000

    def takes(self, task: Task) -> bool:
        return reporting.fits(task.problem)

    def step_work(self, problem: Problem) -> float:
        return reporting.step_work(problem)

    def steps(self, task: Task) -> Steps:
        if not has_unequal_players(task.problem):
            return (yield from self._paths(task))
        if reduction := reseated(task):
            return (yield from self._lifted(task, reduction))
        return "Unequal players have a path only where to_markov_game() is small."

    def _paths(self, task: Task) -> Steps:
        problem = task.problem

        def symmetrized(prior: Profile) -> Profile:
            return classes_of(problem).averaged(problem.interface, prior)

        patience = self.winding_steps / problem.interface.num_states
        return path_steps(task, patience, symmetrized if problem.symmetric else tuple)

    def _lifted(self, task: Task, reduction: Reduction) -> Steps:
        """The steps on a reduced problem, as steps on the task itself."""
        yield Step(event=Event.REDUCTION, note=reduction.note, counts=False)
        for step in self._paths(reduction.task):
            yield reduction.lifted(step, task.problem)
        return "The path of the game that it was reduced to has stalled."


@dataclasses.dataclass(frozen=True)
class QuotientPath(LogitPath):
    """The path of the quotient, where that is small. Its first step finds what is alike."""

    winding_steps: int = 0

    def takes(self, task: Task) -> bool:
        problem = task.problem
        # An entropy reads the occupancy of each state, which the quotient does not keep.
        has_entropy = any(own.entropy for own in problem.all_objectives)
        return not (problem.is_population or problem.symmetric is False or has_entropy)

    def step_work(self, problem: Problem) -> float:
        return 20 * problem.interface.num_players * problem.pass_work

    def steps(self, task: Task) -> Steps:
        reduction = quotient_of(task)
        if reduction and reporting.step_work(reduction.task.problem) < self.step_work(task.problem):
            yield from self._lifted(task, reduction)
        return ""
