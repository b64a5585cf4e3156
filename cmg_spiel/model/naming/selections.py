"""Sets of states and actions as users point at them: by labels, a mask or a predicate."""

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
    Labels,
    SavedIndex,
    action_labels,
    labels_for,
    state_labels,
)
from cmg_spiel.model.naming.names import TERMINAL, Names, untimed_names

Selection: TypeAlias = Hashable | Iterable[Hashable] | Callable[[Any], Any]
"""One by name, index or value; a list of them; a boolean mask; a predicate; or None for all."""


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Picked:
    """What a predicate or a mask has picked in one game, which no later change to it can alter.

    Attributes:
        masks: One for the states, or one for each player's actions. A player to whom the selection
            does not apply has the error instead.
        label: How the selection is shown.
        names: Those of that game, if this was loaded from a file.
    """

    masks: tuple[Array | InputError, ...]
    label: str
    names: Names | None = None

    def __repr__(self) -> str:
        return self.label

    def mask(self, names: Names, player: int = 0) -> Array:
        labelled.check_same(f"The selection {self.label}", self.names, names)
        if isinstance(mask := self.masks[player], InputError):
            raise mask
        return mask


def shown(given: Selection) -> str:
    return getattr(given, "__name__", None) or repr(given)


def state_mask(given: Selection, names: Names) -> Array:
    """Boolean `[S]`. Where the states hold the time, one without it stands for all times."""
    if isinstance(given, Picked):
        return given.mask(names)
    mask = _mask(given, state_labels(names))
    if names.endings and mask[-1] and given is not None:
        mask |= np.isin(names.states, names.endings)
    return mask


def action_mask(given: Selection, names: Names, player: int) -> Array:
    """Boolean `[A_i]`."""
    if isinstance(given, Picked):
        return given.mask(names, player)
    labels = action_labels(names, player)
    is_one = any(isinstance(value, tuple) for value in labels.values)
    if isinstance(given, tuple) and len(given) == len(names.players) > 1 and not is_one:
        raise InputError(
            f"{given} could be a set of the player's own actions, or a joint action. For the set, "
            f"write a list. For the joint action, use Limit(lambda joint_action: joint_action == "
            f"{given}, at_most)."
        )
    return _mask(given, labels)


def picked(kind: str, given: Selection, names: Names) -> Selection:
    """A selection that will always mean what `given` means now."""
    if kind == "state" and names.merged_endings and given is not None:
        _refuse_merged_endings(state_mask(given, names), names)
    if isinstance(given, list) and not _is_mask(given, labels_for(kind, names, 0)):
        return list(given)
    if isinstance(given, Hashable) and not callable(given):
        return given
    masks: list[Array | InputError] = []
    for player in range(len(names.players) if kind == "action" else 1):
        try:
            masks.append(_mask_of(kind, given, names, player))
        except InputError as error:
            masks.append(error)
    return Picked(tuple(masks), shown(given))


def _refuse_merged_endings(mask: Array, names: Names) -> None:
    named = set(untimed_names(itertools.compress(names.states, mask)))
    for name in sorted(named.intersection(names.merged_endings)) if not mask[-1] else ():
        raise InputError(
            f"An episode that ends in the state {name} goes to {TERMINAL!r} instead, so that "
            f"arrival cannot be counted apart. Name {TERMINAL!r} too, for all endings."
        )


def for_a_file(kind: str, given: Selection, names: Names, player: int) -> Selection:
    """One player's selection in a form that JSON holds, and that needs no values to be read."""
    own = labels_for(kind, names, player)
    is_plain = all(
        type(x) in (str, int) or (isinstance(x, SavedIndex) and own.find(x) == x)
        for x in _items(given)
    )
    if given is None or (is_plain and not (own.values or own.has_numbers or names.endings)):
        return given
    mask = _mask_of(kind, given, names, player)
    chosen = list(itertools.compress(own.names, mask))
    # A name may also be another's value, or stand for more than itself.
    if not np.array_equal(_mask_of(kind, chosen, names, player), mask):
        return mask.tolist()
    return chosen[0] if len(chosen) == 1 else chosen


def from_a_file(kind: str, saved: Any, names: Names, player: int) -> Selection:
    """The reverse of `for_a_file`. Whole numbers are indices there, if all of them can be."""
    items, own = _items(saved), labels_for(kind, names, player)
    if items and all(type(item) is bool for item in items):
        return Picked((_read_mask(items, own),) * len(names.players), "mask", names)
    numbers = [place for place, item in enumerate(items) if type(item) is int]
    if not own.has_numbers and all(0 <= items[place] < len(own.names) for place in numbers):
        for place in numbers:
            items[place] = SavedIndex(items[place])
            items[place].name = own.names[items[place]]
    return items if isinstance(saved, list) or not items else items[0]


def _mask_of(kind: str, given: Any, names: Names, player: int) -> Array:
    return state_mask(given, names) if kind == "state" else action_mask(given, names, player)


def _mask(given: Any, labels: Labels) -> Array:
    if given is None:
        return np.ones(len(labels.names), bool)
    base, mask = labels.untimed or labels, np.zeros(len(labels.names), bool)
    if base.has_value(given):
        items = [given]
    elif callable(given):
        return _where_at_any_time(given, labels) if labels.untimed else _where(given, labels)
    elif _is_mask(given, base):
        return _read_mask(given, labels)
    else:
        items = _listed(given, base)
    if labels.untimed:
        timeless, items = _without_and_with_time(items, labels, base)
        mask = np.isin(labels.origins, base.places_by_name(timeless))
    mask[labels.places(items)] = True
    return mask


def _without_and_with_time(items: list[Any], timed: Labels, base: Labels) -> list[list[Any]]:
    """An index counts the states with their time."""
    parts: list[list[Any]] = [[], []]
    for item in items:
        is_whole = isinstance(item, int | np.integer) and not isinstance(item, SavedIndex)
        if is_index := is_whole and not base.has_numbers:
            timed.check_index(timed.place(item), base)
        parts[is_index or base.find(item, may_be_index=False) == UNKNOWN].append(item)
    return parts


def _where_at_any_time(predicate: Callable[[Any], Any], labels: Labels) -> Array:
    """It gets the states without their time, then their names, and last the names with their time,
    until it tells apart those in which play goes on."""
    assert labels.untimed
    has_time = np.not_equal(untimed_names(labels.names), labels.names)
    masks, errors = [], []
    for own in labels.untimed, Labels("state", labels.untimed.names), labels:
        try:
            mask = _where(predicate, own)
        except InputError as error:
            errors.append(error)
            continue
        masks.append(mask := mask if own is labels else np.append(mask, False)[labels.origins])
        if mask[has_time].any() and not mask[has_time].all():
            return mask
    if not masks:
        raise errors[0]
    return masks[0]


def _where(predicate: Callable[[Any], Any], labels: Labels) -> Array:
    def holds(value: Any) -> bool:
        try:
            # None is the end of the game, or the placeholder of a player who never moves.
            return value is not None and bool(predicate(value))
        except Exception as error:
            raise InputError(
                f"For the {labels.kind} {value!r}, the predicate raised {error!r}."
            ) from error

    values = labels.values or labels.names
    if not (mask := np.fromiter(map(holds, values), bool, len(values))).any():
        raise InputError(f"The predicate holds for no {labels.kind}. The first is {values[0]!r}.")
    return mask


def _is_mask(given: Any, labels: Labels) -> bool:
    """Whether it has a truth for each label, as booleans or as numbers 0 and 1."""
    if isinstance(given, np.ndarray) and given.dtype == bool:
        return given.ndim > 0
    if isinstance(given, list | tuple):
        # There, True and False may be values or parts of values.
        kinds = (bool, np.bool, tuple) if isinstance(given, tuple) else (bool, np.bool)
        if any(isinstance(value, kinds) for value in labels.values):
            return False
    elif not (labelled.has_labels(given) or isinstance(given, np.ndarray)):
        return False
    items = _items(given.values() if isinstance(given, Mapping) else given)
    if isinstance(given, Mapping) or (items and all(isinstance(x, bool | np.bool) for x in items)):
        return True
    if getattr(getattr(given, "dtype", None), "kind", "") == "b":
        return True
    # So many numbers were not meant to name the first two labels again and again.
    has_names = checks.is_pandas(given) and given.index.dtype.kind == "O"
    is_whole = len(items) >= max(3, len(labels.names) - 1) or has_names
    return is_whole and all(isinstance(x, int | float | np.number) and x in (0, 1) for x in items)


def _read_mask(given: Any, labels: Labels) -> Array:
    name, size = f"The mask of the {labels.kind}s", len(labels.names)
    mask = checks.mask(name, labelled.by_state(name, given, labels, fill=False), (size,))
    if not mask.any():
        raise InputError(f"The mask holds no {labels.kind}.")
    return mask


def _listed(given: Any, labels: Labels) -> list[Any]:
    """The labels in a selection, where a tuple may be one value or a list of several."""
    if not (items := _items(given)):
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


def _items(given: Any) -> list[Any]:
    is_several = isinstance(given, Iterable) and not isinstance(given, str)
    return list(given) if is_several and getattr(given, "ndim", None) != 0 else [given]
