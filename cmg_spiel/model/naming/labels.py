"""The one place where what a user calls a state, an action or a player becomes its index.

A label is tried as a value, then as a name, and last as an index. It is never an index where the
values are numbers, and a text is never one where the names are.
"""

import functools
import re
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from cmg_spiel.base.arrays import Array
from cmg_spiel.errors import InputError
from cmg_spiel.model.naming.names import Names
from cmg_spiel.model.naming.spelling import Lookup

UNKNOWN = -1
_WHOLE = re.compile(r"([0-9]{1,17})(?:[.,]0{1,2})?")
_SAME_TRUTH = {"true": "1", "false": "0", "1": "true", "0": "false"}


class Labels:
    """The states of a game, the actions of one player, or the players.

    Args:
        values: Those that a user's functions gave, if any did.
        untimed: The same states without their time, whose numbers are no indices here either.
        aliases: Plainer values that stand for the same.
    """

    def __init__(
        self,
        kind: str,
        names: Sequence[str],
        values: Sequence[Any] = (),
        untimed: "Labels | None" = None,
        aliases: Sequence[Any] = (),
    ) -> None:
        self._aliases = aliases
        self.kind, self.names, self.values, self._untimed = kind, names, values, untimed

    @functools.cached_property
    def _lookup(self) -> Lookup:
        return Lookup(self.names)

    @functools.cached_property
    def _by_value(self) -> dict[Any, int]:
        return {
            value: index for own in (self._aliases, self.values) for index, value in enumerate(own)
        }

    @functools.cached_property
    def has_numbers(self) -> bool:
        """Whether some values are numbers."""
        own = any(
            isinstance(value, int | float | np.number) for value in self._aliases or self.values
        )
        return own or bool(self._untimed and self._untimed.has_numbers)

    @functools.cached_property
    def has_numerals(self) -> bool:
        """Whether some names read as numbers."""
        own = self.has_numbers or self._lookup.has_numerals
        return own or bool(self._untimed and self._untimed.has_numerals)

    def has_value(self, label: Any) -> bool:
        try:
            return label in self._by_value
        except TypeError:
            return False

    def find(self, label: Any, *, may_be_index: bool = True, any_case: bool = False) -> int:
        """The index of a value, of a name or of what is spelt as one; else `UNKNOWN`.

        Args:
            any_case: For the cells of a file, whose case a spreadsheet may have changed.
        """
        if self.has_value(label):
            return self._by_value[label]
        index = self._lookup.find(text := str(label))
        if index != UNKNOWN and (any_case or _capitals(text) == _capitals(self.names[index])):
            return index
        if may_be_index and not self.has_numerals and (whole := _WHOLE.fullmatch(text)):
            return int(whole[1]) if int(whole[1]) < len(self.names) else UNKNOWN
        # A column of choices that was made by a comparison holds True and False for 1 and 0.
        return self._lookup.find(same) if (same := _SAME_TRUTH.get(text.casefold())) else UNKNOWN

    def complaint(self, label: Any) -> str:
        """Why `find` does not know a label, as the rest of a sentence."""
        text = str(label)
        if self.has_numerals or not (whole := _WHOLE.fullmatch(text.removeprefix("-"))):
            return self._lookup.complaint(self.kind, text)
        fault = f"there is no {self.kind} {text}: the indices are 0 to {len(self.names) - 1}."
        advice = f" If the file counts from 1, subtract 1 or write names, as {self.names[0]!r}."
        return fault + advice * (int(whole[1]) == len(self.names))

    def places(self, labels: Iterable[Any], *, warn: bool = False) -> Array:
        """The indices of what a program passes, where an `int` may be an index beside numerals.

        Args:
            warn: Tell of an `int` that is taken as an index, and is also the name of another.
        """
        given = list(labels)
        found = np.fromiter(map(self.find, given), np.intp, len(given))
        (whole,) = np.nonzero([_is_whole(label) for label in given])
        fit = all(0 <= given[k] < len(self.names) for k in whole)
        if len(whole) and fit and not self.has_numbers:
            for k in whole if warn else ():
                if self.find(given[k], may_be_index=False) not in (UNKNOWN, given[k]):
                    self.warn_of_index(given[k])
                    break
            found[whole] = [given[k] for k in whole]
        return self._known(given, found)

    def places_by_name(self, labels: Iterable[Any]) -> Array:
        """The indices of the labels of a table, in which a number is a name if it can be."""
        given = list(labels)
        found = np.fromiter(map(self.find, given), np.intp, len(given))
        return found if np.all(found != UNKNOWN) else self.places(given)

    def place(self, label: Any) -> int:
        return int(self.places([label], warn=True)[0])

    def _known(self, given: list[Any], found: Array) -> Array:
        for k in np.flatnonzero(found == UNKNOWN)[:1]:
            complaint = self.complaint(given[k])
            raise InputError(complaint[0].upper() + complaint[1:])
        return found

    def warn_of_index(self, number: int) -> None:
        warnings.warn(
            f"The {self.kind} {number} is taken as an index, and so is {self.names[number]!r}. "
            f"Write that name to be sure, or '{number}' for the {self.kind} of this name.",
            stacklevel=2,
        )


def _capitals(text: str) -> list[str]:
    return [letter for letter in text if letter.isupper()]


def is_whole_number(text: str) -> bool:
    return bool(_WHOLE.fullmatch(text))


def _is_whole(label: Any) -> bool:
    return isinstance(label, int | np.integer) and not isinstance(label, bool)


def state_labels(names: Names) -> Labels:
    untimed = state_labels(names.untimed) if names.untimed else None
    return Labels("state", names.states, names.state_values, untimed, names.state_aliases)


def action_labels(names: Names, player: int) -> Labels:
    values = names.action_values[player] if names.action_values else ()
    return Labels("action", names.actions[player], values)


def player_labels(names: Names) -> Labels:
    return Labels("player", names.players)


def labels_for(kind: str, names: Names, player: int) -> Labels:
    """Those of the kind "state", or of the player's kind "action"."""
    return state_labels(names) if kind == "state" else action_labels(names, player)
