"""Runs any solver, and has the exact evaluator say what came of it."""

import dataclasses
import functools
import math
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from cmg_spiel.algorithms.default import AFTER_A_STALL, default_solver
from cmg_spiel.algorithms.homotopy.responses import response_hints
from cmg_spiel.algorithms.homotopy.run import Stalled
from cmg_spiel.algorithms.homotopy.solver import Homotopy
from cmg_spiel.algorithms.iteration.solver import NashIteration
from cmg_spiel.algorithms.leaking import Leaking
from cmg_spiel.algorithms.monitor import Monitor, OutOfTime, Record
from cmg_spiel.algorithms.solver import Solver
from cmg_spiel.errors import InputError
from cmg_spiel.evaluation import limits
from cmg_spiel.evaluation.bracket import Bracket
from cmg_spiel.evaluation.exploitability import Evaluation
from cmg_spiel.evaluation.majorant import Hint
from cmg_spiel.evaluation.planning import best_plan
from cmg_spiel.evaluation.problem import Problem
from cmg_spiel.model import checks
from cmg_spiel.model.arrays import Array, Profile
from cmg_spiel.model.game import MarkovGame
from cmg_spiel.model.long_run import decides_the_long_run
from cmg_spiel.model.occupancy import visits
from cmg_spiel.model.profile import without_traces
from cmg_spiel.model.threads import one_blas_thread
from cmg_spiel.progress import is_shown
from cmg_spiel.utilities.objective import need_occupancy
from cmg_spiel.utilities.term import Utility, objectives_of

_QUICK_STATES, _HURRIED_STEPS = 100, 10
_WITHIN_LIMITS = "The hard limits hold, and a deviation must keep within them."
_ENDLESS_COST = "A utility of -inf is that of play which may go on for ever at a cost."
_TRACE, _NOTABLY_BETTER = 1e-6, 1e-5


class Outcome(NamedTuple):
    solver: Solver
    profile: Profile
    evaluation: Evaluation
    prices: tuple[Array, ...]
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
    problem = Problem(game, objectives_of(game, utility), tolerance, utility)
    return run_on(problem, solver, progress, deadline)


def run_on(
    problem: Problem, solver: Solver | None, progress: bool | None, deadline: float = math.inf
) -> Outcome:
    shown = is_shown(progress)

    def outcome_of(solver: Solver, why: str = "", *, gives_way: bool = False) -> Outcome:
        attempt = functools.partial(
            _attempt, solver=solver, shown=shown, deadline=deadline, gives_way=gives_way
        )
        has_limits = limits.have_hard_limits(problem.objectives)
        outcome = _within_limits(problem, attempt) if has_limits else attempt(problem)
        return outcome._replace(history=_opened_with(why, outcome.history))

    if solver is not None:
        return outcome_of(solver)
    try:
        found = outcome_of(*default_solver(problem.tables, any(problem.objectives)), gives_way=True)
    except Stalled:
        return outcome_of(*AFTER_A_STALL)
    chose = found.converged and isinstance(found.solver, Homotopy) and not problem.tables.can_stall
    return _remark_on_a_better_plan(problem, found) if chose else found


def _attempt(
    problem: Problem, solver: Solver, shown: bool, deadline: float, gives_way: bool
) -> Outcome:
    def search(bracket: Bracket) -> Iterator[Hint]:
        return response_hints(bracket, on_step=monitor.check_time)

    is_built_in = type(solver)._run is not Solver._run
    method = Leaking(solver) if problem.tables.can_stall and is_built_in else solver
    target, stop = method._target(problem), None
    monitor = Monitor(problem, target, search, type(solver).__name__, shown, deadline)
    monitor.has_a_successor = gives_way and isinstance(solver, Homotopy)
    try:
        reason = method._run(problem, monitor)
        if isinstance(solver, Homotopy | NashIteration) and not target.temperature:
            _drop_traces(problem, monitor)
    except KeyboardInterrupt as error:
        stop = type(error)
        cause = "reached its time_limit" if stop is OutOfTime else "was interrupted"
        reason = f"The run {cause}; this is its best profile so far."
    finally:
        monitor.close()
    is_large = problem.tables.num_states > _QUICK_STATES
    if hurried := stop and is_large and need_occupancy(problem.objectives):
        reason += " To return soon, its gains may be overstated; evaluate gives exact ones."
    verdict = monitor.conclude(
        functools.partial(response_hints, max_steps=_HURRIED_STEPS if hurried else None)
    )
    converged, finding = verdict.finding(problem, target)
    finding = f"Converged: {finding}" if converged else f"Not converged: {finding} {reason}".strip()
    if np.any(verdict.evaluation.utilities == -np.inf):
        monitor.remarks.append(_ENDLESS_COST)
    return Outcome(
        *(solver, verdict.profile, verdict.evaluation, verdict.prices, converged, finding),
        remarks=tuple(monitor.remarks),
        history=monitor.history,
        interrupted=stop not in (None, OutOfTime),
    )


def _drop_traces(problem: Problem, monitor: Monitor) -> None:
    """Takes out a solver's residue where it decides the long run, if the result stays converged."""
    if not (monitor.verdict and monitor.is_within_tolerance):
        return
    tables, profile = problem.tables, monitor.verdict.profile
    # Under these terms, the smallest probabilities are part of the answer.
    keeps = [bool(each and (each.shocks or each.entropy)) for each in problem.objectives]
    pairs = zip(keeps, profile, without_traces(profile, _TRACE), strict=True)
    rounded = tuple(own if keep else without for keep, own, without in pairs)
    if decides_the_long_run(tables, profile, rounded):
        monitor.prefer(rounded, note="without traces that would decide the long run")


def _remark_on_a_better_plan(problem: Problem, outcome: Outcome) -> Outcome:
    """For a team's equilibrium that the homotopy has chosen."""
    tables = problem.tables
    if tables.num_players == 1 or not tables.is_team or any(problem.objectives):
        return outcome
    plan = best_plan(tables, [0], outcome.profile)
    best = visits(tables, plan)[0] @ (tables.moves.played(plan) @ tables.rewards[0])
    if best - outcome.evaluation.utilities[0] <= _NOTABLY_BETTER * tables.reward_ranges[0]:
        return outcome
    remark = (
        f"The players share one reward, and this is not their best plan: that is worth {best:.6g}, "
        "and solver=NashIteration() finds it."
    )
    return outcome._replace(remarks=(*outcome.remarks, remark))


def _within_limits(problem: Problem, attempt: Callable[[Problem], Outcome]) -> Outcome:
    """Solves under ever larger penalties, until the limits hold or nobody can do more for them."""
    tables, objectives = problem.tables, problem.objectives
    for weight in limits.weights_for(objectives):
        penalized = limits.penalized(tables, objectives, weight)
        outcome = attempt(dataclasses.replace(problem, objectives=penalized))
        broken = limits.all_breaches(
            tables, objectives, outcome.profile, outcome.evaluation.occupancy
        )
        if not broken:
            return outcome._replace(finding=f"{outcome.finding} {_WITHIN_LIMITS}")
        if not outcome.converged or all(breach.is_at_its_lowest for breach in broken):
            break
    is_broken = np.isin(np.arange(tables.num_players), [breach.player for breach in broken])
    evaluation = dataclasses.replace(
        outcome.evaluation,
        utilities=np.where(is_broken, -np.inf, outcome.evaluation.utilities),
        gains=np.where(is_broken, np.inf, outcome.evaluation.gains),
        exploitability=np.inf,
    )
    sentences = [breach.sentence(problem.game.player_names) for breach in broken]
    if not outcome.converged:
        sentences.append(outcome.finding.replace("Not converged:", "With a penalty for a limit,"))
    elif not any(breach.is_forced for breach in broken):
        several = sum(len(each.hard_groups) for each in filter(None, objectives)) > 1
        sentences.append(
            "Each limit is in reach alone, but perhaps not all of them together."
            if several
            else f"The limit is in reach, but its price is over {weight:.2g} reward ranges."
        )
    return outcome._replace(
        evaluation=evaluation,
        prices=tuple(
            own * np.nan if b else own for own, b in zip(outcome.prices, is_broken, strict=True)
        ),
        converged=False,
        finding=" ".join(["Not converged: a hard limit is broken.", *sentences]),
    )


def _opened_with(note: str, history: tuple[Record, ...]) -> tuple[Record, ...]:
    if not note:
        return history
    first, *rest = history or [Record(0)]
    return dataclasses.replace(first, note="; ".join(filter(None, [note, first.note]))), *rest
