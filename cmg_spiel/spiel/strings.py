"""Loads OpenSpiel games from their strings, with errors that say what to change."""

import glob
import importlib
import itertools
import math
import os
import re
from typing import Any, Protocol, TypeAlias
from urllib import parse

import pyspiel

from cmg_spiel.base import checks
from cmg_spiel.errors import InputError
from cmg_spiel.model.game import MarkovGame

FILE_SUFFIXES = (
    *(".csv", ".tsv", ".txt", ".xlsx", ".xls", ".dta", ".parquet", ".feather"),
    *(".npz", ".nfg", ".json"),
)
EXTERNAL_DATA = re.compile(
    "|".join([r"\b(path|filename|tables)\s*[=:]", *map(re.escape, FILE_SUFFIXES)]), re.IGNORECASE
)
"""Matches a game string that refers to a file or to memory, which may change or vanish."""
# A string parameter cannot hold these four characters, so a game inside one uses four others.
_NESTING, _FLAT = "()=,", "[]:;"
_MAX_DEPTH = 20
_MAX_BLOTTO_ACTIONS = 100_000


class GymnasiumEnvironment(Protocol):
    """The type of a Gymnasium environment, without importing Gymnasium."""

    @property
    def unwrapped(self) -> Any: ...


class JaxEnvironment(Protocol):
    """The type of an environment of JaxMARL, gymnax or Pgx, without importing those."""

    @property
    def step(self) -> Any: ...


Environment: TypeAlias = GymnasiumEnvironment | JaxEnvironment | tuple[JaxEnvironment, Any]
GameLike: TypeAlias = MarkovGame | pyspiel.Game | Environment | str | os.PathLike[str]
"""A game itself, an environment, an OpenSpiel game string, or the path of a game file."""


def load_game(game: Any) -> Any:
    """Returns the OpenSpiel game for a game string or a file path. A `pyspiel.Game` is returned as
    is.
    """
    if isinstance(game, pyspiel.Game):
        return game
    if type(game).__name__ == "DataFrame":
        raise InputError("game is a frame. Read its table first, with read_game(frame).")
    if not isinstance(game, str | os.PathLike):
        raise InputError(
            "game must be a MarkovGame, a pyspiel.Game, a game string or the path of a game "
            f"file, not {game!r:.200}."
        )
    if isinstance(game, os.PathLike) or is_file_path(game):
        path = re.sub("[()=,%]", lambda match: parse.quote(match[0]), os.fsdecode(game))
        return load_game_from_parameters({"name": "cmg_file", "path": path})
    return load_game_from_parameters(parse_game_string(game))


def is_file_path(text: str) -> bool:
    """Returns whether a string is the path of a file, and not a game string."""
    name = text.partition("(")[0].strip()
    if text.lower().endswith(FILE_SUFFIXES):
        return True
    return name not in pyspiel.registered_names() and (os.sep in name or os.path.isfile(text))


def unescape_path(path: str) -> str:
    """Returns the file path in a game parameter, where `()=,%` may be percent-encoded."""
    return path if os.path.exists(path) else parse.unquote(path)


def unescape_nested_game(text: str) -> str:
    """Turns `blotto[coins:3;fields:2]` into `blotto(coins=3,fields=2)`."""
    return text.translate(str.maketrans(_FLAT, _NESTING))


def parse_game_string(text: str) -> dict[str, Any]:
    """Returns a game string's name, under the key "name", and its parameters as text.

    OpenSpiel's own parser will not do, since it drops what it cannot read.
    """
    # Brackets nest as parentheses do, in the flat form of a stage game.
    if max(_parenthesis_depths(unescape_nested_game(text))) > _MAX_DEPTH:
        raise InputError(f"The game string {text!r:.60}... nests more than {_MAX_DEPTH} games.")
    name, bracket, rest = text.strip().partition("(")
    parameters: dict[str, Any] = {"name": name.strip()}
    body = rest[:-1]
    depths = _parenthesis_depths(body)
    if bracket and (min(depths) < 0 or depths[-1] or not rest.endswith(")")):
        raise InputError(f"The brackets of the game string {text!r} do not match.")
    commas = [index for index, char in enumerate(body) if char == "," and not depths[index]]
    items = (body[start + 1 : end] for start, end in itertools.pairwise([-1, *commas, len(body)]))
    for item in filter(str.strip, items):
        key, equals, value = item.partition("=")
        if not equals or key.strip() in parameters:
            raise InputError(
                f"In the game string {text!r}, {item!r} must be name=value, each name once."
            )
        parameters[key.strip()] = value
    return parameters


def _parenthesis_depths(text: str) -> list[int]:
    """Returns the number of open parentheses before each character of a text, and at its end."""
    return [0, *itertools.accumulate((char == "(") - (char == ")") for char in text)]


def load_game_from_parameters(parameters: dict[str, Any]) -> Any:
    """Returns the OpenSpiel game `parameters["name"]`, loaded with the other parameters."""
    typed = _with_declared_types(parameters)
    name = typed.pop("name")
    if name == "blotto":
        _check_blotto_size(_parameter_defaults(name) | typed)
    try:
        return pyspiel.load_game(name, typed)
    except (pyspiel.SpielError, IndexError) as error:
        raise InputError(f"OpenSpiel cannot load {name} with {typed}: {error}") from None


def _check_blotto_size(parameters: dict[str, Any]) -> None:
    """Raises InputError for a `blotto` whose actions OpenSpiel would take hours to list."""
    coins, fields = max(parameters["coins"], 0), max(parameters["fields"], 1)
    # Any number of choices up to the fewer of the two gives a lower bound.
    if math.comb(coins + fields - 1, min(coins, fields - 1, 20)) > _MAX_BLOTTO_ACTIONS:
        raise InputError(
            f"blotto is too large: it has more than {_MAX_BLOTTO_ACTIONS:,} actions a player. "
            f"Shrink its parameter coins (now {coins}) or fields (now {fields})."
        )


def parameters_of(game: Any) -> dict[str, Any]:
    """Returns a game's name and unrounded parameters, as `load_game_from_parameters` takes them."""
    return {**game.get_parameters(), "name": game.get_type().short_name}


def game_string(game: Any) -> str | None:
    """Returns the string that loads a game, with its numbers at full precision.

    Returns None if some parameter's value cannot be written in a game string.
    """
    text = _format_game_string(parameters_of(game))
    try:
        return (
            text
            if _format_game_string(_with_declared_types(parse_game_string(text))) == text
            else None
        )
    except InputError:
        return None


def _format_game_string(parameters: dict[str, Any]) -> str:
    """Returns the game string of a name and parameters, without those at their defaults."""
    defaults = _parameter_defaults(parameters["name"])
    items = [
        f"{key}={_format_game_string(value) if isinstance(value, dict) else value}"
        for key, value in parameters.items()
        if key in defaults and value != defaults[key]
    ]
    return f"{parameters['name']}({','.join(items)})"


def _with_declared_types(parameters: dict[str, Any]) -> dict[str, Any]:
    """Returns a game's parameters, each converted to the type of its default.

    The game's name is under the key "name". Raises InputError for an unknown parameter.
    """
    name = parameters["name"]
    defaults = _parameter_defaults(name)
    typed = {"name": name}
    for key, value in parameters.items():
        if key in defaults:
            typed[key] = _convert_parameter(f"The parameter {key} of {name}", value, defaults[key])
        elif key != "name":
            hint = checks.suggestion(key, defaults) if defaults else "It takes none."
            raise InputError(f"The game {name} has no parameter {key!r}. {hint}")
    return typed


def _parameter_defaults(name: str) -> Any:
    """Returns the default parameters of a registered game, and refuses an unknown name."""
    # The games that OpenSpiel writes in Python register only on import.
    for module in ("open_spiel.python.games", "open_spiel.python.mfg.games"):
        if name not in pyspiel.registered_names():
            importlib.import_module(module)
    kinds = {kind.short_name: kind for kind in pyspiel.registered_games()}
    if name not in kinds:
        public = sorted((n for n in kinds if n[0] != "_"), key=lambda n: not n.startswith("cmg_"))
        files = sorted(file for file in glob.glob("*") if file.lower().endswith(FILE_SUFFIXES))
        hint = checks.suggestion(name, public + [f for f in files if not f.endswith(".json")])
        raise InputError(
            f"There is no game or file {name!r}. {hint} (A game from another package exists once "
            "that package is imported.)"
        )
    return kinds[name].parameter_specification


def _convert_parameter(what: str, value: Any, default: Any) -> Any:
    """Converts a game parameter's `value` to the type of its `default`.

    `what` names the parameter in error messages.

    OpenSpiel itself takes neither 1 nor 1e-3 as a float.
    """
    if isinstance(default, dict):
        return _with_declared_types(parse_game_string(value) if isinstance(value, str) else value)
    if not isinstance(value, str):
        return value
    if re.search("[\\x00\\ud800-\\udfff]", value):
        raise InputError(f"{what} holds a character that OpenSpiel cannot take: {value!r}.")
    text = value.strip()
    if isinstance(default, str):
        nested = text.endswith(")")
        return text.translate(str.maketrans(_NESTING, _FLAT)) if nested else value.strip(" ")
    if isinstance(default, bool):
        if text.lower() not in ("true", "false"):
            raise InputError(f"{what} must be true or false, not {text!r}.")
        return text.lower() == "true"
    whole = isinstance(default, int)
    try:
        number = int(text) if whole else float(text)
    except ValueError:
        number = math.nan
    if not abs(number) < (2**31 if whole else math.inf):
        kind = "a whole number below 2^31" if whole else "a finite number"
        raise InputError(f"{what} must be {kind}, not {text!r}.")
    return number
