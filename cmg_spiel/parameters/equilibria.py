"""Finds a model's equilibrium, carries it to other parameters, and has it certified."""

import collections
import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cmg_spiel.algorithms import driver
from cmg_spiel.algorithms.exact import Default, Homotopy, moves_in_play
from cmg_spiel.algorithms.history import Record
from cmg_spiel.algorithms.homotopy import newton
from cmg_spiel.algorithms.homotopy.equations import Point
from cmg_spiel.algorithms.homotopy.responses import hints_at
from cmg_spiel.algorithms.homotopy.stages import damped_moves
from cmg_spiel.algorithms.monitor import Monitor
from cmg_spiel.algorithms.solver import Solver
from cmg_spiel.base.arrays import Array, Profile
from cmg_spiel.evaluation.exploitability import Clues
from cmg_spiel.evaluation.problem import Problem, Target
from cmg_spiel.model.chains.occupancy import occupancies
from cmg_spiel.model.game import interface_of
from cmg_spiel.model.profile import PolicyLike
from cmg_spiel.parameters.conditions import Conditions, E, conditions_beside
from cmg_spiel.parameters.model import TOLERANCE, Instance, Model
from cmg_spiel.solution import Solution
from cmg_spiel.solving import solution_of
from cmg_spiel.spiel.policies.conversion import to_profile
from cmg_spiel.utilities.objective import need_occupancy

_SAME_BRANCH = 0.1
"""The most by which a correction may move a probability."""
_DAMPED_FROM, _DAMPED_TO = 1e-5, 1e-9
_CHORD_CONTRACTION = 0.3
_SHORTEST_SHARE = 1 / 64


class Equilibrium(NamedTuple):
    solution: Solution
    conditions: Conditions | None
    """None if the solve has not converged, or Newton's method does not settle there."""
    remarks: tuple[str, ...] = ()


def first_equilibrium(
    model: Model, start: "PolicyLike | None", progress: bool | None
) -> Equilibrium:
    game = model.first.problem.game
    profile = None if start is None else to_profile(game, start, "start")
    return equilibrium_of(model.first, profile, model.own_flows, progress)


def equilibrium_of(
    instance: Instance, start: Profile | None, own_flows: bool, progress: bool | None = False
) -> Equilibrium:
    """The equilibrium beside `start`, or else the default one."""
    if start is not None and (found := _certified_beside(instance, start, own_flows)):
        return found
    rough = solved(instance, None if start is None else Homotopy(start, polish=True), progress)
    solution, _, remarks = rough
    if solution.converged and (
        found := _certified_beside(instance, solution.profile, own_flows, solution.prices)
    ):
        if start is not None and found.conditions and is_on_branch(found.conditions, start):
            remarks = ()
        message = " ".join([found.solution.message, *remarks])
        solution = dataclasses.replace(found.solution, message=message, history=solution.history)
        return Equilibrium(solution, found.conditions, remarks)
    return rough


def solved(instance: Instance, solver: Solver | None, progress: bool | None) -> Equilibrium:
    """A solver's equilibrium, without conditions. It raises a stop again for the caller."""
    outcome = driver.run(instance.problem, solver or Default(), progress)
    if outcome.stop:
        raise outcome.stop
    problem = instance.problem
    solution = solution_of(problem.game, instance.utility, problem.utility, outcome, TOLERANCE)
    return Equilibrium(solution, None, outcome.remarks)


def _certified_beside(
    instance: Instance,
    profile: Profile,
    own_flows: bool,
    prices: tuple[Array, ...] = (),
) -> Equilibrium | None:
    beside = conditions_beside(instance, profile, own_flows, prices)
    for guess in _guesses(beside, any(own.any() for own in prices)):
        found = settled(beside.with_point(guess))
        if found and is_on_branch(found, profile):
            solution = certified(found)
            if solution.converged:
                return Equilibrium(solution, found)
    return None


def _guesses(beside: Conditions, is_priced: bool) -> Iterator[Point]:
    equations = beside.equations

    def cooled(point: Point) -> Point:
        point = equations.at(np.append(point.coordinates[:-1], E))
        # Values are linear unknowns, which Newton's first step mends; log flows are not.
        return equations.revalued(point) if equations.terms else point

    if is_priced or not len(beside.sharp_places):
        yield beside.point
    yield from map(cooled, newton.support_guesses(equations))
    for point, _ in damped_moves(equations, equations.beside_prior(_DAMPED_FROM), ""):
        if point.parameter < _DAMPED_TO:
            yield cooled(point)
            return


def is_on_branch(conditions: Conditions, profile: Profile, reach: float = _SAME_BRANCH) -> bool:
    """Whether no probability is further than `reach` from a profile's, where play goes."""
    if np.abs(conditions.equations.stacked(profile) - conditions.point.policy).max() <= reach:
        return True
    occupancy = occupancies(interface_of(conditions.instance.problem.game), conditions.profile)
    return all(
        move.max() <= reach for move in moves_in_play(profile, conditions.profile, occupancy)
    )


def settled(guess: Conditions, factored: Conditions | None = None) -> Conditions | None:
    """The solution to which Newton's method leads from a guess, or None.

    Args:
        factored: A point nearby, whose factors serve for as long as they gain fast.
    """
    equations, point, defect = guess.equations, guess.point, guess.defect
    with np.errstate(all="ignore"):
        while factored and not newton.is_solution(equations, point):
            moved = equations.at(point.coordinates + factored.solver.damped.newton_step(point))
            before, defect = defect, equations.defects(moved)[1]
            if not defect < _CHORD_CONTRACTION * before:
                break
            point = moved
        point = [point, *collections.deque(newton.newton_steps(equations, point), maxlen=1)][-1]
        return guess.with_point(point) if newton.is_solution(equations, point) else None


def continued(here: Conditions, instance: Instance) -> Conditions | None:
    """The same equilibrium at values nearby, if Newton's method finds it."""
    found = settled(here.at(instance, here.point.coordinates))
    return found if found and is_on_branch(found, here.profile) else None


def carried(model: Model, here: Conditions, values: Array) -> Equilibrium:
    """Carries an equilibrium straight to other values. If its branch ends, a remark says so.

    Raises one of `REFUSALS` if the model does.
    """
    origin, target, done, share = here.instance.values, model.at(values), 0.0, 1.0
    while done < 1 and share >= _SHORTEST_SHARE:
        reached = min(done + share, 1.0)
        instance = target if reached == 1 else model.at(origin + reached * (values - origin))
        if found := continued(here, instance):
            here, done, share = found, reached, 2 * share
        else:
            share /= 2
    if done == 1 and (solution := certified(here)).converged:
        return Equilibrium(solution, here)
    return equilibrium_of(target, here.profile, here.equations.own_flows)


@dataclasses.dataclass(frozen=True, eq=False)
class _Offer(Solver):
    """Has one profile judged."""

    profile: Profile
    clues: Clues

    def _target(self, problem: Problem) -> Target:
        return Target(prior=self.profile, every_start=True)

    def _run(self, problem: Problem, monitor: Monitor) -> str:
        monitor.submit(Record(0, 0.0, profile=self.profile), self.clues)
        return ""


def certified(conditions: Conditions) -> Solution:
    """The solution at some conditions, with the exact evaluator's verdict."""
    instance, clues = conditions.instance, Clues()
    if need_occupancy(instance.problem.objectives):
        clues = Clues(None, hints_at(conditions.equations, conditions.point), TOLERANCE / 100)
    solution = solved(
        instance, _Offer(instance.problem.seated(conditions.profile), clues), progress=False
    ).solution
    return dataclasses.replace(solution, solver=Homotopy(conditions.profile, polish=True))
