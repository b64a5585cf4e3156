"""Runs any solver, and has the exact evaluator say what came of it."""

import dataclasses
import functools
import math
import sys
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

from cmg_spiel.algorithms.default import default_solver
from cmg_spiel.algorithms.homotopy.responses import response_hints
from cmg_spiel.algorithms.monitor import Monitor, OutOfTime, Record
from cmg_spiel.algorithms.solver import Solver
from cmg_spiel.errors import InputError
from cmg_spiel.evaluation.bracket import Bracket
from cmg_spiel.evaluation.exploitability import Evaluation
from cmg_spiel.evaluation.majorant import Hint
from cmg_spiel.evaluation.problem import Problem
from cmg_spiel.model import checks
from cmg_spiel.model.arrays import Profile
from cmg_spiel.model.game import MarkovGame
from cmg_spiel.model.threads import one_blas_thread
from cmg_spiel.utilities.term import Utility, objectives_of

_QUICK_STATES, _HURRIED_STEPS = 100, 10


class Outcome(NamedTuple):
    solver: Solver
    profile: Profile
    evaluation: Evaluation
    converged: bool
    finding: str
    remarks: tuple[str, ...]
    history: tuple[Record, ...]
    interrupted: bool
    """By Ctrl-C."""

    @property
    def message(self) -> str:
        return " ".join([self.finding, *self.remarks])


def deadline_of(time_limit: float | None) -> float:
    """On the clock of `time.monotonic`."""
    if time_limit is None or time_limit == math.inf:
        return math.inf
    return time.monotonic() + checks.number("time_limit", time_limit, above=0)


@one_blas_thread()
def run(
    game: MarkovGame,
    utility: Utility,
    solver: Any,
    tolerance: float,
    progress: bool | None,
    deadline: float = math.inf,
) -> Outcome:
    """Solves a game. Ctrl-C or the deadline ends the run with the best profile so far."""
    if not isinstance(solver, Solver | None):
        raise InputError(f"solver must be a solver such as Homotopy() or PGL(), not {solver!r}.")
    tolerance = checks.number("tolerance", tolerance, above=0)
    problem, why = Problem(game, objectives_of(game, utility), tolerance, utility), ""
    if solver is None:
        solver, why = default_solver(problem.tables, any(problem.objectives))
    target = solver._target(problem)
    shown = bool(sys.stderr and sys.stderr.isatty()) if progress is None else progress

    def search(bracket: Bracket) -> Iterator[Hint]:
        return response_hints(bracket, on_step=monitor.check_time)

    monitor = Monitor(problem, target, search, type(solver).__name__, shown, deadline)
    stop = None
    try:
        reason = solver._run(problem, monitor)
    except KeyboardInterrupt as error:
        stop = type(error)
        cause = "reached its time_limit" if stop is OutOfTime else "was interrupted"
        reason = f"The run {cause}; this is its best profile so far."
    finally:
        monitor.close()
    hurried = stop and any(problem.objectives) and game.num_states > _QUICK_STATES
    if hurried:
        reason += " To return soon, its gains may be overstated; evaluate gives exact ones."
    verdict = monitor.conclude(
        functools.partial(response_hints, max_steps=_HURRIED_STEPS if hurried else None)
    )
    converged, finding = verdict.finding(problem, target)
    finding = f"Converged: {finding}" if converged else f"Not converged: {finding} {reason}".strip()
    return Outcome(
        *(solver, verdict.profile, verdict.evaluation, converged, finding),
        remarks=tuple(monitor.remarks),
        history=_opened_with(why, monitor.history),
        interrupted=stop not in (None, OutOfTime),
    )


def _opened_with(note: str, history: tuple[Record, ...]) -> tuple[Record, ...]:
    if not note:
        return history
    first, *rest = history or [Record(0)]
    return dataclasses.replace(first, note="; ".join(filter(None, [note, first.note]))), *rest
