"""Three ways to solve the reduced system, and the choice among them."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse import csgraph, linalg

from cmg_spiel.algorithms.homotopy.elimination import Elimination, ReducedSolver
from cmg_spiel.model.arrays import Array, to_dense
from cmg_spiel.model.tables import Tables


def reduced_solver_for(tables: Tables, size: int) -> Callable[[Elimination], ReducedSolver]:
    if size <= 600 or not sparse.issparse(tables.transitions):
        return DenseSolver
    return SparseSolver


class DenseSolver:
    """LAPACK's LU factors."""

    def __init__(self, elimination: Elimination) -> None:
        # The transpose is in Fortran order already, so LAPACK factors it in place.
        matrix = to_dense(elimination.matrix()).T
        self._factors, self._pivots, failure = lapack.dgetrf(matrix, overwrite_a=True)
        if failure:
            raise np.linalg.LinAlgError("The reduced system is singular.")
        flips = (self._pivots != np.arange(len(matrix))) != (self._factors.diagonal() < 0)
        self.sign = -1.0 if np.count_nonzero(flips) % 2 else 1.0

    def solve(self, right: Array) -> Array:
        return np.asarray(lapack.dgetrs(self._factors, self._pivots, right, trans=1)[0])


class SparseSolver:
    """SuperLU's factors."""

    def __init__(self, elimination: Elimination) -> None:
        matrix = sparse.csc_array(elimination.matrix())
        matrix.data[np.abs(matrix.data) < 1e-40] = 0.0
        matrix.eliminate_zeros()
        try:
            self._factors = linalg.splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01)
        except RuntimeError as error:
            raise np.linalg.LinAlgError(str(error)) from error
        flips = np.count_nonzero(self._factors.U.diagonal() < 0)
        flips += _transpositions(self._factors.perm_r[np.argsort(self._factors.perm_c)])
        self.sign = -1.0 if flips % 2 else 1.0

    def solve(self, right: Array) -> Array:
        return np.asarray(self._factors.solve(right))


def _transpositions(permutation: Array) -> int:
    """How many swaps make up a permutation: its length less its number of cycles."""
    size = len(permutation)
    graph = sparse.csr_array((np.ones(size), permutation, np.arange(size + 1)))
    return int(size - csgraph.connected_components(graph, directed=False)[0])
