"""Solves `x = source + matrix @ x` to rounding error, where `matrix` is a discounted chain."""

import functools
import itertools
from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.linalg import lu_factor, lu_solve
from scipy.sparse import csgraph, linalg

from cmg_spiel.base.arrays import Array, Matrix, Sparse, segment_starts, to_dense

_DENSE_STATES, _DENSE_SHARE = 200, 0.1
"""Dense LU is fastest up to this many states, or above this share of nonzero entries."""
_DIRECT_STATES = 600
"""Sparse LU is fastest up to this many states, however much its factors fill in."""
_SMALL_COMPONENT = 30
"""Strongly connected components up to this size are factored together, in their own order."""
_QUICK_LU, _SLOW_LU = 3e10, 2e11
"""The `_lu_cost` up to which sparse LU is preferred to iterating, and above which it is refused."""
_ROUNDING = 4e-15
_STRIDE, _FAST_RATE = 6, 0.3
"""Plain iteration beats Krylov methods while this many steps cut the residual by this factor."""


def solve_discounted(
    matrix: Matrix,
    source: Array,
    guess: Array | None = None,
    accuracy: float = 0.0,
    *,
    may_fill_in: bool = True,
) -> Array:
    """Returns `x = (I - matrix)^-1 source`, by the method that suits the matrix.

    Args:
        matrix: Dense, sparse or a `LinearOperator`, with a spectral radius below 1.
        guess: A starting point for the iterative methods.
        accuracy: The residual that is allowed, relative to the largest entry of the source.
        may_fill_in: Whether a large chain on which iterations fail is factored at any cost.

    Raises:
        LinAlgError: Iterations fail, the LU factors would fill in, and `may_fill_in` is false.
    """
    size = len(source)
    if isinstance(matrix, linalg.LinearOperator):
        system = linalg.LinearOperator(matrix.shape, lambda x: x - matrix @ x, dtype=float)
        if (solution := _solve_by_krylov(system, source, guess, accuracy)) is not None:
            return solution
        return _fixed_point_iteration(matrix, source, source if guess is None else guess, rate=1.0)[
            0
        ]
    if (
        isinstance(matrix, np.ndarray)
        or size <= _DENSE_STATES
        or matrix.nnz > _DENSE_SHARE * size**2
    ):
        return np.linalg.solve(np.eye(size) - to_dense(matrix), source)
    if size > _DIRECT_STATES and guess is not None:
        guess, is_exact = _fixed_point_iteration(matrix, source, guess, _FAST_RATE)
        if is_exact:
            return guess
    system = sparse.eye_array(size, format="csr") - matrix
    return _solve_by_components(system, source, guess, accuracy, may_fill_in)


def discounted_solver(matrix: Matrix) -> Callable[[Array], Array]:
    """Returns a function that solves `(I - matrix) x = source` for any `source`.

    It factors the matrix once if that is cheap, and otherwise iterates in each call.
    """
    return lu_solver(matrix) or (lambda source: solve_discounted(matrix, source, source))


def lu_solver(matrix: Matrix) -> Callable[[Array], Array] | None:
    """Factors `I - matrix`, and returns a function that solves `(I - matrix) x = source`.

    It returns None if fill-in would make the sparse LU factorization too slow.
    """
    size = matrix.shape[0]
    if isinstance(matrix, np.ndarray) or size <= _DENSE_STATES:
        factors = lu_factor(np.eye(size) - to_dense(matrix))
        return functools.partial(lu_solve, factors, check_finite=False)
    system = sparse.eye_array(size, format="csr") - matrix
    return None if size > _DIRECT_STATES and _lu_cost(system) > _QUICK_LU else _sparse_lu(system)


def _fixed_point_iteration(
    matrix: Matrix, source: Array, guess: Array, rate: float
) -> tuple[Array, bool]:
    """Runs the fixed-point iteration `x = source + matrix @ x`, starting from `guess`.

    It stops when it has converged, or when `_STRIDE` steps fail to shrink the residual by the
    factor `rate`.

    Returns:
        The last iterate, and whether its residual is down to rounding error.
    """
    least = np.full(2, np.inf)
    while True:
        following = source + matrix @ guess
        residual = np.abs(following - guess)
        # A chain contracts in the first of these norms, and its transpose in the second.
        norms = np.array([residual.max(), residual.sum()])
        is_exact = norms[0] <= _ROUNDING * np.abs(following).max() < np.inf
        if is_exact or not np.any(norms < rate * least):
            return following if norms[0] < np.inf else source, bool(is_exact)
        guess, least = following, np.minimum(norms, least)
        for _ in range(_STRIDE - 1):
            guess = matrix @ guess
            guess += source


def _solve_by_components(
    system: Sparse, source: Array, guess: Array | None, accuracy: float, may_fill_in: bool
) -> Array:
    """Solves `system @ x = source` by block substitution over the strongly connected components.

    A large component is iterated on, and is factored if that fails.
    """
    if len(source) <= _DIRECT_STATES:
        return _sparse_lu(system)(source)
    count, labels = csgraph.connected_components(system, connection="strong")
    sizes = np.bincount(labels)
    if (
        2 * sizes.max() > len(source)
        and (solution := _solve_by_krylov(system, source, guess, accuracy)) is not None
    ):
        return solution
    # SciPy numbers the components so that no link leads to a later one, but does not promise it.
    if count == 1 or np.any(labels.repeat(np.diff(system.indptr)) < labels[system.indices]):
        if not may_fill_in and _lu_cost(system) > _SLOW_LU:
            raise np.linalg.LinAlgError("The factors of this chain would fill in.")
        return _sparse_lu(system)(source)
    order, starts = labels.argsort(kind="stable"), segment_starts(sizes)
    system, source, solution = system[order][:, order], source[order], np.zeros_like(source)
    (large,) = np.nonzero(sizes > _SMALL_COMPONENT)
    for first, last in itertools.pairwise(np.unique([0, count, *large, *large + 1])):
        rows = system[span := slice(starts[first], starts[last])]
        block, right = rows[:, span], source[span] - rows @ solution
        if sizes[first] > _SMALL_COMPONENT:
            solution[span] = _solve_by_components(block, right, None, accuracy, may_fill_in)
        else:
            # A run of small components is nearly triangular as it stands.
            factors = linalg.splu(block.T, "NATURAL", diag_pivot_thresh=0.0, relax=1, panel_size=1)
            solution[span] = factors.solve(right, "T")
    solution[order] = solution.copy()
    return solution


def _sparse_lu(system: Sparse) -> Callable[[Array], Array]:
    """Factors a sparse matrix, and returns the function that solves with it."""
    # A chain's diagonal dominates, and pivots off it would undo the order that limits the fill.
    options = {"SymmetricMode": True}
    factors = linalg.splu(system.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=1e-3, options=options)
    return factors.solve


def _lu_cost(system: Sparse) -> float:
    """Estimates the operations of sparse LU as the size times the square of the bandwidth.

    The bandwidth is that of nine links in ten, in the order of Cuthill and McKee. It is small on a
    grid, and large in a random graph.
    """
    ranks = csgraph.reverse_cuthill_mckee(sparse.csr_matrix(system)).argsort()
    rows, columns = system.nonzero()
    return float(len(ranks) * np.quantile(np.abs(ranks[rows] - ranks[columns]), 0.9) ** 2)


def _solve_by_krylov(
    system: Sparse, source: Array, guess: Array | None, accuracy: float
) -> Array | None:
    """Returns the solution of `system @ x = source` by Krylov methods, or None if they fail.

    They suit a large chain that mixes well, whose LU factors fill in. A chain on which they are
    slow is factored after all, if that is cheap.
    """
    solution = np.zeros_like(source) if guess is None else guess
    residual, enough = source - system @ solution, accuracy * np.abs(source).max()
    for attempt in itertools.count():
        norm, wanted = np.abs(residual).max(), max(enough, _ROUNDING * np.abs(solution).max())
        if norm <= wanted or attempt == 6:
            break
        share, start = max(1e-9, 0.1 * wanted / norm), np.full(len(source), 0.0 if attempt else 0.1)
        with np.errstate(all="ignore"):
            # BiCGSTAB is the cheapest, but may break down, above all on a sparse source.
            if attempt < 3:
                step, code = linalg.bicgstab(
                    system, residual / norm, start, rtol=share, maxiter=150
                )
                if code > 0 and sparse.issparse(system) and _lu_cost(system) < _QUICK_LU:
                    return _sparse_lu(system)(source)
            else:
                step, _ = linalg.gcrotmk(system, residual / norm, rtol=share, maxiter=15, m=40)
            moved = solution + norm * step
            left = source - system @ moved
        if np.abs(left).max() < norm:
            solution, residual = moved, left
    return solution if norm <= wanted else None
