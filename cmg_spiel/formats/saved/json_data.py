"""Converts numbers, arrays and the values of states to JSON data and back."""

import json
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from cmg_spiel.base import checks
from cmg_spiel.base.arrays import Array, Profile, lazy_zeros
from cmg_spiel.errors import InputError
from cmg_spiel.formats.atomic import PathLike
from cmg_spiel.formats.refusals import as_input_error
from cmg_spiel.formats.text import read_text
from cmg_spiel.model.chains.occupancy import finite_part
from cmg_spiel.model.game import MarkovGame, interface_of
from cmg_spiel.model.populations.game import PopulationGame
from cmg_spiel.utilities.equality import all_policies_equal

_SAME_AS_FIRST = "as the first"
_LARGE_ARRAY, _CELLS_PER_LEGAL_CELL = 1_000_000, 10


class SavedEntries(dict[str, Any]):
    """A JSON object, or the arrays of an `.npz` file. A missing entry raises InputError."""

    def __missing__(self, key: str) -> Any:
        raise InputError(f"The entry {key!r} is missing.")

    def get_of_type(self, key: str, kind: type) -> Any:
        """Returns an entry. Raises InputError unless it is an instance of `kind`."""
        if not isinstance(self[key], kind):
            raise InputError(f"The entry {key!r} must be a {kind.__name__}.")
        return self[key]

    def get_float_array(self, key: str) -> Array:
        """Returns an entry as an array of floats."""
        return checks.float_array(key, self[key])

    def indices(self, key: str, count: int) -> Array:
        """Returns an entry as a vector of whole numbers from 0 to `count - 1`."""
        values = self.get_float_array(key)
        if values.ndim != 1 or np.any(values != values.round().clip(0, count - 1)):
            raise InputError(f"{key} must hold whole numbers from 0 to {count - 1}.")
        return values.astype(np.intp)


def read_json(path: PathLike) -> Any:
    """Returns the data in a JSON file, with `SavedEntries` for its objects."""
    text = read_text(path)
    with as_input_error(f"{path} is not JSON"):
        return json.loads(text, object_hook=SavedEntries, parse_int=_parse_int)


def _parse_int(digits: str) -> int | float:
    """Parses a whole number. One too large for a float becomes infinite, which checks refuse."""
    return int(digits) if len(digits) < 300 else float(digits)


def encode_floats(values: Any) -> Any:
    """Returns a float or an array as JSON data, with "inf", "-inf" or "nan" where not finite."""
    if values is None:
        return None
    array = np.asarray(values, float)
    if not (is_finite := np.isfinite(array)).all():
        array = array.astype(object)
        array[~is_finite] = list(map(str, array[~is_finite]))
    return array.tolist()


def decode_float(name: str, data: Any) -> float:
    """Returns the float that `encode_floats` wrote. An error calls it `name`."""
    return float(data) if data in ("inf", "-inf", "nan") else checks.number(name, data)


def encode_value(value: Any) -> Any:
    """Returns the value of a state or an action as JSON data, with lists for tuples.

    Raises:
        TypeError: `decode_value` could not give the same value back.
    """
    value = value.item() if isinstance(value, np.generic) else value
    if type(value) is tuple:
        return list(map(encode_value, value))
    if value is None or type(value) in (bool, int, str):
        return value
    if type(value) is float and math.isfinite(value):
        return value
    raise TypeError


def decode_value(data: Any) -> Any:
    """Returns the value of a state or an action that `encode_value` wrote."""
    if isinstance(data, dict):
        raise InputError("The value of a state or an action cannot be a JSON object.")
    return tuple(map(decode_value, data)) if isinstance(data, list) else data


def encode_player_arrays(tables: Profile, game: MarkovGame) -> list[Any]:
    """Returns one `[S, A_i]` array per player as JSON data.

    A large array whose cells are mostly illegal lists only the legal ones, and equal arrays of a
    population are written once.
    """
    if isinstance(game, PopulationGame) and all_policies_equal(tables):
        return [encode_floats(tables[0])] + [_SAME_AS_FIRST] * (len(tables) - 1)
    return [
        {"cells": choices.cells.tolist(), "values": encode_floats(choices.pack(table))}
        if table.size > max(_LARGE_ARRAY, _CELLS_PER_LEGAL_CELL * choices.size)
        else encode_floats(table)
        for choices, table in zip(interface_of(game).choices, tables, strict=True)
    ]


def decode_player_arrays(name: str, data: Any, game: MarkovGame) -> Profile:
    """Decodes the `[S, A_i]` array of each player that `encode_player_arrays` wrote for `game`.

    An error's message calls the arrays `name`.
    """
    # With discount 1, play that never ends has an infinite occupancy.
    allow_inf = name == "occupancy" and interface_of(game).can_stall
    return decode_arrays_of_shapes(name, data, [legal.shape for legal in game.legal], allow_inf)


def decode_arrays_of_shapes(
    name: str, data: Any, shapes: Sequence[Any], allow_inf: bool = False
) -> Profile:
    """Decodes the arrays that `encode_player_arrays` wrote, and checks that they have `shapes`.

    Otherwise it raises an InputError that calls the arrays `name`.
    """
    arrays: list[Array] = []
    for entry, shape in zip(data, shapes, strict=False):
        if isinstance(entry, SavedEntries):
            arrays.append(array := lazy_zeros(shape))
            array.reshape(-1)[entry.indices("cells", array.size)] = entry.get_float_array("values")
        else:
            arrays.append(arrays[0] if entry == _SAME_AS_FIRST else checks.float_array(name, entry))
    is_finite = all(
        np.isfinite(finite_part(array) if allow_inf else array).all() for array in arrays
    )
    if len(data) != len(shapes) or list(map(np.shape, arrays)) != shapes or not is_finite:
        raise InputError(f"{name} must hold finite arrays of the shapes {shapes}.")
    return tuple(arrays)
