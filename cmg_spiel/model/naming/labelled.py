"""Reorders labelled input for a game: frames, series, dicts and the tables of other games.

Every such argument passes through here, and `checks.float_array` refuses one that has not.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from cmg_spiel.base import checks
from cmg_spiel.base.arrays import Array, Profile
from cmg_spiel.errors import InputError
from cmg_spiel.model.naming.labels import UNKNOWN, LabelLookup, player_labels
from cmg_spiel.model.naming.names import TERMINAL, Names, are_default_names, strip_time_prefixes


class ListWithSavedNames(list[Any]):
    """A list loaded from a file, with the `names` that its entries belonged to when it was saved.

    The names let `align_by_labels` reorder the entries for a game that lists them differently.
    """

    names: Sequence[str]


def has_labels(given: Any) -> bool:
    """Returns whether a value is a dict, or a pandas frame or series."""
    return isinstance(given, Mapping) or checks.is_pandas(given)


def shape_of(given: Any) -> tuple[int, ...]:
    """Returns the shape of an array, or of nested lists and dicts, following each first entry."""
    if isinstance(given, list | tuple | Mapping) and given:
        first = next(iter(given.values() if isinstance(given, Mapping) else given))
        return len(given), *shape_of(first)
    return np.shape(given)


def axis_holds_labels(name: str, axis: Any, labels: LabelLookup) -> bool:
    """Returns whether a pandas index should be read as labels, and not as positions.

    The default index 0, 1, 2, .. is read as positions. `name` is what an error calls the argument.

    Raises:
        InputError: Those numbers are also labels of the game, in another order.
    """
    if not checks.is_default_pandas_index(axis):
        return True
    found = [labels.find(number) for number in axis] if labels.has_numerals else [UNKNOWN]
    if UNKNOWN not in found and found != list(axis):
        raise InputError(
            f"In {name}, the {labels.kind}s 0, 1, .. could be labels or positions, since the game "
            f"lists them as {', '.join(labels.names[:4])}{', ...' * (len(labels.names) > 4)}. For "
            "labels, name the axis with rename_axis. For positions, pass to_numpy()."
        )
    return False


def align_by_labels(name: str, given: Any, *axes: LabelLookup, fill: Any = None) -> Any:
    """Returns an array or nested lists, with each labelled axis put into the game's order.

    Args:
        name: What errors call the argument.
        axes: The game's labels for the first axes. A state without its time stands for all times.
        fill: The entry for a missing label. If None, only `terminal` may be missing, and gets 0.
    """
    if not axes:
        return given
    if isinstance(given, ListWithSavedNames) and given.names != axes[0].names:
        given = dict(zip(given.names, given, strict=False))
    if checks.is_pandas(given):
        table = given.to_numpy()
        for number, (axis, labels) in enumerate(zip(given.axes, axes, strict=False)):
            if axis_holds_labels(name, axis, labels):
                rows = _key_indices(name, list(axis.to_numpy()), labels, fill)
                table = _take_with_fill(table, rows, number, fill or 0)
        return table
    if isinstance(given, Mapping):
        entries = [align_by_labels(name, each, *axes[1:], fill=fill) for each in given.values()]
        rows = _key_indices(name, list(given), axes[0], fill)
        if np.any(rows == UNKNOWN):
            entries.append(np.full(np.shape(entries[0]) if entries else (), fill or 0).tolist())
        return [entries[row] for row in rows]
    if isinstance(given, list | tuple) and len(axes) > 1:
        return [align_by_labels(name, each, *axes[1:], fill=fill) for each in given]
    return given


def read_array_by_state(
    name: str, given: Any, states: LabelLookup, *axes: LabelLookup, fill: Any = None
) -> Array:
    """Converts a user's table by state into a float array with its rows in the game's order.

    The arguments are as for `align_by_labels`, with `states` as the labels of the first axis.

    A plain array may leave out a last state `terminal`, or list the states without their time.
    """
    table = checks.float_array(name, align_by_labels(name, given, states, *axes, fill=fill))
    if not table.ndim or len(table) == len(states.names):
        return table
    for own in (states, states.untimed) if states.game and states.game.untimed else (states,):
        if own and len(table) in (len(own.names), len(own.names) - (own.names[-1] == TERMINAL)):
            rows = np.arange(len(own.names)) if own is states else states.untimed_indices
            return _take_with_fill(table, np.where(rows < len(table), rows, UNKNOWN), 0, 0)
    return table


def read_list_by_player(name: str, given: Any, names: Names) -> Any:
    """Converts a dict or a series keyed by player into a list in the game's order of players.

    Any other value is returned unchanged. `name` is what error messages call the argument.
    """
    if has_labels(given) and getattr(given, "ndim", 1) == 1:
        return list(align_by_labels(name, given, player_labels(names)))
    return given


def _key_indices(name: str, keys: list[Any], labels: LabelLookup, fill: Any) -> Array:
    """Returns, for each of the game's labels, its index among the user's `keys`, or `UNKNOWN`.

    An unknown or repeated key raises InputError, as does a missing one if `fill` is None. `name` is
    what the message calls the argument.
    """
    found, rows = labels.find_all(keys), np.full(len(labels.names), UNKNOWN)
    (others,) = np.nonzero(found == UNKNOWN)
    if len(others) and labels.untimed:
        timeless = _key_indices(name, [keys[k] for k in others], labels.untimed, 0)
        rows = _take_with_fill(
            _take_with_fill(others, timeless, 0, UNKNOWN), labels.untimed_indices, 0, UNKNOWN
        )
    elif len(others):
        complaint = labels.complaint(keys[others[0]])
        raise InputError(f"In {name}, {complaint} To go by position, pass an array or a list.")
    (known,) = np.nonzero(found != UNKNOWN)
    for place in np.flatnonzero(np.bincount(found[known]) > 1)[:1]:
        raise InputError(f"{name} has the {labels.kind} {labels.names[place]!r} twice.")
    rows[found[known]] = known
    for place in np.flatnonzero(rows == UNKNOWN)[:1] if fill is None else ():
        if labels.names[place] != TERMINAL:
            raise InputError(f"{name} has no entry for the {labels.kind} {labels.names[place]!r}.")
    return rows


def _take_with_fill(table: Array, rows: Array, axis: int, fill: Any) -> Array:
    """Returns `table.take(rows, axis)`, with `fill` where a row is `UNKNOWN`."""
    if np.any(rows == UNKNOWN):
        shape = (*table.shape[:axis], 1, *table.shape[axis + 1 :])
        table = np.concatenate([table, np.full(shape, fill, table.dtype)], axis)
    return table.take(rows, axis)


def label_positions(given: Sequence[str], wanted: Sequence[str]) -> Array:
    """Returns the index of each `wanted` name among the `given` names, or `UNKNOWN`.

    Default names, such as s0 and s1, are matched by position.
    """
    if given == wanted:
        return np.arange(len(wanted))
    places = {name: place for place, name in enumerate(given)}
    pairs = zip(wanted, strip_time_prefixes(wanted), strict=True)
    found = np.array([places.get(name, places.get(plain, UNKNOWN)) for name, plain in pairs])
    is_unnamed = are_default_names(given) or are_default_names(wanted)
    if is_unnamed and len(given) == len(wanted) and np.all(found == UNKNOWN):
        return np.arange(len(wanted))
    return found


def reorder_tables_by_name(name: str, tables: Profile, own: Names, wanted: Names) -> Profile:
    """Reorders one `[S, A_i]` table per player from one game's order to another's, by name.

    `own` holds the names of the tables' game, and `wanted` those of the target game. `name` is what
    error messages call the tables.

    A state or an action that `own` lacks gets zeros, and one that `wanted` lacks is dropped.
    """
    if own is wanted:
        return tables
    players = label_positions(own.players, wanted.players)
    if len(own.players) != len(players) or np.any(players == UNKNOWN):
        raise _other_game_error(name, "player", own.players, wanted.players)
    states, found = _match_names(name, "state", own.states, wanted.states), []
    for player, actions in zip(players, wanted.actions, strict=True):
        columns = _match_names(name, "action", own.actions[player], actions)
        found.append(_take_with_fill(_take_with_fill(tables[player], states, 0, 0), columns, 1, 0))
    return tuple(found)


def _match_names(name: str, kind: str, given: Sequence[str], wanted: Sequence[str]) -> Array:
    """Returns the index of each `wanted` name among the `given` names, or `UNKNOWN`.

    It raises InputError if the lists evidently belong to different games, as when they share no
    name. `name` and `kind` word that message.
    """
    places = label_positions(given, wanted)
    if np.all(places == UNKNOWN) or (len(given) > len(wanted) and are_default_names(given)):
        raise _other_game_error(name, kind, given, wanted)
    return places


def _other_game_error(
    name: str, kind: str, own: Sequence[str], wanted: Sequence[str]
) -> InputError:
    """Returns the error for an argument whose states, actions or players are another game's."""

    def summarize_names(names: Sequence[str]) -> str:
        return f"{len(names)} ({', '.join(map(repr, names[:3]))}{', ...' * (len(names) > 3)})"

    return InputError(
        f"{name} is for another game: its {kind}s are {summarize_names(own)}, and this game's are "
        f"{summarize_names(wanted)}. To go by position, pass its arrays."
    )


def check_names_unchanged(name: str, then: Names | None, now: Names) -> None:
    """Raises InputError if a saved array's game had other names, or another order, than this game.

    `then` holds the names at the time of saving, `now` the current ones, and `name` is what the
    message calls the array.
    """
    if then is None or then is now:
        return
    pairs = ("state", then.states, now.states), ("player", then.players, now.players)
    actions = (("action", *pair) for pair in zip(then.actions, now.actions, strict=False))
    for kind, own, wanted in (*pairs, *actions):
        if not np.array_equal(label_positions(own, wanted), np.arange(len(own))):
            raise InputError(
                f"{name} was saved as numbers for a game with other {kind}s, or with its {kind}s "
                "in another order. Build the term again for this game."
            )


def start_from_pandas(start: Any) -> Iterable[Any]:
    """Converts a pandas series of start states to a list, or to `{state: probability}`.

    A value that is not from pandas is returned unchanged.

    Raises:
        InputError: A series could mean either.
    """
    if not checks.is_pandas(start):
        return start
    if start.ndim == 1:
        has_index = not checks.is_default_pandas_index(start.index)
        are_probabilities = start.dtype.kind == "f" and abs(start.sum() - 1) <= checks.SUM_TOLERANCE
        if has_index and are_probabilities and start.index.is_unique:
            return dict(start.items())
        if start.dtype.kind not in "fiu" or not (has_index or are_probabilities):
            return list(start)
    raise InputError(
        "start could hold states, or weights of the states in its index. Pass a list of states, "
        "as tolist() gives, or {state: probability}."
    )
