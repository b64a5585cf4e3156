"""Policy iteration on the joint actions, for one player or for players who share one reward."""

from cmg_spiel.algorithms.method import FEW_STATES, Method, Step, Steps, Task
from cmg_spiel.evaluation.planning import best_cooperative_profile
from cmg_spiel.evaluation.problem import Problem


class PolicyIteration(Method):
    """Finds the optimal joint policy of a small common-reward game by policy iteration, without
    loading Numba. That policy is also an equilibrium.
    """

    def accepts(self, task: Task) -> bool:
        problem = task.problem
        if any(problem.objectives) or problem.is_population or problem.symmetric:
            return False
        return problem.tables.is_team and problem.tables.num_states <= FEW_STATES

    def step_work(self, problem: Problem) -> float:
        return problem.evaluation_work

    def steps(self, task: Task) -> Steps:
        plan = best_cooperative_profile(task.problem.tables, [0], task.start)
        yield Step(self.step_work(task.problem), plan, gain=0.0, is_ready=True)
        return ""
