"""Builds a `Problem`, deciding whether one seat stands for all players of a population."""

import dataclasses
from collections.abc import Sequence

from cmg_spiel.base.arrays import Profile
from cmg_spiel.errors import InputError
from cmg_spiel.evaluation.problem import Problem
from cmg_spiel.model.game import MarkovGame
from cmg_spiel.model.populations.game import PopulationGame, population_tables_of
from cmg_spiel.model.populations.tables import UNEQUAL
from cmg_spiel.utilities.equality import all_policies_equal, all_terms_equal
from cmg_spiel.utilities.term import Utility, objectives_of, terms_by_player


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
    is_equal = all_terms_equal(terms_by_player(terms, game.num_players))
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
    seats = 1 if is_one and all_terms_equal(terms_by_player(terms, game.num_players)) else None
    return Problem(game, objectives_of(game, terms, seats=seats), 0.0, terms)
