"""Best-response dynamics, one player after another, which converge in a potential game.

See Monderer and Shapley, "Potential games", Games and Economic Behavior 14, 1996.
"""

import dataclasses

import numpy as np

from cmg_spiel.algorithms.method import Method, Step, Steps, Task
from cmg_spiel.algorithms.reductions.unequal_players import is_asymmetric_population
from cmg_spiel.algorithms.stall_counter import StallCounter
from cmg_spiel.evaluation.decision_problem import SolvableMDP
from cmg_spiel.evaluation.problem import Problem
from cmg_spiel.utilities.objective import any_needs_occupancy


@dataclasses.dataclass(frozen=True)
class BestResponseDynamics(Method):
    """The players switch to best responses one after another. Unlike simultaneous updates, that can
    reach an asymmetric equilibrium from a symmetric start.

    Attributes:
        patience: The rounds for which the largest gain may fail to halve.
        aim: A player stays put who would gain less than this share of the tolerance.
    """

    patience: int = 15
    aim: float = 0.5

    def accepts(self, task: Task) -> bool:
        return is_asymmetric_population(task.problem) and not any_needs_occupancy(
            task.problem.objectives
        )

    def step_work(self, problem: Problem) -> float:
        return 6e-4 + 3 * problem.pass_work

    def steps(self, task: Task) -> Steps:
        problem, game = task.problem, task.problem.interface
        prior = task.start or task.prior
        profile, stall, work = list(prior), StallCounter(), self.step_work(problem)
        shocks = [each.shocks for each in problem.objectives_or_zero]
        while stall.stalled_steps < self.patience:
            largest = 0.0
            for player, own in enumerate(game.choices):
                faced = game.faced_by(player, tuple(profile)).tables
                policy = own.pack(profile[player])
                alone = SolvableMDP(faced, own.uniform(), shocks=shocks[player])
                best, gains = alone.best_policy_and_gain_bounds(policy, faced.rewards[0])
                # Under shocks a gain is the square of an error in the policy.
                gain = (
                    np.abs(best - policy).max()
                    if shocks[player]
                    else gains.max() / problem.scales[player]
                )
                # A player who is indifferent would otherwise keep the prior's mix.
                if gain > self.aim * problem.tolerance or (
                    not task.start and profile[player] is prior[player]
                ):
                    profile[player] = own.spread(best)
                    largest = max(largest, gain, problem.tolerance)
                yield Step(work)
            yield Step(0.0, tuple(profile), largest, not largest, loss=largest, counts=False)
            if not largest:
                break
            stall.update(largest)
        return ""
