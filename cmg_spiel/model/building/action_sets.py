"""Reads the legal actions of each state from a user's lists or function, and numbers them."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np

from cmg_spiel.base import checks, memory
from cmg_spiel.base.arrays import Array, lazy_zeros, segment_indices, segment_starts
from cmg_spiel.errors import InputError
from cmg_spiel.model.naming import labelled
from cmg_spiel.model.naming.labels import LabelLookup

Actions: TypeAlias = Sequence[Iterable[Any]] | Callable[[Any], Sequence[Iterable[Any]]]
ActionSet: TypeAlias = tuple[tuple[Any, ...], ...]
"""Each player's legal actions in one state. A player who waits has the one action None."""

_BYTES_PER_ACTION, _BYTES_PER_CELL = 400, 9


class ActionSets:
    """Records the legal actions of each state that a search visits.

    A player's actions are numbered in the order in which they first appear. States with equal lists
    share one `ActionSet`.
    """

    def __init__(self, actions: Actions, first_state: Any, player_names: Any) -> None:
        self._function = actions if callable(actions) else None
        self.num_players = 0
        given: Any = self._call_actions_function(first_state) if self._function else actions
        given = given if labelled.has_labels(given) else self._read_action_set(given, first_state)
        self.num_players = len(given)
        names = checks.distinct_names("player_names", player_names, self.num_players, "p")
        self.players = LabelLookup("player", names)
        first = self._read_action_set(given, first_state)
        self._numbers: list[dict[Any, int]] = [{} for _ in first]
        self._set_numbers: dict[ActionSet, int] = {}
        self._sets: list[ActionSet] = []
        self._by_state: list[int] = []
        self._register_action_set(first)

    def legal_actions(self, state: Any) -> ActionSet:
        """Returns each player's legal actions in a state, in the user's order, without recording
        them.
        """
        if self._function is None:
            return self._sets[0]
        return tuple(
            own or (None,)
            for own in self._read_action_set(self._call_actions_function(state), state)
        )

    def record_state(self, state: Any) -> ActionSet:
        """Looks up and stores each player's legal actions in `state`, and returns them sorted by
        index.

        It must be called once for each state, in the order of the states' indices.
        """
        number = (
            self._register_action_set(
                self._read_action_set(self._call_actions_function(state), state)
            )
            if self._function
            else 0
        )
        self._by_state.append(number)
        return self._sets[number]

    def record_terminal_state(self) -> None:
        """Records the terminal state, in which all players wait."""
        self._by_state.append(self._register_action_set(((),) * self.num_players))

    def joint_action(self, state: int, rank: int) -> tuple[Any, ...]:
        """Returns joint action number `rank` of the state with the index `state`.

        Joint actions are counted with the last player's action varying fastest.
        """
        joint = []
        for own in reversed(self._sets[self._by_state[state]]):
            rank, index = divmod(rank, len(own))
            joint.append(own[index])
        return tuple(reversed(joint))

    def check_policy_memory(self, states: int) -> None:
        """Raises InputError if policies for this many states and all actions so far exceed the
        memory.
        """
        actions = sum(map(len, self._numbers))
        memory.check_fits_in_memory(
            _BYTES_PER_CELL * states * actions,
            f"A policy for {states:,} states and {actions:,} different actions",
            "Name the actions alike in all states, as by a step and not by where it leads.",
        )

    def all_actions(self) -> ActionSet:
        """Returns, for each player, all actions seen in any state, sorted by index."""
        return tuple(tuple(own) or (None,) for own in self._numbers)

    def legal_and_acting_masks(self) -> tuple[list[Array], Array]:
        """Returns one `[S, A_i]` mask of legal actions per player, and the `[n, S]` mask of who
        acts.

        For a player who waits in a state, only action 0 is legal there, as a placeholder.
        """
        self.check_policy_memory(len(set_numbers := np.array(self._by_state)))
        legal = [lazy_zeros((len(set_numbers), len(own)), bool) for own in self.all_actions()]
        for player, (mask, numbers) in enumerate(zip(legal, self._numbers, strict=True)):
            listed = [
                [numbers[action] for action in given[player]] or [0] for given in self._set_numbers
            ]
            counts = np.array(list(map(len, listed)))
            actions = np.concatenate(listed)[segment_indices(segment_starts(counts), set_numbers)]
            mask[np.arange(len(set_numbers)).repeat(counts[set_numbers]), actions] = True
        acting = np.array([[bool(own) for own in given] for given in self._set_numbers])
        return legal, acting[set_numbers].T

    def _register_action_set(self, given: ActionSet) -> int:
        """Returns the index of an action set among the distinct sets seen so far.

        A new set is stored, and each new action in it gets its player's next free index.
        """
        number = self._set_numbers.setdefault(given, len(self._set_numbers))
        if number == len(self._sets):
            action_set = []
            for numbers, own in zip(self._numbers, given, strict=True):
                for action in own:
                    numbers.setdefault(action, len(numbers))
                action_set.append(tuple(sorted(own, key=numbers.__getitem__)) or (None,))
            self._sets.append(tuple(action_set))
        return number

    def _call_actions_function(self, state: Any) -> Any:
        """Returns what the user's function `actions` gives for a state."""
        assert self._function
        try:
            return self._function(state)
        except Exception as error:
            raise InputError(f"In the state {state!r:.200}, actions raised {error!r}.") from error

    def _read_action_set(self, given: Any, state: Any) -> ActionSet:
        """Validates the user's lists of actions, one per player, and returns them as tuples.

        `state` only serves the message of the InputError that invalid lists raise.
        """
        try:
            if type(given) is not list and labelled.has_labels(given):
                given = labelled.align_by_labels("actions", given, self.players)
            lists = _read_action_lists(given)
            if self.num_players and len(lists) != self.num_players:
                raise InputError(
                    f"actions gives {len(lists)} lists, but there are {self.num_players} players."
                )
            return lists
        except InputError as error:
            where = f"In the state {state!r:.200}, " if self._function else ""
            raise InputError(f"{where}{error}") from None


def _read_action_lists(given: Any) -> ActionSet:
    """Returns one tuple of distinct, hashable actions per player, or raises InputError."""
    try:
        lists = list(given)
        if lists and not any(isinstance(own, str) for own in lists):
            for own in lists:
                if isinstance(own, range):
                    subject = f"actions has a list of {len(own):,} actions, which"
                    memory.check_fits_in_memory(
                        _BYTES_PER_ACTION * len(own), subject, "Use a coarser grid."
                    )
            action_set = tuple(map(tuple, lists))
            if all(len(set(own)) == len(own) for own in action_set):
                return action_set
    except TypeError:
        pass
    raise InputError(
        "actions must give one list of distinct, hashable actions for each player, as in "
        f"[['stay', 'go'], ['stay', 'go']], not {given!r:.200}."
    )
