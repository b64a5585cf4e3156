"""`find_equilibria`: solves a game from many starts, and keeps the distinct equilibria."""

import contextlib
import dataclasses
import functools
import itertools
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from cmg_spiel.algorithms.exact import Homotopy, NashIteration
from cmg_spiel.base import checks, clock
from cmg_spiel.base.progress import progress_bar
from cmg_spiel.errors import ConvergenceWarning, InputError
from cmg_spiel.evaluation.seating import build_problem
from cmg_spiel.model.game import MarkovGame
from cmg_spiel.model.populations.game import PopulationGame
from cmg_spiel.resolving import resolve_utility
from cmg_spiel.search.enumeration import extreme_equilibria
from cmg_spiel.search.ranking import (
    COMPLETE,
    EXTREME,
    Equilibria,
    rank_by_welfare,
    same_policies_in_visited_states,
)
from cmg_spiel.search.starts import Start, draw_starts
from cmg_spiel.solution import Solution
from cmg_spiel.solving import with_approximation_caveat
from cmg_spiel.spiel.loading import as_markov_game
from cmg_spiel.spiel.strings import GameLike
from cmg_spiel.sweeps.cluster import ExecutorLike, as_executor
from cmg_spiel.sweeps.dispatch import WorkItem, run_work_items
from cmg_spiel.sweeps.failure import Failure
from cmg_spiel.sweeps.job import SolveJob, solve_and_strip_inputs
from cmg_spiel.utilities.term import Utility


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
    """Returns distinct converged solutions, highest welfare (the sum of the utilities) first.

    A small game of one state and two players without terms is enumerated. Any other is solved from
    many starts, and profiles that differ only where play never goes count as one. The list's
    attribute `complete` is true only if the game has no other equilibrium. In a population,
    the search is for symmetric equilibria. Ctrl-C gives those found so far.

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
    seconds, executor = clock.time_limit_in_seconds(time_limit), as_executor(executor)
    game = as_markov_game(game, progress)
    is_population = isinstance(game, PopulationGame)
    end = clock.Deadline(seconds).unix_time
    # A bad utility is one error now, and not a failure of every start.
    terms = resolve_utility(utility, game)
    # To merge alike states would lose the equilibria that use them as signals.
    problem = build_problem(game, terms, tolerance, symmetric=is_population)
    is_plain = not (is_population or any(problem.objectives))
    vertices, are_all = (is_plain and extreme_equilibria(problem.tables)) or ([], False)
    solvers: Iterable[Start] = draw_starts(
        dataclasses.replace(problem, symmetric=None), starts, seed
    )
    if vertices:
        solvers, starts = ([Homotopy(vertex, polish=True)] for vertex in vertices), len(vertices)
    elif solver is not None:
        solvers = map(_apply_user_settings, solvers, itertools.repeat(solver), itertools.count())
    job = SolveJob(
        game, utility, {"utility": terms, "tolerance": tolerance, "symmetric": is_population}
    )
    with progress_bar(starts, "starts", progress) as bar:
        search = _EquilibriumCollector(job, bar, are_distinct=bool(vertices))
        with contextlib.suppress(KeyboardInterrupt), clock.with_deadline_at(end) as deadline:
            run_work_items(search.work_items(solvers), executor)
    search.process_buffered_results()
    if failures := search.failures:
        message = f"{len(failures)} of {starts} starts failed. The first: {failures[0]}"
        warnings.warn(message, stacklevel=2)
    if (done := len(search.messages)) < starts:
        warnings.warn(f"The search {deadline.cause} after {done} of {starts} starts.", stacklevel=2)
    elif not search.equilibria:
        message = f"None of the {starts} starts converged. The first: {search.messages[0]}"
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    found = rank_by_welfare(search.equilibria)
    if not vertices or sum(map(_profile_equals_prior, found)) < len(vertices):
        return Equilibria(found)
    completeness_note = COMPLETE if are_all else EXTREME
    remark = f"It is one of {len(found)} that a search found. {completeness_note}"
    return Equilibria(
        [dataclasses.replace(s, message=f"{s.message} {remark}") for s in found], completeness_note
    )


def _apply_user_settings(start: Start, user_solver: Homotopy | NashIteration, index: int) -> Start:
    """Returns the solvers of start number `index`, with the settings of `user_solver`."""
    if isinstance(user_solver, NashIteration):
        return [dataclasses.replace(user_solver, seed=user_solver.seed + index)]
    return [
        dataclasses.replace(
            own, max_steps=min(own.max_steps, user_solver.max_steps), seed=user_solver.seed
        )
        if isinstance(own, Homotopy)
        else user_solver
        for own in start
    ]


def _profile_equals_prior(solution: Solution) -> bool:
    """Returns whether a solution's profile is still the prior from which its solver started.

    In a badly scaled game, polishing may move away from an enumerated equilibrium.
    """
    pairs = zip(solution.profile, getattr(solution.solver, "prior", ()), strict=True)
    return all(np.abs(policy - vertex).max() < 1e-6 for policy, vertex in pairs)


class _EquilibriumCollector:
    """Collects the results of a search's starts, and keeps the distinct equilibria.

    Results are processed in the order of the starts, so the outcome does not depend on the
    executor.

    Args:
        job: The arguments that all solves share.
        are_distinct: Whether the starts are known to end at different equilibria, however close.

    Attributes:
        messages: The message of the first result of each finished start.
        failures: The message of each start that has failed.
    """

    def __init__(self, job: SolveJob, bar: Any, are_distinct: bool) -> None:
        self._job, self._bar, self._are_distinct = job, bar, are_distinct
        self._out_of_turn: dict[int, tuple[Start, Any]] = {}
        self._next_index = 0
        self.equilibria: list[Solution] = []
        self.messages: list[str] = []
        self.failures: list[str] = []

    def work_items(self, starts: Iterable[Start]) -> Iterator[WorkItem]:
        """Yields a `WorkItem` that runs each start's solvers, until the time limit has passed."""
        for index, solvers in enumerate(starts):
            if clock.current().seconds_left < 0:
                return
            work = functools.partial(_solve_with_each_solver, self._job.arguments, solvers)
            yield WorkItem(
                work,
                self._job.game,
                functools.partial(self._buffer_and_process_in_order, index, solvers),
            )

    def process_buffered_results(self) -> None:
        """Processes the buffered results that still wait for an earlier start, as after Ctrl-C."""
        for index in sorted(self._out_of_turn):
            self._record_start_results(*self._out_of_turn.pop(index))

    def _buffer_and_process_in_order(self, index: int, solvers: Start, results: Any) -> None:
        self._out_of_turn[index] = solvers, results
        self._bar.update()
        while self._next_index in self._out_of_turn:
            self._record_start_results(*self._out_of_turn.pop(self._next_index))
            self._next_index += 1

    def _record_start_results(self, solvers: Start, results: list[Solution] | Failure) -> None:
        """Records the messages of one start's results, and keeps each new converged equilibrium."""
        if isinstance(results, Failure):
            self.failures.append(results.message)
            self.messages.append(results.message)
            return
        self.messages += [first.message for first in results[:1]]
        for solver, detached in zip(solvers, results, strict=False):
            solution = self._job.restore_user_inputs(detached, solver)
            repeats = (
                same_policies_in_visited_states(solution, other) for other in self.equilibria
            )
            if solution.converged and (self._are_distinct or not any(repeats)):
                self.equilibria.append(with_approximation_caveat(solution))


def _solve_with_each_solver(
    arguments: dict[str, Any], solvers: Start, game: MarkovGame
) -> list[Solution]:
    """Solves `game` with each of a start's `solvers`, while time remains, and returns the
    solutions.

    They lack the game and the terms, as `solve_and_strip_inputs` returns them.
    """
    # The user gave no prior, and so needs no remark on how far from it a solve has gone.
    return [
        solve_and_strip_inputs(
            arguments | {"solver": solver, "time_limit": seconds}, game, remarks=False
        )
        for solver in solvers
        if (seconds := clock.current().seconds_left) > 0
    ]
