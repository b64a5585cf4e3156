"""Solves the game with all prices at 0, which gives an equilibrium if no limit binds."""

import contextlib
import functools

import numpy as np

from cmg_spiel.algorithms.engine.statistics import OccupancyStatistics
from cmg_spiel.algorithms.method import Method, Step, Steps, Task
from cmg_spiel.base import clock
from cmg_spiel.base.arrays import Profile
from cmg_spiel.evaluation.exploitability import SolverEstimates
from cmg_spiel.evaluation.majorant import Hint
from cmg_spiel.evaluation.problem import Problem
from cmg_spiel.model.chains.occupancy import state_occupancies
from cmg_spiel.utilities.objective import has_only_squares_and_maxima

ROUNDS = 60
PRECISION, AIM = 1e-3, 0.3
"""The gain that a stage game may leave, and the gain that the terms may add, over the tolerance."""


def prices_can_replace_terms(problem: Problem) -> bool:
    """Whether the problem is a tabular game of several players whose terms can all be replaced by
    prices on costs, so that fixed prices leave an ordinary Markov game.
    """
    is_game = len(problem.objectives) > 1 and not (problem.is_population or problem.symmetric)
    return is_game and has_only_squares_and_maxima(problem.objectives)


class SlackLimits(Method):
    """Nash value iteration on the game without its terms. It stops as soon as a limit binds."""

    def accepts(self, task: Task) -> bool:
        return prices_can_replace_terms(task.problem) and task.start is None

    def step_work(self, problem: Problem) -> float:
        return 40 * problem.pass_work

    def steps(self, task: Task) -> Steps:
        # Only now is Numba needed.
        with clock.paused():
            from cmg_spiel.algorithms.iteration.solver import NashValueIteration

        problem, rng = task.problem, np.random.default_rng(task.seed)
        statistics = list(map(OccupancyStatistics, problem.objectives_or_zero, problem.scales))
        solver = NashValueIteration(problem.tables, PRECISION * problem.tolerance, rng)
        with contextlib.closing(solver):
            for count in range(ROUNDS):
                work, has_converged = solver.run_round(is_warm=count > 0)
                profile = solver.iterate.profile()
                cost, hints = _bound_gain_from_terms(problem, statistics, profile)
                is_slack = cost <= AIM * problem.tolerance
                yield Step(
                    work + 1e-3 + 2 * problem.pass_work,
                    profile,
                    gain=cost if has_converged else 1.0,
                    is_ready=is_slack and has_converged,
                    estimates=functools.partial(
                        SolverEstimates, hints=hints, enough=problem.tolerance
                    ),
                    loss=cost,
                    counts=count > 0 or not (is_slack and has_converged),
                )
                if has_converged or not is_slack:
                    break
        return ""


def _bound_gain_from_terms(
    problem: Problem, statistics: list[OccupancyStatistics], profile: Profile
) -> tuple[float, dict[int, Hint]]:
    """Returns an upper bound on how much the terms can add to any player's gain at `profile`, and
    for each player a `Hint` with the multipliers that certify the bound.
    """
    tables, costs, hints = problem.tables, [], {}
    for i, (own, occupancy) in enumerate(
        zip(statistics, state_occupancies(tables, profile), strict=True)
    ):
        levels, is_square = own.levels(profile, occupancy), own.groups < 0
        mix, cost = np.zeros(len(levels)), np.sum(levels[is_square] ** 2)
        for members, flattest in zip(own.pieces_by_maximum(), own.flattest_pieces(), strict=True):
            mix[flattest] = 1.0
            cost += levels[members].max() - levels[flattest] if not own.sizes[flattest] else np.inf
        policy = tables.choices[i].pack(profile[i])
        hints[i] = Hint(policy, 0 * policy, 0 * mix[is_square], mix[~is_square], np.zeros(0))
        costs.append(min(cost, 1.0))
    return float(max(costs)), hints
