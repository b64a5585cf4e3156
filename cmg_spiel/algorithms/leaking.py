"""Solves a game that can go on for ever as ones that end, by an ever smaller chance of ending.

That chance comes only with the moves that play can repeat for ever, so all units stay as they are.
Each result is rounded, and judged in the game itself.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from cmg_spiel.algorithms.homotopy.solver import Homotopy
from cmg_spiel.algorithms.iteration.solver import NashIteration
from cmg_spiel.algorithms.monitor import ROUNDING_ERROR, Monitor
from cmg_spiel.algorithms.solver import Solver
from cmg_spiel.errors import InputError
from cmg_spiel.evaluation.planning import best_plan
from cmg_spiel.evaluation.problem import Problem, Target
from cmg_spiel.model.arrays import Profile
from cmg_spiel.model.episodes import leaky_tables
from cmg_spiel.model.game import game_of, names_of
from cmg_spiel.model.names import TERMINAL, distinct
from cmg_spiel.model.profile import policy_label, without_traces
from cmg_spiel.model.tables import Tables

_LEAKS = (1e-2, 1e-4, 1e-6, 1e-9, 1e-11)
_NEARLY = 1e-4
"""The last leak is hard on rounding, so it is only for a gain that is already this small."""
_STEPS_PER_EARLIER_STEP = 4
"""A path that takes longer at a smaller leak is struggling with rounding."""
_TRACES = (1e-7, 1e-4, 1e-30)
"""Probabilities below each of these are dropped in turn, as a trace decides whether play ends."""
_NO_EQUILIBRIUM = (
    "With discount 1, a game that can go on for ever may have no equilibrium in policies of the "
    "state alone. Use a discount below 1, a time limit, or an action that stops the game."
)


@dataclasses.dataclass(frozen=True, eq=False)
class Leaking(Solver):
    """Runs a built-in solver on games that leak."""

    solver: Solver

    def _target(self, problem: Problem) -> Target:
        target = self.solver._target(problem)
        if target.temperature:
            raise InputError(
                "A temperature charges each step, and with discount 1 this game can go on for "
                "ever. Use a discount below 1, or give the game a time limit."
            )
        return target

    def _run(self, problem: Problem, monitor: Monitor) -> str:
        tables, is_exact = problem.tables, isinstance(self.solver, Homotopy | NashIteration)
        selects = getattr(self.solver, "prior", None) is not None
        plans = is_exact and tables.is_team and not (any(problem.objectives) or selects)
        if plans:
            monitor.check(0, best_plan(tables, [0]), note="policy iteration")
            return ROUNDING_ERROR
        for leak in _LEAKS if is_exact else _LEAKS[:1]:
            if leak == _LEAKS[-1] and monitor.verdict and monitor.verdict.rank > _NEARLY:
                break
            leaky = _leaky(problem, leak)
            solver = _for_the_states_of(leaky.tables, self.solver)
            if isinstance(solver, Homotopy) and monitor.verdict:
                most = min(solver.max_steps, _STEPS_PER_EARLIER_STEP * (monitor.last_step + 20))
                solver = dataclasses.replace(solver, max_steps=most)
            note = f"each endless move ends the game with the chance {leak:g}"
            with monitor.for_a_part(leaky, solver._target(leaky)) as part:
                try:
                    reason = solver._run(leaky, part)
                finally:
                    monitor.deadline, step = part.deadline, monitor.last_step + part.last_step
                    rounded = _roundings(tables, part.latest or tables.uniform_profile())
                    monitor.record(step, first := next(rounded), note=note)
            if any(monitor.check(step, profile) for profile in (first, *rounded)):
                return ""
        return _NO_EQUILIBRIUM if is_exact else reason


def _roundings(tables: Tables, profile: Profile) -> Iterator[Profile]:
    """The distinct ones, on the states of `tables`."""
    profile, seen = tuple(policy[: tables.num_states] for policy in profile), set()
    for trace in _TRACES:
        rounded = without_traces(profile, trace)
        if (size := sum(map(np.count_nonzero, rounded))) not in seen:
            seen.add(size)
            yield rounded


def _leaky(problem: Problem, leak: float) -> Problem:
    tables, names = leaky_tables(problem.tables, leak), names_of(problem.game)
    if tables.num_states > problem.tables.num_states:
        names = names.with_states(distinct([*names.states, TERMINAL]))
    objectives = tuple(each and each.for_tables(tables) for each in problem.objectives)
    # Its own error and that of the leak must fit in the tolerance together.
    return Problem(game_of(tables, names), objectives, problem.tolerance / 10)


def _for_the_states_of(tables: Tables, solver: Any) -> Solver:
    """The solver, with a row for an added end in each policy that it holds."""
    changes: dict[str, Any] = {}
    for field in filter(policy_label, dataclasses.fields(solver)):
        if (given := getattr(solver, field.name)) is not None:
            pairs = zip(getattr(given, "profile", given), tables.legal, strict=True)
            changes[field.name] = tuple(np.vstack([pi, legal[len(pi) :]]) for pi, legal in pairs)
    padded: Solver = dataclasses.replace(solver, **changes)
    return padded
