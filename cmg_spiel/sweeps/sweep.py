"""`solve_many`: solves a list of problems on any executor, with checkpoints."""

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
from cmg_spiel.resolving import resolve_utility
from cmg_spiel.solution import Solution
from cmg_spiel.solving import solve, with_approximation_caveat
from cmg_spiel.spiel.loading import as_markov_game
from cmg_spiel.spiel.policies.conversion import to_profile
from cmg_spiel.sweeps.checkpoints import Checkpoints
from cmg_spiel.sweeps.cluster import ExecutorLike, as_executor
from cmg_spiel.sweeps.dispatch import WorkItem, run_work_items
from cmg_spiel.sweeps.failure import Failure, failure_from_exception
from cmg_spiel.sweeps.job import SolveJob, solve_and_strip_inputs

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
    clock.time_limit_in_seconds(time_limit)
    problems, executor = list(problems), as_executor(executor)
    checkpoints = None if checkpoint_dir is None else Checkpoints(checkpoint_dir)
    results: list[Solution | Failure] = [_INTERRUPTED] * len(problems)
    games: dict[Any, MarkovGame] = {}

    def record_result(
        index: int, job: SolveJob, path: Path | None, result: Solution | Failure
    ) -> None:
        if isinstance(result, Solution):
            result = with_approximation_caveat(
                job.restore_user_inputs(result, job.arguments["solver"])
            )
        results[index] = result
        may_be_cut_short = job.arguments["time_limit"] is not None and not result.converged
        if checkpoints and path and isinstance(result, Solution) and not may_be_cut_short:
            checkpoints.save(path, result)
        bar.update()

    def work_items() -> Iterator[WorkItem]:
        """Yields the unsolved problems one by one, so that workers are busy while games load."""
        for index, problem in enumerate(problems):
            try:
                job = _job_from_arguments(problem, time_limit, games)
                path = checkpoints.path_of(job) if checkpoints else None
                saved = checkpoints and path and checkpoints.load(path, job)
            except Exception as error:
                results[index] = failure_from_exception(error)
                bar.update()
                continue
            if saved:
                record_result(index, job, None, saved)
            else:
                work = functools.partial(solve_and_strip_inputs, job.arguments)
                yield WorkItem(work, job.game, functools.partial(record_result, index, job, path))

    with (
        progress_bar(len(problems), "problems", progress) as bar,
        contextlib.suppress(KeyboardInterrupt),
    ):
        run_work_items(work_items(), executor)
    for kind, what, category in (
        (Failure, "have a Failure in place of a solution", UserWarning),
        (Solution, "did not converge", ConvergenceWarning),
    ):
        if indices := [i for i, r in enumerate(results) if isinstance(r, kind) and not r.converged]:
            first = f"The first is at index {indices[0]}: {results[indices[0]].message}"
            warnings.warn(
                f"{len(indices)} of {len(results)} problems {what}. {first}", category, stacklevel=2
            )
    if checkpoints and (errors := checkpoints.errors):
        warnings.warn(f"{len(errors)} problems have no checkpoint. {errors[0]}", stacklevel=2)
    return results


def _job_from_arguments(
    problem: Any, time_limit: float | None, games: dict[Any, MarkovGame]
) -> SolveJob:
    """Returns the job for a user's dict of arguments. `games` caches the games loaded so far."""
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
    arguments = {**_DEFAULTS, "time_limit": time_limit, **problem}
    given, utility, start = arguments.pop("game"), arguments["utility"], arguments["start"]
    del arguments["progress"]
    arguments["tolerance"] = checks.number("tolerance", arguments["tolerance"], above=0)
    arguments["symmetric"] = checks.optional_bool("symmetric", arguments["symmetric"])
    if (key := given if isinstance(given, str | os.PathLike) else id(given)) not in games:
        games[key] = as_markov_game(given, progress=False)
    arguments["utility"] = resolve_utility(utility, game := games[key])
    arguments["start"] = None if start is None else to_profile(game, start, "start")
    return SolveJob(game, utility, arguments)
