"""GMRES without restarts: Saad and Schultz, SIAM J. Sci. Stat. Comput. 7, 1986.

SciPy's orthogonalizes one vector at a time in Python, which takes several times as long.
"""

from collections.abc import Callable

import numpy as np

from cmg_spiel.base.arrays import Array


def gmres(
    times: Callable[[Array], Array], right: Array, accuracy: float, most: int
) -> tuple[Array, int]:
    """The `x` with the least residual of `times(x) = right`, or NaN; and the count of products."""
    if not 0 < (size := np.linalg.norm(right)) < np.inf:
        return right, 0
    basis, hessenberg = np.empty((most + 1, len(right))), np.zeros((most + 1, most))
    # The residual is one over the length of the Hessenberg matrix's left null vector.
    basis[0], null, count = right / size, np.eye(1, most + 1)[0], 0
    while count < most and null @ null * accuracy**2 < 1:
        vector, count = times(basis[count]), count + 1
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
