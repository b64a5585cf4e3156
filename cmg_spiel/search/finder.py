"""`find_equilibria`."""

import contextlib
import functools
import warnings
from collections.abc import Iterator
from typing import Any

from cmg_spiel.algorithms.homotopy.solver import Homotopy
from cmg_spiel.algorithms.pgl import run_batch
from cmg_spiel.algorithms.solver import Problem, Solver
from cmg_spiel.errors import ConvergenceWarning
from cmg_spiel.model import checks
from cmg_spiel.model.arrays import Profile
from cmg_spiel.model.game import MarkovGame, tables_of
from cmg_spiel.search.ranking import ranked
from cmg_spiel.search.starts import PGL_STEPS, Descent, draw_starts
from cmg_spiel.solution import Solution
from cmg_spiel.spiel.loading import as_markov_game
from cmg_spiel.sweeps.cluster import as_executor
from cmg_spiel.sweeps.dispatch import Task, run_tasks
from cmg_spiel.sweeps.failure import Failure
from cmg_spiel.sweeps.job import Job, Result
from cmg_spiel.sweeps.progress import progress_bar
from cmg_spiel.utilities.term import Utility, objectives_of

# The same on every executor, so that the results are too.
_BATCH = 64


def find_equilibria(
    game: Any,
    utility: Utility = None,
    *,
    starts: int = 32,
    seed: int = 0,
    executor: Any = None,
    tolerance: float = 1e-7,
    progress: bool | None = None,
) -> list[Solution]:
    """Distinct converged solutions, highest welfare (the sum of the utilities) first.

    It starts from random priors, from the players' best joint plans and from PGL runs, and makes
    each result exact. Profiles that differ only where play never goes count as one. The list need
    not be complete. Ctrl-C gives those found so far.

    >>> found = find_equilibria("matrix_bos")
    >>> sorted(round(float(solution.profile[0][0, 0]), 2) for solution in found)
    [0.0, 0.6, 1.0]

    Args:
        starts: How many tries to make. Each gives one equilibrium at most.
        seed: Chooses the starts.
        executor: As for `solve_many`. The other arguments are those of `solve`.

    Warns:
        ConvergenceWarning: No start converged, so the list is empty.
        UserWarning: Some starts failed with an error, or were interrupted.
    """
    starts = checks.integer("starts", starts, minimum=1)
    seed = checks.integer("seed", seed, minimum=0)
    tolerance = checks.number("tolerance", tolerance, above=0)
    executor, game = as_executor(executor), as_markov_game(game, progress)
    # A bad utility is one error now, and not a failure of every start.
    objectives_of(game, utility)
    with progress_bar(starts, "starts", progress) as bar:
        search = _Search(game, utility, tolerance, draw_starts(tables_of(game), starts, seed), bar)
        with contextlib.suppress(KeyboardInterrupt):
            run_tasks(search.first_tasks(), executor)
            run_tasks(search.polishing_tasks(), executor)
    results = [result for _, result in sorted(search.results.items())]
    for message, category in _warnings(results, starts):
        warnings.warn(message, category, stacklevel=2)
    return ranked(each for each in results if isinstance(each, Solution) and each.converged)


class _Search:
    def __init__(
        self,
        game: MarkovGame,
        utility: Utility,
        tolerance: float,
        starts: list[Solver | Descent],
        bar: Any,
    ) -> None:
        self._game, self._utility, self._tolerance = game, utility, tolerance
        self._starts, self._bar = starts, bar
        self._descended: dict[int, Profile] = {}
        self.results: dict[int, Result] = {}

    def first_tasks(self) -> Iterator[Task]:
        descents = {}
        for index, start in enumerate(self._starts):
            if isinstance(start, Descent):
                descents[index] = start
            else:
                yield self._solving(index, start)
        for first in range(0, len(descents), _BATCH):
            indices = list(descents)[first : first + _BATCH]
            batch = [descents[index] for index in indices]
            work = functools.partial(_descend, self._utility, self._tolerance, batch)
            yield Task(self._game, work, functools.partial(self._note_batch, indices))

    def polishing_tasks(self) -> Iterator[Task]:
        for index, profile in self._descended.items():
            yield self._solving(index, Homotopy(prior=profile, polish=True))

    def _solving(self, index: int, solver: Solver) -> Task:
        job = Job(self._game, self._utility, solver, self._tolerance)
        return job.task(functools.partial(self._finish, index))

    def _note_batch(self, indices: list[int], profiles: list[Profile] | Failure) -> None:
        for place, index in enumerate(indices):
            if isinstance(profiles, Failure):
                self._finish(index, profiles)
            else:
                self._descended[index] = profiles[place]

    def _finish(self, index: int, result: Result) -> None:
        self.results[index] = result
        self._bar.update()


def _descend(
    utility: Utility, tolerance: float, batch: list[Descent], game: MarkovGame
) -> list[Profile]:
    problem = Problem(game, objectives_of(game, utility), tolerance)
    seeds, schedules = zip(*batch, strict=True)
    return run_batch(problem, seeds, steps=PGL_STEPS, schedule=schedules)


def _warnings(results: list[Result], starts: int) -> Iterator[tuple[str, type[Warning]]]:
    if failures := [result for result in results if isinstance(result, Failure)]:
        first = failures[0].message
        yield f"{len(failures)} of {starts} starts failed. The first: {first}", UserWarning
    if len(results) < starts:
        yield f"The search was interrupted after {len(results)} of {starts} starts.", UserWarning
    elif not any(result.converged for result in results):
        first = results[0].message
        yield f"None of the {starts} starts converged. The first: {first}", ConvergenceWarning
