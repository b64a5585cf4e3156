"""Runs any solver under the exact evaluator, and enforces hard limits by exact penalties."""

import dataclasses
from typing import NamedTuple

import numpy as np

from cmg_spiel.algorithms import symmetry
from cmg_spiel.algorithms.history import Event, Record
from cmg_spiel.algorithms.homotopy.polishing import refine_probabilities_under_shocks
from cmg_spiel.algorithms.monitor import Candidate, Monitor, ProfileVerdict
from cmg_spiel.algorithms.solver import Solver
from cmg_spiel.algorithms.vanishing_discount import VanishingDiscount
from cmg_spiel.base import clock
from cmg_spiel.base.arrays import Array, Profile
from cmg_spiel.base.progress import should_show_progress
from cmg_spiel.base.threads import one_blas_thread
from cmg_spiel.evaluation import limits
from cmg_spiel.evaluation.exploitability import Evaluation
from cmg_spiel.evaluation.problem import Problem
from cmg_spiel.model.chains.long_run import rounding_changes_long_run
from cmg_spiel.model.profile import drop_small_probabilities

_RESCALINGS = 3


class RunOutcome(NamedTuple):
    """The result of a run, from which `solve` builds a `Solution`."""

    solver: Solver
    profile: Profile
    evaluation: Evaluation
    prices: tuple[Array, ...]
    converged: bool
    finding: str
    remarks: tuple[str, ...]
    history: tuple[Record, ...]
    stop: type[KeyboardInterrupt] | None
    """What cut the run short: Ctrl-C, or `OutOfTime`."""

    @property
    def interrupted(self) -> bool:
        return self.stop is KeyboardInterrupt

    @property
    def message(self) -> str:
        return " ".join([self.finding, *self.remarks])


@one_blas_thread()
def run_solver(problem: Problem, solver: Solver, progress: bool | None) -> RunOutcome:
    """Solves a problem. Ctrl-C or the time limit ends the run with the best profile so far."""
    first, stop = solver._starting_solver(problem), None
    method = (
        VanishingDiscount(first) if problem.interface.can_stall and solver._is_built_in else solver
    )
    target = method._equilibrium_concept(problem)
    if problem.symmetric is not False and (signals := problem.start or target.prior):
        problem = dataclasses.replace(problem, signals=signals)
    monitor = Monitor(problem, target, type(first).__name__, should_show_progress(progress))
    if problem.start is not None:
        monitor.candidates.append(Candidate(Record(0, profile=problem.start)))
    try:
        if problem.symmetric:
            symmetry.check_symmetry(monitor.problem, target.temperature)
        is_free = method._is_exact and target.prior is None
        if is_free and symmetry.is_symmetric_by_default(monitor.problem):
            monitor.require_symmetric_profiles()
        reason = _solve_with_restarts(problem, method, monitor)
        solved = monitor.solved if solver._is_exact and not target.temperature else None
        if solved and not solved.violations:
            if exact := refine_probabilities_under_shocks(monitor.problem, solved.verdict):
                monitor.replace_best_if_converged(
                    exact, "finished by Newton's method", Event.POLISH
                )
            _drop_tiny_probabilities(monitor)
    except KeyboardInterrupt as error:
        stop = type(error)
        clock.current().stop_now()
        reason = f"The run {clock.current().cause}; this is its best profile so far."
    finally:
        monitor.close()
    judged = monitor.final_result()
    return _build_outcome(problem, monitor.winner or first, monitor, judged, reason)._replace(
        stop=stop
    )


def _solve_with_restarts(problem: Problem, solver: Solver, monitor: Monitor) -> str:
    """Runs the solver, restarts it where that helps, and returns why the last run ended.

    A population restarts from its own result, to gain precision. If no single player can meet a
    shared limit, the run restarts from a joint plan that meets the limit.
    """
    reason = _solve_with_penalties(problem, solver, monitor)
    for _ in range(_RESCALINGS if problem.is_population and solver._is_built_in else 0):
        if not monitor.solved or monitor.is_done or monitor.solved.violations:
            break
        # A path resolves only so much of the stakes at its start, which may dwarf those at its end.
        monitor.set_start_profile(monitor.solved.verdict.profile)
        reason = _solve_with_penalties(problem, solver, monitor)
    broken = monitor.solved.violations if monitor.solved and solver._is_built_in else []
    violation = next(
        (each for each in broken if each.limit.is_shared and each.is_unavoidable), None
    )
    if violation is None or problem.interface.can_stall or problem.is_population:
        return reason
    plan, lowest = limits.least_violating_profile(problem.tables, problem.objectives, violation)
    if lowest > violation.limit.bound + violation.slack:
        nearest = violation.limit.origin + violation.limit.unit * lowest
        return f"All together can reach {nearest:.6g}, and no nearer."
    note = "restart from a plan within the shared limit"
    monitor.record(Record(monitor.step, note=note, kind=Event.RESTART))
    monitor.set_start_profile(plan)
    return _solve_with_penalties(problem, solver, monitor)


def _solve_with_penalties(problem: Problem, solver: Solver, monitor: Monitor) -> str:
    """Solves with growing penalties on the hard limits, until the limits hold or prove infeasible.
    Returns a sentence on why the last run ended.
    """
    for weight in limits.penalty_weight_schedule(problem.objectives):
        monitor.set_penalty(weight)
        reason = solver._run(monitor.problem, monitor)
        monitor.evaluate_candidates()
        if monitor.solved is None or not (broken := monitor.solved.violations):
            return reason
        # A profile that keeps the limits may still be among those of this run.
        solved, monitor.solved = monitor.solved, None
        monitor.evaluate_candidates()
        monitor.candidates.clear()
        monitor.solved = monitor.solved or solved
        if all(violation.is_at_lowest_attainable for violation in broken):
            break
    if any(violation.is_unavoidable for violation in broken):
        return limits.describe_violations(broken, problem.seat_names)
    if sum(len(each.hard_groups) for each in filter(None, problem.objectives)) > 1:
        return "Each limit is in reach alone, but perhaps not all of them together."
    return f"The limit is in reach, but its price is over {weight:.2g} reward ranges."


def _build_outcome(
    problem: Problem, solver: Solver, monitor: Monitor, judged: ProfileVerdict, reason: str
) -> RunOutcome:
    """Builds a run's `RunOutcome` from its best evaluated profile, `judged`. The message includes
    `reason`, the solver's account of why it stopped, if the run has not converged.
    """
    (verdict, broken, _), remarks = judged, monitor.remarks
    evaluation, prices = verdict.evaluation, verdict.prices
    converged, finding = verdict.finding(monitor.problem, monitor.target)
    if np.any(evaluation.utilities == -np.inf):
        remarks.append("A utility of -inf is that of play which may go on for ever at a cost.")
    if clock.current().was_cut_short and not converged:
        reason += " To stop on time, its gains may be overstated; evaluate gives exact ones."
    if broken:
        is_broken = np.isin(np.arange(len(prices)), [violation.player for violation in broken])
        evaluation = dataclasses.replace(
            evaluation,
            utilities=np.where(is_broken, -np.inf, evaluation.utilities),
            gains=np.where(is_broken, np.inf, evaluation.gains),
            exploitability=np.inf,
            _by_role=evaluation._by_role
            and evaluation._by_role.with_broken_limits(
                problem.objectives_or_zero[0], [each.limit.group for each in broken]
            ),
        )
        prices = tuple(own * np.nan if b else own for own, b in zip(prices, is_broken, strict=True))
        # Against play that is no equilibrium, a limit out of reach says nothing of the game.
        words = limits.describe_violations(broken, problem.seat_names, blames_others=converged)
        parts = [words, "" if converged else f"With a penalty for a limit, {finding}", reason]
        converged = False
        finding = " ".join(["a hard limit is broken.", *dict.fromkeys(filter(None, parts))])
    elif limits.have_hard_limits(problem.objectives):
        finding += " The hard limits hold, and a deviation must keep within them."
        if not converged and monitor.solved and monitor.solved.violations:
            reason = f"Another profile is an equilibrium under a penalty, but breaks one. {reason}"
        finding += f" {reason}" * (not converged and bool(reason))
    elif not converged:
        finding = f"{finding} {reason}".strip()
    finding = f"{'Converged' if converged else 'Not converged'}: {finding}"
    results = verdict.profile, evaluation, prices, converged, finding
    return RunOutcome(solver, *results, tuple(remarks), monitor.history, None)


def _drop_tiny_probabilities(monitor: Monitor, trace: float = 1e-6) -> None:
    """Rounds the best profile's probabilities below `trace` to 0, if that changes the long-run
    distribution of the states.

    The rounded profile is kept only if it is within the tolerance too.
    """
    assert monitor.solved
    problem, profile = monitor.problem, monitor.solved.verdict.profile
    # Under these terms, the smallest probabilities are part of the answer.
    keeps = [bool(each and (each.shocks or each.entropy)) for each in problem.objectives]
    pairs = zip(keeps, profile, drop_small_probabilities(profile, trace), strict=True)
    rounded = tuple(own if keep else without for keep, own, without in pairs)
    if rounding_changes_long_run(problem.interface, profile, rounded):
        monitor.replace_best_if_converged(
            rounded, "without traces that would decide the long run", Event.ROUNDING
        )
