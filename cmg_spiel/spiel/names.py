"""Turns OpenSpiel's strings into names."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

from cmg_spiel.model.naming.names import add_time_prefix


class TimedKey(NamedTuple):
    """A state's key together with the time. It prints as the state's name, such as `t=3: C/D`."""

    time: int | str
    key: Hashable

    def __str__(self) -> str:
        return _name_of_key(self, keeps_spaces=False)


def join_lines(text: str) -> str:
    """Returns the lines of a text, such as a drawing of a board, joined by slashes."""
    return "/".join(line.strip() for line in text.strip().splitlines())


def names_of_keys(keys: Sequence[Hashable]) -> list[str]:
    """Returns the name of each state's key, on one line.

    The spaces around the lines are dropped, unless only they tell two states apart.
    """
    names = [_name_of_key(key, keeps_spaces=False) for key in keys]
    if (distinct := len(set(names))) == len(names):
        return names
    spaced = [_name_of_key(key, keeps_spaces=True) for key in keys]
    return spaced if len(set(spaced)) > distinct else names


def _name_of_key(key: Hashable, keeps_spaces: bool) -> str:
    if isinstance(key, TimedKey):
        return add_time_prefix(key.time, _name_of_key(key.key, keeps_spaces))
    return ("/".join(str(key).splitlines()) if keeps_spaces else join_lines(str(key))) or "start"
