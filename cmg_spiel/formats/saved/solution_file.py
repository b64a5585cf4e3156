"""Reads and writes the JSON file of a solution. It holds no code, and floats come back exactly."""

import contextlib
import functools
import json
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from cmg_spiel.algorithms.history import Record
from cmg_spiel.base import checks
from cmg_spiel.base.arrays import Profile
from cmg_spiel.errors import InputError
from cmg_spiel.formats.atomic import PathLike, check_replaceable, write_text
from cmg_spiel.formats.refusals import as_input_error, error_prefix
from cmg_spiel.formats.saved import encoding, game_arrays, old_releases, population_json
from cmg_spiel.formats.saved.json_data import (
    SavedEntries,
    decode_arrays_of_shapes,
    decode_float,
    decode_player_arrays,
    encode_floats,
    encode_player_arrays,
    read_json,
)
from cmg_spiel.formats.saved.recipes import game_from_recipe, recipe_of
from cmg_spiel.model.game import MarkovGame, equal_up_to_rounding, fingerprint, names_of
from cmg_spiel.model.naming.names import read_names
from cmg_spiel.model.populations.game import PopulationGame
from cmg_spiel.model.profile import read_profile, reorder_profile_for_game
from cmg_spiel.spiel.loading import default_table_builders
from cmg_spiel.spiel.tabularizer.tabularize import tabularize
from cmg_spiel.utilities.term import terms_by_player

_FORMAT = "cmg_spiel solution"
_MAX_HISTORY_PROBABILITIES, _FEWEST_PROFILES = 50_000, 8
_MEASURES = ("temperature", "loss", "exploitability")
_DAMAGED = "The file is damaged"


def write_solution(path: PathLike, fields: Mapping[str, Any]) -> None:
    """Writes the `fields` of a `Solution` to `path`, unless that holds another kind of file."""
    check_replaceable(path, "solution")
    game = fields["game"]
    document = {
        "format": _FORMAT,
        "version": game_arrays.VERSION,
        "certificate": {
            "converged": bool(fields["converged"]),
            "message": fields["message"],
            "tolerance": fields["tolerance"],
            **{key: encode_floats(fields[key]) for key in ("exploitability", "utilities", "gains")},
            "prices": list(map(encode_floats, fields["prices"])),
        },
        "utility": encoding.encode_utility(fields["utility"], game),
        "solver": encoding.encode(fields["solver"], game),
        "names": game_arrays.encode_names(game),
        **{key: encode_player_arrays(fields[key], game) for key in ("profile", "occupancy")},
        "history": _encode_history(fields["history"], game),
        "game": _encode_game(game),
    }
    # A line per key can be read by eye, and spares large arrays a line per number.
    lines = ",\n".join(f' "{key}": {json.dumps(value)}' for key, value in document.items())
    write_text(path, f"{{\n{lines}\n}}\n")


def _encode_game(game: MarkovGame) -> dict[str, Any]:
    """Returns a game as JSON data: its fingerprint, and either a recipe to rebuild it or its
    tables.
    """
    data = {"fingerprint": fingerprint(game), "summary": repr(game), "recipe": recipe_of(game)}
    if data["recipe"]:
        return data
    if isinstance(game, PopulationGame):
        return data | {"population": population_json.encode(game)}
    arrays = game_arrays.encode_arrays(game)
    return data | {"tables": {key: array.tolist() for key, array in arrays.items()}}


def _encode_history(history: tuple[Record, ...], game: MarkovGame) -> list[dict[str, Any]]:
    """Returns the records of a run as JSON data.

    If their profiles are too large to keep, an even sample is kept of those without an
    exploitability, which is enough for a plot to measure the run.
    """
    kept = [index for index, record in enumerate(history) if record.profile is not None]
    room = _MAX_HISTORY_PROBABILITIES // (game.num_states * sum(game.num_actions))
    if len(kept) > room:
        kept = [index for index in kept if history[index].exploitability is None]
        count = min(len(kept), room and max(room, _FEWEST_PROFILES))
        kept = [kept[round(position)] for position in np.linspace(0, len(kept) - 1, count)]
    profiles = {index: encoding.encode(history[index].profile, game) for index in kept}
    return [
        {
            "step": int(record.step),
            **{key: encode_floats(getattr(record, key)) for key in _MEASURES},
            "note": record.note,
            "kind": record.kind,
            "profile": profiles.get(index),
        }
        for index, record in enumerate(history)
    ]


def read_solution(path: PathLike, game: Any, still_holds: Callable[..., bool]) -> dict[str, Any]:
    """Reads a saved solution, and returns the keyword arguments of `Solution`.

    Its game is `game`, which must match the saved game. If `game` is None, the saved game is
    rebuilt.

    Args:
        still_holds: Tells whether such fields are true of a game whose fingerprint has changed.
    """
    with _open_solution_json(path) as document:
        saved_game = functools.cache(lambda: _rebuild_saved_game(document, still_holds))
        tied = (
            saved_game()
            if game is None
            else _check_and_convert_given_game(document, game, saved_game)
        )
        return _decode_solution(document, tied)


def read_saved_profile(path: PathLike, game: MarkovGame) -> Profile:
    """Reads a saved solution's profile, and matches it to `game` by the names of states and
    actions.

    The game's rewards and transitions may differ from those of the game that was solved.
    """
    with _open_solution_json(path) as document, as_input_error(_DAMAGED):
        states, actions, players = (document["names"][key] for key in game_arrays.NAMES)
        names = read_names((len(states), *map(len, actions)), states, actions, players)
        shapes = [(len(states), len(listed)) for listed in actions]
        profile = decode_arrays_of_shapes("profile", document["profile"], shapes)
        # A game with the same numbers may have other names.
        if _matches_saved_fingerprint(document, game):
            names = names_of(game)
        return reorder_profile_for_game(game, profile, names, "Its policy")


@contextlib.contextmanager
def _open_solution_json(path: PathLike) -> Iterator[SavedEntries]:
    """Reads a saved solution and yields its JSON. An InputError in the block gets `path` as a
    prefix.
    """
    document = read_json(path)
    if not isinstance(document, SavedEntries) or document.get("format") != _FORMAT:
        raise InputError(f"{path} is JSON, but not what Solution.save or --output writes.")
    game_arrays.check_version(path, document.get("version"))
    with error_prefix(path):
        for key in ("game", "names", "certificate"):
            document.get_of_type(key, dict)
        yield document


def _matches_saved_fingerprint(document: SavedEntries, game: MarkovGame) -> bool:
    """Returns whether `game` has exactly the numbers of the game that was solved."""
    digest = old_releases.fingerprint_of_version_1 if document["version"] == 1 else fingerprint
    return bool(digest(game) == document["game"].get_of_type("fingerprint", str))


def _check_and_convert_given_game(
    document: SavedEntries, given: Any, saved: Callable[[], MarkovGame]
) -> MarkovGame:
    """Returns the user's game `given` as a `MarkovGame`, after checking that it is the solved game.

    Raises InputError unless it has the saved fingerprint or, up to rounding, equals the game that
    `saved()` rebuilds.
    """
    summary, recipe = document["game"].get_of_type("summary", str), document["game"].get("recipe")
    # An OpenSpiel game is read as the saved one was: with its time limit, or with a discount.
    if isinstance(given, MarkovGame) or summary.endswith("discount=1.0)"):
        builders = default_table_builders(given, None)
    else:
        builders = [lambda: tabularize(given, episodic=False)]
    for build in builders:
        if _matches_saved_fingerprint(document, game := build()) or equal_up_to_rounding(
            saved(), game
        ):
            return game
        if names_of(game).endings and old_releases.differs_only_by_merged_terminal_states(
            saved(), game
        ):
            return saved()
    source = f" from {json.dumps(recipe)}" if recipe else ""
    difference = "has other rewards, transitions, legal actions, turns or start states"
    raise InputError(
        f"This is the solution of another game, {summary}{source}. The game given "
        f"{difference if summary == repr(game) else f'is {game!r}'}."
    )


def _rebuild_saved_game(document: SavedEntries, still_holds: Callable[..., bool]) -> MarkovGame:
    """Rebuilds the game that a saved solution describes.

    If its fingerprint differs from the saved one and `still_holds` rejects the solution, raises
    InputError.

    Another Python or library may round the game's numbers differently, which changes the
    fingerprint alone.
    """
    saved = document["game"]
    if "population" in saved:
        game: MarkovGame = population_json.decode(saved["population"])
    elif saved["recipe"] is None:
        game = game_arrays.decode_game(
            SavedEntries(saved.get_of_type("tables", dict) | document["names"])
        )
    else:
        game = game_from_recipe(saved["recipe"])
    with contextlib.suppress(InputError):
        if _matches_saved_fingerprint(document, game) or still_holds(
            _decode_solution(document, game)
        ):
            return game
    raise InputError(
        "The game that it describes is no longer the one that was solved: the file was edited, or "
        "the game's definition has changed. Solve it again."
    )


@as_input_error(_DAMAGED)
def _decode_solution(document: SavedEntries, game: MarkovGame) -> dict[str, Any]:
    """Returns the fields of the `Solution` that a file describes in `game`."""
    certificate = document["certificate"]
    fields: dict[str, Any] = {
        "game": game,
        "converged": certificate.get_of_type("converged", bool),
        "message": certificate.get_of_type("message", str),
        "tolerance": checks.number("tolerance", certificate["tolerance"], above=0),
        "exploitability": decode_float("exploitability", certificate["exploitability"]),
        "prices": tuple(_decode_vector("prices", row) for row in certificate.get("prices", ())),
        "utility": encoding.decode_utility(document["utility"], game),
        "solver": encoding.decode_solver(document["solver"], game),
        "history": tuple(_decode_record(entry, game) for entry in document["history"]),
        **{key: decode_player_arrays(key, document[key], game) for key in ("profile", "occupancy")},
    }
    for key in ("utilities", "gains"):
        fields[key] = _decode_vector(key, certificate[key])
        if len(fields[key]) != game.num_players:
            raise InputError(f"{key} must hold one number for each of {game.num_players} players.")
    # Called for their checks alone: the numbers stay exactly as they were saved.
    read_profile(game, fields["profile"], "profile")
    terms_by_player(fields["utility"], game.num_players)
    return fields


def _decode_vector(name: str, data: Any) -> Any:
    """Returns the vector of floats that `encode_floats` wrote."""
    return np.array([decode_float(name, value) for value in data])


def _decode_record(data: SavedEntries, game: MarkovGame) -> Record:
    """Returns one record of the history that `_encode_history` wrote."""
    return Record(
        step=checks.integer("step", data["step"], minimum=0),
        profile=None
        if data["profile"] is None
        else decode_player_arrays("history", data["profile"], game),
        note=data.get_of_type("note", str),
        kind=str(data.get("kind", "")),
        **{key: decode_float(key, data[key]) for key in _MEASURES if data[key] is not None},
    )
