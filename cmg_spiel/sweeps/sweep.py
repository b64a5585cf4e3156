"""`solve_many`."""

import contextlib
import functools
import inspect
import os
import warnings
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from cmg_spiel.base import checks, clock
from cmg_spiel.base.progress import progress_bar
from cmg_spiel.errors import ConvergenceWarning, InputError
from cmg_spiel.formats.atomic import PathLike
from cmg_spiel.model.game import MarkovGame
from cmg_spiel.resolving import resolved
from cmg_spiel.solution import Solution
from cmg_spiel.solving import solve, with_caveat
from cmg_spiel.spiel.loading import as_markov_game
from cmg_spiel.spiel.policies.conversion import to_profile
from cmg_spiel.sweeps.checkpoints import Checkpoints
from cmg_spiel.sweeps.cluster import ExecutorLike, as_executor
from cmg_spiel.sweeps.dispatch import Task, run_tasks
from cmg_spiel.sweeps.failure import Failure, failure_from
from cmg_spiel.sweeps.job import Job, Result

_DEFAULTS = {name: each.default for name, each in inspect.signature(solve).parameters.items()}
_INTERRUPTED = Failure("The sweep was interrupted before this problem was finished.")


def solve_many(
    problems: Iterable[Mapping[str, Any]],
    *,
    executor: "ExecutorLike | None" = None,
    checkpoint_dir: PathLike | None = None,
    progress: bool | None = None,
    time_limit: float | None = None,
) -> list[Solution | Failure]:
    """Solves many problems, and returns their results in the same order.

    A problem that cannot be solved has a `Failure` in its place. So has, after Ctrl-C, each one
    that was not finished.

    >>> games = [f"cmg_ipd(discount={discount})" for discount in (0.5, 0.9)]
    >>> [result.converged for result in solve_many({"game": game} for game in games)]
    [True, True]

    Args:
        problems: One dict of `solve`'s arguments each. Games are loaded in this process.
        executor: Any `concurrent.futures.Executor`, or a Dask `Client`; it is left open. By
            default the problems are solved here, one after another.
        checkpoint_dir: Each solution is saved here as it arrives, and a problem that has one
            is not solved again.
        progress: Whether to show a progress bar; by default on a terminal only.
        time_limit: Seconds for each problem that has no `time_limit` of its own.

    Warns:
        ConvergenceWarning: Some solutions are above their tolerance.
        UserWarning: Some problems failed or could not be checkpointed.
    """
    if isinstance(problems, Mapping | str) or not isinstance(problems, Iterable):
        raise InputError(
            "problems must be a list of dicts of solve's arguments, such as "
            f"[{{'game': 'cmg_ipd'}}], not a {type(problems).__name__}."
        )
    clock.seconds_of(time_limit)
    problems, executor = list(problems), as_executor(executor)
    checkpoints = None if checkpoint_dir is None else Checkpoints(checkpoint_dir)
    with progress_bar(len(problems), "problems", progress) as bar:
        sweep = _Sweep(problems, checkpoints, bar, time_limit)
        with contextlib.suppress(KeyboardInterrupt):
            run_tasks(sweep.tasks(), executor)
    for message, category in _warnings(sweep.results, checkpoints):
        warnings.warn(message, category, stacklevel=2)
    return sweep.results


class _Sweep:
    def __init__(
        self,
        problems: list[Any],
        checkpoints: Checkpoints | None,
        bar: Any,
        time_limit: float | None,
    ) -> None:
        self._defaults = {**_DEFAULTS, "time_limit": time_limit}
        self._problems, self._checkpoints, self._bar = problems, checkpoints, bar
        self._games: dict[Any, MarkovGame] = {}
        self.results: list[Result] = [_INTERRUPTED] * len(problems)

    def tasks(self) -> Iterator[Task]:
        """Made one by one, so that workers are busy while later games load."""
        for index, problem in enumerate(self._problems):
            try:
                job = self._job(problem)
                path = self._checkpoints.path_of(job) if self._checkpoints else None
                saved = self._checkpoints and path and self._checkpoints.load(path, job)
            except Exception as error:
                self._finish(index, None, failure_from(error))
                continue
            if saved:
                self._finish(index, None, saved)
            else:
                yield job.task(functools.partial(self._receive, index, job, path))

    def _job(self, problem: Any) -> Job:
        if not isinstance(problem, Mapping):
            raise InputError(
                f"A problem must be a dict of solve's arguments, not a {type(problem).__name__}."
            )
        for name in problem:
            if name not in _DEFAULTS:
                hint = checks.suggestion(str(name), _DEFAULTS)
                raise InputError(f"solve has no argument {name!r}. {hint}")
        if "game" not in problem:
            raise InputError("The problem has no 'game'.")
        given = {**self._defaults, **problem}
        tolerance = checks.number("tolerance", given["tolerance"], above=0)
        game, utility = self._game(given["game"]), given["utility"]
        terms = resolved(utility, game)
        start = None if given["start"] is None else to_profile(game, given["start"], "start")
        settings = given["solver"], tolerance, given["time_limit"], start
        return Job(game, utility, terms, *settings, checks.switch("symmetric", given["symmetric"]))

    def _game(self, given: Any) -> MarkovGame:
        key = given if isinstance(given, str | os.PathLike) else id(given)
        if key not in self._games:
            self._games[key] = as_markov_game(given, progress=False)
        return self._games[key]

    def _receive(self, index: int, job: Job, path: Path | None, result: Result) -> None:
        may_be_cut_short = job.time_limit is not None and not result.converged
        self._finish(index, None if may_be_cut_short else path, result)

    def _finish(self, index: int, path: Path | None, result: Result) -> None:
        if isinstance(result, Solution):
            result = with_caveat(result)
        self.results[index] = result
        if self._checkpoints and path and isinstance(result, Solution):
            self._checkpoints.save(path, result)
        self._bar.update()


def _warnings(
    results: list[Result], checkpoints: Checkpoints | None
) -> Iterator[tuple[str, type[Warning]]]:
    for kind, what, category in (
        (Failure, "have a Failure in place of a solution", UserWarning),
        (Solution, "did not converge", ConvergenceWarning),
    ):
        places = [i for i, r in enumerate(results) if isinstance(r, kind) and not r.converged]
        if places:
            first = f"The first is at index {places[0]}: {results[places[0]].message}"
            yield f"{len(places)} of {len(results)} problems {what}. {first}", category
    if checkpoints and (troubles := checkpoints.troubles):
        yield f"{len(troubles)} problems have no checkpoint. {troubles[0]}", UserWarning
