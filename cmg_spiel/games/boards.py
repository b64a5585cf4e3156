"""Gives the registered board games their boards as observations, and checks their size."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from cmg_spiel.base import memory
from cmg_spiel.base.arrays import Array
from cmg_spiel.games.cells import Cell
from cmg_spiel.model.game import MarkovGame, game_from_tables, names_of, tables_of

_BYTES_PER_MOVE = 400

Planes = Callable[[Any, int], Sequence[Iterable[Cell]]]
"""Maps a state and a player to the marked cells of each plane of that player's observation."""


def check_board_fits(states: int, joint_actions: int) -> int:
    """Returns a number of states, and raises InputError if their game would not fit in memory."""
    size = _BYTES_PER_MOVE * min(states * joint_actions, 10**30)
    memory.check_fits_in_memory(size, "A game on this board", "Use a smaller board.")
    return states


def with_boards(
    game: MarkovGame, shape: tuple[int, int], planes: Planes, states: Any = None
) -> MarkovGame:
    """Returns the game with `[S, rows, columns, planes]` observations, which hold 0 and 1.

    `states` has what `planes` gets for each state; by default the game's own states.
    """
    states = game.states if states is None else states
    observe = functools.partial(_draw_boards, shape, planes, states, game.num_players)
    return game_from_tables(tables_of(game), dataclasses.replace(names_of(game), observe=observe))


def _draw_boards(
    shape: tuple[int, int], planes: Planes, states: Any, players: int, indices: Array, _: Array
) -> list[Array]:
    """Returns each player's boards in the states with some indices, and zeros beyond the last."""
    boards = np.zeros((players, len(states) + 1, *shape, len(planes(states[0], 0))), np.int8)
    for player, own in enumerate(boards):
        for board, state in zip(own, states, strict=False):
            for plane, cells in enumerate(planes(state, player)):
                for row, column in cells:
                    board[row, column, plane] = 1
    return list(boards.take(indices, axis=1, mode="clip"))
