"""Makes an OpenSpiel game anew: with another horizon, or in another process."""

import functools
import importlib
from collections.abc import Callable
from typing import Any, TypeAlias

import pyspiel

from cmg_spiel.spiel import one_shot
from cmg_spiel.spiel.playing.game import TableGame
from cmg_spiel.spiel.strings import OUTSIDE_DATA, game_string, load_parameters, parameters_of

_HORIZON_PARAMETERS = ("horizon", "max_game_length", "num_repetitions", "max_steps", "max_moves")

Rebuild: TypeAlias = tuple[Callable[..., Any], tuple[Any, ...]]
"""A function and its arguments, which pickle."""


class Handle:
    """Holds a game through pickling. A process that only needs the tables never loads it."""

    def __init__(self, game: Any) -> None:
        vars(self)["game"] = game

    @functools.cached_property
    def game(self) -> Any:
        assert self.rebuild is not None
        function, arguments = self.rebuild
        return function(*arguments)

    @functools.cached_property
    def rebuild(self) -> Rebuild | None:
        return _rebuilder(self.game)

    def __getstate__(self) -> dict[str, Any]:
        return {"rebuild": self.rebuild}


def loads_by_name(game: Any) -> bool:
    """Whether the game's name and parameters say all there is to say about it."""
    kind, parameters = game.get_type(), game.get_parameters()
    if kind.short_name not in pyspiel.registered_names():
        return False
    if kind.short_name == "repeated_game":
        return "stage_game" in parameters
    # Such a game that is read from text in memory names no file.
    return kind.short_name not in ("efg_game", "nfg_game") or bool(parameters.get("filename"))


def self_contained_string(game: Any) -> str | None:
    """A game string that gives this very game whenever it is loaded, if there is one."""
    text = game_string(game) if loads_by_name(game) else None
    return None if text is None or OUTSIDE_DATA.search(text) else text


def _rebuilder(game: Any, **changes: Any) -> Rebuild | None:
    """How to make the game again with changed parameters, or None if that cannot be done."""
    name, parameters = game.get_type().short_name, {**game.get_parameters(), **changes}
    if isinstance(game, TableGame):
        return TableGame, (name, parameters, game.markov_game)
    if loads_by_name(game):
        return _import_and_load, (type(game).__module__, {**parameters_of(game), **changes})
    if name == "repeated_game":
        return one_shot.build, (*one_shot.first_round(game), parameters)
    if isinstance(game, pyspiel.NormalFormGame):
        return one_shot.build, (*one_shot.first_round(game), None)
    return None


def _import_and_load(module: str, parameters: dict[str, Any]) -> Any:
    importlib.import_module(module)
    return load_parameters(parameters)


def horizon_parameter(game: Any) -> str | None:
    """The name of the parameter that sets the game's time limit."""
    parameters = game.get_parameters()
    # Some games take a horizon below 1 to mean another rule for ending.
    names = (name for name in _HORIZON_PARAMETERS if type(parameters.get(name)) is int)
    return next((name for name in names if parameters[name] > 0), None)


def with_horizon(game: Any, horizon: int) -> Any | None:
    """The game with another time limit, or None if no parameter sets one."""
    name = horizon_parameter(game)
    rebuild = name and _rebuilder(game, **{name: horizon})
    return rebuild[0](*rebuild[1]) if rebuild else None
