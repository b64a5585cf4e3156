"""The floor plans of pathfinding."""

import math
import re
import string
from collections import Counter

import numpy as np

from cmg_spiel.errors import InputError
from cmg_spiel.model.arrays import Array

_AGENTS = string.ascii_lowercase[:10]
_MAX_ROWS = 40_000_000


def read_grid(grid: str) -> tuple[str, ...]:
    """The rows of a grid: `a` is the first agent's start, `A` its goal, `*` a wall, `.` floor."""
    rows = tuple(re.split(r"[\s/]+", grid.strip("/ \t\r\n")))
    counts = Counter("".join(rows))
    for char in sorted(counts.keys() - set(f".*{_AGENTS}{_AGENTS.upper()}")):
        raise InputError(
            f"grid holds {char!r}. Use . for floor, * for a wall, a to j for the agents' starts, "
            "A to J for their goals, and / between rows."
        )
    if len({len(row) for row in rows}) > 1:
        raise InputError(f"The rows of grid differ in length: {[len(row) for row in rows]}.")
    agents = _AGENTS[: max((_AGENTS.find(char.lower()) for char in counts), default=0) + 1] or "a"
    for char in agents + agents.upper():
        if counts[char] != 1:
            raise InputError(
                f"grid must hold one start and one goal for each agent from a to {agents[-1]}, "
                f"but has {char!r} {counts[char]} times."
            )
    _check_size(rows, agents)
    return rows


def cells_of(rows: tuple[str, ...], first: str) -> list[tuple[int, int]]:
    """Each agent's start (from `a`) or goal (from `A`), as a row and a column."""
    text, letters = "".join(rows), (_AGENTS if first == "a" else _AGENTS.upper())
    return [divmod(text.index(char), len(rows[0])) for char in letters if char in text]


def rooms_of(rows: tuple[str, ...]) -> Array:
    """For each cell the number of its room, and 0 for a wall."""
    # Only this game needs the module, and it is slow to import.
    from scipy import ndimage

    return np.asarray(ndimage.label(np.array([list(row) for row in rows]) != "*")[0])


def _check_size(rows: tuple[str, ...], agents: str) -> None:
    rooms = rooms_of(rows)
    crowds = Counter(rooms[cell] for cell in cells_of(rows, "a"))
    states = math.prod(math.perm(int((rooms == room).sum()), n) for room, n in crowds.items())
    if states * 5 ** len(agents) > _MAX_ROWS:
        raise InputError(
            f"This grid is too large: up to {states:,} states with {5 ** len(agents):,} joint "
            f"actions each, and the limit is {_MAX_ROWS:,} pairs. Use fewer agents or less floor."
        )
