"""Reads a user's selection of states or actions: labels, a mask or a predicate."""

import dataclasses
import itertools
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np

from cmg_spiel.base import checks
from cmg_spiel.base.arrays import Array
from cmg_spiel.errors import InputError
from cmg_spiel.model.naming import labelled
from cmg_spiel.model.naming.labels import (
    UNKNOWN,
    IndexWithSavedName,
    LabelLookup,
    action_labels,
    labels_of_kind,
    state_labels,
)
from cmg_spiel.model.naming.names import TERMINAL, Names, strip_time_prefixes

Selection: TypeAlias = Hashable | Iterable[Hashable] | Callable[[Any], Any]
"""A name, an index or a value; a list of those; a boolean mask; a predicate; or None for all."""


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class FrozenSelection:
    """A selection of states or actions, stored as boolean masks for one game.

    Later changes to the user's predicate or array therefore have no effect.

    Attributes:
        masks: One mask of the states, or one of each player's actions. If the selection is
            invalid for a player, that entry is the InputError to raise when the mask is used.
        label: The selection as text.
        names: The names of that game, if the selection was loaded from a file.
    """

    masks: tuple[Array | InputError, ...]
    label: str
    names: Names | None = None

    def __repr__(self) -> str:
        return self.label

    def mask(self, names: Names, player: int = 0) -> Array:
        """Returns the stored mask of the states, or of the actions of `player`.

        It raises InputError if the selection was saved for a game with other `names`, or is invalid
        for that player.
        """
        labelled.check_names_unchanged(f"The selection {self.label}", self.names, names)
        if isinstance(mask := self.masks[player], InputError):
            raise mask
        return mask


def describe_selection(given: Selection) -> str:
    """Returns a selection as text: a function's name, or else its `repr`."""
    return getattr(given, "__name__", None) or repr(given)


def state_mask(given: Selection, names: Names) -> Array:
    """Returns the boolean `[S]` mask of the states that a user's selection refers to.

    In a game with time steps, a state given without a time selects that state at all times.
    """
    if isinstance(given, FrozenSelection):
        return given.mask(names)
    if names.arrays and callable(given):
        found = names.arrays.evaluate(
            "a predicate", lambda state: given(state), *names.origins_and_times
        )
        return _require_some(found != 0, state_labels(names))
    mask = _read_selection(given, state_labels(names))
    if names.steps and given is not None:
        # No step is taken at the time of the terminal values.
        mask[:-1] &= names.is_step[:-1]
    if names.endings and mask[-1] and given is not None:
        mask |= np.isin(names.states, names.endings)
    return mask


def action_mask(given: Selection, names: Names, player: int) -> Array:
    """Returns the boolean `[A_i]` mask of a selection of one player's actions."""
    if isinstance(given, FrozenSelection):
        return given.mask(names, player)
    labels = action_labels(names, player)
    if names.arrays and callable(given):
        return _predicate_mask(given, LabelLookup("action", labels.names, range(len(labels.names))))
    is_one = any(isinstance(value, tuple) for value in labels.values)
    if isinstance(given, tuple) and len(given) == len(names.players) > 1 and not is_one:
        raise InputError(
            f"{given} could be a set of the player's own actions, or a joint action. For the set, "
            f"write a list. For the joint action, use Limit(lambda joint_action: joint_action == "
            f"{given}, at_most)."
        )
    return _read_selection(given, labels)


def snapshot_state_or_action_selection(kind: str, given: Selection, names: Names) -> Selection:
    """Returns a copy of a selection that later changes to the user's objects cannot affect.

    `kind` is "state" or "action". A predicate or a mask is evaluated now, into a `FrozenSelection`.
    """
    if kind == "state" and names.merged_endings and given is not None:
        _check_no_merged_terminal_state(state_mask(given, names), names)
    if isinstance(given, list) and not _is_mask(given, labels_of_kind(kind, names, 0)):
        return list(given)
    if isinstance(given, Hashable) and not callable(given):
        return given
    masks: list[Array | InputError] = []
    for player in range(len(names.players) if kind == "action" else 1):
        try:
            masks.append(_selection_mask(kind, given, names, player))
        except InputError as error:
            masks.append(error)
    return FrozenSelection(tuple(masks), describe_selection(given))


def _check_no_merged_terminal_state(mask: Array, names: Names) -> None:
    """Raises InputError if a mask selects a state in which episodes end, but not `terminal` too.

    Such an episode moves straight to `terminal`, so the visit to the selected state would be
    missed.
    """
    named = set(strip_time_prefixes(itertools.compress(names.states, mask)))
    for name in sorted(named.intersection(names.merged_endings)) if not mask[-1] else ():
        raise InputError(
            f"An episode that ends in the state {name} goes to {TERMINAL!r} instead, so that "
            f"arrival cannot be counted apart. Name {TERMINAL!r} too, for all endings."
        )


def encode_selection(kind: str, given: Selection, names: Names, player: int) -> Selection:
    """Converts a selection of states or actions to names, indices or a mask, to be saved as JSON.

    `kind` is "state" or "action", and `player` says whose actions are meant.
    """
    own = labels_of_kind(kind, names, player)
    is_plain = all(
        type(x) in (str, int) or (isinstance(x, IndexWithSavedName) and own.find(x) == x)
        for x in _as_list(given)
    )
    if given is None or (is_plain and not (own.values or own.has_numeric_values or names.endings)):
        return given
    mask = _selection_mask(kind, given, names, player)
    chosen = list(itertools.compress(own.names, mask))
    # A name may also be another's value, or stand for more than itself.
    if not np.array_equal(_selection_mask(kind, chosen, names, player), mask):
        return mask.tolist()
    return chosen[0] if len(chosen) == 1 else chosen


def decode_selection(kind: str, saved: Any, names: Names, player: int) -> Selection:
    """Restores a selection of states or actions from the JSON data of `encode_selection`.

    Integers are read as indices if all are in range and the game's own values are not numbers.
    """
    items, own = _as_list(saved), labels_of_kind(kind, names, player)
    if items and all(type(item) is bool for item in items):
        return FrozenSelection((_read_mask(items, own),) * len(names.players), "mask", names)
    numbers = [place for place, item in enumerate(items) if type(item) is int]
    if not own.has_numeric_values and all(0 <= items[place] < len(own.names) for place in numbers):
        for place in numbers:
            items[place] = IndexWithSavedName(items[place])
            items[place].name = own.names[items[place]]
    return items if isinstance(saved, list) or not items else items[0]


def _selection_mask(kind: str, given: Any, names: Names, player: int) -> Array:
    """Returns the mask of a selection of states if `kind` is "state", and else of actions."""
    return state_mask(given, names) if kind == "state" else action_mask(given, names, player)


def _read_selection(given: Any, labels: LabelLookup) -> Array:
    """Converts a selection (labels, a mask, a predicate or None for all) to a boolean mask.

    The mask has one entry for each state or action in `labels`.
    """
    if given is None:
        return np.ones(len(labels.names), bool)
    base, mask = labels.untimed or labels, np.zeros(len(labels.names), bool)
    if base.has_value(given) or labels.has_value(given):
        items = [given]
    elif callable(given):
        return (
            _timed_predicate_mask(given, labels)
            if labels.untimed and not labels.values
            else _predicate_mask(given, labels)
        )
    elif _is_mask(given, base):
        return _read_mask(given, labels)
    else:
        items = _selected_labels(given, base)
    if labels.untimed:
        timeless, items = _split_untimed_from_timed(items, labels, base)
        mask = np.isin(labels.untimed_indices, base.indices_by_name(timeless))
    mask[labels.indices_of(items)] = True
    return mask


def _split_untimed_from_timed(
    items: list[Any], timed: LabelLookup, base: LabelLookup
) -> list[list[Any]]:
    """Splits a user's state labels into two lists: those without a time step, and all others.

    `timed` looks up the states with their time steps, and `base` the same states without. An
    integer index refers to `timed`.
    """
    parts: list[list[Any]] = [[], []]
    for item in items:
        is_whole = isinstance(item, int | np.integer) and not isinstance(item, IndexWithSavedName)
        if is_index := is_whole and not base.has_numeric_values:
            timed.check_index_is_unambiguous(timed.index_of(item), base)
        parts[is_index or base.find(item, may_be_index=False) == UNKNOWN].append(item)
    return parts


def _timed_predicate_mask(predicate: Callable[[Any], Any], labels: LabelLookup) -> Array:
    """Returns the mask of a predicate in a game whose states hold the time.

    The predicate is tried on the untimed states, then on their names, and last on the timed names,
    until it holds for some of the non-terminal states but not for all.
    """
    assert labels.untimed
    has_time = np.not_equal(strip_time_prefixes(labels.names), labels.names)
    masks, errors = [], []
    for own in labels.untimed, LabelLookup("state", labels.untimed.names), labels:
        try:
            mask = _predicate_mask(predicate, own)
        except InputError as error:
            errors.append(error)
            continue
        masks.append(
            mask := mask if own is labels else np.append(mask, False)[labels.untimed_indices]
        )
        if mask[has_time].any() and not mask[has_time].all():
            return mask
    if not masks:
        raise errors[0]
    return masks[0]


def _predicate_mask(predicate: Callable[[Any], Any], labels: LabelLookup) -> Array:
    """Returns the mask of the states or actions that satisfy a predicate.

    It raises InputError if there are none.
    """

    def holds(value: Any) -> bool:
        try:
            # None is the end of the game, or the placeholder of a player who never moves.
            return value is not None and bool(predicate(value))
        except Exception as error:
            raise InputError(
                f"For the {labels.kind} {value!r}, the predicate raised {error!r}."
            ) from error

    values = labels.values or labels.names
    return _require_some(np.fromiter(map(holds, values), bool, len(values)), labels)


def _require_some(mask: Array, labels: LabelLookup) -> Array:
    """Returns the mask of a predicate, or raises InputError if that holds for nothing."""
    if not mask.any():
        first = (labels.values or labels.names)[0]
        raise InputError(f"The predicate holds for no {labels.kind}. The first is {first!r:.300}.")
    return mask


def _is_mask(given: Any, labels: LabelLookup) -> bool:
    """Returns whether a selection is a mask of booleans or of 0 and 1, and not a list of labels."""
    if isinstance(given, np.ndarray) and given.dtype == bool:
        return given.ndim > 0
    if isinstance(given, list | tuple):
        # In a list or a tuple, True and False may be values of the game, or parts of one.
        kinds = (bool, np.bool, tuple) if isinstance(given, tuple) else (bool, np.bool)
        if any(isinstance(value, kinds) for value in labels.values):
            return False
    elif not (labelled.has_labels(given) or isinstance(given, np.ndarray)):
        return False
    items = _as_list(given.values() if isinstance(given, Mapping) else given)
    if isinstance(given, Mapping) or (items and all(isinstance(x, bool | np.bool) for x in items)):
        return True
    if getattr(getattr(given, "dtype", None), "kind", "") == "b":
        return True
    # A long list of zeros and ones is a mask, and not the first two indices repeated.
    has_names = checks.is_pandas(given) and given.index.dtype.kind == "O"
    is_whole = len(items) >= max(3, len(labels.names) - 1) or has_names
    return is_whole and all(isinstance(x, int | float | np.number) and x in (0, 1) for x in items)


def _read_mask(given: Any, labels: LabelLookup) -> Array:
    """Returns a user's mask as a boolean array in the game's order. It must not be all False."""
    name, size = f"The mask of the {labels.kind}s", len(labels.names)
    mask = checks.boolean_mask(
        name, labelled.read_array_by_state(name, given, labels, fill=False), (size,)
    )
    if not mask.any():
        raise InputError(f"The mask holds no {labels.kind}.")
    return mask


def _selected_labels(given: Any, labels: LabelLookup) -> list[Any]:
    """Returns the labels in a user's selection as a list.

    A tuple counts as one label if the game's values are tuples, unless each of its items is a known
    label.
    """
    if not (items := _as_list(given)):
        raise InputError(f"The list of {labels.kind}s is empty. Name at least one.")
    has_tuples = any(isinstance(value, tuple) for value in labels.values)
    if not has_tuples or all(labels.find(item, may_be_index=False) != UNKNOWN for item in items):
        return items
    if not isinstance(given, tuple) and labels.has_value(tuple(items)):
        whole = labels.values[labels.find(tuple(items))]
        raise InputError(
            f"{list(whole)} is a list of several {labels.kind}s. For the one {labels.kind}, write "
            f'the tuple {whole}, or on the command line its name "{whole}".'
        )
    return [given] if isinstance(given, tuple) else items


def _as_list(given: Any) -> list[Any]:
    """Returns the items of an iterable as a list. A string or a scalar is a single item."""
    is_several = isinstance(given, Iterable) and not isinstance(given, str)
    return list(given) if is_several and getattr(given, "ndim", None) != 0 else [given]
