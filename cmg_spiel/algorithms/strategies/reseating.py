"""Reduces a population with a seat for each player to a game that has a path."""

import dataclasses

import numpy as np

from cmg_spiel.algorithms.history import Event
from cmg_spiel.algorithms.strategy import Step, Steps, Strategy, Task
from cmg_spiel.evaluation.problem import Problem
from cmg_spiel.model.game import tables_of
from cmg_spiel.model.populations import named_players
from cmg_spiel.model.populations.game import population_of
from cmg_spiel.utilities.equality import are_equal, is_symmetric
from cmg_spiel.utilities.term import per_player


@dataclasses.dataclass(frozen=True)
class Reseating(Strategy):
    """Seats equal players as one, or writes a small game out with named players.

    Attributes:
        most_bytes: A game that takes more to write out has too slow a path.
    """

    most_bytes: float = 1e9
    max_steps: int = 50_000

    def step_work(self, problem: Problem) -> float:
        return problem.evaluation_work

    def steps(self, task: Task) -> Steps:
        problem, players = task.problem, task.problem.game.num_players
        task = dataclasses.replace(task, max_steps=self.max_steps)
        is_equal = are_equal(per_player(problem.utility, players))
        # From a symmetric prior, both have the same path.
        is_alike = is_equal and is_symmetric(task.start or task.prior) and is_symmetric(task.prior)
        fits = named_players.bytes_of(population_of(problem.game).rules) <= self.most_bytes
        if fits and not is_alike:
            yield Step(event=Event.REDUCTION, note="with named players", counts=False)
            found = yield dataclasses.replace(task, problem=_with_named_players(problem))
        elif is_alike or (is_equal and not task.target.temperature):
            yield Step(event=Event.REDUCTION, note="with one policy for all", counts=False)
            found = yield _with_one_seat(task)
            found = found and found * players
        else:
            return "Unequal players have a path only where to_markov_game() is small."
        if found:
            yield Step(0.0, found, 0.0, is_ready=True)
        return "The path of the game that it was reduced to has stalled."


def _with_one_seat(task: Task) -> Task:
    first = task.problem.objectives[0]
    objectives = (first and dataclasses.replace(first, shares=()),)
    problem = dataclasses.replace(task.problem, objectives=objectives, start=None)
    target = dataclasses.replace(task.target, prior=problem.seated(task.prior))
    return Task(
        problem, target, task.start and problem.seated(task.start), max_steps=task.max_steps
    )


def _with_named_players(problem: Problem) -> Problem:
    """Without own states, the states and the choices stay the same."""
    population = population_of(problem.game)
    game = named_players.game_of_players(problem.game, population.rules)
    moves, objectives = tables_of(game).moves, list(problem.objectives)
    for own in filter(None, problem.objectives):
        rows = np.arange(own.choices.size)
        if own.reads_moves:
            rows = named_players.rows_among(
                population.moves.rows, population.rules, moves, own.player
            )
        statistics = {name: getattr(own, name).tocsr()[rows] for name in ("squares", "pieces")}
        objectives[own.player] = dataclasses.replace(own, moves=moves, **statistics)
    return dataclasses.replace(problem, game=game, objectives=tuple(objectives))
