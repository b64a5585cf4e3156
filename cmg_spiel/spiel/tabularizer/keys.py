"""What tells one Markov state of an OpenSpiel game from another."""

import functools
import math
from collections.abc import Callable, Hashable
from typing import Any, TypeAlias

import numpy as np
import pyspiel

from cmg_spiel.errors import InputError

StateKey: TypeAlias = Callable[[Any], Hashable]


def default_key(game: Any) -> StateKey:
    """The key `str`, except in stock games where that says too little or holds the history."""
    name, parameters = game.get_type().short_name, game.get_parameters()
    if name == "pathfinding":
        return functools.partial(_grid_and_arrivals, parameters["step_reward"])
    if name == "repeated_game":
        return functools.partial(_last_rounds, parameters.get("recall", 1), 0)
    if name == "python_iterated_prisoners_dilemma":
        return functools.partial(_last_rounds, 1, 1)
    one_shot = game.get_type().information == pyspiel.GameType.Information.ONE_SHOT
    return _only_state if one_shot else str


def checked_key(state_key: Any) -> StateKey:
    """A user's key, which may also return lists and arrays."""
    if not callable(state_key):
        raise InputError(f"state_key must be a function of an OpenSpiel state, not {state_key!r}.")
    return functools.partial(_apply, state_key)


def _apply(state_key: Callable[[Any], Any], state: Any) -> Hashable:
    return _hashable(state_key(state))


def _hashable(value: Any) -> Hashable:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return tuple(map(_hashable, value))
    if value is not None and type(value).__hash__ in (None, object.__hash__):
        raise InputError(
            "state_key must return a string, a number or a tuple of them, not a "
            f"{type(value).__name__}."
        )
    key: Hashable = value
    return key


def _only_state(state: Any) -> str:
    """The key of a one-shot game, whose own string lists all its payoffs."""
    return str(state) if state.history() else "play"


def _grid_and_arrivals(step_reward: float, state: Any) -> str:
    """The key of `pathfinding`: the grid and who has arrived, since only a first arrival pays."""
    waiting = step_reward * state.move_number()
    arrived = [
        str(agent)
        for agent, total in enumerate(state.returns())
        if not math.isclose(total, waiting, rel_tol=1e-9)
    ]
    return f"{state}arrived {' '.join(arrived)}" if arrived else str(state)


def _last_rounds(recall: int, chance_moves: int, state: Any) -> str:
    """The latest joint actions of a game whose rounds each end with `chance_moves` of chance."""
    history, players = state.history(), state.num_players()
    length = players + chance_moves
    rounds = [
        "/".join(state.action_to_string(p, history[first + p]) for p in range(players))
        for first in range(max(len(history) - recall * length, 0), len(history), length)
    ]
    return " then ".join(rounds) or "start"
