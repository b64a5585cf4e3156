"""`find_equilibria`."""

import contextlib
import dataclasses
import functools
import time
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from cmg_spiel.algorithms.exact import Homotopy, NashIteration
from cmg_spiel.algorithms.solver import Solver
from cmg_spiel.base import checks, clock
from cmg_spiel.base.progress import progress_bar
from cmg_spiel.errors import ConvergenceWarning, InputError
from cmg_spiel.model.game import MarkovGame, tables_of
from cmg_spiel.resolving import changed, resolved
from cmg_spiel.search.enumeration import Enumeration, extreme_equilibria
from cmg_spiel.search.ranking import Equilibria, ranked, same_play
from cmg_spiel.search.starts import Start, draw_starts
from cmg_spiel.solution import Solution
from cmg_spiel.solving import with_caveat
from cmg_spiel.spiel.loading import as_markov_game
from cmg_spiel.spiel.strings import GameLike
from cmg_spiel.sweeps.cluster import ExecutorLike, as_executor
from cmg_spiel.sweeps.dispatch import Task, run_tasks
from cmg_spiel.sweeps.failure import Failure
from cmg_spiel.sweeps.job import solve_for_transport
from cmg_spiel.utilities.term import Utility, objectives_of

_ALL = "The list is complete."
_CORNERS = "The list holds every extreme equilibrium; each other one mixes some of these."


def find_equilibria(
    game: GameLike,
    utility: Utility = None,
    *,
    starts: int = 32,
    seed: int = 0,
    executor: "ExecutorLike | None" = None,
    tolerance: float = 1e-7,
    progress: bool | None = None,
    time_limit: float | None = None,
    solver: Homotopy | NashIteration | None = None,
) -> Equilibria:
    """A list of distinct converged solutions, highest welfare (the sum of the utilities) first.

    A small game of one state and two players without terms is enumerated. Any other is solved from
    many starts, and profiles that differ only where play never goes count as one. The list's
    attribute `complete` is true only if the game has no other equilibrium. Ctrl-C gives those
    found so far.

    >>> found = find_equilibria("matrix_bos")
    >>> sorted(round(float(solution.profile[0][0, 0]), 2) for solution in found), found.complete
    ([0.0, 0.6, 1.0], True)

    Args:
        game, utility, tolerance, progress: As for `solve`.
        starts: How hard to try. Each start is one solve and a few guesses at the support.
        seed: Chooses the starts.
        executor: As for `solve_many`.
        time_limit: Seconds for the whole search, after which those found so far come back.
        solver: Settings that every start shares. A `Homotopy`'s prior is the first start's alone.
            The starts of a `NashIteration` differ in their seeds.

    Warns:
        ConvergenceWarning: No start converged, so the list is empty.
        UserWarning: Some starts failed with an error, or were cut short; or as for `solve`.
    """
    starts = checks.integer("starts", starts, minimum=1)
    seed = checks.integer("seed", seed, minimum=0)
    tolerance = checks.number("tolerance", tolerance, above=0)
    if not isinstance(solver, Homotopy | NashIteration | None):
        raise InputError(f"solver must be a Homotopy or a NashIteration, not {solver!r}.")
    if isinstance(solver, Homotopy) and solver.temperature:
        raise InputError(
            "With a temperature, each start's prior would make another game. Search with the term "
            "Logit, which is the same for all."
        )
    seconds, executor = clock.seconds_of(time_limit), as_executor(executor)
    game = as_markov_game(game, progress)
    tables = tables_of(game, "find_equilibria")
    end = clock.Deadline(seconds).time_of_day
    # A bad utility is one error now, and not a failure of every start.
    objectives = objectives_of(game, terms := resolved(utility, game))
    enumeration = None if any(objectives) else extreme_equilibria(tables)
    solvers: Iterable[Start] = draw_starts(tables, objectives, starts, seed)
    if enumeration:
        solvers = ([Homotopy(profile, polish=True)] for profile in enumeration.profiles)
        starts = len(enumeration.profiles)
    elif solver is not None:
        solvers = _sharing(solver, solvers)
    with progress_bar(starts, "starts", progress) as bar:
        search = _Search(
            game, (utility, terms), tolerance, bar, are_distinct=enumeration is not None
        )
        with contextlib.suppress(KeyboardInterrupt), clock.until(end) as deadline:
            run_tasks(search.tasks(solvers, end), executor)
    search.take_stragglers()
    for message, category in search.warnings(starts, deadline.cause):
        warnings.warn(message, category, stacklevel=2)
    return _listed(ranked(search.found), enumeration)


def _sharing(solver: Homotopy | NashIteration, starts: Iterable[Start]) -> Iterator[Start]:
    for count, start in enumerate(starts):
        if isinstance(solver, NashIteration):
            yield [dataclasses.replace(solver, seed=solver.seed + count)]
        else:
            yield [
                dataclasses.replace(
                    own, max_steps=min(own.max_steps, solver.max_steps), seed=solver.seed
                )
                if isinstance(own, Homotopy)
                else solver
                for own in start
            ]


def _listed(found: list[Solution], enumeration: Enumeration | None) -> Equilibria:
    if not enumeration or sum(map(_is_at_its_prior, found)) < len(enumeration.profiles):
        return Equilibria(found)
    scope = _ALL if enumeration.are_isolated else _CORNERS
    remark = f"It is one of {len(found)} that a search found. {scope}"
    found = [dataclasses.replace(each, message=f"{each.message} {remark}") for each in found]
    return Equilibria(found, scope, enumeration.are_isolated)


def _is_at_its_prior(solution: Solution) -> bool:
    """Whether polishing has kept a vertex, which in a game scaled past all precision it may not."""
    pairs = zip(solution.profile, getattr(solution.solver, "prior", ()), strict=True)
    return all(np.abs(found - vertex).max() < 1e-6 for found, vertex in pairs)


class _Search:
    """Takes the results in the order of their starts, so that every executor gives the same list.

    Args:
        utility: As it was given, and resolved.
        are_distinct: Whether the starts are known to end at different equilibria, however close.
    """

    def __init__(
        self,
        game: MarkovGame,
        utility: tuple[Utility, Utility],
        tolerance: float,
        bar: Any,
        are_distinct: bool,
    ) -> None:
        self._game, self._utility, self._tolerance = game, utility, tolerance
        self._bar, self._are_distinct = bar, are_distinct
        self._early: dict[int, list[Solution] | Failure] = {}
        self._taken = self._failed = self._too_late = 0
        self._first_failure = self._first_message = ""
        self.found: list[Solution] = []

    def tasks(self, starts: Iterable[Start], end: float) -> Iterator[Task]:
        for index, solvers in enumerate(starts):
            if time.time() > end:
                return
            work = functools.partial(_solve_each, self._utility[1], solvers, self._tolerance, end)
            yield Task(self._game, work, functools.partial(self._receive, index, solvers))

    def take_stragglers(self) -> None:
        """Takes the results that Ctrl-C has left waiting for their turn."""
        for index in sorted(self._early):
            self._take(self._early.pop(index))

    def warnings(self, starts: int, cause: str) -> Iterator[tuple[str, type[Warning]]]:
        if self._failed:
            first = self._first_failure
            yield f"{self._failed} of {starts} starts failed. The first: {first}", UserWarning
        if (done := self._taken - self._too_late) < starts:
            yield f"The search {cause} after {done} of {starts} starts.", UserWarning
        elif not self.found:
            first = self._first_message
            yield f"None of the {starts} starts converged. The first: {first}", ConvergenceWarning

    def _receive(self, index: int, solvers: Start, results: Any) -> None:
        if not isinstance(results, Failure):
            own = {
                "game": self._game,
                "utility": self._utility[0],
                "_resolved": changed(self._utility),
            }
            results = [
                Solution(**(own | {"solver": solver} | fields))
                for solver, fields in zip(solvers, results, strict=False)
            ]
        self._early[index] = results
        self._bar.update()
        while self._taken in self._early:
            self._take(self._early.pop(self._taken))

    def _take(self, results: list[Solution] | Failure) -> None:
        self._taken += 1
        if isinstance(results, Failure):
            self._failed += 1
            self._first_failure = self._first_failure or results.message
            self._first_message = self._first_message or results.message
            return
        if not results:
            self._too_late += 1
            return
        self._first_message = self._first_message or results[0].message
        for solution in results:
            known = (same_play(solution, other) for other in self.found)
            if solution.converged and (self._are_distinct or not any(known)):
                self.found.append(with_caveat(solution))


def _solve_each(
    utility: Utility, solvers: Start, tolerance: float, end: float, game: MarkovGame
) -> list[dict[str, Any]]:
    def solved(solver: Solver | None) -> dict[str, Any]:
        # The user gave no prior, and so needs no word of how far from it a solve has gone. And to
        # merge alike states would lose the equilibria that use them as signals.
        left = max(end - time.time(), 1e-9)
        settings = utility, solver, tolerance, left
        return solve_for_transport(*settings, game, symmetric=False, remarks=False)

    return [solved(solver) for solver in solvers if time.time() < end]
