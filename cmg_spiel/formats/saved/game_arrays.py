"""Stores a game as named arrays, in an `.npz` file or inside a saved solution."""

import contextlib
import dataclasses
import io
import json
import math
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy
from scipy import sparse

from cmg_spiel.base import checks, memory
from cmg_spiel.base.arrays import Array, lazy_zeros
from cmg_spiel.errors import InputError
from cmg_spiel.formats.atomic import PathLike
from cmg_spiel.formats.refusals import as_input_error, error_prefix
from cmg_spiel.formats.saved.json_data import SavedEntries, decode_value, encode_value
from cmg_spiel.formats.text import read_bytes
from cmg_spiel.model.building import padded, validation
from cmg_spiel.model.game import MarkovGame, game_from_tables, names_of, tables_of
from cmg_spiel.model.moves import Moves
from cmg_spiel.model.naming.names import Names, read_names

VERSION = 4
"""The format version of `.npz` files and saved solutions.

Version 1 had a row for every joint action, legal or not. Version 2 lacked "untimed" and `_ENDINGS`.
"""
NAMES = ("state_names", "action_names", "player_names")
_VALUES = ("state_values", "action_values")
_ENDINGS = ("endings", "merged_endings")
_SPARSE = ("transition_rows", "transition_columns", "transition_probabilities")
_PLAIN_DATA = ("version", "check", "names", "untimed", *NAMES, *_VALUES, *_ENDINGS)
"""The entries that are read as Python's own lists and scalars."""
_BYTES_PER_NAME = 100
_PEAK_BYTES_PER_NUMBER = 18  # The array as it is read, a checked copy, and some masks.


def check_version(path: PathLike, version: Any) -> None:
    """Raises InputError unless this release can read files of that format version."""
    if version not in range(1, VERSION + 1):
        raise InputError(
            f"{path} has the format version {version!r}, and this cmg_spiel reads up to version "
            f"{VERSION}. A later version needs a later cmg_spiel."
        )


def encode_names(game: MarkovGame) -> dict[str, Any]:
    """Returns a game's names as JSON data, with the values of its states and actions if any."""
    names = names_of(game)
    optional = _encode_values(names) | {key: getattr(names, key) for key in _ENDINGS}
    if names.untimed:
        optional["untimed"] = {
            "state_names": names.untimed.states[:],
            **_encode_values(names.untimed),
        }
    required = {key: getattr(game, key) for key in NAMES}
    return required | {key: data for key, data in optional.items() if data}


def _encode_values(names: Names) -> dict[str, Any]:
    """Returns the Python values of the states and of the actions as JSON data.

    Either entry is left out if JSON cannot represent it.
    """
    values = {}
    for key in _VALUES:
        with contextlib.suppress(TypeError):
            values[key] = encode_value(getattr(names, key))
    return values


def encode_arrays(game: MarkovGame) -> dict[str, Array]:
    """Returns a game's numerical arrays by name, for a file.

    Rewards and transitions have an entry or a row for each move.
    """
    tables = tables_of(game)
    entries = sparse.coo_array(tables.transitions)
    return {
        "move_rewards": tables.rewards,
        "num_actions": np.array(game.num_actions),
        "discount": game.discounts,
        "initial": game.initial,
        "acting": game.acting,
        **dict(zip(_SPARSE, (*entries.coords, entries.data), strict=True)),
        **{f"legal_cells_{i}": choices.cells for i, choices in enumerate(tables.moves.choices)},
        "check": np.array(validation.has_stochastic_transitions(tables)),
    }


@as_input_error("The arrays of the game are malformed")
def decode_game(fields: SavedEntries) -> MarkovGame:
    """Builds a `MarkovGame` from the named arrays of a file.

    `fields` holds what `encode_arrays` and `encode_names` wrote, or else arrays that are named like
    the arguments of `MarkovGame`.
    """
    settings = {key: fields.get(key) for key in ("initial", "acting")}
    settings["check"] = fields.get("check") != 0
    game = (_game_from_move_arrays if "move_rewards" in fields else _game_from_constructor_arrays)(
        fields, settings
    )
    endings: Any = {
        key: tuple(map(str, fields.get_of_type(key, list))) for key in fields.keys() & _ENDINGS
    }
    names = dataclasses.replace(names_of(game), **endings)
    if untimed := fields.get("untimed"):
        states = untimed["state_names"]
        states = checks.distinct_names("untimed", states, len(states) or 1, "s")
        untimed = _with_decoded_values(dataclasses.replace(names, states=states), untimed)
        names = dataclasses.replace(names, untimed=untimed)
    return game_from_tables(tables_of(game), _with_decoded_values(names, fields))


def _with_decoded_values(names: Names, fields: SavedEntries) -> Names:
    """Returns `names` with the values of states and actions that `_encode_values` wrote."""
    states, actions = (decode_value(fields.get(key, [])) for key in _VALUES)
    widths = list(map(len, names.actions))
    if len(states) not in (0, len(names.states)) or list(map(len, actions)) not in ([], widths):
        raise InputError("state_values and action_values must have an entry for each name.")
    return dataclasses.replace(names, state_values=states, action_values=actions)


def _game_from_move_arrays(fields: SavedEntries, settings: dict[str, Any]) -> MarkovGame:
    """Builds a game from arrays with a row for each legal joint action."""
    num_states = fields.get_float_array("initial").size
    widths = fields.indices("num_actions", 2**31).tolist()
    if not (num_states and widths and min(widths)):
        raise InputError("A game needs a state, a player and an action for each.")
    memory.check_fits_in_memory(
        (num_states + _BYTES_PER_NAME) * sum(widths), "Its list of legal actions", ""
    )
    legal = {
        f"legal_cells_{i}": lazy_zeros((num_states, width), bool) for i, width in enumerate(widths)
    }
    _check_no_unknown_entries(fields, "move_rewards", "num_actions", *legal)
    for key, mask in legal.items():
        mask.put(fields.indices(key, mask.size), True)
        if not mask.any(axis=1).all():
            raise InputError(f"{key} leaves a state with no action.")
    moves = Moves.from_legal_masks(list(legal.values()))
    rewards = fields.get_float_array("move_rewards")
    if rewards.shape != (shape := (len(widths), moves.size)):
        raise InputError(f"move_rewards has shape {rewards.shape}, but must be {shape}.")
    names = read_names(moves.shape, *map(fields.get, NAMES))
    transitions = _sparse_transitions(fields, moves.size, num_states)
    tables = validation.read_tables(
        names, moves, transitions, rewards, fields["discount"], **settings
    )
    return game_from_tables(tables, names)


def _game_from_constructor_arrays(fields: SavedEntries, settings: dict[str, Any]) -> MarkovGame:
    """Builds a game from arrays that are named and shaped like the arguments of `MarkovGame`."""
    names: Any = {key: fields.get(key) for key in NAMES}
    rewards, _ = padded.read_rewards(fields["rewards"], *names.values())
    masks = [f"legal_{player}" for player in range(len(rewards))]
    _check_no_unknown_entries(fields, "rewards", "transitions", "legal", *masks)
    if "transitions" in fields or fields.keys().isdisjoint(_SPARSE):
        transitions = fields["transitions"]
    else:
        transitions = _sparse_transitions(fields, rewards[0].size, rewards.shape[1])
    legal = [fields[key] for key in masks if key in fields] or fields.get("legal")
    return MarkovGame(transitions, rewards, fields["discount"], legal=legal, **names, **settings)


def _check_no_unknown_entries(fields: SavedEntries, *keys: str) -> None:
    """Raises InputError if a saved game has an entry other than `keys` and the standard entries."""
    known = [*keys, "discount", "initial", "acting", *_SPARSE, *_PLAIN_DATA]
    for key in sorted(fields.keys() - known):
        raise InputError(f"A game has no array {key!r}. {checks.suggestion(key, known)}")


def _sparse_transitions(fields: SavedEntries, *shape: int) -> sparse.coo_array:
    """Builds the sparse transition matrix of `shape` from the saved rows, columns and
    probabilities.
    """
    cells = tuple(map(fields.indices, _SPARSE, shape))
    return sparse.coo_array((fields.get_float_array(_SPARSE[-1]), cells), shape)


def write_npz(game: MarkovGame, path: Path) -> None:
    """Writes a game as compressed NumPy arrays."""
    # As JSON, since an array of strings pads each to the longest and drops trailing NULs.
    names = json.dumps(encode_names(game)).encode()
    arrays: dict[str, Any] = {"version": VERSION, "names": names, **encode_arrays(game)}
    with path.open("wb") as file:
        np.savez_compressed(file, **arrays)


def read_npz(path: PathLike, discount: Any) -> MarkovGame:
    """Returns the game in an `.npz` file, with `discount` in place of its own unless None."""
    with (
        as_input_error(f"{path} is not a readable .npz file"),
        np.lib.npyio.NpzFile(io.BytesIO(read_bytes(path)), allow_pickle=False) as archive,
    ):
        _check_fits_memory(path, archive.zip)
        fields = SavedEntries(archive)
        for key in fields.keys() & {*_PLAIN_DATA, "legal"}:
            fields[key] = fields[key].tolist()
        fields.update(json.loads(fields.get("names", "{}")))
    check_version(path, fields.get("version", VERSION))
    if discount is not None:
        fields["discount"] = discount
    with error_prefix(path):
        return decode_game(fields)


def _check_fits_memory(path: PathLike, archive: Any) -> None:
    """Raises InputError if the arrays in a zip archive would not fit in memory.

    Only their headers are read, since a few megabytes can unpack to gigabytes.
    """
    shapes = {}
    for name in filter(lambda name: name.endswith(".npy"), archive.namelist()):
        with archive.open(name) as member:
            is_version_1 = npy.read_magic(member) == (1, 0)
            read = npy.read_array_header_1_0 if is_version_1 else npy.read_array_header_2_0
            shapes[name.removesuffix(".npy")] = read(member)[0]
    largest = max(shapes, key=lambda name: math.prod(shapes[name]), default="")
    advice = f"Its array {largest} has the shape {shapes.get(largest)}."
    if largest == "transitions":
        advice += f" Save sparse transitions, as {', '.join(_SPARSE)}."
    size = _PEAK_BYTES_PER_NUMBER * sum(map(math.prod, shapes.values()))
    size += _BYTES_PER_NAME * sum(shapes.get("rewards", ())[1:])
    memory.check_fits_in_memory(size, f"Reading {path}", advice)
