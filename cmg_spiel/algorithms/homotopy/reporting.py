"""Builds the logit equations of a task, and reports their points as `Step`s."""

import functools
import math
from collections.abc import Generator, Iterator

import numpy as np

from cmg_spiel.algorithms.history import Event
from cmg_spiel.algorithms.homotopy import stages
from cmg_spiel.algorithms.homotopy.equations import LogitEquations, Point
from cmg_spiel.algorithms.homotopy.population_equations import build_logit_equations
from cmg_spiel.algorithms.homotopy.responses import hints_at_point
from cmg_spiel.algorithms.method import Step, Task
from cmg_spiel.base.arrays import Profile
from cmg_spiel.base.memory import memory_limit
from cmg_spiel.evaluation.exploitability import SolverEstimates
from cmg_spiel.evaluation.problem import Problem
from cmg_spiel.evaluation.verdict import played_reward_ranges
from cmg_spiel.model.populations.tables import PopulationTables
from cmg_spiel.model.profile import with_full_support
from cmg_spiel.utilities.objective import any_needs_occupancy

_DWARFED = 1e-3
_FEW_STATISTICS, _FEW_FLOWS = 48, 100


def _should_eliminate_occupancy(problem: Problem) -> bool:
    """Whether to compute the occupancy from the policy at each point of the path, in place of
    treating it as an unknown. That is quicker in large games with few statistics.
    """
    objectives = [own for own in problem.objectives if own]
    has_few_statistics = sum(own.num_statistics for own in objectives) <= _FEW_STATISTICS
    is_large = problem.interface.num_states > _FEW_FLOWS and not problem.is_population
    return is_large and has_few_statistics and not any(o.entropy or o.functions for o in objectives)


def step_work(problem: Problem) -> float:
    """Estimates the seconds that one step along the logit path takes, from the game's size."""
    tables, has_prices = problem.interface, any_needs_occupancy(problem.objectives)
    has_flows = has_prices and not _should_eliminate_occupancy(problem)
    players = tables.num_players
    entries = tables.num_transitions
    choices = problem.action_counts_by_state
    unknowns = (players + has_flows) * tables.num_states
    unknowns += sum(len(each.offsets) for each in problem.objectives if each)
    solving = 8e-11 * unknowns**3 if unknowns <= 1000 else 6e-5 * unknowns * (1 + 2 * has_flows)
    passes = players * (1.5e-8 * players * tables.num_moves + 4e-9 * entries)
    overhead = 6e-4 + 1.2e-3 * has_prices * players
    if isinstance(tables, PopulationTables):
        slopes = min(tables.rules.views.num_owns, problem.game.num_players) * choices.max()
        overhead, passes = 2 * overhead + 3e-4 * slopes, 2 * passes * slopes
        # The factors of its whole Jacobian fill in.
        solving += 3e-8 * unknowns**2 * (1 + 8 * has_flows)
    return float(overhead + solving + passes * (1 + has_prices) + 4e-8 * (choices**2).sum())


def fits_in_memory(problem: Problem) -> bool:
    """Whether the logit path fits in memory. Only a population may not, since the path needs its
    whole transition matrix.
    """
    game = problem.interface
    return not isinstance(game, PopulationTables) or 2 * game.dynamics.matrix_bytes < memory_limit()


class PathReporter:
    """Builds the logit equations of one task, and turns their points into `Step`s.

    Attributes:
        precision: The `e` at which the gains, which are a fraction of it, meet the tolerance.
    """

    def __init__(self, task: Task) -> None:
        self._task, ranges = task, task.problem.interface.reward_ranges
        # One temperature serves all, as in a logit equilibrium, unless their stakes differ vastly.
        self._scales = np.minimum(ranges.max(), 100 * ranges)
        self.precision = task.problem.tolerance * float((ranges / self._scales).min())
        if task.problem.is_population:
            # A cost that soars in crowds which never form would put the whole path below rounding.
            game = task.problem.interface
            stakes = played_reward_ranges(game, task.start or task.prior, np.ones(game.num_states))[
                1
            ]
            self._scales = np.where((stakes > 0) & (stakes < _DWARFED * ranges), stakes, ranges)
        self.work = step_work(task.problem)

    def equations_from_prior(self, origin: Profile) -> LogitEquations:
        problem, temperature = self._task.problem, self._task.target.temperature
        origin, anchor = with_full_support(problem.interface, origin), self._task.prior
        settings = origin, self._scales, temperature, anchor
        return build_logit_equations(
            problem.interface,
            problem.objectives,
            *settings,
            solves_flows=_should_eliminate_occupancy(problem),
        )

    def report_point(self, path: LogitEquations, point: Point) -> Step:
        e = point.parameter
        extra = self._scales.max() * e / (1 - e) if e < 1 else math.inf
        # In a large game an evaluation costs a few steps, so it is worth asking early.
        is_cheap = path.tables.num_states >= 1000 and not path.terms
        return Step(
            self.work,
            path.profile(point),
            gain=e,
            is_ready=e <= max(self.precision, 1e-4 * is_cheap),
            estimates=functools.partial(self._solver_estimates, path, point),
            temperature=float(self._task.target.temperature + extra),
        )

    def report_steps(
        self, path: LogitEquations, point: Point, moves: Iterator[stages.PathPoint]
    ) -> Generator[Step, None, Point]:
        """Yields a `Step` for each path point in `moves`, and returns the last point reached, or
        the starting `point` if there is none.
        """
        for reached, note in moves:
            point = reached or point
            step = self.report_point(path, point) if reached else Step(self.work)
            yield step._replace(event=Event.DESCENT, note=note) if note else step
        if point.parameter <= 100 * self.precision:
            yield self.report_point(path, point)._replace(is_ready=True, counts=False)
        return point

    def _solver_estimates(self, path: LogitEquations, point: Point) -> SolverEstimates | None:
        """Returns the path's multipliers, as hints for the evaluator."""
        if not path.terms or self._task.target.temperature:
            return None
        enough = self._task.problem.tolerance if path.tables.num_states > 200 else -math.inf
        return SolverEstimates(None, hints_at_point(path, point), enough)
