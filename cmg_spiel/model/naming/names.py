"""What a game calls its states, actions and players."""

import dataclasses
import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from cmg_spiel.base import checks
from cmg_spiel.base.arrays import Array
from cmg_spiel.errors import InputError
from cmg_spiel.model.moves import Moves

TERMINAL = "terminal"
_TIME = re.compile(r"\At=[\d+]+: ")


@dataclasses.dataclass(frozen=True)
class Names:
    """The names, and the values that a user's functions gave, if any did.

    Attributes:
        untimed: Where the states are those of another game at each time, the names of that game.
        endings: States that end an episode, for which the last state stands too.
        merged_endings: States in which an episode may end, though play then goes to the last one.
        state_aliases: In a population without own states, the worlds, which stand for the views.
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

    def with_states(self, states: Iterable[str]) -> "Names":
        """For states that are these ones again, with a time or an end added."""
        return dataclasses.replace(
            self,
            states=tuple(states),
            state_values=(),
            state_aliases=(),
            untimed=self.untimed or self,
        )

    def move(self, moves: Moves, move: int) -> str:
        state, joint = moves.joint_action(move)
        actions = "/".join(names[a] for names, a in zip(self.actions, joint, strict=True))
        return f"state {self.states[state]!r}, actions {actions!r}"


def read_names(shape: tuple[int, ...], states: Any, actions: Any, players: Any) -> Names:
    """`shape` is `(S, A_1, .., A_n)`. What is None gets numbered names."""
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


def is_numbered(names: Sequence[str]) -> bool:
    """Whether they are the default names, such as s0, s1 and s2."""
    prefix = names[0][:1]
    return prefix in "sap" and all(name == f"{prefix}{k}" for k, name in enumerate(names))


def names_of_values(
    states: Sequence[Any], actions: Sequence[Sequence[Any]], players: tuple[str, ...]
) -> Names:
    """The state None is the end, and the action None a placeholder."""
    return Names(
        tuple(distinct(TERMINAL if state is None else spelled(state) for state in states)),
        tuple(tuple(distinct(map(spelled, own))) for own in actions),
        players,
        tuple(states),
        tuple(map(tuple, actions)),
    )


def labels_of(names: Names, *, by_name: bool = False) -> tuple[Array, list[Array]]:
    """The states, and each player's actions, as arrays of their values if they have any."""

    def boxed(items: Sequence[Any]) -> Array:
        return np.fromiter(items, object, len(items))

    states, actions = ((), ()) if by_name else (names.state_values, names.action_values)
    return boxed(states or names.states), list(map(boxed, actions or names.actions))


def spelled(value: Any) -> str:
    """As `str`, but the same in every process, and with NumPy's numbers as plain ones."""
    text = str(value)
    return _plain(value) if "np." in text or "frozenset(" in text else text


def _plain(value: Any, spell: Callable[[Any], str] = str) -> str:
    if isinstance(value, frozenset):
        return f"{{{', '.join(sorted(_plain(item, repr) for item in value))}}}"
    if type(value) is tuple:
        return f"({', '.join(_plain(item, repr) for item in value)}{',' * (len(value) == 1)})"
    return spell(value.item() if isinstance(value, np.generic) else value)


def distinct(names: Iterable[str]) -> list[str]:
    """Numbers the repeats.

    >>> distinct(["a", "b", "a"])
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


def timed_name(time: int | str, name: str) -> str:
    return f"t={time}: {name}"


def untimed_names(names: Iterable[str]) -> list[str]:
    return [_TIME.sub("", name) for name in names]


def without_time(names: Names) -> Names | None:
    """The names of the states without their time, or None if they hold none."""
    if names.untimed or names.state_values or not _TIME.match(names.states[0]):
        return names.untimed
    return dataclasses.replace(names, states=tuple(dict.fromkeys(untimed_names(names.states))))
