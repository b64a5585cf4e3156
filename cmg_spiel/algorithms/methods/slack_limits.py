"""Solves the game with its prices at 0, which is all that it takes where no limit binds."""

import contextlib
import dataclasses
import itertools
from typing import TYPE_CHECKING

import numpy as np

from cmg_spiel.algorithms.engine.statistics import Statistics
from cmg_spiel.algorithms.iteration.settings import Settings
from cmg_spiel.algorithms.method import Method, Step, Steps, Task
from cmg_spiel.base import clock
from cmg_spiel.base.arrays import Profile
from cmg_spiel.evaluation.exploitability import Clues
from cmg_spiel.evaluation.majorant import Hint
from cmg_spiel.evaluation.problem import Problem
from cmg_spiel.model.chains.occupancy import visits
from cmg_spiel.utilities.objective import act_by_prices

if TYPE_CHECKING:
    from cmg_spiel.algorithms.iteration.batches import Batch
    from cmg_spiel.algorithms.iteration.iterate import Iterate


@dataclasses.dataclass(frozen=True)
class SlackLimits(Method):
    """Nash iteration on the game without its terms, for as long as those would cost nothing.

    Attributes:
        passes: The most that a component gets in one step, of which there are up to `rounds`.
        precision: What a stage game may leave, and `aim` what the terms may cost; both as shares of
            the tolerance.
    """

    passes: int = 40
    rounds: int = 60
    precision: float = 1e-3
    aim: float = 0.3

    def takes(self, task: Task) -> bool:
        problem = task.problem
        # A player alone meets no conflict, so mirror ascent serves.
        is_game = len(problem.objectives) > 1 and not (problem.is_population or problem.symmetric)
        return is_game and act_by_prices(problem.objectives) and task.start is None

    def step_work(self, problem: Problem) -> float:
        return self.passes * problem.pass_work

    def steps(self, task: Task) -> Steps:
        # Only now is Numba needed.
        with clock.paused():
            from cmg_spiel.algorithms.iteration.batches import batches_of
            from cmg_spiel.algorithms.iteration.loading import new_iterate

        problem, tables, rng = task.problem, task.problem.tables, np.random.default_rng(task.seed)
        statistics = list(map(Statistics, problem.all_objectives, problem.scales))
        iterate = new_iterate(tables, as_team=tables.is_team)
        iterate.precision = max(self.precision * problem.tolerance, 1e-15)
        batches = list(batches_of(iterate.game, tables.ended))
        with contextlib.closing(iterate.pool):
            for count in range(self.rounds):
                work, is_at_rest = self._solve(iterate, batches, rng, is_warm=count > 0)
                cost, hints = _cost_of_terms(problem, statistics, profile := iterate.profile())
                is_free = cost <= self.aim * problem.tolerance
                clues, is_ready = (
                    Clues(hints=hints, enough=problem.tolerance),
                    is_free and is_at_rest,
                )
                yield Step(
                    *(work + 1e-3 + 2 * problem.pass_work, profile, cost if is_at_rest else 1.0),
                    is_ready=is_ready,
                    clues=lambda known=clues: known,  # type: ignore[misc]
                    loss=cost,
                    counts=count > 0 or not is_ready,
                )
                if is_at_rest or not is_free:
                    break
        return ""

    def _solve(
        self, iterate: "Iterate", batches: list["Batch"], rng: np.random.Generator, is_warm: bool
    ) -> tuple[float, bool]:
        """Gives each component its passes. Returns their work, and whether all came to rest."""
        from cmg_spiel.algorithms.iteration.components import ComponentSolver

        settings, work, is_at_rest = Settings(jacobi_passes=0), 0.0, True
        most = None if len(iterate.game.discounts) == 1 else self.passes
        for batch in batches:
            steps = ComponentSolver(iterate, batch, settings, rng).steps(
                is_warm and batch.is_cyclic
            )
            work += sum(s.work for s in itertools.islice(steps, most))
            is_at_rest &= next(steps, None) is None
        return work, is_at_rest


def _cost_of_terms(
    problem: Problem, statistics: list[Statistics], profile: Profile
) -> tuple[float, dict[int, Hint]]:
    """The most by which a player could gain from their terms, and the multipliers that show it."""
    tables, costs, hints = problem.tables, [], {}
    for i, (own, occupancy) in enumerate(zip(statistics, visits(tables, profile), strict=True)):
        levels, is_square = own.levels(profile, occupancy), own.groups < 0
        mix, cost = np.zeros(len(levels)), np.sum(levels[is_square] ** 2)
        for members, flattest in zip(own.members(), own.flattest(), strict=True):
            mix[flattest] = 1.0
            cost += levels[members].max() - levels[flattest] if not own.sizes[flattest] else np.inf
        policy = tables.choices[i].pack(profile[i])
        hints[i] = Hint(policy, 0 * policy, 0 * mix[is_square], mix[~is_square], np.zeros(0))
        costs.append(min(cost, 1.0))
    return float(max(costs)), hints
