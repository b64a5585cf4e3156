"""Approximate best responses for the evaluator, from the logit path of the one-player game."""

import dataclasses
import itertools
from collections.abc import Iterator

import numpy as np
from scipy.sparse.linalg import LinearOperator

from cmg_spiel.algorithms.engine.best_responses import mirror_ascent_hints
from cmg_spiel.algorithms.homotopy.equations import LogitEquations, Point
from cmg_spiel.algorithms.homotopy.stages import (
    PathPoint,
    arclength_then_damped_points,
    damped_newton_points,
)
from cmg_spiel.base import clock
from cmg_spiel.base.arrays import Profile
from cmg_spiel.evaluation import column_generation
from cmg_spiel.evaluation.bracket import BestResponseBounds
from cmg_spiel.evaluation.majorant import Hint
from cmg_spiel.model.episodes import with_forced_termination
from cmg_spiel.model.profile import with_full_support

_FIRST_BOUND_AT = 1e-11
# Leaving the path early is quicker, and keeping to it is surer.
_PATIENCES = (2, 10, 200)
_WORTH_ANOTHER_TRY = 100
_NEAR, _NEAR_STEPS = 1e-6, 15
"""From within this share of the best utility, so many damped steps are tried before the path."""
_LARGE_GAME, _LARGE_WITH_CUSTOM = 200, 100


def best_response_hints(bracket: BestResponseBounds) -> Iterator[Hint]:
    """Yields approximate best responses with multipliers, which the evaluator turns into bounds.

    They come from mirror ascent in a large game, and then from the logit path.
    """
    problem, scale = bracket.problem, bracket.scale
    if problem.tables.can_stall:
        # Columns give the least bound. If no policy attains it, that takes a memory.
        if not column_generation.is_applicable(bracket):
            yield from _vanishing_discount_hints(bracket)
        return

    def is_enough() -> bool:
        return bracket.ceiling - bracket.floor <= _WORTH_ANOTHER_TRY * bracket.precision

    large = _LARGE_WITH_CUSTOM if bracket.objective.functions else _LARGE_GAME
    if problem.tables.num_states > large and not problem.temperature:
        yield from mirror_ascent_hints(bracket)
        # The path needs the transitions as a matrix.
        if is_enough() or isinstance(problem.tables.transitions, LinearOperator):
            return
    prior = (problem.choices.spread(problem.prior),)

    def path_from(origin: Profile) -> LogitEquations:
        settings = np.array([scale]), problem.temperature, prior
        return LogitEquations(problem.tables, [bracket.objective], origin, *settings)

    if bracket.ceiling - bracket.floor < _NEAR * scale:
        path = path_from(
            with_full_support(problem.tables, (problem.choices.spread(bracket.response),))
        )
        start = path.prior_point(_NEAR)
        yield from _hints_along_path(
            path, start, itertools.islice(damped_newton_points(path, start, ""), _NEAR_STEPS)
        )
        if is_enough():
            return
    path = path_from(prior)
    for patience in _PATIENCES:
        start = path.start()
        yield from _hints_along_path(
            path, start, arclength_then_damped_points(path, start, _FIRST_BOUND_AT, patience)
        )
        if is_enough():
            return


def _vanishing_discount_hints(bracket: BestResponseBounds) -> Iterator[Hint]:
    """Yields hints from the game with a tiny probability of ending, whose values are finite."""
    problem, size = bracket.problem, bracket.problem.choices.size
    tables = with_forced_termination(problem.tables, 1e-9)
    leaky = dataclasses.replace(problem, tables=tables, prior=tables.moves.choices[0].uniform())
    inner = BestResponseBounds(leaky, bracket.objective.padded_for_end_state(tables), bracket.scale)
    for hint in best_response_hints(inner):
        yield hint._replace(
            policy=hint.policy[:size], log_occupancy=hint.log_occupancy[:size], values=None
        )
        inner.floor, inner.ceiling = bracket.floor, bracket.ceiling


def _hints_along_path(
    path: LogitEquations, closest: Point, moves: Iterator[PathPoint]
) -> Iterator[Hint]:
    """Yields hints for the evaluator from the path points in `moves`: whenever the error has fallen
    to a new small value, and from the best point so far when a stage ends. `closest` is the
    starting point.
    """
    least, offered, wanted = 1.0, None, _FIRST_BOUND_AT
    for point, new_stage in moves:
        clock.current().check()
        if new_stage and closest is not offered:
            yield hints_at_point(path, offered := closest)[0]
        if point and (error := max(point.parameter, path.largest_residuals(point)[1])) < least:
            closest, least = point, error
            if error <= wanted:
                wanted = error / 10
                yield hints_at_point(path, offered := point)[0]
    if closest is not offered:
        yield hints_at_point(path, closest)[0]


def hints_at_point(path: LogitEquations, point: Point) -> dict[int, Hint]:
    """Returns the policy and multipliers at a point as a `Hint` for each player with terms."""
    assert path.terms and point.terms
    unknowns, profile = point.terms.unknowns, path.profile(point)
    return {
        player.number: Hint(
            policy=player.objective.choices.pack(profile[player.number]),
            log_occupancy=unknowns[player.log_occupancy][player.objective.choices.states]
            + point.log_policy[player.places],
            statistics=unknowns[player.squares] * np.sqrt(player.scale),
            mix=player.piece_weights(unknowns)[0],
            gradient=player.scale * unknowns[player.gradient],
        )
        for player in path.terms.players
    }
