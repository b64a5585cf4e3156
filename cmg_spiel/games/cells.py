"""The cells of a grid, and the four steps between them."""

import itertools
from typing import TypeAlias

Cell: TypeAlias = tuple[int, int]

STEPS = {"left": (0, -1), "up": (-1, 0), "right": (0, 1), "down": (1, 0)}
"""Each step's change of row and column."""


def all_cells(side: int) -> list[Cell]:
    """Returns the cells of a square grid, row by row."""
    return list(itertools.product(range(side), range(side)))


def cell_name(cell: Cell) -> str:
    """Returns a cell's name, such as `r0c2` for row 0 and column 2."""
    return f"r{cell[0]}c{cell[1]}"
