"""The vanishing-discount method, for a game with discount 1 that can go on for ever.

Each move that play can repeat for ever gets a small probability of ending the game, called the
leak. All units stay as they are. Each result is rounded, and judged in the game itself.
"""

import dataclasses
from typing import Any

import numpy as np

from cmg_spiel.algorithms.history import Event, Record
from cmg_spiel.algorithms.method import ROUNDING_ERROR
from cmg_spiel.algorithms.monitor import Candidate, Monitor
from cmg_spiel.algorithms.solver import Solver
from cmg_spiel.base.arrays import Profile
from cmg_spiel.errors import InputError
from cmg_spiel.evaluation.planning import best_cooperative_profile
from cmg_spiel.evaluation.problem import Problem, Target
from cmg_spiel.model.episodes import with_forced_termination
from cmg_spiel.model.game import game_from_tables, names_of
from cmg_spiel.model.naming.names import TERMINAL, make_names_unique
from cmg_spiel.model.profile import drop_small_probabilities, policy_field_label
from cmg_spiel.model.tables import Tables

_NO_EQUILIBRIUM = (
    "With discount 1, a game that can go on for ever may have no equilibrium in policies of the "
    "state alone. Use a discount below 1, a time limit, or an action that stops the game."
)


@dataclasses.dataclass(frozen=True, eq=False)
class VanishingDiscount(Solver):
    """Solves an undiscounted game by running a built-in solver on a series of approximations, in
    which play ends with an ever smaller probability per step.

    Attributes:
        leaks: The probabilities of ending. The last is hard on rounding, so it is only for a
            gain that is already below `nearly`.
        traces: Probabilities below each are dropped in turn, as a trace decides whether play ends.
        steps_per_earlier_step: A run that takes longer at a smaller leak struggles with rounding.
    """

    solver: Solver
    leaks: tuple[float, ...] = (1e-2, 1e-4, 1e-6, 1e-9, 1e-11)
    nearly: float = 1e-4
    traces: tuple[float, ...] = (1e-7, 1e-4, 1e-30)
    steps_per_earlier_step: int = 4

    def _equilibrium_concept(self, problem: Problem) -> Target:
        target = self.solver._equilibrium_concept(problem)
        if target.temperature:
            raise InputError(
                "A temperature charges each step, and with discount 1 this game can go on for "
                "ever. Use a discount below 1, or give the game a time limit."
            )
        return target

    def _run(self, problem: Problem, monitor: Monitor) -> str:
        tables = problem.tables
        is_exact = self.solver._is_exact
        selects = getattr(self.solver, "prior", None) is not None
        if (
            is_exact
            and tables.is_team
            and not (any(problem.objectives) or selects or problem.symmetric)
        ):
            plan = best_cooperative_profile(tables, [0], problem.start)
            monitor.evaluate_and_record(
                Record(0, profile=plan, note="policy iteration", kind=Event.REDUCTION)
            )
            return ROUNDING_ERROR
        for leak in self.leaks if is_exact else self.leaks[:1]:
            if leak == self.leaks[-1] and monitor.kept and monitor.kept.verdict.rank > self.nearly:
                break
            leaky = with_termination_probability(problem, leak)
            solver = _extend_initial_policy(leaky.tables, self._solver_with_step_cap(monitor))
            part = Monitor(
                leaky, solver._equilibrium_concept(leaky), type(solver).__name__, monitor.progress
            )
            note = f"each endless move ends the game with the probability {leak:g}"
            try:
                reason = solver._run(leaky, part)
            finally:
                part.close()
                monitor.step += part.step
                rounded = self._rounded_profiles(tables, part.final_result().verdict.profile)
                records = [Record(monitor.step, profile=each) for each in rounded]
                monitor.record(Record(monitor.step, note=note, kind=Event.REDUCTION))
                monitor.candidates.append(Candidate(records[0]))
            monitor.candidates.pop()
            if any(map(monitor.evaluate_and_record, records)):
                return ""
        return _NO_EQUILIBRIUM if is_exact else reason

    def _solver_with_step_cap(self, monitor: Monitor) -> Solver:
        solver: Any = self.solver
        if not (hasattr(solver, "max_steps") and monitor.kept):
            return self.solver
        most = min(solver.max_steps, self.steps_per_earlier_step * (monitor.step + 20))
        return dataclasses.replace(self.solver, max_steps=most)  # type: ignore[type-var]

    def _rounded_profiles(self, tables: Tables, profile: Profile) -> list[Profile]:
        """Cuts a profile down to the states of `tables`, and returns the distinct profiles that
        result from dropping its probabilities below each threshold in `traces`.
        """
        profile = tuple(policy[: tables.num_states] for policy in profile)
        rounded = (drop_small_probabilities(profile, trace) for trace in self.traces)
        return list({sum(map(np.count_nonzero, each)): each for each in rounded}.values())


def with_termination_probability(problem: Problem, leak: float) -> Problem:
    """Returns a copy of the problem in which each move that play could repeat for ever ends the
    game with the probability `leak`.
    """
    tables, names = with_forced_termination(problem.tables, leak), names_of(problem.game)
    if tables.num_states > problem.tables.num_states:
        names = names.with_states(make_names_unique([*names.states, TERMINAL]))
    objectives = tuple(each and each.padded_for_end_state(tables) for each in problem.objectives)
    # Its own error and that of the leak must fit in the tolerance together.
    start, signals = (
        each and _add_terminal_state(each, tables) for each in (problem.start, problem.signals)
    )
    game, tolerance = game_from_tables(tables, names), problem.tolerance / 10
    return Problem(game, objectives, tolerance, None, start, problem.symmetric, signals)


def _add_terminal_state(profile: Profile, tables: Tables) -> Profile:
    pairs = zip(profile, tables.legal, strict=True)
    return tuple(np.vstack([policy, legal[len(policy) :]]) for policy, legal in pairs)


def _extend_initial_policy(tables: Tables, solver: Any) -> Solver:
    """Returns the solver with its prior or initial policy extended to an added terminal state."""
    changes: dict[str, Any] = {}
    for field in filter(policy_field_label, dataclasses.fields(solver)):
        if (given := getattr(solver, field.name)) is not None:
            changes[field.name] = _add_terminal_state(getattr(given, "profile", given), tables)
    padded: Solver = dataclasses.replace(solver, **changes)
    return padded
