"""A game as named arrays: the content of a `.npz` file, and of the game in a saved solution."""

import contextlib
import dataclasses
import io
import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from cmg_spiel.base import checks, memory
from cmg_spiel.base.arrays import Array, blank
from cmg_spiel.errors import InputError
from cmg_spiel.formats.atomic import PathLike
from cmg_spiel.formats.text import read_bytes
from cmg_spiel.model import game as model
from cmg_spiel.model.building import padded, validation
from cmg_spiel.model.game import MarkovGame, game_of, tables_of
from cmg_spiel.model.moves import Moves
from cmg_spiel.model.naming.names import Names, read_names

VERSION = 3
"""Of `.npz` files and of solutions. Version 1 had a row for every joint action, legal or not, and
version 2 had none of `_MEANINGS`."""
_SPARSE = ("transition_rows", "transition_columns", "transition_probabilities")
_NAMES = ("state_names", "action_names", "player_names")
_VALUES = ("state_values", "action_values")
_MEANINGS = ("untimed", "endings", "merged_endings")
_SHARED = (
    "version",
    "discount",
    "initial",
    "acting",
    "check",
    "names",
    *_SPARSE,
    *_NAMES,
    *_VALUES,
    *_MEANINGS,
)
_BY_MOVE = ("move_rewards", "num_actions")
_BYTES_PER_NAME = 100
_PEAK_BYTES_PER_NUMBER = 18  # As it is read, a checked copy, and some masks.


def check_version(path: PathLike, found: Any) -> None:
    if found not in range(1, VERSION + 1):
        raise InputError(
            f"{path} has the format version {found!r}, and this cmg_spiel reads up to version "
            f"{VERSION}. A later version needs a later cmg_spiel."
        )


def names_of(game: MarkovGame) -> dict[str, Any]:
    """With the values of the states and actions, if JSON can hold those."""
    names, own = {key: getattr(game, key) for key in _NAMES}, model.names_of(game)
    more = _values_of(own) | {key: list(getattr(own, key)) for key in _MEANINGS[1:]}
    if own.untimed:
        more["untimed"] = {"state_names": own.untimed.states, **_values_of(own.untimed)}
    return names | {key: given for key, given in more.items() if given}


def _values_of(names: Names) -> dict[str, Any]:
    values = {}
    for key in _VALUES:
        with contextlib.suppress(TypeError):
            values[key] = as_json(getattr(names, key))
    return values


def as_json(value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    if type(value) is tuple:
        return list(map(as_json, value))
    if value is None or type(value) in (bool, int, str):
        return value
    if type(value) is float and math.isfinite(value):
        return value
    raise TypeError


def as_value(data: Any) -> Any:
    if isinstance(data, dict):
        raise InputError("The value of a state or an action cannot be a JSON object.")
    return tuple(map(as_value, data)) if isinstance(data, list) else data


def _with_values(names: Names, fields: Mapping[str, Any]) -> Names:
    states, actions = (as_value(_plain(fields.get(key, []))) for key in _VALUES)
    try:
        fits = len(states) in (0, len(names.states))
        fits &= tuple(map(len, actions)) in ((), tuple(map(len, names.actions)))
    except TypeError:
        fits = False
    if not fits:
        raise InputError("state_values and action_values must have an entry for each name.")
    return dataclasses.replace(names, state_values=states, action_values=actions)


def _with_meanings(game: MarkovGame, fields: Mapping[str, Any]) -> MarkovGame:
    """The game, with the values of its names and what else a selection may go by."""
    names = model.names_of(game)
    for key in _MEANINGS[1:]:
        if not isinstance(listed := _plain(fields.get(key, [])), list):
            raise InputError(f"{key} must be a list of states.")
        names = dataclasses.replace(names, **{key: tuple(map(str, listed))})  # type: ignore[arg-type]
    if (untimed := fields.get("untimed")) is not None:
        states = untimed.get("state_names") if isinstance(untimed, dict) else None
        if not (states and isinstance(states, list)):
            raise InputError("untimed must hold the state_names without their time.")
        states = checks.distinct_names("untimed", states, len(states), "s")
        base = _with_values(dataclasses.replace(names, states=states), untimed)
        names = dataclasses.replace(names, untimed=base)
    return game_of(tables_of(game), _with_values(names, fields))


def arrays_of(game: MarkovGame) -> dict[str, Array]:
    """Everything but the names. Rewards and transitions have a row for each legal joint action."""
    tables = tables_of(game)
    entries = sparse.coo_array(tables.transitions)
    return {
        "move_rewards": tables.rewards,
        "num_actions": np.array(game.num_actions),
        "discount": game.discounts,
        "initial": game.initial,
        "acting": game.acting,
        **dict(zip(_SPARSE, (entries.row, entries.col, entries.data), strict=True)),
        **{f"legal_cells_{i}": own.cells for i, own in enumerate(tables.moves.choices)},
        "check": np.array(validation.has_proper_rows(tables)),
    }


def game_from(fields: Mapping[str, Any]) -> MarkovGame:
    """The game in `arrays_of` and `names_of`, or in the arguments of `MarkovGame`."""
    names = [_plain(fields.get(key)) for key in _NAMES]
    settings = {key: fields.get(key) for key in ("initial", "acting")}
    settings["check"] = not np.array_equal(fields.get("check", True), False)
    build = _by_moves if "move_rewards" in fields else _by_joint_actions
    return _with_meanings(build(fields, names, settings), fields)


def _by_moves(fields: Mapping[str, Any], names: list[Any], settings: dict[str, Any]) -> MarkovGame:
    _require(fields, *_BY_MOVE, "discount", "initial", *_SPARSE)
    states = checks.float_array("initial", fields["initial"]).size
    widths = _indices(fields, "num_actions", 2**31).tolist()
    if not (states and widths and min(widths)):
        raise InputError("A game needs a state, a player and an action for each.")
    keys = [f"legal_cells_{player}" for player in range(len(widths))]
    _require(fields, *keys)
    _refuse_others(fields, *_BY_MOVE, *keys)
    memory.check_fits((states + _BYTES_PER_NAME) * sum(widths), "Its list of legal actions", "")
    named, legal = read_names((states, *widths), *names), []
    for key, width in zip(keys, widths, strict=True):
        legal.append(blank((states, width), bool))
        legal[-1].put(_indices(fields, key, states * width), True)
        if not legal[-1].any(axis=1).all():
            raise InputError(f"{key} leaves a state with no action.")
    moves, rewards = Moves.of(legal), checks.float_array("move_rewards", fields["move_rewards"])
    if rewards.shape != (len(widths), moves.size):
        raise InputError(
            f"move_rewards has shape {rewards.shape}, but must be {(len(widths), moves.size)}."
        )
    transitions = _sparse(fields, (moves.size, states))
    tables = validation.read_tables(
        named, moves, transitions, rewards, fields["discount"], **settings
    )
    return game_of(tables, named)


def _by_joint_actions(
    fields: Mapping[str, Any], names: list[Any], settings: dict[str, Any]
) -> MarkovGame:
    _require(fields, "rewards", "discount", *(() if "transitions" in fields else _SPARSE))
    rewards, _ = padded.read_rewards(fields["rewards"], *names)
    masks = [f"legal_{player}" for player in range(len(rewards))]
    _refuse_others(fields, "rewards", "transitions", "legal", *masks)
    shape = (rewards[0].size, rewards.shape[1])
    return MarkovGame(
        fields["transitions"] if "transitions" in fields else _sparse(fields, shape),
        rewards,
        fields["discount"],
        legal=[fields[key] for key in masks if key in fields] or _plain(fields.get("legal")),
        **dict(zip(_NAMES, names, strict=True)),
        **settings,
    )


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray) else value


def _require(fields: Mapping[str, Any], *keys: str) -> None:
    for key in keys:
        if key not in fields:
            raise InputError(f"The array {'transitions' if key in _SPARSE else key!r} is missing.")


def _refuse_others(fields: Mapping[str, Any], *keys: str) -> None:
    known = [*keys, *_SHARED]
    for key in sorted(fields.keys() - set(known)):
        raise InputError(f"A game has no array {key!r}. {checks.suggestion(key, known)}")


def _indices(fields: Mapping[str, Any], key: str, count: int) -> Array:
    indices = checks.float_array(key, fields[key])
    is_whole = (indices >= 0) & (indices < count) & (indices == np.floor(indices))
    if indices.ndim != 1 or not is_whole.all():
        raise InputError(f"{key} must hold whole numbers from 0 to {count - 1}.")
    return indices.astype(np.intp)


def _sparse(fields: Mapping[str, Any], shape: tuple[int, int]) -> sparse.coo_array:
    rows, columns = (_indices(fields, key, n) for key, n in zip(_SPARSE, shape, strict=False))
    chances = checks.float_array(_SPARSE[-1], fields[_SPARSE[-1]])
    if not rows.shape == columns.shape == chances.shape:
        raise InputError(f"{', '.join(_SPARSE)} must be lists of one length.")
    return sparse.coo_array((chances, (rows, columns)), shape=shape)


def write_npz(game: MarkovGame, path: Path) -> None:
    # As JSON, since an array of strings pads each to the longest and drops trailing NULs.
    names = np.array(json.dumps(names_of(game)).encode())
    arrays: dict[str, Any] = {"version": VERSION, "names": names, **arrays_of(game)}
    with path.open("wb") as file:
        np.savez_compressed(file, **arrays)


def _check_size(path: PathLike, archive: Any) -> None:
    """By the arrays' headers, since a few megabytes can unpack to gigabytes."""
    shapes = {}
    for name in filter(lambda name: name.endswith(".npy"), archive.namelist()):
        with archive.open(name) as member:
            version = np.lib.format.read_magic(member)
            read = (
                np.lib.format.read_array_header_1_0
                if version == (1, 0)
                else np.lib.format.read_array_header_2_0
            )
            shapes[name.removesuffix(".npy")] = read(member)[0]
    largest = max(shapes, key=lambda name: math.prod(shapes[name]), default=None)
    advice = f"Its array {largest} has the shape {shapes.get(largest or '')}."
    if largest == "transitions":
        advice += f" Save sparse transitions, as {', '.join(_SPARSE)}."
    size = _PEAK_BYTES_PER_NUMBER * sum(map(math.prod, shapes.values()))
    size += _BYTES_PER_NAME * sum(shapes.get("rewards", ())[1:])
    memory.check_fits(size, f"Reading {path}", advice)


def read_npz(path: PathLike, discount: Any) -> MarkovGame:
    content = read_bytes(path)
    try:
        with np.lib.npyio.NpzFile(io.BytesIO(content), allow_pickle=False) as archive:
            _check_size(path, archive.zip)
            fields = dict(archive)
        if "names" in fields:
            fields.update(json.loads(fields["names"].item()))
    except InputError:
        raise
    except Exception as error:  # A damaged file fails in zipfile, zlib or NumPy, in any way.
        raise InputError(f"{path} is not a readable .npz file: {error}") from None
    check_version(path, np.asarray(fields.get("version", VERSION)).tolist())
    try:
        return game_from(fields if discount is None else {**fields, "discount": discount})
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
