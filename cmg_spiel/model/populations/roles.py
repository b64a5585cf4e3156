"""Reads the arguments of a population that may go by role: `players`, `start` and `newcomer`."""

import collections
import numbers
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from cmg_spiel.base import checks, memory
from cmg_spiel.errors import InputError
from cmg_spiel.model.building.calls import read_lottery
from cmg_spiel.model.naming import labelled

_BYTES_PER_PLAYER = 400


class Role(NamedTuple):
    """The players of one role. A population without roles has one, whose name is None.

    Attributes:
        start: A `Counter` of how many players start in each own state, or a plain dict with the
            probabilities of an independent draw for each player.
        newcomer: The own state in which another player takes an empty place, or None.
    """

    name: Any
    players: int
    start: Mapping[Any, float]
    newcomer: Any

    @property
    def is_dealt(self) -> bool:
        return isinstance(self.start, collections.Counter)


def read_roles(players: Any, start: Any, newcomer: Any) -> list[Role]:
    """Returns the roles that these arguments of `PopulationGame` describe."""
    players = players.to_dict() if checks.is_pandas(players) else players
    if not isinstance(players, Mapping):
        counts = {None: checks.integer("players", players, minimum=1)}
    elif not players or None in players:
        raise InputError("players must be a number, or a dict such as {'large': 2, 'fringe': 8}.")
    else:
        counts = {k: checks.integer(f"players[{k!r}]", n, minimum=1) for k, n in players.items()}
    total = sum(counts.values())
    memory.check_fits_in_memory(
        _BYTES_PER_PLAYER * total, f"A game of {total:,} players", "Take fewer."
    )
    names, start = [name for name in counts if name is not None], labelled.start_from_pandas(start)
    if isinstance(start, Mapping) and start.keys() & names:
        starts = values_by_role("start", start, names)
        for name in (name for name in names if name not in start):
            raise InputError(f"start has no entry for the role {name!r}.")
        starts = [[own] if _is_one_state(own) else own for own in starts]
    else:
        first = _read_start(start, total)
        if len(names) > 1 and len(first) > 1 and isinstance(first, collections.Counter):
            raise InputError("With roles, unequal first states go by role: start={role: [...]}.")
        starts = [list(first) if len(first) == 1 else start] * len(counts)
    newcomers = [newcomer] * len(counts)
    if isinstance(newcomer, Mapping) and names:
        newcomers = values_by_role("newcomer", newcomer, names)
    if not all(isinstance(each, Hashable) for each in newcomers):
        raise InputError(f"newcomer must be one own state, not {newcomer!r:.200}.")
    return [
        Role(name, count, _read_start(own, count), entrant)
        for (name, count), own, entrant in zip(counts.items(), starts, newcomers, strict=True)
    ]


def values_by_role(subject: str, given: Mapping[Any, Any], roles: Sequence[Any]) -> list[Any]:
    """Returns the values of a dict by role, in the order of `roles`, with None for those left out.

    `subject` names the dict in the error for an unknown role.
    """
    for key in (key for key in given if key not in roles):
        hint = checks.suggestion(str(key), map(str, roles))
        raise InputError(f"{subject} has {key!r}, which is no role. {hint}")
    return list(map(given.get, roles))


def _is_one_state(given: Any) -> bool:
    return isinstance(given, str | numbers.Number | np.generic)


def read_distribution(name: str, given: Any) -> dict[Any, float]:
    """Validates the argument called `name`, and returns it as `{value: probability}`.

    If the argument is None, the result is `{None: 1.0}`.
    """
    if given is None:
        return {None: 1.0}
    try:
        if not labelled.has_labels(given):
            raise ValueError(f"it is {given!r:.200}")
        return read_lottery(given, checks.SUM_TOLERANCE)
    except ValueError as error:
        raise InputError(f"{name} must be a dict of probabilities, but {error}.") from None


def _read_start(start: Any, players: int) -> Mapping[Any, float]:
    """Validates the first own states of so many players, and returns them as `Role.start`."""
    if isinstance(start, Mapping):
        is_whole = all(isinstance(count, numbers.Integral) for count in start.values())
        if not (is_whole and sum(start.values()) == players):
            return read_distribution("start", start)
        start = list(collections.Counter(start).elements())
    listed = [None] if start is None else read_hashable_list(start, "start")
    probabilities = [each[1] for each in listed if type(each) is tuple and len(each) == 2]
    if (
        len(probabilities) == len(listed) > 1
        and all(type(p) is float for p in probabilities)
        and np.isclose(sum(probabilities), 1)
    ):
        raise InputError("start looks like pairs of a state and its chance. Give those as a dict.")
    if len(listed) not in (1, players):
        raise InputError(
            f"start is dealt to the {players} players, so it must list {players} own states, or "
            f"one for all, and not {len(listed)}. For a draw of each player's, give "
            "{state: probability}."
        )
    return collections.Counter(listed * (players // len(listed)))


def read_hashable_list(given: Any, subject: str) -> list[Any]:
    """Returns an ordered collection of hashable values as a list, or raises InputError."""
    try:
        if isinstance(given, str | set | frozenset | Mapping):
            raise TypeError("a list has an order")
        hash(tuple(listed := given.tolist() if isinstance(given, np.ndarray) else list(given)))
    except TypeError:
        raise InputError(
            f"{subject} must be a list of hashable values, not {given!r:.200}."
        ) from None
    return listed
