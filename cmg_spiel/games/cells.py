"""Square grids on which each of two agents takes one of four steps."""

import itertools
from typing import TypeAlias

Cell: TypeAlias = tuple[int, int]

STEPS = {"left": (0, -1), "up": (-1, 0), "right": (0, 1), "down": (1, 0)}


def all_cells(side: int) -> list[Cell]:
    return list(itertools.product(range(side), range(side)))


def cell_name(cell: Cell) -> str:
    return f"r{cell[0]}c{cell[1]}"
