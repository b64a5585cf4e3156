"""State keys: functions of an OpenSpiel state that tell one Markov state from another."""

import functools
import math
from collections.abc import Callable, Hashable
from typing import Any, TypeAlias

import numpy as np
import pyspiel

from cmg_spiel.errors import InputError

StateKey: TypeAlias = Callable[[Any], Hashable]


def default_key(game: Any) -> StateKey:
    """Returns a game's default state key: `str`, unless that says too little or has the history."""
    name, parameters = game.get_type().short_name, game.get_parameters()
    if name == "pathfinding":
        return functools.partial(_grid_and_arrivals, parameters["step_reward"])
    if name == "repeated_game":
        return functools.partial(_last_rounds, parameters.get("recall", 1), 0)
    if name == "python_iterated_prisoners_dilemma":
        return functools.partial(_last_rounds, 1, 1)
    one_shot = game.get_type().information == pyspiel.GameType.Information.ONE_SHOT
    return _one_shot_key if one_shot else str


def checked_key(state_key: Any) -> StateKey:
    """Returns a user's state key as one that gives hashable values, also for lists and arrays."""
    if not callable(state_key):
        raise InputError(f"state_key must be a function of an OpenSpiel state, not {state_key!r}.")
    return functools.partial(_hashable_key, state_key)


def _hashable_key(state_key: Callable[[Any], Any], state: Any) -> Hashable:
    """Returns the value of a user's state key in a state, made hashable."""
    return _hashable(state_key(state))


def _hashable(value: Any) -> Any:
    """Returns a value with tuples for its lists and arrays, and refuses what has no value hash."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return tuple(map(_hashable, value))
    if value is not None and type(value).__hash__ in (None, object.__hash__):
        raise InputError(
            "state_key must return a string, a number or a tuple of them, not a "
            f"{type(value).__name__}."
        )
    return value


def _one_shot_key(state: Any) -> str:
    """Returns "play" for the start of a one-shot game, whose own string lists all its payoffs."""
    return str(state) if state.history() else "play"


def _grid_and_arrivals(step_reward: float, state: Any) -> str:
    """Returns the key of `pathfinding`: the grid, and who has had their arrival's reward."""
    waiting = step_reward * state.move_number()
    arrived = [
        str(agent)
        for agent, total in enumerate(state.returns())
        if not math.isclose(total, waiting, rel_tol=1e-9)
    ]
    return f"{state}arrived {' '.join(arrived)}" if arrived else str(state)


def _last_rounds(recall: int, chance_moves: int, state: Any) -> str:
    """Returns the last `recall` joint actions, where `chance_moves` chance nodes follow each."""
    history, players = state.history(), state.num_players()
    length = players + chance_moves
    rounds = [
        "/".join(state.action_to_string(p, history[first + p]) for p in range(players))
        for first in range(max(len(history) - recall * length, 0), len(history), length)
    ]
    return " then ".join(rounds) or "start"
