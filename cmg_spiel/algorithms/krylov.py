"""GMRES: Saad and Schultz, SIAM J. Sci. Stat. Comput. 7, 1986.

It restarts only for want of memory, since the Jacobian of a game is far from definite, and short
cycles stall on it. SciPy's orthogonalizes one vector at a time, which takes several times as long.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cmg_spiel.base import clock
from cmg_spiel.base.arrays import Array

_BASIS_ENTRIES, _SHORTEST_CYCLE = 3e7, 20


class GmresResult(NamedTuple):
    """The result of GMRES, with the number of matrix products that it took."""

    answer: Array
    products: int
    is_accurate: bool


def gmres(
    multiply: Callable[[Array], Array], right: Array, accuracy: float, most: int = 300
) -> GmresResult:
    """Solves `multiply(x) = right` by restarted GMRES, to the relative residual `accuracy`, with at
    most `most` calls of `multiply`.
    """
    cycle = max(int(_BASIS_ENTRIES / len(right)), _SHORTEST_CYCLE)
    answer, left, products, goal = 0 * right, right, 0, accuracy * np.linalg.norm(right)
    while products < most and (size := np.linalg.norm(left)) > goal:
        clock.current().check()
        step, count = _gmres_cycle(multiply, left, float(goal / size), min(cycle, most - products))
        answer, products = answer + step, products + count + 1
        left = right - multiply(answer)
    return GmresResult(answer, products, bool(np.linalg.norm(left) <= goal))


def _gmres_cycle(
    multiply: Callable[[Array], Array], right: Array, accuracy: float, most: int
) -> tuple[Array, int]:
    """Runs GMRES from 0 without a restart, for at most `most` matrix products. Returns the solution
    (NaN if the system is singular), and the number of products used.
    """
    size = np.linalg.norm(right)
    basis, hessenberg = np.empty((most + 1, len(right))), np.zeros((most + 1, most))
    # The residual is one over the length of the Hessenberg matrix's left null vector.
    basis[0], null, count = right / size, np.eye(1, most + 1)[0], 0
    while count < most and null @ null * accuracy**2 < 1:
        vector, count = multiply(basis[count]), count + 1
        known, column = basis[:count], hessenberg[:, count - 1]
        # Gram and Schmidt's classical method needs a second round to keep the basis orthogonal.
        for _ in range(2):
            vector -= (along := known @ vector) @ known
            column[:count] += along
        column[count] = length = max(float(np.sqrt(vector @ vector)), 1e-100)
        basis[count], null[count] = vector / length, -(null[:count] @ column[:count]) / length
    wanted = np.eye(1, count + 1)[0] - null[: count + 1] / (null @ null)
    try:
        weights = np.linalg.solve(hessenberg[:count, :count], size * wanted[:count])
    except np.linalg.LinAlgError:
        weights = np.full(count, np.nan)
    return weights @ basis[:count], count
