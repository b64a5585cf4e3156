"""Solves `x = source + matrix @ x` to rounding error, where `matrix` is a discounted chain."""

import functools
import itertools
from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.linalg import lu_factor, lu_solve
from scipy.sparse import csgraph, linalg

from cmg_spiel.base.arrays import Array, Matrix, Sparse, starts_of, to_dense

_DENSE_STATES, _SMALL_COMPONENT = 200, 30
_DIRECT_STATES, _FULL = 600, 0.1
_QUICK_FACTORS, _SLOW_FACTORS = 3e10, 2e11
"""States times the square of the bandwidth."""
_ROUNDING = 4e-15
_STRIDE, _FAST = 6, 0.3


def geometric_sum(
    matrix: Matrix,
    source: Array,
    guess: Array | None = None,
    accuracy: float = 0.0,
    *,
    may_fill_in: bool = True,
) -> Array:
    """Solves for `x`.

    Args:
        accuracy: The share of the source that may be left as a residual.
        may_fill_in: If false, a large chain on which iterations fail is factored only if its
            factors stay sparse.

    Raises:
        LinAlgError: They would not.
    """
    factored = _factored if may_fill_in else _factored_if_narrow
    size = len(source)
    if isinstance(matrix, linalg.LinearOperator):
        return _by_products(matrix, source, guess, accuracy)
    if isinstance(matrix, np.ndarray) or size <= _DENSE_STATES or matrix.nnz > _FULL * size**2:
        return np.linalg.solve(np.eye(size) - to_dense(matrix), source)
    if size > _DIRECT_STATES and guess is not None:
        guess, is_exact = _repeated(matrix, source, guess)
        if is_exact:
            return guess
    system = sparse.eye_array(size, format="csr") - matrix
    if size <= _DIRECT_STATES:
        return _factored(system, source)
    count, labels = csgraph.connected_components(system, connection="strong")
    sizes = np.bincount(labels)
    if (
        2 * sizes.max() > size
        and (solution := _iterated(system, source, guess, accuracy)) is not None
    ):
        return solution
    # SciPy numbers the components so that no link leads to a later one, but does not promise it.
    is_ordered = np.all(labels.repeat(np.diff(system.indptr)) >= labels[system.indices])
    if count == 1 or not is_ordered:
        return factored(system, source)
    return _by_components(system, source, labels, sizes, accuracy, factored)


def _by_products(matrix: Matrix, source: Array, guess: Array | None, accuracy: float) -> Array:
    """For a chain that cannot be factored. Where Krylov's methods fail, plain iteration is sure."""
    system = linalg.LinearOperator(matrix.shape, lambda x: x - matrix @ x, dtype=float)
    if (solution := _iterated(system, source, guess, accuracy)) is not None:
        return solution
    solution, before = source if guess is None else guess, np.full(2, np.inf)
    # The residual falls in one of the two norms, as the chain is followed forwards or backwards.
    while np.any((sizes := _norms(step := source - system @ solution)) < before):
        solution, before = solution + step, np.minimum(sizes, before)
    return solution


def _norms(vector: Array) -> Array:
    return np.array([np.abs(vector).max(), np.abs(vector).sum()])


def geometric_summer(matrix: Matrix) -> Callable[[Array], Array]:
    """`geometric_sum` for many sources, with one factorization where that is quick."""
    return factored_summer(matrix) or (lambda source: geometric_sum(matrix, source, source))


def factored_summer(matrix: Matrix) -> Callable[[Array], Array] | None:
    """The same, or None for a large chain whose factors would fill in."""
    size = matrix.shape[0]
    if isinstance(matrix, np.ndarray) or size <= _DENSE_STATES:
        return functools.partial(
            lu_solve, lu_factor(np.eye(size) - to_dense(matrix)), check_finite=False
        )
    system = sparse.eye_array(size, format="csr") - matrix
    if size > _DIRECT_STATES and size * _bandwidth(system) ** 2 > _QUICK_FACTORS:
        return None
    return _factors(system).solve  # type: ignore[no-any-return]


def _repeated(matrix: Matrix, source: Array, guess: Array) -> tuple[Array, bool]:
    """Plain iteration, for as long as it gains fast. It is quickest if the chain mixes well."""
    before = np.inf
    while True:
        following = source + matrix @ guess
        residual = np.abs(following - guess).max()
        is_exact = residual <= _ROUNDING * np.abs(following).max() < np.inf
        if is_exact or not residual < before * _FAST:
            return following if residual < np.inf else source, bool(is_exact)
        guess, before = following, residual
        for _ in range(_STRIDE - 1):
            guess = matrix @ guess
            guess += source


def _by_components(
    system: Sparse,
    source: Array,
    labels: Array,
    sizes: Array,
    accuracy: float,
    factored: Callable[[Matrix, Array], Array],
) -> Array:
    """Block substitution. A run of small components is nearly triangular, and is one block."""
    order, starts = labels.argsort(kind="stable"), starts_of(sizes)
    system, source = system[order][:, order], source[order]
    (large,) = np.nonzero(sizes > _SMALL_COMPONENT)
    edges = np.unique(np.concatenate([[0, len(sizes)], large, large + 1]))
    solution = np.zeros_like(source)
    for first, last in itertools.pairwise(edges.tolist()):
        span = slice(starts[first], starts[last])
        rows = system[span] if len(edges) > 2 else system
        block, right = rows[:, span] if len(edges) > 2 else rows, source[span] - rows @ solution
        if sizes[first] <= _SMALL_COMPONENT:
            options = {"diag_pivot_thresh": 0.0, "relax": 1, "panel_size": 1}
            solution[span] = linalg.splu(block.T, "NATURAL", **options).solve(right, "T")
        else:
            found = (
                _iterated(block, right, None, accuracy) if sizes[first] > _DIRECT_STATES else None
            )
            solution[span] = factored(block, right) if found is None else found
    unsorted = np.empty_like(solution)
    unsorted[order] = solution
    return unsorted


def _factored(system: Sparse, source: Array) -> Array:
    return np.asarray(_factors(system).solve(source))


def _factors(system: Sparse) -> linalg.SuperLU:
    # A chain's diagonal dominates, and pivots off it would undo the order that spares fill.
    options = {"SymmetricMode": True}
    return linalg.splu(system.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=1e-3, options=options)


def _factored_if_narrow(system: Sparse, source: Array) -> Array:
    if len(source) * _bandwidth(system) ** 2 > _SLOW_FACTORS:
        raise np.linalg.LinAlgError("The factors of this chain would fill in.")
    return _factored(system, source)


def _bandwidth(system: Sparse) -> float:
    """How far most links reach in a good order: little on a grid, and far in a random graph."""
    places = csgraph.reverse_cuthill_mckee(sparse.csr_matrix(system)).argsort()
    rows, columns = system.nonzero()
    return float(np.quantile(np.abs(places[rows] - places[columns]), 0.9))


def _iterated(system: Sparse, source: Array, guess: Array | None, accuracy: float) -> Array | None:
    """Krylov iterations, since the LU factors of a large chain that mixes well fill in."""
    solution = np.zeros_like(source) if guess is None else guess
    residual, enough = source - system @ solution, accuracy * np.abs(source).max()
    for attempt in range(6):
        size, wanted = np.abs(residual).max(), max(enough, _ROUNDING * np.abs(solution).max())
        if size <= wanted:
            return np.asarray(solution)
        # BiCGSTAB's steps are the cheapest, but it may break down, above all on a sparse source.
        is_quick = attempt < 3
        share, start = max(1e-9, 0.1 * wanted / size), np.full(len(source), 0.0 if attempt else 0.1)
        with np.errstate(all="ignore"):
            if is_quick:
                step, failed = linalg.bicgstab(
                    system, residual / size, start, rtol=share, maxiter=150
                )
                can_factor = failed > 0 and sparse.issparse(system)
                if can_factor and len(source) * _bandwidth(system) ** 2 < _QUICK_FACTORS:
                    return _factored(system, source)
            else:
                step, _ = linalg.gcrotmk(system, residual / size, rtol=share, maxiter=15, m=40)
            moved = solution + size * step
            left = source - system @ moved
        if np.abs(left).max() < size:
            solution, residual = moved, left
    return (
        solution
        if np.abs(residual).max() <= max(enough, _ROUNDING * np.abs(solution).max())
        else None
    )
