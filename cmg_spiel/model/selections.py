"""States and actions as users point at them: by name, index or value, or by a predicate."""

import contextlib
import itertools
import re
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np

from cmg_spiel.errors import InputError
from cmg_spiel.model import checks
from cmg_spiel.model.arrays import Array
from cmg_spiel.model.names import Names

Selection: TypeAlias = Hashable | Iterable[Hashable] | Callable[[Any], Any]
"""One by name, index or value; a list of them; a predicate on the values; or None for all."""

_TIME = re.compile(r"\At=[\d+]+: ")


def state_mask(given: Selection, names: Names) -> Array:
    """Boolean `[S]`. Where the states hold the time, a name without it stands for all times."""
    if callable(given) or names.state_values or given is None or not _TIME.match(names.states[0]):
        return _mask("state", given, names.states, names.state_values)
    items = _items(given)
    timeless = [_TIME.sub("", name) for name in names.states]
    shared = set(timeless).intersection(item for item in items if isinstance(item, str))
    mask = np.array([name in shared for name in timeless])
    others = [item for item in items if not (isinstance(item, str) and item in shared)]
    return mask if shared and not others else mask | _mask("state", others, names.states, ())


def action_mask(given: Selection, names: Names, player: int) -> Array:
    """Boolean `[A_i]`."""
    values = names.action_values[player] if names.action_values else ()
    return _mask("action", given, names.actions[player], values)


def _mask(kind: str, given: Any, names: Sequence[str], values: Sequence[Any]) -> Array:
    mask = np.full(len(names), given is None)
    if given is None:
        return mask
    numbers = {value: number for number, value in enumerate(values)}
    if _is_key(given, numbers):
        mask[numbers[given]] = True
    elif callable(given):
        mask[:] = [_holds(kind, given, value) for value in values or names]
        if not mask.any():
            example = (values or names)[0]
            raise InputError(f"The predicate holds for no {kind}. The first is {example!r}.")
    else:
        is_one = isinstance(given, tuple) and any(isinstance(each, tuple) for each in values)
        is_one = is_one and not all(_is_key(each, numbers) or each in names for each in given)
        if not (items := [given] if is_one else _items(given)):
            raise InputError(f"The list of {kind}s is empty. Name at least one.")
        is_slip = isinstance(given, list) and _is_key(tuple(given), numbers)
        if is_slip and not all(_is_key(each, numbers) or each in names for each in given):
            raise InputError(
                f"{given} is a list of several {kind}s. For the one {kind}, write the tuple "
                f'{tuple(given)}, or on the command line its name "{tuple(given)}".'
            )
        mask[places_of(kind, items, names, values)] = True
    return mask


def places_of(
    kind: str, items: Iterable[Any], names: Sequence[str], values: Sequence[Any]
) -> Array:
    """The index of each item, which is a value, a name or an index."""
    numbers = {name: k for k, name in enumerate(names)} | {v: k for k, v in enumerate(values)}
    has_numbers = any(isinstance(value, int | float | np.number) for value in values)

    def place(item: Any) -> int:
        if _is_key(item, numbers):
            return numbers[item]
        is_index = isinstance(item, int | np.integer) and not has_numbers
        return checks.index_of(kind, str(item) if values and not is_index else item, names)

    return np.fromiter(map(place, items), np.intp)


def _items(given: Any) -> list[Any]:
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def _is_key(given: Any, numbers: dict[Any, int]) -> bool:
    try:
        return given in numbers
    except TypeError:
        return False


def _holds(kind: str, predicate: Callable[[Any], Any], value: Any) -> bool:
    try:
        # None is the end of the game, or the placeholder of a player who never moves.
        return value is not None and bool(predicate(value))
    except Exception as error:
        raise InputError(f"For the {kind} {value!r}, the predicate raised {error!r}.") from error


def by_name(kind: str, given: Selection, names: Names) -> Selection:
    """The same states or actions in a form that a file can hold."""
    has_values = names.state_values if kind == "state" else names.action_values
    if given is None or not (has_values or callable(given)):
        return given
    if kind == "state":
        chosen = list(itertools.compress(names.states, state_mask(given, names)))
    else:
        chosen = []
        for player, own in enumerate(names.actions):
            # The term may not be this player's.
            with contextlib.suppress(InputError):
                chosen += itertools.compress(own, action_mask(given, names, player))
    chosen = list(dict.fromkeys(chosen))
    return chosen[0] if len(chosen) == 1 else chosen
