"""Reduces a population whose players each have their own policy to a game with a logit path."""

import dataclasses

import numpy as np

from cmg_spiel.algorithms.method import Reduction, Task
from cmg_spiel.evaluation.problem import Problem
from cmg_spiel.model.game import tables_of
from cmg_spiel.model.populations import named_players
from cmg_spiel.model.populations.game import population_tables_of
from cmg_spiel.utilities.equality import all_policies_equal, all_terms_equal
from cmg_spiel.utilities.term import terms_by_player

_MOST_BYTES = 1e9
"""The most memory of a game with named players. A larger one's path would be too slow."""


def is_asymmetric_population(problem: Problem) -> bool:
    """Whether the problem is a population in which each player has their own policy."""
    return problem.is_population and len(problem.objectives) > 1


def has_symmetric_path(task: Task) -> bool:
    """Whether a population's players have equal terms and starts, so that one path serves all."""
    priors = task.start or task.prior, task.prior
    return _has_equal_terms(task.problem) and all(map(all_policies_equal, priors))


def _has_equal_terms(problem: Problem) -> bool:
    """Whether all players of a population have the same terms."""
    return all_terms_equal(terms_by_player(problem.utility, problem.game.num_players))


def reduce_asymmetric_population(task: Task) -> Reduction | None:
    """Reduces a population with one policy per player to a task that has a logit path: one with a
    common policy, or a table of all joint actions. Returns None if neither applies.
    """
    problem, players = task.problem, task.problem.game.num_players
    is_alike = has_symmetric_path(task)
    fits = (
        named_players.named_players_game_bytes(population_tables_of(problem.game).rules)
        <= _MOST_BYTES
    )
    if fits and not is_alike:
        named = dataclasses.replace(task, problem=_with_named_players(problem))
        return Reduction(named, tuple, "with named players")
    if is_alike or (_has_equal_terms(problem) and not task.target.temperature):
        return Reduction(
            _with_common_policy(task), lambda one: one * players, "with one policy for all"
        )
    return None


def _with_common_policy(task: Task) -> Task:
    first = task.problem.objectives[0]
    objectives = (first and dataclasses.replace(first, shares=()),)
    problem = dataclasses.replace(task.problem, objectives=objectives, start=None)
    target = dataclasses.replace(task.target, prior=problem.profile_by_seat(task.prior))
    return Task(problem, target, task.start and problem.profile_by_seat(task.start))


def _with_named_players(problem: Problem) -> Problem:
    """Returns the problem as a table of all joint actions, with the same states and choices."""
    population = population_tables_of(problem.game)
    game = named_players.with_named_players(problem.game, population.rules)
    moves, objectives = tables_of(game).moves, list(problem.objectives)
    for own in filter(None, problem.objectives):
        rows = np.arange(own.choices.size)
        if own.depends_on_joint_actions:
            rows = named_players.population_rows_of_moves(
                population.moves.rows, population.rules, moves, own.player
            )
        statistics = {name: getattr(own, name).tocsr()[rows] for name in ("squares", "pieces")}
        objectives[own.player] = dataclasses.replace(own, moves=moves, **statistics)
    return dataclasses.replace(problem, game=game, objectives=tuple(objectives))
