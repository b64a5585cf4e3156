"""Solves `x = source + matrix @ x` to rounding error, where `matrix` is a discounted chain."""

import functools
import itertools
from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.linalg import lu_factor, lu_solve
from scipy.sparse import csgraph, linalg

from cmg_spiel.model.arrays import Array, Matrix, starts_of, to_dense

_DENSE_STATES, _SMALL_COMPONENT = 200, 30
_DIRECT_STATES = 600
_ROUNDING = 4e-15
_STRIDE, _FAST = 6, 0.3


def geometric_sum(
    matrix: Matrix, source: Array, guess: Array | None = None, accuracy: float = 0.0
) -> Array:
    """`accuracy` is the share of the source that may be left as a residual."""
    size = len(source)
    if not sparse.issparse(matrix) or size <= _DENSE_STATES:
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
        return _factored(system, source)
    return _by_components(system, source, labels, sizes, accuracy)


def geometric_summer(matrix: Matrix) -> Callable[[Array], Array]:
    """`geometric_sum` for many sources, with one factorization where that is the method."""
    size = matrix.shape[0]
    if sparse.issparse(matrix) and size > _DIRECT_STATES:
        return lambda source: geometric_sum(matrix, source, source)
    return functools.partial(lu_solve, lu_factor(np.eye(size) - to_dense(matrix)))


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
    system: Matrix, source: Array, labels: Array, sizes: Array, accuracy: float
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
            solution[span] = _factored(block, right) if found is None else found
    unsorted = np.empty_like(solution)
    unsorted[order] = solution
    return unsorted


def _factored(system: Matrix, source: Array) -> Array:
    return np.asarray(linalg.splu(system.tocsc(), permc_spec="MMD_AT_PLUS_A").solve(source))


def _iterated(system: Matrix, source: Array, guess: Array | None, accuracy: float) -> Array | None:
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
                step, _ = linalg.bicgstab(system, residual / size, start, rtol=share, maxiter=150)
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
