"""Sets of states and actions as users point at them: by labels, a mask or a predicate."""

import dataclasses
import itertools
import warnings
from collections.abc import Callable, Hashable, Iterable, Mapping, Sized
from typing import Any, TypeAlias

import numpy as np

from cmg_spiel.base.arrays import Array
from cmg_spiel.errors import InputError
from cmg_spiel.model.naming import frames
from cmg_spiel.model.naming.labels import UNKNOWN, Labels, action_labels, labels_for, state_labels
from cmg_spiel.model.naming.names import TERMINAL, Names, untimed_names, without_time

Selection: TypeAlias = Hashable | Iterable[Hashable] | Callable[[Any], Any]
"""One by name, index or value; a list of them; a boolean mask; a predicate; or None for all."""


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Picked:
    """What a predicate or a mask has picked in one game, which no later change to it can alter.

    Attributes:
        masks: One for the states, or one for each player's actions. A player to whom the selection
            does not apply has the error instead.
        label: How the selection is shown.
    """

    masks: tuple[Array | InputError, ...]
    label: str

    def __repr__(self) -> str:
        return self.label

    def mask(self, player: int = 0) -> Array:
        if isinstance(mask := self.masks[player], InputError):
            raise mask
        return mask


def shown(given: Selection) -> str:
    return getattr(given, "__name__", None) or repr(given)


def state_mask(given: Selection, names: Names, *, warn: bool = False) -> Array:
    """Boolean `[S]`. Where the states hold the time, one without it stands for all times."""
    if isinstance(given, Picked):
        return given.mask()
    labels = state_labels(names)
    untimed = None if given is None else without_time(names)
    mask = _timed_mask(given, labels, untimed, warn) if untimed else _mask(given, labels, warn)
    if names.endings and mask[-1] and given is not None:
        mask |= np.isin(names.states, names.endings)
    if warn and not untimed and given is not None:
        _warn_of_merged_endings(mask, names)
    if warn:
        _warn_of_numbers_as_mask(given, labels)
    return mask


def action_mask(given: Selection, names: Names, player: int, *, warn: bool = False) -> Array:
    """Boolean `[A_i]`."""
    if isinstance(given, Picked):
        return given.mask(player)
    labels = action_labels(names, player)
    mask = _mask(given, labels, warn)
    if warn:
        _warn_of_numbers_as_mask(given, labels)
    is_one = labels.has_value(given) or any(isinstance(value, tuple) for value in labels.values)
    if warn and isinstance(given, tuple) and len(given) == len(names.players) > 1 and not is_one:
        warnings.warn(
            f"{given} is read as a set of the player's own actions, and not as a joint action. If "
            "you mean the set, write it as a list.",
            stacklevel=2,
        )
    return mask


def picked(kind: str, given: Selection, names: Names) -> Selection:
    """A selection that will always mean what `given` means now. Its doubts are warned of here."""
    if given is None or isinstance(given, Picked):
        return given
    is_fixed = isinstance(given, Hashable) and not callable(given)
    masks: list[Array | InputError] = []
    for player in range(len(names.players) if kind == "action" else 1):
        try:
            masks.append(_mask_of(kind, given, names, player, warn=True))
        except InputError as error:
            masks.append(error)
    if isinstance(given, list) and not _is_mask(given):
        return list(given)
    return given if is_fixed else Picked(tuple(masks), shown(given))


def for_a_file(kind: str, given: Selection, names: Names, player: int) -> Selection:
    """One player's selection in a form that JSON holds, and that needs no values to be read."""
    own = labels_for(kind, names, player)
    is_plain = all(type(item) in (str, int) for item in _items(given))
    if given is None or (is_plain and not (own.values or own.has_numbers or names.endings)):
        return given
    mask = _mask_of(kind, given, names, player)
    chosen = list(itertools.compress(own.names, mask))
    # A name may also be another's value, or stand for more than itself.
    if not chosen or not np.array_equal(_mask_of(kind, chosen, names, player), mask):
        return mask.tolist()
    return chosen[0] if len(chosen) == 1 else chosen


def _mask_of(kind: str, given: Any, names: Names, player: int, *, warn: bool = False) -> Array:
    if kind == "state":
        return state_mask(given, names, warn=warn)
    return action_mask(given, names, player, warn=warn)


def _mask(given: Any, labels: Labels, warn: bool) -> Array:
    mask = np.full(len(labels.names), given is None)
    if given is None:
        return mask
    if labels.has_value(given):
        mask[labels.find(given)] = True
    elif callable(given):
        return _where(given, labels)
    elif _is_mask(given) and not _lists_truths(given, labels):
        return _read_mask(given, labels)
    else:
        mask[labels.places(_listed(given, labels), warn=warn)] = True
    return mask


def _timed_mask(given: Any, labels: Labels, untimed: Names, warn: bool) -> Array:
    """A selection may speak of the states with their time, of those without, or of both."""
    base, mask = state_labels(untimed), np.zeros(len(labels.names), bool)

    def at_all_times(selection: Any) -> Array:
        chosen = _mask(selection, base, False)
        if warn:
            _warn_of_merged_endings(chosen, untimed)
        wanted = set(itertools.compress(base.names, chosen))
        return np.array([name in wanted for name in untimed_names(labels.names)])

    if callable(given):
        return _where_at_any_time(given, labels, at_all_times)
    if _is_mask(given) and not _lists_truths(given, base):
        return _read_mask(given, labels) if len(given) == len(mask) else at_all_times(given)
    timeless, others = list[Any](), list[Any]()
    for item in [given] if base.has_value(given) else _listed(given, base):
        is_index = isinstance(item, int | np.integer) and not base.has_numbers
        is_timeless = base.find(item, may_be_index=False) != UNKNOWN
        if is_index and is_timeless and warn:
            labels.warn_of_index(item)
        (timeless if is_timeless and not is_index else others).append(item)
    mask[labels.places(others)] = True
    return mask | at_all_times(timeless) if timeless else mask


def _where_at_any_time(
    predicate: Callable[[Any], Any], labels: Labels, at_all_times: Callable[[Any], Array]
) -> Array:
    """The predicate gets the names with their time, then the states without it, then their names,
    until it tells apart those in which play goes on. The others have no time."""
    bare = untimed_names(labels.names)
    has_time = np.not_equal(bare, labels.names)
    readings = (
        lambda: _where(predicate, labels),
        lambda: at_all_times(predicate),
        lambda: _where(predicate, Labels("state", bare)),
    )
    masks, errors = [], []
    for read in readings:
        try:
            masks.append(mask := read())
        except InputError as error:
            errors.append(error)
            continue
        if mask[has_time].any() and not mask[has_time].all():
            return mask
    if not masks:
        raise errors[1]
    return next((mask for mask in masks if not mask.all()), masks[0])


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


def _is_mask(given: Any) -> bool:
    if isinstance(given, list | tuple | Mapping):
        items = given.values() if isinstance(given, Mapping) else given
        return bool(given) and all(isinstance(item, bool | np.bool) for item in items)
    return hasattr(given, "__len__") and getattr(given, "dtype", None) == np.dtype(bool)


def _lists_truths(given: Any, labels: Labels) -> bool:
    """Whether True and False are values or parts of values, and so make no mask."""
    if isinstance(given, tuple) and any(isinstance(value, tuple) for value in labels.values):
        return True
    has_truths = any(isinstance(value, bool | np.bool) for value in labels.values)
    return has_truths and isinstance(given, list | tuple)


def _read_mask(given: Any, labels: Labels) -> Array:
    """It may leave out a last state that was added for the end."""
    if isinstance(given, Mapping):
        places = labels.places_by_name(itertools.compress(given, given.values()))
        given = np.isin(np.arange(len(labels.names)), places)
    mask, size = np.array(frames.in_order(given, labels), bool), len(labels.names)
    if mask.shape == (size - 1,) and labels.kind == "state" and labels.names[-1] == TERMINAL:
        mask = np.append(mask, False)
    if mask.shape != (size,):
        raise InputError(
            f"A mask of the {labels.kind}s must have {size} entries, not {mask.shape}."
        )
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


def _warn_of_numbers_as_mask(given: Any, labels: Labels) -> None:
    """One 0 or 1 for each label was hardly meant to name the first two again and again."""
    if not isinstance(given, Sized) or isinstance(given, tuple) or _is_mask(given):
        return
    items = _items(given.values() if isinstance(given, Mapping) else given)
    is_whole = len(items) > 2 and len(labels.names) - len(items) in (0, 1)
    if is_whole and all(isinstance(x, int | float | np.number) and x in (0, 1) for x in items):
        warnings.warn(
            f"There is a 0 or a 1 for each {labels.kind}, which is no mask: numbers are taken as "
            "labels. For a mask, pass True and False, as astype(bool) gives.",
            stacklevel=2,
        )


def _items(given: Any) -> list[Any]:
    is_several = isinstance(given, Iterable) and not isinstance(given, str)
    return list(given) if is_several and getattr(given, "ndim", None) != 0 else [given]


def _warn_of_merged_endings(mask: Array, names: Names) -> None:
    if names.merged_endings and not mask[-1]:
        for name in {*itertools.compress(names.states, mask)}.intersection(names.merged_endings):
            warnings.warn(
                f"An episode that ends in the state {name} goes to {TERMINAL!r} instead, so that "
                f"arrival is not counted. Name {TERMINAL!r} for all endings.",
                stacklevel=2,
            )
            return
