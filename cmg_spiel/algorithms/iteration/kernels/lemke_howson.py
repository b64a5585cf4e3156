"""Lemke and Howson, "Equilibrium points of bimatrix games", J. SIAM 12, 1964."""

import numpy as np

from cmg_spiel.algorithms.iteration.kernels.stage import normalize
from cmg_spiel.base.arrays import Array
from cmg_spiel.base.kernels import inner_kernel

_PIVOTS_PER_LABEL = 20
_NO_PIVOT, _TIE = 1e-11, 1e-13


@inner_kernel
def lemke_howson(payoffs: Array, offsets: Array, seed: int) -> Array:
    """Returns an equilibrium of a bimatrix stage game. `seed` picks the label that is dropped.

    The labels are the first player's actions and then the second's. Each has a row in the tableau,
    and a column for the variable of that label which belongs to the other player's polytope.
    """
    first = second = 0
    for player in range(len(payoffs)):
        if offsets[player + 1] - offsets[player] > 1:
            first, second = second, player
    rows, columns = offsets[first + 1] - offsets[first], offsets[second + 1] - offsets[second]
    size = rows + columns
    label = seed % size
    tableau, basis = np.zeros((size, size + 2)), np.empty(size, np.int64)
    for row in range(rows):
        for column in range(columns):
            tableau[row, rows + column] = 1 + payoffs[first, row * columns + column]
            tableau[rows + column, row] = 1 + payoffs[second, row * columns + column]
    for row in range(size):
        # The last column perturbs the right side, so that ties are broken lexicographically.
        tableau[row, row], tableau[row, size], basis[row] = 1.0, 1.0, row
        tableau[row, size + 1] = np.sin(1.0 + 7.0 * row * (row + label + 1))

    entering, in_second = label, label < rows
    for _ in range(_PIVOTS_PER_LABEL * size):
        low, high = (rows, size) if in_second else (0, rows)
        leaving, least, tie_break = -1, np.inf, np.inf
        for row in range(low, high):
            if tableau[row, entering] > _NO_PIVOT:
                ratio = tableau[row, size] / tableau[row, entering]
                nudge = tableau[row, size + 1] / tableau[row, entering]
                if ratio < least - _TIE or (ratio <= least + _TIE and nudge < tie_break):
                    leaving, least, tie_break = row, ratio, nudge
        if leaving < 0:
            break
        inverse = 1 / tableau[leaving, entering]
        for column in range(size + 2):
            tableau[leaving, column] *= inverse
        for row in range(low, high):
            factor = tableau[row, entering]
            if row != leaving and factor != 0:
                for column in range(size + 2):
                    tableau[row, column] -= factor * tableau[leaving, column]
        basis[leaving], entering, in_second = entering, basis[leaving], not in_second
        if entering == label:
            break

    mix = np.zeros(offsets[-1])
    for player in range(len(payoffs)):
        mix[offsets[player]] = player != first and player != second
    for row in range(size):
        if (row < rows) != (basis[row] < rows):
            place = offsets[first] if row >= rows else offsets[second] - rows
            mix[place + basis[row]] = tableau[row, size]
    normalize(offsets, mix)
    return mix
