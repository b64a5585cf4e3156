"""Loads an OpenSpiel game again: with another horizon, or in another process."""

import functools
import importlib
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import pyspiel

from cmg_spiel.base.arrays import Array
from cmg_spiel.spiel import stepping
from cmg_spiel.spiel.playing.game import TableGame
from cmg_spiel.spiel.strings import (
    EXTERNAL_DATA,
    game_string,
    load_game_from_parameters,
    parameters_of,
)

_HORIZON_PARAMETERS = ("horizon", "max_game_length", "num_repetitions", "max_steps", "max_moves")


class GameHandle:
    """A reference to an OpenSpiel game that survives pickling.

    After unpickling, the game is loaded on first use. So a process that needs only the tables
    need not know the game.
    """

    def __init__(self, game: Any) -> None:
        vars(self)["game"] = game

    @functools.cached_property
    def game(self) -> Any:
        """The OpenSpiel game."""
        assert self.loader is not None
        return self.loader()

    @functools.cached_property
    def loader(self) -> Callable[[], Any] | None:
        """A picklable function that loads the game again, or None if there is none."""
        return _picklable_loader(self.game)

    def __getstate__(self) -> dict[str, Any]:
        return {"loader": self.loader}


def is_loadable_by_name(game: Any) -> bool:
    """Returns whether OpenSpiel can load a game from its name and parameters alone."""
    name, parameters = game.get_type().short_name, game.get_parameters()
    # These three can also be built in memory, and then lack the parameter that defines them.
    required = {"repeated_game": "stage_game", "efg_game": "filename", "nfg_game": "filename"}
    if name in required:
        return bool(parameters.get(required[name]))
    return name in pyspiel.registered_names()


def self_contained_game_string(game: Any) -> str | None:
    """Returns the string that loads this game, or None if there is none or it refers to a file or
    to tables in memory, which may change.
    """
    text = game_string(game) if is_loadable_by_name(game) else None
    return None if text is None or EXTERNAL_DATA.search(text) else text


def horizon_parameter_name(game: Any) -> str | None:
    """Returns the name of the parameter that sets a game's time limit, or None."""
    parameters = game.get_parameters()
    # Some games take a horizon below 1 to mean another rule for ending.
    names = (name for name in _HORIZON_PARAMETERS if type(parameters.get(name)) is int)
    return next((name for name in names if parameters[name] > 0), None)


def with_horizon(game: Any, horizon: int) -> Any | None:
    """Returns the game with another time limit, or None if no parameter sets its limit."""
    name = horizon_parameter_name(game)
    loader = name and _picklable_loader(game, **{name: horizon})
    return loader() if loader else None


def _picklable_loader(game: Any, **changes: Any) -> Callable[[], Any] | None:
    """Returns a picklable function that loads the game with changed parameters, or None."""
    name, parameters = game.get_type().short_name, game.get_parameters() | changes
    if isinstance(game, TableGame):
        return functools.partial(TableGame, name, parameters, game.markov_game)
    if is_loadable_by_name(game):
        module = type(game).__module__
        return functools.partial(_import_and_load, module, parameters_of(game) | changes)
    if name == "repeated_game":
        return functools.partial(_repeated_game, parameters, *_stage_payoffs(game))
    if isinstance(game, pyspiel.NormalFormGame):
        return functools.partial(_normal_form_game, *_stage_payoffs(game))
    return None


def _import_and_load(module: str, parameters: dict[str, Any]) -> Any:
    """Loads a game after importing the module that registers it."""
    importlib.import_module(module)
    return load_game_from_parameters(parameters)


def _stage_payoffs(game: Any) -> tuple[list[list[str]], Array]:
    """Returns each player's action names and the payoffs `[n, joint actions]` of a one-shot game,
    or of the first round of a repeated game.
    """
    start = game.new_initial_state()
    legal = stepping.legal_actions(start)
    names = [[start.action_to_string(p, a) for a in actions] for p, actions in enumerate(legal)]
    ends = (stepping.child(start, joint) for joint in itertools.product(*legal))
    return names, np.transpose([state.returns() for state in ends])


def _normal_form_game(action_names: list[list[str]], payoffs: Array) -> Any:
    """Returns the one-shot OpenSpiel game with the payoffs `[n, joint actions]`, in C order."""
    return pyspiel.create_tensor_game("stage", "Stage game", action_names, list(payoffs))


def _repeated_game(parameters: dict[str, Any], *stage: Any) -> Any:
    """Returns OpenSpiel's `repeated_game` of a stage game, given by its names and payoffs."""
    return pyspiel.create_repeated_game(_normal_form_game(*stage), parameters)
