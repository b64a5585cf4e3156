"""Three ways to solve the reduced system, and the choice among them."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse import csgraph, linalg

from cmg_spiel.algorithms.homotopy.elimination import ReducedSolver
from cmg_spiel.model.arrays import Array, Matrix, to_dense
from cmg_spiel.model.tables import Tables

_SMALL, _LARGE = 400, 1000
"""Unknowns: up to the first, dense factors beat sparse ones; past the second, neither pays."""
_NEGLIGIBLE = 1e-20
_KRYLOV_ACCURACY = 1e-5


def reduced_solver_for(tables: Tables, size: int) -> Callable[[Matrix], ReducedSolver]:
    if size > _LARGE:
        return IterativeSolver
    return SparseSolver if size > _SMALL and sparse.issparse(tables.transitions) else DenseSolver


class DenseSolver:
    """LAPACK's LU factors. They overwrite the matrix."""

    def __init__(self, matrix: Matrix) -> None:
        # The transpose is in Fortran order already, so LAPACK factors it in place.
        self._factors, self._pivots, failure = lapack.dgetrf(to_dense(matrix).T, overwrite_a=True)
        if failure:
            raise np.linalg.LinAlgError("The reduced system is singular.")
        flips = (self._pivots != np.arange(len(self._pivots))) != (self._factors.diagonal() < 0)
        self.sign = -1.0 if np.count_nonzero(flips) % 2 else 1.0

    def solve(self, right: Array) -> Array:
        return np.asarray(lapack.dgetrs(self._factors, self._pivots, right, trans=1)[0])


class SparseSolver:
    """SuperLU's factors."""

    def __init__(self, matrix: Matrix) -> None:
        try:
            self._factors = linalg.splu(
                _pruned(matrix).tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01
            )
        except RuntimeError as error:
            raise np.linalg.LinAlgError(str(error)) from error
        flips = np.count_nonzero(self._factors.U.diagonal() < 0)
        flips += _transpositions(self._factors.perm_r[np.argsort(self._factors.perm_c)])
        self.sign = -1.0 if flips % 2 else 1.0

    def solve(self, right: Array) -> Array:
        return np.asarray(self._factors.solve(right))


class IterativeSolver:
    """Krylov iterations: plain, else with incomplete factors, else the complete ones after all.

    It does not know the determinant's sign.
    """

    sign = 0.0

    def __init__(self, matrix: Matrix) -> None:
        self._matrix = _pruned(matrix) if sparse.issparse(matrix) else matrix
        self._preconditioner: linalg.LinearOperator | None = None
        self._direct: ReducedSolver | None = None

    def solve(self, right: Array) -> Array:
        size = np.abs(right).max()
        if not 0 < size < np.inf:
            return right
        while self._direct is None:
            solution, failure = linalg.gcrotmk(
                self._matrix, right / size, M=self._preconditioner,
                rtol=_KRYLOV_ACCURACY, atol=0.0, m=20, k=10, maxiter=12,
            )  # fmt: skip
            if not failure:
                return np.asarray(solution * size)
            self._try_harder()
        return self._direct.solve(right)

    def _try_harder(self) -> None:
        if not sparse.issparse(self._matrix):
            self._direct = DenseSolver(self._matrix)
            return
        if self._preconditioner is None:
            try:
                factors = linalg.spilu(self._matrix.tocsc(), drop_tol=1e-2, fill_factor=4)
                self._preconditioner = linalg.LinearOperator(self._matrix.shape, factors.solve)
                return
            except RuntimeError:
                pass
        self._direct = SparseSolver(self._matrix)


def _pruned(matrix: Matrix) -> Matrix:
    """Without the entries of actions that have gone out of use, which would only cause fill."""
    matrix = sparse.csr_array(matrix)
    if not np.isfinite(matrix.data).all():
        raise np.linalg.LinAlgError("The reduced system is not finite.")
    matrix.data[np.abs(matrix.data) < _NEGLIGIBLE] = 0.0
    matrix.eliminate_zeros()
    return matrix


def _transpositions(permutation: Array) -> int:
    """How many swaps make up a permutation: its length less its number of cycles."""
    size = len(permutation)
    graph = sparse.csr_array((np.ones(size), permutation, np.arange(size + 1)))
    return int(size - csgraph.connected_components(graph, directed=False)[0])
