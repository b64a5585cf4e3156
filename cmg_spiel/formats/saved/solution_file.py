"""The JSON file of a solution. It holds data only, and floats come back bit for bit."""

import contextlib
import json
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeAlias

import numpy as np

from cmg_spiel.algorithms.history import Record
from cmg_spiel.base import checks
from cmg_spiel.base.arrays import Profile
from cmg_spiel.errors import InputError
from cmg_spiel.formats.atomic import PathLike, write_text
from cmg_spiel.formats.replacing import check_replaceable
from cmg_spiel.formats.saved import encoding, endings, game_arrays, population_json, version_1
from cmg_spiel.formats.saved.recipes import from_recipe, recipe_of
from cmg_spiel.formats.text import read_text
from cmg_spiel.model.game import MarkovGame, differ_by_rounding, fingerprint, names_of
from cmg_spiel.model.naming.names import read_names
from cmg_spiel.model.populations.game import PopulationGame
from cmg_spiel.model.profile import profile_in, read_profile
from cmg_spiel.spiel.loading import builders_of
from cmg_spiel.spiel.tabularizer.tabularize import tabularize
from cmg_spiel.utilities.term import per_player

_Check: TypeAlias = Callable[[Mapping[str, Any]], bool]

_FORMAT = "cmg_spiel solution"
_MAX_HISTORY_PROBABILITIES, _FEWEST_PROFILES = 50_000, 8
_NAMES = ("state_names", "action_names", "player_names")
_MEASURES = ("temperature", "loss", "exploitability")
_JSON_TYPES = {dict: "an object", list: "a list", str: "a string", bool: "true or false"}


def write_solution(path: PathLike, fields: Mapping[str, Any]) -> None:
    """`fields` are those of a `Solution`."""
    check_replaceable(path, "solution")
    game = fields["game"]
    document = {
        "format": _FORMAT,
        "version": game_arrays.VERSION,
        "certificate": {
            "converged": bool(fields["converged"]),
            "message": fields["message"],
            "tolerance": fields["tolerance"],
            "exploitability": json_float(fields["exploitability"]),
            "utilities": list(map(json_float, fields["utilities"])),
            "gains": list(map(json_float, fields["gains"])),
            "prices": [list(map(json_float, own)) for own in fields["prices"]],
        },
        "utility": encoding.encode_utility(fields["utility"], game),
        "solver": encoding.encode(fields["solver"], game),
        "names": game_arrays.names_of(game),
        "profile": encoding.encode_arrays(fields["profile"], game),
        "occupancy": encoding.encode_arrays(fields["occupancy"], game),
        "history": _encode_history(fields["history"], game),
        "game": _encode_game(game),
    }
    # A line per key can be read by eye, and spares large arrays a line per number.
    lines = [f" {json.dumps(key)}: {json.dumps(value)}" for key, value in document.items()]
    write_text(path, "{\n" + ",\n".join(lines) + "\n}\n")


def json_float(value: float | None) -> float | str | None:
    """JSON has no infinity and no NaN, so these become strings."""
    if value is None:
        return None
    return float(value) if math.isfinite(value) else str(float(value))


def _encode_game(game: MarkovGame) -> dict[str, Any]:
    data = {"fingerprint": fingerprint(game), "summary": repr(game), "recipe": recipe_of(game)}
    if data["recipe"] is None and isinstance(game, PopulationGame):
        data["population"] = population_json.encode(game)
    elif data["recipe"] is None:
        data["tables"] = {key: array.tolist() for key, array in game_arrays.arrays_of(game).items()}
    return data


def _encode_history(history: tuple[Record, ...], game: MarkovGame) -> list[dict[str, Any]]:
    """Of too many profiles, enough are kept to draw the run: some of those not yet measured."""
    held = [place for place, record in enumerate(history) if record.profile is not None]
    if len(held) > (
        room := _MAX_HISTORY_PROBABILITIES // (game.num_states * sum(game.num_actions))
    ):
        held = [place for place in held if history[place].exploitability is None]
        room = room and max(room, _FEWEST_PROFILES)
    picks = np.linspace(0, len(held) - 1, min(room, len(held))).round().astype(int)
    kept = {held[pick] for pick in picks}
    return [
        {
            "step": int(record.step),
            **{key: json_float(getattr(record, key)) for key in _MEASURES},
            "note": record.note,
            "kind": record.kind,
            "profile": encoding.encode(record.profile, game) if place in kept else None,
        }
        for place, record in enumerate(history)
    ]


def read_solution(path: PathLike, game: Any, still_holds: _Check) -> dict[str, Any]:
    """The fields of a `Solution`. Without `game`, the file's own is rebuilt.

    Args:
        still_holds: Tells whether those fields are true of a game with another fingerprint.
    """
    with _opened(path) as document:
        return _decode(document, _matching_game(document, game, still_holds))


def read_saved_profile(path: PathLike, game: MarkovGame) -> Profile:
    """The profile alone, matched to `game` by name, so that discounts and payoffs may differ."""
    with _opened(path) as document:
        saved = _entry(document, "profile", list)
        names = _entry(document, "names")
        states, actions, players = (_entry(names, key, list) for key in _NAMES)
        if not (states and actions and all(isinstance(own, list) and own for own in actions)):
            raise InputError("Its names are damaged.")
        own = read_names((len(states), *map(len, actions)), states, actions, players)
        profile = encoding.arrays_of_shapes(
            "profile", saved, [(len(states), len(a)) for a in actions]
        )
        # A game with the same numbers may have other names.
        return profile_in(
            game, profile, names_of(game) if _is_for(document, game) else own, "Its policy"
        )


@contextlib.contextmanager
def _opened(path: PathLike) -> Iterator[dict[str, Any]]:
    """The document. An error in using it gets the file's name."""
    text = read_text(path)
    try:
        document = json.loads(text, parse_int=_parse_int)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is no saved solution, since it is not JSON: {error}.") from None
    if not isinstance(document, dict) or document.get("format") != _FORMAT:
        raise InputError(f"{path} is JSON, but not what Solution.save or --output writes.")
    game_arrays.check_version(path, document.get("version"))
    try:
        yield document
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except RecursionError:
        raise InputError(f"{path} is nested too deeply to be a saved solution.") from None


def _parse_int(digits: str) -> int | float:
    """A whole number beyond the floats counts as infinite, which every check refuses."""
    return int(digits) if len(digits) < 300 else float(digits)


def _entry(data: Any, key: str, kind: type = object) -> Any:
    if not isinstance(data, dict) or key not in data:
        raise InputError(f"The entry {key!r} is missing.")
    if not isinstance(data[key], kind):
        raise InputError(f"The entry {key!r} must be {_JSON_TYPES[kind]}.")
    return data[key]


def _float(name: str, value: Any) -> float:
    return float(value) if value in ("inf", "-inf", "nan") else checks.number(name, value)


def _is_for(document: dict[str, Any], game: MarkovGame) -> bool:
    own = version_1.fingerprint(game) if document["version"] == 1 else fingerprint(game)
    return bool(own == _entry(_entry(document, "game"), "fingerprint", str))


def _matching_game(document: dict[str, Any], given: Any, still_holds: _Check) -> MarkovGame:
    """The game given, or else the file's own. Its numbers may differ in their last digits."""
    saved, own = _entry(document, "game", dict), None
    for game in _readings(given, _entry(saved, "summary", str)):
        if _is_for(document, game):
            return game
        own = own or _own_game(document, still_holds)
        if differ_by_rounding(own, game):
            return game
        if names_of(game).endings and endings.differ_in_endings_alone(own, game):
            return own
    if given is None:
        return _own_game(document, still_holds)
    solved = _entry(saved, "summary", str)
    source = f" from {json.dumps(saved['recipe'])}" if saved.get("recipe") else ""
    difference = "has other rewards, transitions, legal actions, turns or start states"
    raise InputError(
        f"This is the solution of another game, {solved}{source}. The game given "
        f"{difference if solved == repr(game) else f'is {game!r}'}."
    )


def _readings(given: Any, summary: str) -> Iterator[MarkovGame]:
    """The tables of a game, as it is played or with a discount, as those of the file were."""
    if given is not None and (isinstance(given, MarkovGame) or summary.endswith("discount=1.0)")):
        yield from (build() for build in builders_of(given, None))
    elif given is not None:
        yield tabularize(given, episodic=False)


def _own_game(document: dict[str, Any], still_holds: _Check) -> MarkovGame:
    """Built again, perhaps by a Python or a library that rounds in another way."""
    game = _rebuild(_entry(document, "game", dict), _entry(document, "names", dict))
    with contextlib.suppress(InputError):
        if _is_for(document, game) or still_holds(_decode(document, game)):
            return game
    raise InputError(
        "The game that it describes is no longer the one that was solved: the file was edited, or "
        "the game's definition has changed. Solve it again."
    )


def _rebuild(saved: dict[str, Any], names: dict[str, Any]) -> MarkovGame:
    if "population" in saved:
        return population_json.decode(_entry(saved, "population", dict))
    if _entry(saved, "recipe") is None:
        return game_arrays.game_from({**_entry(saved, "tables", dict), **names})
    return from_recipe(_entry(saved, "recipe", dict))


def _decode(document: dict[str, Any], game: MarkovGame) -> dict[str, Any]:
    certificate = _entry(document, "certificate", dict)
    fields: dict[str, Any] = {
        "game": game,
        "converged": _entry(certificate, "converged", bool),
        "message": _entry(certificate, "message", str),
        "tolerance": checks.number("tolerance", _entry(certificate, "tolerance"), above=0),
        "exploitability": _float("exploitability", _entry(certificate, "exploitability")),
        "utility": encoding.decode_utility(_entry(document, "utility"), game),
        "solver": encoding.decode_solver(_entry(document, "solver"), game),
        "history": tuple(_decode_record(each, game) for each in _entry(document, "history", list)),
    }
    for key in ("utilities", "gains"):
        fields[key] = np.array([_float(key, value) for value in _entry(certificate, key, list)])
        if len(fields[key]) != game.num_players:
            raise InputError(f"{key} must hold one number for each of {game.num_players} players.")
    if "prices" in certificate:
        rows = _entry(certificate, "prices", list)
        if not all(isinstance(row, list) for row in rows):
            raise InputError("prices must hold a list for each player.")
        fields["prices"] = tuple(np.array([_float("prices", x) for x in row]) for row in rows)
    for key in ("profile", "occupancy"):
        fields[key] = encoding.player_arrays(key, _entry(document, key), game)
    # For their checks alone: the numbers stay exactly as they were saved.
    read_profile(game, fields["profile"], "profile")
    per_player(fields["utility"], game.num_players)
    return fields


def _decode_record(data: Any, game: MarkovGame) -> Record:
    measures = {key: _entry(data, key) for key in _MEASURES}
    profile = _entry(data, "profile")
    return Record(
        step=checks.integer("step", _entry(data, "step"), minimum=0),
        profile=None if profile is None else encoding.player_arrays("history", profile, game),
        note=_entry(data, "note", str),
        kind=_entry(data, "kind", str) if "kind" in data else "",
        **{key: None if value is None else _float(key, value) for key, value in measures.items()},
    )
