"""Finds a model's equilibrium, continues it to other parameter values, and certifies it."""

import collections
import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cmg_spiel.algorithms import driver
from cmg_spiel.algorithms.exact import DefaultSolver, Homotopy, probability_changes
from cmg_spiel.algorithms.history import Record
from cmg_spiel.algorithms.homotopy import newton
from cmg_spiel.algorithms.homotopy.responses import hints_at_point
from cmg_spiel.algorithms.homotopy.stages import damped_newton_points
from cmg_spiel.algorithms.monitor import Monitor
from cmg_spiel.algorithms.solver import Solver
from cmg_spiel.base.arrays import Array, Profile
from cmg_spiel.evaluation.exploitability import SolverEstimates
from cmg_spiel.evaluation.problem import Problem, Target
from cmg_spiel.model.chains.occupancy import occupancies
from cmg_spiel.model.game import interface_of
from cmg_spiel.model.profile import PolicyLike
from cmg_spiel.parameters.conditions import (
    FINAL_TEMPERATURE,
    EquilibriumConditions,
    conditions_at_profile,
)
from cmg_spiel.parameters.model import TOLERANCE, Model, ModelInstance
from cmg_spiel.solution import Solution
from cmg_spiel.solving import solution_from_outcome
from cmg_spiel.spiel.policies.conversion import to_profile
from cmg_spiel.utilities.objective import any_needs_occupancy

_SAME_BRANCH = 0.1
"""The most by which a correction may move a probability and still count as on the same branch."""
_FIRST_DAMPED_TEMPERATURE, _LAST_DAMPED_TEMPERATURE = 1e-5, 1e-9
_CHORD_CONTRACTION = 0.3
"""The factor by which each step of the chord method must shrink the residual."""
_SHORTEST_STEP = 1 / 64
"""The shortest step of a continuation, as a fraction of the whole way."""


class Equilibrium(NamedTuple):
    """A model's `Solution` at some parameter values, with the equilibrium conditions at that point.

    Attributes:
        conditions: None if the solve has not converged, or Newton's method does not converge there.
        remarks: The solver's remarks, such as that the result is far from the start.
        prices: Those of each seat's limits, if it comes straight from a solver.
    """

    solution: Solution
    conditions: EquilibriumConditions | None
    remarks: tuple[str, ...] = ()
    prices: tuple[Array, ...] = ()


def initial_equilibrium(
    model: Model, start: "PolicyLike | None", progress: bool | None
) -> Equilibrium:
    """Returns the equilibrium at a model's initial values, near the user's `start` if given."""
    profile = None if start is None else to_profile(model.initial.problem.game, start, "start")
    return find_equilibrium(model.initial, profile, model.needs_separate_occupancies, progress)


def find_equilibrium(
    instance: ModelInstance,
    start: Profile | None,
    separate_occupancies: bool,
    progress: bool | None = False,
) -> Equilibrium:
    """Returns the equilibrium near `start`, or without a start the one that `solve` gives."""

    def polish(profile: Profile, prices: tuple[Array, ...] = ()) -> Equilibrium | None:
        conditions = conditions_at_profile(instance, profile, separate_occupancies, prices)
        for guess in _newton_starts(conditions, any(own.any() for own in prices)):
            root = newton_solve(guess)
            if (
                root
                and is_near_profile(root, profile)
                and (solution := certified_solution(root)).converged
            ):
                return Equilibrium(solution, root)
        return None

    if start is not None and (polished := polish(start)):
        return polished
    rough = run_solver(instance, None if start is None else Homotopy(start, polish=True), progress)
    solution, _, remarks, prices = rough
    if not (solution.converged and (polished := polish(solution.profile, prices))):
        return rough
    if start is not None and polished.conditions and is_near_profile(polished.conditions, start):
        remarks = ()
    message = " ".join([polished.solution.message, *remarks])
    solution = dataclasses.replace(polished.solution, message=message, history=solution.history)
    return Equilibrium(solution, polished.conditions, remarks)


def run_solver(
    instance: ModelInstance, solver: Solver | None = None, progress: bool | None = False
) -> Equilibrium:
    """Solves a model instance, and returns an `Equilibrium` whose `conditions` are None.

    If Ctrl-C or the time limit stopped the solver, that exception is raised again.
    """
    problem = instance.problem
    outcome = driver.run_solver(problem, solver or DefaultSolver(), progress)
    if outcome.stop:
        raise outcome.stop
    solution = solution_from_outcome(
        problem.game, instance.utility, problem.utility, outcome, TOLERANCE
    )
    return Equilibrium(solution, None, outcome.remarks, outcome.prices)


def _newton_starts(
    conditions: EquilibriumConditions, has_prices: bool
) -> Iterator[EquilibriumConditions]:
    """Yields starting points for Newton's method, the cheapest first: the current point, then
    guesses at the support, and then the end of a damped run from the prior.

    `has_prices` says that the point already holds the limits' multipliers, so it is tried as it is.
    """
    equations = conditions.equations

    def at_final_temperature(guess: EquilibriumConditions) -> EquilibriumConditions:
        guess = guess.at_temperature(FINAL_TEMPERATURE)
        # Newton's first step corrects the values, which enter linearly, but not a log occupancy.
        return guess.with_exact_values() if equations.terms else guess

    if has_prices or not len(conditions.unsmoothed_probability_indices):
        yield conditions
    for point in newton.support_guesses(equations):
        yield at_final_temperature(conditions.with_point(point))
    for point, _ in damped_newton_points(
        equations, equations.prior_point(_FIRST_DAMPED_TEMPERATURE), ""
    ):
        if point.parameter < _LAST_DAMPED_TEMPERATURE:
            yield at_final_temperature(conditions.with_point(point))
            return


def is_near_profile(
    conditions: EquilibriumConditions, profile: Profile, radius: float = _SAME_BRANCH
) -> bool:
    """Returns whether the policies of `conditions` are within `radius` of `profile`.

    Each probability is compared, but only in the states that play visits.
    """
    if (
        np.abs(conditions.equations.stack_profile(profile) - conditions.point.policy).max()
        <= radius
    ):
        return True
    occupancy = occupancies(interface_of(conditions.instance.problem.game), conditions.profile)
    changes = probability_changes(profile, conditions.profile, occupancy)
    return all(change.max() <= radius for change in changes)


@np.errstate(all="ignore")
def newton_solve(
    guess: EquilibriumConditions, nearby: EquilibriumConditions | None = None
) -> EquilibriumConditions | None:
    """Returns the root of the conditions that Newton's method reaches from a guess, or None.

    Args:
        nearby: A point whose factored Jacobian is used (the chord method) while that contracts.
    """
    equations, point = guess.equations, guess.point
    size = equations.largest_residuals(point)[1]
    while nearby and not newton.solves_equations(equations, point):
        moved = equations.point_at(point.coordinates + nearby.solver.damped.newton_step(point))
        previous, size = size, equations.largest_residuals(moved)[1]
        if not size < _CHORD_CONTRACTION * previous:
            break
        point = moved
    point = [point, *collections.deque(newton.newton_steps(equations, point), maxlen=1)][-1]
    return guess.with_point(point) if newton.solves_equations(equations, point) else None


def continuation_step(
    start: EquilibriumConditions, instance: ModelInstance
) -> EquilibriumConditions | None:
    """Returns the equilibrium of `instance` that Newton's method reaches from `start`.

    Returns None if the method fails, or ends so far away that it may have left the branch.
    """
    root = newton_solve(start.with_instance(instance))
    return root if root and is_near_profile(root, start.profile) else None


def continue_equilibrium_to(
    model: Model, conditions: EquilibriumConditions, values: Array
) -> Equilibrium:
    """Returns the equilibrium at other parameter values, by continuation along a straight line.

    If the branch ends on the way, the result is another equilibrium, and its remarks say so.
    Raises one of `MODEL_ERRORS` if the model rejects values on the line.
    """
    origin, target, done, step = conditions.instance.values, model.instance_at(values), 0.0, 1.0
    while done < 1 and step >= _SHORTEST_STEP:
        reached = min(done + step, 1.0)
        instance = (
            target if reached == 1 else model.instance_at(origin + reached * (values - origin))
        )
        if root := continuation_step(conditions, instance):
            conditions, done, step = root, reached, 2 * step
        else:
            step /= 2
    if done == 1 and (solution := certified_solution(conditions)).converged:
        return Equilibrium(solution, conditions)
    return find_equilibrium(target, conditions.profile, model.needs_separate_occupancies)


@dataclasses.dataclass(frozen=True, eq=False)
class _FixedProfileSolver(Solver):
    """A solver that proposes one given profile, so that the driver evaluates it."""

    profile: Profile
    estimates: SolverEstimates

    def _equilibrium_concept(self, problem: Problem) -> Target:
        return Target(prior=self.profile, every_start=True)

    def _run(self, problem: Problem, monitor: Monitor) -> str:
        monitor.evaluate_and_record(Record(0, 0.0, profile=self.profile), self.estimates)
        return ""


def certified_solution(conditions: EquilibriumConditions) -> Solution:
    """Runs the exact evaluator on the profile of `conditions`, and returns it as a `Solution`."""
    problem, estimates = conditions.instance.problem, SolverEstimates()
    if any_needs_occupancy(problem.objectives):
        estimates = SolverEstimates(
            None, hints_at_point(conditions.equations, conditions.point), TOLERANCE / 100
        )
    solver = _FixedProfileSolver(problem.profile_by_seat(conditions.profile), estimates)
    solution = run_solver(conditions.instance, solver).solution
    return dataclasses.replace(solution, solver=Homotopy(conditions.profile, polish=True))
