"""Finds the index of a state, an action or a player from a user's label for it.

A label is tried as a value, then as a name, and last as an index. It is never an index where the
values are numbers, and a string is never an index where the names are numerals.
"""

import functools
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from cmg_spiel.base.arrays import Array
from cmg_spiel.errors import InputError
from cmg_spiel.model.naming.names import Names, names_without_time, strip_time_prefixes
from cmg_spiel.model.naming.spelling import NameLookup

UNKNOWN = -1
_WHOLE = re.compile(r"([0-9]{1,17})(?:[.,]0{1,2})?")
_SAME_TRUTH = {"true": "1", "false": "0", "1": "true", "0": "false"}


class IndexWithSavedName(int):
    """An index loaded from a file, with the `name` of the state or action that it meant when saved.

    Lookups use the name, so it stays right in a game with another order.
    """

    name: str


class LabelLookup:
    """A lookup from labels to indices, for a game's states, one player's actions, or the players.

    Args:
        kind: What errors call an item: "state", "action" or "player".
        values: The values that a user's functions gave for the items, if any.
        game: For states, all names of their game, which hold their aliases and untimed names.
    """

    def __init__(
        self, kind: str, names: Sequence[str], values: Sequence[Any] = (), game: Names | None = None
    ) -> None:
        self.kind, self.names, self.values, self.game = kind, names, values, game
        self._aliases = game.state_aliases if game else ()

    @functools.cached_property
    def untimed(self) -> "LabelLookup | None":
        """The lookup of the same states without their time steps, or None if they have none."""
        names = self.game and names_without_time(self.game)
        return state_labels(names) if names else None

    @functools.cached_property
    def untimed_indices(self) -> Array:
        """`[S]`: for each (time, state) pair, the index of its state in the game without time
        steps.

        It is `UNKNOWN` for a terminal state that only the timed game has.
        """
        assert self.untimed
        places = {name: place for place, name in enumerate(self.untimed.names)}
        return np.array([places.get(name, UNKNOWN) for name in strip_time_prefixes(self.names)])

    @functools.cached_property
    def _lookup(self) -> NameLookup:
        return NameLookup(self.names)

    @functools.cached_property
    def _index_by_value(self) -> dict[Any, int]:
        """Maps each of the user's values, and each alias of a state, to its index."""
        return {
            value: index for own in (self._aliases, self.values) for index, value in enumerate(own)
        }

    @functools.cached_property
    def has_numeric_values(self) -> bool:
        """Whether some of the user's values are numbers, so that an integer is not an index."""
        own = any(
            isinstance(value, int | float | np.number) for value in self._aliases or self.values
        )
        return own or bool(self.untimed and self.untimed.has_numeric_values)

    @functools.cached_property
    def has_numerals(self) -> bool:
        """Whether some names are the text of a number, such as "3"."""
        own = self.has_numeric_values or self._lookup.has_numerals
        return own or bool(self.untimed and self.untimed.has_numerals)

    def has_value(self, label: Any) -> bool:
        """Returns whether `label` equals one of the user's values, or an alias of a state."""
        try:
            return (
                not isinstance(label, IndexWithSavedName)
                and _hashable_label(label) in self._index_by_value
            )
        except TypeError:
            return False

    def find(self, label: Any, *, may_be_index: bool = True, any_case: bool = False) -> int:
        """Returns the index that a value, a name or a number stands for, or `UNKNOWN`.

        Args:
            may_be_index: Whether a whole number may be taken as an index.
            any_case: Whether to ignore case, which a spreadsheet may have changed.
        """
        if isinstance(label, IndexWithSavedName):
            return self._lookup.find(label.name)
        if self.has_value(label):
            return self._index_by_value[_hashable_label(label)]
        index = self._lookup.find(text := str(label))
        if index != UNKNOWN and (
            any_case or _capital_letters(text) == _capital_letters(self.names[index])
        ):
            return index
        if may_be_index and not self.has_numerals and (whole := _WHOLE.fullmatch(text)):
            return int(whole[1]) if int(whole[1]) < len(self.names) else UNKNOWN
        # A column of choices that was made by a comparison holds True and False for 1 and 0.
        return self._lookup.find(same) if (same := _SAME_TRUTH.get(text.casefold())) else UNKNOWN

    def complaint(self, label: Any) -> str:
        """Returns text for an error message about an unknown label, such as "there is no state
        'x'."
        """
        text = label.name if isinstance(label, IndexWithSavedName) else str(label)
        if self.has_numerals or not _WHOLE.fullmatch(text.removeprefix("-")):
            return self._lookup.complaint(self.kind, text)
        return f"there is no {self.kind} {text}: the indices are 0 to {len(self.names) - 1}."

    def find_all(self, labels: Sequence[Any]) -> Array:
        """Returns an array with the index of each label, or `UNKNOWN` where it is not found."""
        return np.fromiter(map(self.find, labels), np.intp, len(labels))

    def indices_of(self, labels: Iterable[Any]) -> Array:
        """Returns the index of each label, and raises InputError for an unknown one.

        Integers are read as indices if all are in range and the user's values are not numbers.
        """
        found = self.find_all(given := list(labels))
        whole = [k for k, label in enumerate(given) if _is_integer_index(label)]
        if not self.has_numeric_values and all(0 <= given[k] < len(self.names) for k in whole):
            for k in whole:
                self.check_index_is_unambiguous(given[k], self)
                found[k] = given[k]
        return self._check_found(given, found)

    def indices_by_name(self, labels: Iterable[Any]) -> Array:
        """Returns the index of each label, and raises InputError for an unknown one.

        If the game's names are numerals, an integer is read as a name and never as an index.
        """
        return self._check_found(given := list(labels), self.find_all(given))

    def index_of(self, label: Any) -> int:
        """Returns the index that one value, name or index refers to, or raises InputError."""
        return int(self.indices_of([label])[0])

    def _check_found(self, given: list[Any], found: Array) -> Array:
        """Returns the indices `found`, or raises InputError for the first label in `given` not
        found.
        """
        for k in np.flatnonzero(found == UNKNOWN)[:1]:
            complaint = self.complaint(given[k])
            raise InputError(complaint[0].upper() + complaint[1:])
        return found

    def check_index_is_unambiguous(self, number: int, named: "LabelLookup") -> None:
        """Raises InputError if an integer is ambiguous: the index of one item and the name of
        another.

        The index refers to this lookup, and the name is searched in `named`.
        """
        place = named.find(number, may_be_index=False)
        if place != UNKNOWN and named.names[place] != self.names[number]:
            raise InputError(
                f"The {self.kind} {number} could be the one of that name, or the one at that "
                f"index. Write '{number}' or {self.names[number]!r}."
            )


class _HashableCounts(dict[Any, Any]):
    """A hashable dict of counts, with which a user's plain dict can look up a population's view."""

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(frozenset(self.items()))


def _hashable_label(label: Any) -> Any:
    """Makes a label hashable if it is a population's view `(world, own, counts)` with a plain dict.

    Any other label is returned unchanged.
    """
    if isinstance(label, tuple) and label and isinstance(label[-1], Mapping):
        return *label[:-1], _HashableCounts(pair for pair in label[-1].items() if pair[1])
    return label


def _capital_letters(text: str) -> list[str]:
    """Returns the capital letters of a text, to distinguish names that differ only in case."""
    return [letter for letter in text if letter.isupper()]


def parse_whole_number(text: str) -> int | None:
    """Returns the whole number that a text such as "7" or "7.0" spells, or None."""
    return int(whole[1]) if (whole := _WHOLE.fullmatch(text)) else None


def _is_integer_index(label: Any) -> bool:
    """Returns whether a label is an integer that may serve as an index."""
    return isinstance(label, int | np.integer) and not isinstance(label, bool | IndexWithSavedName)


def state_labels(names: Names) -> LabelLookup:
    """Returns the lookup from a state's value, name or index to its index."""
    return LabelLookup("state", names.states, names.state_values, names)


def action_labels(names: Names, player: int) -> LabelLookup:
    """Returns the lookup from an action's value, name or index to its index, for one player."""
    values = names.action_values[player] if names.action_values else ()
    return LabelLookup("action", names.actions[player], values)


def player_labels(names: Names) -> LabelLookup:
    """Returns the lookup from a player's name or index to their index."""
    return LabelLookup("player", names.players)


def state_and_action_labels(names: Names, player: int) -> tuple[LabelLookup, LabelLookup]:
    """Returns the lookups for the rows and the columns of a player's `[S, A_i]` table."""
    return state_labels(names), action_labels(names, player)


def state_and_joint_action_labels(names: Names) -> tuple[LabelLookup, ...]:
    """Returns the lookups for the axes of an `[S, A_1..A_n]` array."""
    return state_labels(names), *(action_labels(names, i) for i in range(len(names.players)))


def labels_of_kind(kind: str, names: Names, player: int) -> LabelLookup:
    """Returns the lookup of the states if `kind` is "state", and else of the player's actions."""
    return state_labels(names) if kind == "state" else action_labels(names, player)
