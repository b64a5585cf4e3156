"""Runs any solver, and has the exact evaluator say what came of it."""

import functools
import sys
from typing import Any, NamedTuple

from cmg_spiel.algorithms.homotopy.responses import response_hints
from cmg_spiel.algorithms.monitor import Monitor, Record
from cmg_spiel.algorithms.solver import Solver
from cmg_spiel.errors import InputError
from cmg_spiel.evaluation.exploitability import Evaluation
from cmg_spiel.evaluation.problem import Problem
from cmg_spiel.model import checks
from cmg_spiel.model.arrays import Profile
from cmg_spiel.model.game import MarkovGame
from cmg_spiel.utilities.term import Utility, objectives_of

_QUICK_STATES, _HURRIED_STEPS = 100, 10


class Outcome(NamedTuple):
    profile: Profile
    evaluation: Evaluation
    converged: bool
    finding: str
    remarks: tuple[str, ...]
    history: tuple[Record, ...]
    interrupted: bool

    @property
    def message(self) -> str:
        return " ".join([self.finding, *self.remarks])


def run(
    game: MarkovGame, utility: Utility, solver: Any, tolerance: float, progress: bool | None
) -> Outcome:
    """Solves a game. Ctrl-C ends the run with the best profile so far."""
    if not isinstance(solver, Solver):
        raise InputError(f"solver must be a solver such as Homotopy() or PGL(), not {solver!r}.")
    tolerance = checks.number("tolerance", tolerance, above=0)
    problem = Problem(game, objectives_of(game, utility), tolerance, utility)
    target = solver._target(problem)
    shown = bool(sys.stderr and sys.stderr.isatty()) if progress is None else progress
    monitor = Monitor(problem, target, response_hints, type(solver).__name__, shown)
    interrupted = False
    try:
        reason = solver._run(problem, monitor)
    except KeyboardInterrupt:
        reason, interrupted = "The run was interrupted; this is its best profile so far.", True
    finally:
        monitor.close()
    hurried = interrupted and any(problem.objectives) and game.num_states > _QUICK_STATES
    if hurried:
        reason += " To return soon, its gains may be overstated; evaluate gives exact ones."
    verdict = monitor.conclude(
        functools.partial(response_hints, max_steps=_HURRIED_STEPS if hurried else None)
    )
    converged, finding = verdict.finding(problem, target)
    finding = f"Converged: {finding}" if converged else f"Not converged: {finding} {reason}".strip()
    profile, evaluation = verdict.profile, verdict.evaluation
    remarks, history = tuple(monitor.remarks), monitor.history
    return Outcome(profile, evaluation, converged, finding, remarks, history, interrupted)
