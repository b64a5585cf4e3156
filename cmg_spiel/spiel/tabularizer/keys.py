"""State keys: functions of an OpenSpiel state that tell one Markov state from another."""

import functools
import math
from collections.abc import Callable, Hashable
from typing import Any, TypeAlias

import numpy as np
import pyspiel

from cmg_spiel.errors import InputError

StateKey: TypeAlias = Callable[[Any], Hashable]


def default_state_key(game: Any) -> StateKey:
    """Returns the default function that maps a game's OpenSpiel states to Markov state keys.

    That is `str`, except in stock games whose strings omit part of the state or include the whole
    history.
    """
    name, parameters = game.get_type().short_name, game.get_parameters()
    if name == "pathfinding":
        return functools.partial(_pathfinding_key, parameters["step_reward"])
    if name == "repeated_game":
        return functools.partial(_recent_joint_actions_key, parameters.get("recall", 1), 0)
    if name == "python_iterated_prisoners_dilemma":
        return functools.partial(_recent_joint_actions_key, 1, 1)
    one_shot = game.get_type().information == pyspiel.GameType.Information.ONE_SHOT
    return _one_shot_key if one_shot else str


def wrap_user_state_key(state_key: Any) -> StateKey:
    """Checks that `state_key` is callable, and wraps it to turn lists and arrays into tuples."""
    if not callable(state_key):
        raise InputError(f"state_key must be a function of an OpenSpiel state, not {state_key!r}.")
    return functools.partial(_hashable_key, state_key)


def _hashable_key(state_key: Callable[[Any], Any], state: Any) -> Hashable:
    """Returns the value of a user's state key in a state, made hashable."""
    return _make_hashable(state_key(state))


def _make_hashable(value: Any) -> Any:
    """Returns `value` with its lists and arrays turned into tuples, at any depth.

    Raises InputError for an object that is unhashable, or is hashed only by its identity.
    """
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return tuple(map(_make_hashable, value))
    if value is not None and type(value).__hash__ in (None, object.__hash__):
        raise InputError(
            "state_key must return a string, a number or a tuple of them, not a "
            f"{type(value).__name__}."
        )
    return value


def _one_shot_key(state: Any) -> str:
    """Returns the state key of a one-shot game: "play" at the start, and else `str(state)`.

    OpenSpiel's string of the start lists all payoffs, and would make too long a name.
    """
    return str(state) if state.history() else "play"


def _pathfinding_key(step_reward: float, state: Any) -> str:
    """Returns the state key of OpenSpiel's `pathfinding`: the grid, and the agents that have
    already been paid for reaching their goal. Those are the agents whose return is not just
    `step_reward` for each move so far.
    """
    waiting = step_reward * state.move_number()
    arrived = [
        str(agent)
        for agent, total in enumerate(state.returns())
        if not math.isclose(total, waiting, rel_tol=1e-9)
    ]
    return f"{state}arrived {' '.join(arrived)}" if arrived else str(state)


def _recent_joint_actions_key(recall: int, chance_moves: int, state: Any) -> str:
    """Returns the state key of a repeated game: the names of the last `recall` joint actions.

    `chance_moves` is the number of chance outcomes that follow each joint action in the history.
    """
    history, players = state.history(), state.num_players()
    length = players + chance_moves
    rounds = [
        "/".join(state.action_to_string(p, history[first + p]) for p in range(players))
        for first in range(max(len(history) - recall * length, 0), len(history), length)
    ]
    return " then ".join(rounds) or "start"
