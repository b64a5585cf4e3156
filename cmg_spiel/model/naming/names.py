"""The names of a game's states, actions and players."""

import dataclasses
import functools
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from cmg_spiel.base import checks
from cmg_spiel.base.arrays import Array
from cmg_spiel.errors import InputError
from cmg_spiel.model.moves import Moves

TERMINAL = "terminal"
_TIME = re.compile(r"\At=[\d+]+: ")
_FEW_ITEMS = 1000


class LazyTuple(Sequence[Any]):
    """A sequence that computes single items on demand, and all once it is read as a whole."""

    def __init__(self, size: int, make: Callable[[Array], Iterator[Any]]) -> None:
        self._size, self._make = size, make

    @functools.cached_property
    def _whole(self) -> tuple[Any, ...]:
        return tuple(self._make(np.arange(self._size)))

    def __len__(self) -> int:
        return self._size

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice) or self._size <= _FEW_ITEMS or "_whole" in vars(self):
            return self._whole[index]
        return next(self._make(np.array([range(self._size)[index]])))

    def __iter__(self) -> Iterator[Any]:
        return iter(self._whole)

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Sequence) and self._whole == tuple(other))

    def __hash__(self) -> int:
        return hash(self._whole)

    def __repr__(self) -> str:
        return repr(self._whole)


class TimedState(NamedTuple):
    """A state of a game with a finite horizon: the time, from 0, and the state at that time."""

    time: int
    state: Any

    def __str__(self) -> str:
        return add_time_prefix(self.time, value_to_name(self.state))


@dataclasses.dataclass(frozen=True)
class Names:
    """The names of a game's states, actions and players, and the user's values behind them.

    Attributes:
        state_values, action_values: The values that a user's functions gave, or empty tuples.
        untimed: If the states are those of another game at each time, the names of that game.
        endings: Terminal states with names of their own. Selecting the last state selects them too.
        merged_endings: States in which an episode may end, though play then goes to the last state.
        state_aliases: In a population without own states, the worlds, which may stand for the
            views.
        arrays: The `StateArrays` of a game from JAX.
        observe: Maps indices of untimed states and their times to each player's observations.
        timeline: If the states hold the time, `[2, S]`: each one's untimed index and its time.
        steps: In a game from `finite_horizon`, the number of steps; and else 0.
    """

    states: tuple[str, ...]
    actions: tuple[tuple[str, ...], ...]
    players: tuple[str, ...]
    state_values: tuple[Any, ...] = ()
    action_values: tuple[tuple[Any, ...], ...] = ()
    untimed: "Names | None" = None
    endings: tuple[str, ...] = ()
    merged_endings: tuple[str, ...] = ()
    state_aliases: tuple[Any, ...] = ()
    arrays: Any = dataclasses.field(default=None, compare=False)
    observe: Callable[[Array, Array], Any] | None = dataclasses.field(default=None, compare=False)
    timeline: Array | None = dataclasses.field(default=None, compare=False)
    steps: int = 0

    @property
    def origins_and_times(self) -> tuple[Array, Array | None]:
        """Each state's index in the game without the time, and its time if the states hold that."""
        if self.timeline is None:
            return np.arange(len(self.states)), None
        return self.timeline[0], self.timeline[1]

    @property
    def is_step(self) -> Array:
        """Boolean `[S]`: False where a game from `finite_horizon` has taken all its steps."""
        times = self.origins_and_times[1]
        return (
            times < self.steps
            if self.steps and times is not None
            else np.ones(len(self.states), bool)
        )

    def with_states(self, states: Iterable[str]) -> "Names":
        """Returns a copy with new state names, for a game derived by adding time steps or an end
        state.

        The original names are kept in the field `untimed`.
        """
        return dataclasses.replace(
            self,
            states=states if isinstance(states, LazyTuple) else tuple(states),  # type: ignore[arg-type]
            state_values=(),
            state_aliases=(),
            untimed=self.untimed or self,
        )

    def with_end(self) -> "Names":
        """Returns `with_states` for the same states and one more, which is named `terminal`."""
        states = LazyTuple(len(self.states) + 1, functools.partial(_names_with_end, self.states))
        return self.with_states(states)

    def describe_move(self, moves: Moves, move: int) -> str:
        """Returns a move as text for a message, as in `state 's0', actions 'a/b'`."""
        state, joint = moves.joint_action(move)
        actions = "/".join(names[a] for names, a in zip(self.actions, joint, strict=True))
        return f"state {self.states[state]!r}, actions {actions!r}"


def with_time_steps(names: Names, size: int, steps: int, times: int) -> Names:
    """Returns the names of a game with a finite horizon of `steps`.

    Its states are the first `size` of `names` at each of so many `times`, and then the end.
    """
    states: Any = LazyTuple(times * size + 1, functools.partial(_timed_names, names, size, times))
    values: Any = LazyTuple(len(states), functools.partial(_timed_values, names, size, times))
    timeline = np.empty((2, len(states)), np.int32)
    timeline[0, :-1].reshape(times, size)[:] = np.arange(size)
    timeline[1, :-1].reshape(times, size)[:] = np.arange(times)[:, None]
    timeline[:, -1] = size, times
    timed = names.with_states(states)
    return dataclasses.replace(
        timed, state_values=values, timeline=timeline, steps=steps, arrays=None
    )


def _timed_names(names: Names, size: int, times: int, indices: Array) -> Iterator[str]:
    """Yields some names of the states of `with_time_steps`."""
    untimed = names.states[:] if len(indices) > 1 else names.states
    for time, state in zip(*np.array(np.divmod(indices, size)).tolist(), strict=True):
        yield add_time_prefix(time, untimed[state]) if time < times else TERMINAL


def _timed_values(names: Names, size: int, times: int, indices: Array) -> Iterator[Any]:
    """Yields some values of the states of `with_time_steps`."""
    untimed = names.state_values or names.states
    untimed = untimed[:] if len(indices) > 1 else untimed
    for time, state in zip(*np.array(np.divmod(indices, size)).tolist(), strict=True):
        yield TimedState(time, untimed[state]) if time < times else None


def _names_with_end(names: Sequence[str], indices: Array) -> Iterator[str]:
    """Yields some of `names`, and `terminal` for the index that follows their last."""
    names = names[:] if len(indices) > 1 else names
    return (names[index] if index < len(names) else TERMINAL for index in indices)


def read_names(shape: tuple[int, ...], states: Any, actions: Any, players: Any) -> Names:
    """Returns checked names for the shape `(S, A_1, .., A_n)`. None gives numbered names."""
    num_states, *num_actions = shape
    num_players = len(num_actions)
    if isinstance(actions, str) or not isinstance(actions, Iterable | None):
        raise InputError(f"action_names must hold one list of names per player, not {actions!r}.")
    lists = [None] * num_players if actions is None else list(actions)
    if all(isinstance(item, str) for item in lists):
        lists = [lists] * num_players  # type: ignore[list-item]
    if len(lists) != num_players:
        raise InputError(f"action_names has {len(lists)} lists for {num_players} players.")
    return Names(
        checks.distinct_names("state_names", states, num_states, "s"),
        tuple(
            checks.distinct_names(f"action_names[{player}]", given, count, "a")
            for player, (given, count) in enumerate(zip(lists, num_actions, strict=True))
        ),
        checks.distinct_names("player_names", players, num_players, "p"),
    )


def are_default_names(names: Sequence[str]) -> bool:
    """Returns whether some names are the default ones, such as s0, s1 and s2."""
    prefix = names[0][:1]
    return prefix in "sap" and all(name == f"{prefix}{k}" for k, name in enumerate(names))


def names_of_values(
    states: Sequence[Any], actions: Sequence[Sequence[Any]], players: tuple[str, ...]
) -> Names:
    """Builds a game's `Names` from the user's state and action values, by converting each to text.

    The state None is named `terminal`, and repeated names get a numeric suffix.
    """
    return Names(
        tuple(
            make_names_unique(
                TERMINAL if state is None else value_to_name(state) for state in states
            )
        ),
        tuple(tuple(make_names_unique(map(value_to_name, own))) for own in actions),
        players,
        tuple(states),
        tuple(map(tuple, actions)),
    )


def state_and_action_label_arrays(
    names: Names, *, by_name: bool = False
) -> tuple[Array, list[Array]]:
    """Returns the states and each player's actions as object arrays, for a frame's columns.

    The entries are the user's values, or the names if there are none or if `by_name`.
    """

    def object_array(items: Sequence[Any]) -> Array:
        return np.fromiter(items, object, len(items))

    states, actions = ((), ()) if by_name else (names.state_values, names.action_values)
    return object_array(states or names.states), list(map(object_array, actions or names.actions))


def value_to_name(value: Any) -> str:
    """Returns `str(value)`, but with frozensets sorted and NumPy scalars printed as Python numbers.

    So a value gets the same name in every process.
    """
    text = str(value)
    return _canonical_str(value) if "np." in text or "frozenset(" in text else text


def _canonical_str(value: Any, to_str: Callable[[Any], str] = str) -> str:
    """Returns a value as text, with frozensets sorted and NumPy scalars printed as Python numbers.

    It recurses into tuples and frozensets. `to_str` is `str` or `repr`, and converts any other
    value.
    """
    if isinstance(value, frozenset):
        return f"{{{', '.join(sorted(_canonical_str(item, repr) for item in value))}}}"
    if type(value) is tuple:
        return (
            f"({', '.join(_canonical_str(item, repr) for item in value)}{',' * (len(value) == 1)})"
        )
    return to_str(value.item() if isinstance(value, np.generic) else value)


def make_names_unique(names: Iterable[str]) -> list[str]:
    """Returns the names with a number added to each repeat, so that all differ.

    >>> make_names_unique(["a", "b", "a"])
    ['a', 'b', 'a #2']
    """
    taken: dict[str, None] = {}
    repeats: Counter[str] = Counter()
    for name in names:
        unique = name
        while unique in taken:
            repeats[name] += 1
            unique = f"{name} #{repeats[name] + 1}"
        taken[unique] = None
    return list(taken)


def add_time_prefix(time: int | str, name: str) -> str:
    """Returns the name of a state at a time, as in `t=3: s0`."""
    return f"t={time}: {name}"


def strip_time_prefixes(names: Iterable[str]) -> list[str]:
    """Returns the names without the prefix that `add_time_prefix` adds."""
    return [_TIME.sub("", name) for name in names]


def names_without_time(names: Names) -> Names | None:
    """Returns a game's names with the prefix `t=3: ` removed from its states, and repeats merged.

    It returns None if the states have no time step.
    """
    if names.untimed or names.state_values or not _TIME.match(names.states[0]):
        return names.untimed
    return dataclasses.replace(
        names, states=tuple(dict.fromkeys(strip_time_prefixes(names.states)))
    )
