"""Gaussian elimination for the small systems of one state."""

import numpy as np

from cmg_spiel.base.arrays import Array
from cmg_spiel.base.kernels import inner_kernel

_NO_PIVOT = 1e-13


@inner_kernel
def gaussian_elimination(system: Array) -> tuple[Array, bool]:
    """Solves the linear system whose augmented matrix `[matrix | right sides]` is `system`, and
    overwrites it. The entries should be of order 1.

    Returns:
        `[unknowns, sides]`, with 0 for an unknown that is left free; and whether none is.
    """
    size, width = system.shape
    pivots, rank = np.empty(size, np.int64), 0
    for column in range(size):
        best = rank
        for row in range(rank + 1, size):
            if abs(system[row, column]) > abs(system[best, column]):
                best = row
        if not abs(system[best, column]) > _NO_PIVOT:
            continue
        inverse = 1 / system[best, column]
        for k in range(column, width):
            entry = system[best, k] * inverse
            system[best, k] = system[rank, k]
            system[rank, k] = entry
        for row in range(rank + 1, size):
            factor = system[row, column]
            if factor != 0:
                for k in range(column + 1, width):
                    system[row, k] -= factor * system[rank, k]
        pivots[rank] = column
        rank += 1
    solution = np.zeros((size, width - size))
    for row in range(rank - 1, -1, -1):
        for side in range(width - size):
            total = system[row, size + side]
            for k in range(pivots[row] + 1, size):
                total -= system[row, k] * solution[k, side]
            solution[pivots[row], side] = total
    return solution, rank == size
