"""The actions that a user's lists or function allow in each state, and their numbers."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np

from cmg_spiel.base import checks, memory
from cmg_spiel.base.arrays import Array, blank, runs, starts_of
from cmg_spiel.errors import InputError
from cmg_spiel.model.naming import labelled
from cmg_spiel.model.naming.labels import Labels

Actions: TypeAlias = Sequence[Iterable[Any]] | Callable[[Any], Sequence[Iterable[Any]]]
ActionSet: TypeAlias = tuple[tuple[Any, ...], ...]
"""Each player's actions in one state, in the order of their numbers; None for one who waits."""

_BYTES_PER_ACTION, _BYTES_PER_CELL = 400, 9


class ActionSets:
    """A player's actions are numbered in the order in which they first appear."""

    def __init__(self, actions: Actions, first_state: Any, player_names: Any) -> None:
        self._function = actions if callable(actions) else None
        self._numbers: list[dict[Any, int]] = []
        given: Any = self._called(first_state) if self._function else actions
        given = given if labelled.has_labels(given) else self._read(given, first_state)
        self.num_players = len(given)
        names = checks.distinct_names("player_names", player_names, self.num_players, "p")
        self.players = Labels("player", names)
        first = self._read(given, first_state)
        self._numbers += ({} for _ in first)
        self._kinds: dict[ActionSet, int] = {}
        self._sorted: list[ActionSet] = []
        self._by_state: list[int] = []
        self._kind_of(first)

    def at(self, state: Any) -> ActionSet:
        """In the user's own order, without numbering anything."""
        if self._function is None:
            return self._sorted[0]
        return tuple(own or (None,) for own in self._read(self._called(state), state))

    def note(self, state: Any) -> ActionSet:
        """The legal actions of the next state in order."""
        kind = self._kind_of(self._read(self._called(state), state)) if self._function else 0
        self._by_state.append(kind)
        return self._sorted[kind]

    def note_end(self) -> None:
        self._by_state.append(self._kind_of(((),) * self.num_players))

    def check_room(self, states: int) -> None:
        """Refuses a game whose policies cannot fit, as they have a cell for every action."""
        actions = sum(map(len, self._numbers))
        memory.check_fits(
            _BYTES_PER_CELL * states * actions,
            f"A policy for {states:,} states and {actions:,} different actions",
            "Name the actions alike in all states, as by a step and not by where it leads.",
        )

    def values(self) -> ActionSet:
        return tuple(tuple(own) or (None,) for own in self._numbers)

    def masks(self) -> tuple[list[Array], Array]:
        """`legal` and `acting`. A player who waits has their first action as a placeholder."""
        self.check_room(len(kinds := np.array(self._by_state)))
        legal = [blank((len(kinds), len(own)), bool) for own in self.values()]
        for player, (mask, numbers) in enumerate(zip(legal, self._numbers, strict=True)):
            listed = [[numbers[action] for action in given[player]] or [0] for given in self._kinds]
            counts = np.array(list(map(len, listed)))
            actions = np.concatenate(listed)[runs(starts_of(counts), kinds)]
            mask[np.arange(len(kinds)).repeat(counts[kinds]), actions] = True
        acting = np.array([[bool(own) for own in given] for given in self._kinds])
        return legal, acting[kinds].T

    def _kind_of(self, given: ActionSet) -> int:
        kind = self._kinds.setdefault(given, len(self._kinds))
        if kind == len(self._sorted):
            action_set = []
            for numbers, own in zip(self._numbers, given, strict=True):
                for action in own:
                    numbers.setdefault(action, len(numbers))
                action_set.append(tuple(sorted(own, key=numbers.__getitem__)) or (None,))
            self._sorted.append(tuple(action_set))
        return kind

    def _called(self, state: Any) -> Any:
        assert self._function
        try:
            return self._function(state)
        except Exception as error:
            raise InputError(f"In the state {state!r:.200}, actions raised {error!r}.") from error

    def _read(self, given: Any, state: Any) -> ActionSet:
        try:
            if type(given) is not list and labelled.has_labels(given):
                given = labelled.in_order("actions", given, self.players)
            lists = _lists(given)
            if self._numbers and len(lists) != self.num_players:
                raise InputError(
                    f"actions gives {len(lists)} lists, but there are {self.num_players} players."
                )
            return lists
        except InputError as error:
            where = f"In the state {state!r:.200}, " if self._function else ""
            raise InputError(f"{where}{error}") from None


def _lists(given: Any) -> ActionSet:
    try:
        lists = list(given)
        if lists and not any(isinstance(own, str) for own in lists):
            for own in lists:
                if isinstance(own, range):
                    subject = f"actions has a list of {len(own):,} actions, which"
                    memory.check_fits(_BYTES_PER_ACTION * len(own), subject, "Use a coarser grid.")
            action_set = tuple(map(tuple, lists))
            if all(len(set(own)) == len(own) for own in action_set):
                return action_set
    except TypeError:
        pass
    raise InputError(
        "actions must give one list of distinct, hashable actions for each player, as in "
        f"[['stay', 'go'], ['stay', 'go']], not {given!r:.200}."
    )
