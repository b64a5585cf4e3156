"""The methods on the logit equations: following their path, and damped Newton steps off it."""

from cmg_spiel.algorithms.history import Event
from cmg_spiel.algorithms.homotopy import reporting
from cmg_spiel.algorithms.homotopy.paths import path_steps
from cmg_spiel.algorithms.method import Method, Reduction, Step, Steps, Task
from cmg_spiel.algorithms.reductions.quotient import reduce_to_quotient_game
from cmg_spiel.algorithms.reductions.symmetry_classes import symmetry_classes
from cmg_spiel.algorithms.reductions.unequal_players import (
    has_symmetric_path,
    is_asymmetric_population,
    reduce_asymmetric_population,
)
from cmg_spiel.base.arrays import Profile
from cmg_spiel.evaluation.problem import Problem

_QUICK_STEP = 0.15
"""The most work that a damped Newton step may cost. Beyond it, first-order methods are quicker."""


class LogitPath(Method):
    """Follows the logit equilibria from a prior down to the temperature 0."""

    cools = False

    def accepts(self, task: Task) -> bool:
        return reporting.fits_in_memory(task.problem)

    def step_work(self, problem: Problem) -> float:
        return reporting.step_work(problem)

    def steps(self, task: Task) -> Steps:
        if not is_asymmetric_population(task.problem):
            return (yield from self._follow_logit_paths(task))
        if reduction := reduce_asymmetric_population(task):
            return (yield from self._follow_reduced_paths(task, reduction))
        return "Unequal players have a path only where to_markov_game() is small."

    def _follow_logit_paths(self, task: Task) -> Steps:
        problem = task.problem

        def symmetrized(prior: Profile) -> Profile:
            return symmetry_classes(problem).symmetrize(problem.interface, prior)

        return path_steps(task, self.cools, symmetrized if problem.symmetric else tuple)

    def _follow_reduced_paths(self, task: Task, reduction: Reduction) -> Steps:
        """Follows the path of a reduced task, and reports its steps as steps on the task itself."""
        yield Step(event=Event.REDUCTION, note=reduction.note, counts=False)
        for step in self._follow_logit_paths(reduction.task):
            yield reduction.lift_step(step, task.problem)
        return "The path of the game that it was reduced to has stalled."


class DampedNewton(LogitPath):
    """Runs Newton's method on the logit equations at a falling temperature, with damped steps past
    folds. Equivalent states are merged first, where that halves the game.
    """

    cools = True

    def accepts(self, task: Task) -> bool:
        if is_asymmetric_population(task.problem):
            return has_symmetric_path(task)
        return not task.problem.is_population

    def step_work(self, problem: Problem) -> float:
        """Estimates the seconds needed to find the game's symmetries, which the method must do
        before its first step.
        """
        return 20 * problem.interface.num_players * problem.pass_work

    def steps(self, task: Task) -> Steps:
        reduce = (
            reduce_asymmetric_population if task.problem.is_population else reduce_to_quotient_game
        )
        reduction = reduce(task)
        if reporting.step_work((reduction.task if reduction else task).problem) < _QUICK_STEP:
            yield from (
                self._follow_reduced_paths(task, reduction)
                if reduction
                else self._follow_logit_paths(task)
            )
        return ""
