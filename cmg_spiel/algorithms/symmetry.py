"""Decides whether interchangeable players must play alike, and reports unequal utilities."""

import dataclasses

import numpy as np

from cmg_spiel.algorithms.reductions.symmetry_classes import SymmetryClasses, symmetry_classes
from cmg_spiel.algorithms.vanishing_discount import with_termination_probability
from cmg_spiel.base.arrays import Array, Profile
from cmg_spiel.errors import InputError
from cmg_spiel.evaluation.problem import Problem
from cmg_spiel.utilities.objective import has_nests, has_two_piece_maxima

_UNEQUAL = 1e-4
"""A share of the reward range."""


def check_symmetry(problem: Problem, temperature: float = 0.0) -> None:
    """Raises `InputError` if `symmetric=True` has no meaning for the problem."""
    if any(each and each.functions for each in problem.objectives):
        raise InputError(
            "symmetric=True cannot tell whether a Custom function treats the players alike. Leave "
            "it out: the homotopy's path from a symmetric prior is symmetric too."
        )
    classes = _symmetry_classes_with_leak(problem)
    if not classes.has_interchangeable_players:
        raise InputError(
            "symmetric=True needs interchangeable players, and there are none: their rewards, "
            "moves, discounts or terms differ, or the start does and a term reads it."
        )
    if temperature and problem.signals and not is_symmetric_profile(problem, problem.signals):
        raise InputError(
            "With a temperature the prior is a part of the game, so symmetric=True needs one in "
            "which interchangeable players play alike."
        )


def is_symmetric_by_default(problem: Problem) -> bool:
    """Whether to seek a symmetric equilibrium although the user did not ask for one. That is so if
    the players are interchangeable and all have shocks or effort.

    A team means its best plan, which is often unequal.
    """
    has_shocks = all(each and each.shocks for each in problem.objectives)
    is_open = problem.symmetric is None and problem.start is None and not problem.tables.is_team
    is_open &= not any(each and each.functions for each in problem.objectives)
    has_classes = has_two_piece_maxima(problem.objectives) or has_nests(problem.objectives)
    if not (has_shocks and is_open and has_classes):
        return False
    return (
        bool(_pairs_with_equal_reward_moments(problem).any())
        and _symmetry_classes_with_leak(problem).has_interchangeable_players
    )


def is_symmetric_profile(problem: Problem, profile: Profile, within: float = 1e-4) -> bool:
    """Whether a profile is symmetric, to `within` in every probability."""
    pairs = zip(profile, symmetrize(problem, profile), strict=True)
    return all(np.abs(own - mean).max() <= within for own, mean in pairs)


def symmetrize(problem: Problem, profile: Profile) -> Profile:
    """Returns the symmetric profile nearest to `profile`, by averaging the probabilities over each
    class of equivalent choices.
    """
    return symmetry_classes(problem).symmetrize(problem.tables, profile)


def unequal_utility_remarks(problem: Problem, utilities: Array) -> list[str]:
    """Returns a remark if two interchangeable players with the same start differ in utility."""
    tables = problem.tables
    with np.errstate(invalid="ignore"):
        gaps = np.abs(utilities - utilities[:, None])
    suspects = (gaps > _UNEQUAL * tables.reward_ranges) & (gaps < np.inf)
    if suspects.any() and (suspects := suspects & _pairs_with_equal_reward_moments(problem)).any():
        classes, names = _symmetry_classes_with_leak(problem), problem.game.player_names
        count, own = classes.states.max() + 1, classes.states[:, : tables.num_states]
        starts = [np.bincount(each, tables.initial, count) for each in own]
        for i, j in np.argwhere(suspects):
            if classes.players[i] == classes.players[j] and np.allclose(starts[i], starts[j]):
                return [
                    f"{names[i]} and {names[j]} are interchangeable, yet fare unequally. With "
                    "symmetric=True they play alike."
                ]
    return []


def _pairs_with_equal_reward_moments(problem: Problem) -> Array:
    """Returns a Boolean `[n, n]` mask of the pairs whose rewards have the same mean and spread."""
    tables = problem.tables
    rewards, size = tables.rewards, tables.rewards.shape[1]
    squares = np.einsum("ir,ir->i", rewards, rewards) / size
    marks = np.column_stack([rewards.mean(axis=1), np.sqrt(squares), tables.discounts])
    is_same = np.isclose(marks, marks[:, None], 1e-9, 1e-9 * tables.reward_ranges.min()).all(axis=2)
    return np.asarray(is_same & ~np.eye(len(marks), dtype=bool))


def _symmetry_classes_with_leak(problem: Problem) -> SymmetryClasses:
    if problem.tables.can_stall:
        problem = with_termination_probability(dataclasses.replace(problem, signals=None), 1e-2)
    return symmetry_classes(problem)
