"""The one place where what a user calls a state, an action or a player becomes its index.

A label is tried as a value, then as a name, and last as an index. It is never an index where the
values are numbers, and a text is never one where the names are.
"""

import functools
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from cmg_spiel.base.arrays import Array
from cmg_spiel.errors import InputError
from cmg_spiel.model.naming.names import Names, untimed_names, without_time
from cmg_spiel.model.naming.spelling import Lookup

UNKNOWN = -1
_WHOLE = re.compile(r"([0-9]{1,17})(?:[.,]0{1,2})?")
_SAME_TRUTH = {"true": "1", "false": "0", "1": "true", "0": "false"}


class SavedIndex(int):
    """An index from a file, which goes by the `name` that it had there."""

    name: str


class Labels:
    """The states of a game, the actions of one player, or the players.

    Args:
        values: Those that a user's functions gave, if any did.
        game: For states, all the names of their game, which has their aliases and untimed names.
    """

    def __init__(
        self, kind: str, names: Sequence[str], values: Sequence[Any] = (), game: Names | None = None
    ) -> None:
        self.kind, self.names, self.values, self.game = kind, names, values, game
        self._aliases = game.state_aliases if game else ()

    @functools.cached_property
    def untimed(self) -> "Labels | None":
        names = self.game and without_time(self.game)
        return state_labels(names) if names else None

    @functools.cached_property
    def origins(self) -> Array:
        """`[S]`: each state's place among the `untimed` ones, or `UNKNOWN` for an added end."""
        assert self.untimed
        places = {name: place for place, name in enumerate(self.untimed.names)}
        return np.array([places.get(name, UNKNOWN) for name in untimed_names(self.names)])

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
        return own or bool(self.untimed and self.untimed.has_numbers)

    @functools.cached_property
    def has_numerals(self) -> bool:
        """Whether some names read as numbers."""
        own = self.has_numbers or self._lookup.has_numerals
        return own or bool(self.untimed and self.untimed.has_numerals)

    def has_value(self, label: Any) -> bool:
        try:
            return not isinstance(label, SavedIndex) and _as_key(label) in self._by_value
        except TypeError:
            return False

    def find(self, label: Any, *, may_be_index: bool = True, any_case: bool = False) -> int:
        """The index of a value, of a name or of what is spelt as one; else `UNKNOWN`.

        Args:
            any_case: For the cells of a file, whose case a spreadsheet may have changed.
        """
        if isinstance(label, SavedIndex):
            return self._lookup.find(label.name)
        if self.has_value(label):
            return self._by_value[_as_key(label)]
        index = self._lookup.find(text := str(label))
        if index != UNKNOWN and (any_case or _capitals(text) == _capitals(self.names[index])):
            return index
        if may_be_index and not self.has_numerals and (whole := _WHOLE.fullmatch(text)):
            return int(whole[1]) if int(whole[1]) < len(self.names) else UNKNOWN
        # A column of choices that was made by a comparison holds True and False for 1 and 0.
        return self._lookup.find(same) if (same := _SAME_TRUTH.get(text.casefold())) else UNKNOWN

    def complaint(self, label: Any) -> str:
        """Why `find` does not know a label, as the rest of a sentence."""
        text = label.name if isinstance(label, SavedIndex) else str(label)
        if self.has_numerals or not _WHOLE.fullmatch(text.removeprefix("-")):
            return self._lookup.complaint(self.kind, text)
        return f"there is no {self.kind} {text}: the indices are 0 to {len(self.names) - 1}."

    def find_all(self, labels: Sequence[Any]) -> Array:
        return np.fromiter(map(self.find, labels), np.intp, len(labels))

    def places(self, labels: Iterable[Any]) -> Array:
        """The indices of what a program passes, where an `int` may be an index beside numerals."""
        found = self.find_all(given := list(labels))
        whole = [k for k, label in enumerate(given) if _is_whole(label)]
        if not self.has_numbers and all(0 <= given[k] < len(self.names) for k in whole):
            for k in whole:
                self.check_index(given[k], self)
                found[k] = given[k]
        return self._known(given, found)

    def places_by_name(self, labels: Iterable[Any]) -> Array:
        """The indices of the labels of a table, in which a number beside numerals is a name."""
        return self._known(given := list(labels), self.find_all(given))

    def place(self, label: Any) -> int:
        return int(self.places([label])[0])

    def _known(self, given: list[Any], found: Array) -> Array:
        for k in np.flatnonzero(found == UNKNOWN)[:1]:
            complaint = self.complaint(given[k])
            raise InputError(complaint[0].upper() + complaint[1:])
        return found

    def check_index(self, number: int, named: "Labels") -> None:
        """Refuses an index that is also the name of another among the `named` ones."""
        place = named.find(number, may_be_index=False)
        if place != UNKNOWN and named.names[place] != self.names[number]:
            raise InputError(
                f"The {self.kind} {number} could be the one of that name, or the one at that "
                f"index. Write '{number}' or {self.names[number]!r}."
            )


class _Counts(dict[Any, Any]):
    """Equal to a population's counts of the same items, also as a key."""

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(frozenset(self.items()))


def _as_key(label: Any) -> Any:
    """A tuple with counts in it, as a population's view is, in a form that can be looked up."""
    if isinstance(label, tuple) and label and isinstance(label[-1], Mapping):
        return *label[:-1], _Counts(pair for pair in label[-1].items() if pair[1])
    return label


def _capitals(text: str) -> list[str]:
    return [letter for letter in text if letter.isupper()]


def whole_number(text: str) -> int | None:
    return int(whole[1]) if (whole := _WHOLE.fullmatch(text)) else None


def _is_whole(label: Any) -> bool:
    return isinstance(label, int | np.integer) and not isinstance(label, bool | SavedIndex)


def state_labels(names: Names) -> Labels:
    return Labels("state", names.states, names.state_values, names)


def action_labels(names: Names, player: int) -> Labels:
    values = names.action_values[player] if names.action_values else ()
    return Labels("action", names.actions[player], values)


def player_labels(names: Names) -> Labels:
    return Labels("player", names.players)


def table_labels(names: Names, player: int) -> tuple[Labels, Labels]:
    """Those of the rows and the columns of a player's `[S, A_i]`."""
    return state_labels(names), action_labels(names, player)


def move_labels(names: Names) -> tuple[Labels, ...]:
    """Those of the axes of `[S, A_1..A_n]`."""
    return state_labels(names), *(action_labels(names, i) for i in range(len(names.players)))


def labels_for(kind: str, names: Names, player: int) -> Labels:
    """Those of the kind "state", or of the player's kind "action"."""
    return state_labels(names) if kind == "state" else action_labels(names, player)
