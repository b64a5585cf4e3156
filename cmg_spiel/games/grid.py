"""The floor plans of pathfinding."""

import math
import re
import string
from collections import Counter

import numpy as np

from cmg_spiel.base import memory
from cmg_spiel.base.arrays import Array
from cmg_spiel.errors import InputError

_AGENTS = string.ascii_lowercase[:10]
_MAX_ROWS = 40_000_000
_BYTES_PER_MOVE, _BYTES_PER_REWARD = 50, 12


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
    _check_size(rows)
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


def most_states(rows: tuple[str, ...]) -> int:
    """The number of ways to place the agents, each in their own room."""
    rooms = rooms_of(rows)
    crowds = Counter(rooms[cell] for cell in cells_of(rows, "a"))
    return math.prod(math.perm(int((rooms == room).sum()), n) for room, n in crowds.items())


def size_of(rows: tuple[str, ...]) -> tuple[int, int, str]:
    """Bounds on the moves and on the bytes of a build, and the same in words."""
    agents, states = len(cells_of(rows, "a")), most_states(rows)
    moves = states * 5**agents
    words = f"up to {states:,} states with {5**agents:,} joint actions each"
    return moves, moves * (_BYTES_PER_MOVE + _BYTES_PER_REWARD * agents), words


def _check_size(rows: tuple[str, ...]) -> None:
    (moves, size, words), advice = size_of(rows), "Use fewer agents or less floor."
    if moves > _MAX_ROWS:
        raise InputError(
            f"This grid is too large: {words}, and the limit is {_MAX_ROWS:,} pairs. {advice}"
        )
    memory.check_fits(size, f"With {words}, this grid", advice)
