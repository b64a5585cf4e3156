"""What a game calls its states, actions and players."""

import dataclasses
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from cmg_spiel.errors import InputError
from cmg_spiel.model import checks
from cmg_spiel.model.arrays import Array
from cmg_spiel.model.moves import Moves

_TIME = re.compile(r"\At=[\d+]+: ")


@dataclasses.dataclass(frozen=True)
class Names:
    states: tuple[str, ...]
    actions: tuple[tuple[str, ...], ...]
    players: tuple[str, ...]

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


def timed_name(time: int | str, name: str) -> str:
    return f"t={time}: {name}"


def state_mask(given: checks.Selection, names: tuple[str, ...]) -> Array:
    """Boolean `[S]`. Where the states hold the time, a name without it stands for all times."""
    if given is None or not _TIME.match(names[0]):
        return checks.mask_of("state", given, names)
    many = isinstance(given, Iterable) and not isinstance(given, str)
    items: list[Any] = list(given) if many else [given]  # type: ignore[arg-type]
    timeless = [_TIME.sub("", name) for name in names]
    shared = set(timeless).intersection(item for item in items if isinstance(item, str))
    mask = np.array([name in shared for name in timeless])
    others = [item for item in items if not (isinstance(item, str) and item in shared)]
    return mask if shared and not others else mask | checks.mask_of("state", others, names)
