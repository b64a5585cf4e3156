"""Builds a `Problem`, deciding whether one seat stands for all players of a population."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from cmg_spiel.base.arrays import Array, Profile
from cmg_spiel.errors import InputError
from cmg_spiel.evaluation.backward import BackwardPass, horizon_occupancies, horizon_of
from cmg_spiel.evaluation.by_role import RoleResults
from cmg_spiel.evaluation.exploitability import Evaluation
from cmg_spiel.evaluation.problem import Problem
from cmg_spiel.model.game import MarkovGame, interface_of
from cmg_spiel.model.naming.names import LazyTuple
from cmg_spiel.model.populations.game import PopulationGame, population_tables_of
from cmg_spiel.model.populations.tables import UNEQUAL
from cmg_spiel.utilities.equality import all_policies_equal, terms_equal_within_roles
from cmg_spiel.utilities.term import Utility, objectives_of


def build_problem(
    game: MarkovGame,
    terms: Utility,
    tolerance: float,
    start: Profile | None = None,
    symmetric: bool | None = None,
    priors: Sequence[Profile] = (),
) -> Problem:
    """Builds the `Problem` that a solver receives, from a game and its resolved terms.

    By default a population gets one seat, unless its terms, the start or a prior are asymmetric.
    """
    if not isinstance(game, PopulationGame):
        return Problem(game, objectives_of(game, terms), tolerance, terms, start, symmetric)
    has_own_states = population_tables_of(game).has_own_states
    is_equal = terms_equal_within_roles(game, terms)
    if has_own_states and (symmetric is False or not is_equal):
        raise InputError(UNEQUAL)
    if symmetric and not is_equal:
        raise InputError("symmetric=True needs interchangeable players, but their terms differ.")
    if symmetric is None:
        given = [*priors, start] if start else priors
        symmetric = has_own_states or (is_equal and all(map(all_policies_equal, given)))
    objectives = objectives_of(game, terms, seats=1 if symmetric else None)
    # The seats already express the symmetry, so solvers need not look for any.
    problem = Problem(game, objectives, tolerance, terms, symmetric=False)
    return dataclasses.replace(problem, start=start and problem.profile_by_seat(start))


def build_evaluation_problem(game: MarkovGame, terms: Utility, profile: Profile) -> Problem:
    """Builds the `Problem` for evaluating a profile.

    A population gets one seat if all players have equal policies and equal terms.
    """
    is_one = isinstance(game, PopulationGame) and all_policies_equal(profile)
    is_one = is_one and terms_equal_within_roles(game, terms)
    if interface_of(game).roles and not is_one:
        raise InputError(UNEQUAL)
    return Problem(game, objectives_of(game, terms, seats=1 if is_one else None), 0.0, terms)


def evaluation_of_pass(
    game: MarkovGame, found: BackwardPass, every_start: bool = False
) -> Evaluation:
    """Returns the `Evaluation` by seat that a pass of backward induction has found."""
    horizon, size = horizon_of(game), horizon_of(game).stages.size
    units, starts, by_role = horizon.units[: len(found.profile)], horizon.initial[:size], None
    utilities, gains = (units * (each[:, :size] @ starts) for each in (found.values, found.gains))
    if every_start:
        gains = units * found.gains.max(axis=1)
    if roles := horizon.roles:
        weights = units[0] * roles.states[:, :size] * starts / roles.shares[:, None]
        means = [weights @ each[0, :size] for each in (found.values, found.gains)]
        worst = units[0] * (roles.states * found.gains[0]).max(axis=1)
        by_role = RoleResults(
            means[0], worst if every_start else means[1], (np.zeros(0),) * len(worst)
        )
        gains = by_role.gains.max(keepdims=True)
    # The occupancy takes a second pass, as long as the first, so it waits until it is read.
    make = functools.partial(horizon_occupancies, horizon, found.profile)
    occupancy: Any = LazyTuple(len(found.profile), make)
    return Evaluation(
        utilities, gains, float(gains.max()), found.responses, occupancy, _by_role=by_role
    )


def results_by_player(
    game: MarkovGame, found: Evaluation, prices: tuple[Array, ...]
) -> tuple[Evaluation, tuple[Array, ...]]:
    """Returns an evaluation and prices by seat with one entry for each player."""
    seats, roles = len(found.utilities), interface_of(game).roles
    owners, occupancy = np.arange(game.num_players) % seats, found.occupancy
    responses = found.best_responses * (len(owners) // seats)
    utilities = found.utilities
    gains = found.gains
    if roles and found._by_role:
        (utilities, gains, prices, _), owners = found._by_role, roles.of_players
        occupancy = roles.split_occupancy(occupancy[0])
    if roles or seats < len(owners):
        occupancy = tuple(occupancy[k] for k in owners)
    expanded = dataclasses.replace(
        found,
        utilities=utilities[owners],
        gains=gains[owners],
        best_responses=responses,
        occupancy=occupancy,
    )
    return expanded, tuple(prices[k] for k in owners) if prices else ()
