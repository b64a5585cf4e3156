"""Reads the floor plan of `cmg_pathfinding`."""

import re
import string
from collections import Counter
from typing import NamedTuple

import numpy as np

from cmg_spiel.base.arrays import Array
from cmg_spiel.errors import InputError

_AGENTS = string.ascii_lowercase[:10]


class FloorPlan(NamedTuple):
    """A grid of floor and walls, with each agent's start and goal.

    Attributes:
        rows: One string per row.
        starts, goals: `[agents, 2]`: a row and a column for each agent.
    """

    rows: tuple[str, ...]
    starts: Array
    goals: Array


def read_grid(grid: str) -> FloorPlan:
    """Parses a grid: `a` is the first agent's start, `A` its goal, `*` a wall and `.` floor."""
    rows = tuple(re.split(r"[\s/]+", grid.strip("/ \t\r\n")))
    counts = Counter(text := "".join(rows))
    for char in sorted(counts.keys() - set(f".*{_AGENTS}{_AGENTS.upper()}")):
        raise InputError(
            f"grid holds {char!r}. Use . for floor, * for a wall, a to j for the agents' starts, "
            "A to J for their goals, and / between rows."
        )
    if len({len(row) for row in rows}) > 1:
        raise InputError(f"The rows of grid differ in length: {[len(row) for row in rows]}.")
    agents = _AGENTS[: max((_AGENTS.find(char.lower()) for char in counts), default=0) + 1] or "a"
    cells = []
    for char in agents + agents.upper():
        if counts[char] != 1:
            raise InputError(
                f"grid must hold one start and one goal for each agent from a to {agents[-1]}, "
                f"but has {char!r} {counts[char]} times."
            )
        cells.append(divmod(text.index(char), len(rows[0])))
    return FloorPlan(rows, *np.split(np.array(cells), 2))


def wall_mask(rows: tuple[str, ...]) -> Array:
    """Returns the boolean `[rows, columns]` mask of a grid's walls."""
    return np.array([[char == "*" for char in row] for row in rows])
