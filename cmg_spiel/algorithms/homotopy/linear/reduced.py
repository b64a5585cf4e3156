"""Solvers for the Schur complement of the Jacobian: dense, sparse, iterative or matrix-free."""

import functools
from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse import csgraph, linalg

from cmg_spiel.algorithms.homotopy.linear.elimination import BlockElimination, FactoredSystem
from cmg_spiel.algorithms.krylov import GmresResult, gmres
from cmg_spiel.base.arrays import Array, Matrix, Sparse, to_dense
from cmg_spiel.model.tables import Tables

_SMALL, _LARGE = 400, 1000
"""Unknowns: up to the first, dense factors beat sparse ones; past the second, neither pays."""
_FULL = 0.15
_NEGLIGIBLE = 1e-20


def choose_schur_solver(tables: Tables, size: int) -> Callable[[BlockElimination], FactoredSystem]:
    usual = _explicit_matrix_solver(tables, size)
    return lambda system: usual(system) if system.has_explicit_matrix else MatrixFreeSolver(system)


def _explicit_matrix_solver(
    tables: Tables, size: int
) -> Callable[[BlockElimination], FactoredSystem]:
    if size > _LARGE:
        return lambda system: IterativeSolver(
            system.schur_complement, system.operator(), system.jacobian.accuracy
        )
    if size > _SMALL and sparse.issparse(tables.transitions):
        return _SparseThenDenseFactorizer()
    return lambda system: DenseSolver(system.schur_complement())


class _SparseThenDenseFactorizer:
    """Factors a sequence of systems by sparse LU, and switches to dense LU for good once the sparse
    factors have too much fill-in.
    """

    def __init__(self) -> None:
        self._has_filled = False

    def __call__(self, system: BlockElimination) -> FactoredSystem:
        if self._has_filled:
            return DenseSolver(system.schur_complement())
        solver = SparseSolver(system.schur_complement())
        self._has_filled = solver.density > _FULL
        return solver


class DenseSolver:
    """Solves by LAPACK's LU factors, which overwrite the matrix."""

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
    """Solves a sparse system by SuperLU. It prefers diagonal pivots, for less fill-in, unless
    `has_zeros` says that the diagonal has zeros.
    """

    def __init__(self, matrix: Matrix, has_zeros: bool = False) -> None:
        order, threshold = ("COLAMD", 0.1) if has_zeros else ("MMD_AT_PLUS_A", 0.01)
        try:
            self._factors = linalg.splu(_drop_negligible_entries(matrix).tocsc(), order, threshold)
        except RuntimeError as error:
            raise np.linalg.LinAlgError(str(error)) from error
        self.density = self._factors.nnz / matrix.shape[0] ** 2
        flips = np.count_nonzero(self._factors.U.diagonal() < 0)
        flips += _count_transpositions(self._factors.perm_r[np.argsort(self._factors.perm_c)])
        self.sign = -1.0 if flips % 2 else 1.0

    def solve(self, right: Array) -> Array:
        return np.asarray(self._factors.solve(right))


class IterativeSolver:
    """Solves a linear system by GMRES. If that fails it adds an incomplete LU preconditioner, and
    if that fails too it uses a direct factorization.

    It does not know the determinant's sign.

    Args:
        build: Gives the matrix.
        operator: Multiplies by it; the matrix is then built only if factors are needed.
        rough: A preconditioner, for a matrix with zeros on its diagonal.
    """

    sign = 0.0

    def __init__(
        self,
        build: Callable[[], Matrix],
        operator: linalg.LinearOperator | None,
        accuracy: float,
        rough: Callable[[Array], Array] | None = None,
    ) -> None:
        self._build, self._accuracy = build, accuracy
        self._operator = self._matrix if operator is None else operator
        self._preconditioner, self._has_zeros = rough, rough is not None
        self._direct: FactoredSystem | None = None

    def solve(self, right: Array) -> Array:
        size = np.abs(right).max()
        if not 0 < size < np.inf:
            return right
        while self._direct is None:
            found = _preconditioned_gmres(
                self._operator, self._preconditioner, right / size, self._accuracy
            )
            if found.is_accurate:
                return np.asarray(found.answer * size)
            self._fall_back_to_stronger_solver()
        return self._direct.solve(right)

    @functools.cached_property
    def _matrix(self) -> Matrix:
        matrix = self._build()
        return _drop_negligible_entries(matrix) if sparse.issparse(matrix) else matrix

    def _fall_back_to_stronger_solver(self) -> None:
        if isinstance(self._matrix, np.ndarray):
            self._direct = DenseSolver(self._matrix)
            return
        if self._preconditioner is None:
            try:
                factors = linalg.spilu(self._matrix.tocsc(), drop_tol=1e-2, fill_factor=4)
                self._preconditioner = factors.solve
                return
            except RuntimeError:
                pass
        self._direct = SparseSolver(self._matrix, self._has_zeros)


class MatrixFreeSolver:
    """Solves the Schur complement system by GMRES when part of it is known only by matrix-vector
    products. The part that has an explicit matrix is the preconditioner.
    """

    sign = 0.0

    def __init__(self, system: BlockElimination) -> None:
        self._operator, matrix = system.operator(), system.schur_complement()
        factors = (SparseSolver if sparse.issparse(matrix) else DenseSolver)(matrix)
        self._preconditioner, self._accuracy = factors.solve, system.jacobian.accuracy

    def solve(self, right: Array) -> Array:
        size = np.abs(right).max()
        if not 0 < size < np.inf:
            return right
        assert self._operator is not None
        found = _preconditioned_gmres(
            self._operator, self._preconditioner, right / size, self._accuracy
        )
        return np.asarray(found.answer * size)


def _preconditioned_gmres(
    matrix: Matrix | linalg.LinearOperator,
    rough: Callable[[Array], Array] | None,
    right: Array,
    accuracy: float,
) -> GmresResult:
    """Solves by GMRES, with `rough` as the right preconditioner if it is given."""
    rough = rough or (lambda same: same)
    found = gmres(lambda x: matrix @ rough(x), right, accuracy)
    return found._replace(answer=rough(found.answer))


def _drop_negligible_entries(matrix: Matrix) -> Sparse:
    """Returns the matrix without its negligible entries, which would only cause fill-in."""
    matrix = sparse.csr_array(matrix)
    if not np.isfinite(matrix.data).all():
        raise np.linalg.LinAlgError("The reduced system is not finite.")
    matrix.data[np.abs(matrix.data) < _NEGLIGIBLE] = 0.0
    matrix.eliminate_zeros()
    return matrix


def _count_transpositions(permutation: Array) -> int:
    """How many swaps make up a permutation: its length less its number of cycles."""
    size = len(permutation)
    graph = sparse.csr_array((np.ones(size), permutation, np.arange(size + 1)))
    return int(size - csgraph.connected_components(graph, directed=False)[0])
