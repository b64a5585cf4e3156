"""Converts between users' arrays over all joint actions and tables of the legal ones alone."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import sparse

from cmg_spiel.base import checks, memory
from cmg_spiel.base.arrays import Array, Matrix, make_read_only, scatter_rows
from cmg_spiel.errors import InputError
from cmg_spiel.model.moves import Moves
from cmg_spiel.model.naming import labelled
from cmg_spiel.model.naming.labels import (
    player_labels,
    state_and_action_labels,
    state_and_joint_action_labels,
)
from cmg_spiel.model.naming.names import Names, read_names
from cmg_spiel.model.tables import Tables


def read_rewards(rewards: Any, *given_names: Any) -> tuple[Array, Names]:
    """Validates the user's rewards, and returns them as `[n, S, A_1..A_n]` with the game's `Names`.

    `given_names` are the user's names of the states, actions and players, each of which may be
    None.
    """
    shape = labelled.shape_of(rewards)
    if len(shape) < 3 or shape[0] != len(shape) - 2 or 0 in shape:
        raise InputError(
            f"rewards has shape {checks.float_array('rewards', rewards).shape}, but must be "
            "[players, states, actions of the first player, .., actions of the last], with at "
            "least one of each."
        )
    names = read_names(shape[1:], *given_names)
    ordered = labelled.align_by_labels(
        "rewards", rewards, player_labels(names), *state_and_joint_action_labels(names)
    )
    return checks.float_array("rewards", ordered), names


def read_legal_moves(legal: Any, names: Names) -> Moves:
    """Returns the moves that the argument `legal` allows. None allows all joint actions."""
    shapes = [(len(names.states), len(actions)) for actions in names.actions]
    if legal is None:
        return Moves.from_legal_masks([np.ones(shape, dtype=bool) for shape in shapes])
    given = (
        list(labelled.read_list_by_player("legal", legal, names))
        if isinstance(legal, Iterable)
        else []
    )
    if len(given) != len(shapes):
        raise InputError(f"legal must hold one boolean array for each of {len(shapes)} players.")
    masks = []
    for i, player in enumerate(names.players):
        ordered = labelled.align_by_labels(
            name := f"legal[{i}]", given[i], *state_and_action_labels(names, i)
        )
        masks.append(mask := checks.boolean_mask(name, ordered, shapes[i]))
        for state in np.flatnonzero(~mask.any(axis=1))[:1]:
            raise InputError(
                f"legal gives player {player!r} no action in state {names.states[state]!r}. "
                "Give a player who only waits one legal action, and False in acting."
            )
    return Moves.from_legal_masks(masks)


def read_tables_at_legal_moves(
    names: Names, moves: Moves, transitions: Any, rewards: Array
) -> tuple[Matrix, Array]:
    """Returns the `[R, S]` transitions and `[n, R]` rewards of the legal joint actions."""
    axes = state_and_joint_action_labels(names)
    ordered = labelled.align_by_labels("transitions", transitions, *axes, axes[0], fill=0)
    flat = math.prod(moves.shape), moves.shape[0]
    shape: tuple[int, ...]
    if sparse.issparse(ordered):
        matrix, shape = sparse.csr_array(ordered, dtype=np.float64, copy=True), flat
        layout = "a sparse row per state and joint action, a column per next state"
    else:
        matrix, shape = checks.float_array("transitions", ordered), (*moves.shape, flat[1])
        layout = "[state, each player's action, next state]"
    if matrix.shape != shape:
        raise InputError(
            f"transitions has shape {matrix.shape}, but the rewards call for {shape}: {layout}."
        )
    matrix, rewards = matrix.reshape(flat), rewards.reshape(len(rewards), -1)
    if moves.is_full:
        return matrix, rewards
    rows = moves.indices_in_dense_table()
    return matrix[rows], rewards.take(rows, axis=1)


def rewards_over_all_joint_actions(tables: Tables) -> Array:
    """Returns the rewards as `[n, S * A_1 * .. * A_n]`, with zeros at illegal joint actions."""
    if tables.moves.is_full:
        return tables.rewards
    shape = (tables.num_players, math.prod(tables.moves.shape))
    memory.check_fits_in_memory(
        8 * math.prod(shape), "The dense rewards", "The game itself holds its legal moves only."
    )
    rewards = np.zeros(shape)
    rewards[:, tables.moves.indices_in_dense_table()] = tables.rewards
    return make_read_only(rewards)


def matrix_over_all_joint_actions(moves: Moves, matrix: Matrix) -> sparse.csr_array:
    """Returns a sparse copy of a matrix by move, with empty rows at illegal joint actions."""
    return scatter_rows(matrix, moves.indices_in_dense_table(), math.prod(moves.shape))
