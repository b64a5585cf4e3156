"""Array types, and the operations that must work on dense and sparse matrices alike."""

import copy
import math
import mmap
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import numpy.typing as npt
from scipy import sparse
from scipy.sparse import linalg

Array: TypeAlias = npt.NDArray[Any]
Sparse: TypeAlias = sparse.csr_array | sparse.csc_array
Matrix: TypeAlias = Array | Sparse
"""A two-dimensional array, dense or sparse, whichever computes faster.

The transition matrix of a large population is a `LinearOperator`, which `scale_columns` takes too.
"""
Profile: TypeAlias = tuple[Array, ...]
"""A policy profile: one `[S, A_i]` array of probabilities per player."""

_LONG_ROW_BYTES = 4 * mmap.PAGESIZE


def make_read_only(array: Array) -> Array:
    """Marks an array as read-only, in place, and returns the array."""
    array.setflags(write=False)
    return array


def lazy_zeros(shape: tuple[int, ...], dtype: npt.DTypeLike = float) -> Array:
    """Returns an array of zeros whose long rows use memory only where they are written.

    A game in which each state has its own action labels has wide `[S, A]` tables that are nearly
    empty.
    """
    row_bytes = shape[-1] * np.dtype(dtype).itemsize
    if row_bytes < _LONG_ROW_BYTES or len(shape) < 2:
        return np.zeros(shape, dtype)
    # NumPy would ask for huge pages, and writing one entry would allocate a whole page.
    pages = mmap.mmap(-1, math.prod(shape[:-1]) * row_bytes, access=mmap.ACCESS_COPY)
    return np.frombuffer(pages, dtype).reshape(shape)


def normalize_rows(weights: Array) -> Array:
    """Returns the weights with each row scaled to sum to 1."""
    return np.asarray(weights / weights.sum(axis=-1, keepdims=True))


def segment_starts(counts: Array) -> Array:
    """Returns the offsets `[0, *cumsum(counts)]` of consecutive segments with these lengths."""
    starts = np.zeros(len(counts) + 1, dtype=np.intp)
    np.cumsum(counts, out=starts[1:])
    return starts


def segment_indices(starts: Array, chosen: Array) -> Array:
    """Returns the concatenated ranges `starts[k] .. starts[k + 1] - 1` for each k in `chosen`."""
    lengths = starts[chosen + 1] - starts[chosen]
    ends = segment_starts(lengths)
    return np.repeat(starts[chosen] - ends[:-1], lengths) + np.arange(ends[-1])


def unique_indices(codes: Array, size: int) -> Array:
    """Returns `np.unique(codes)` for integers below `size`, without sorting if they are dense."""
    if size > 10 * len(codes):
        return np.unique(codes)
    occurs = np.zeros(size, bool)
    occurs[codes] = True
    return np.flatnonzero(occurs)


def first_equal_rows(rows: Array) -> Array:
    """Returns, for each entry along the first axis, the index of the first with the same bytes."""
    firsts: dict[bytes, int] = {}
    return np.array([firsts.setdefault(row.tobytes(), k) for k, row in enumerate(rows)], int)


def rowwise_outer_product(factors: tuple[Array, ...]) -> Array:
    """Returns the row-wise outer product `[S, A_1 * .. * A_n]` of `[S, A_i]` arrays.

    The arrays may belong to NumPy or to JAX.
    """
    product = factors[0]
    for factor in factors[1:]:
        product = (product[:, :, None] * factor[:, None, :]).reshape(len(product), -1)
    return product


def to_dense(matrix: Matrix) -> Array:
    """Returns a dense or sparse matrix as a NumPy array."""
    return matrix if isinstance(matrix, np.ndarray) else np.asarray(matrix.toarray())


def match_sparsity_format(matrix: Matrix, model: Matrix) -> Matrix:
    """Returns `matrix` as a sparse array if `model` is sparse, and else as a dense array."""
    return sparse.csr_array(matrix) if sparse.issparse(model) else to_dense(matrix)


def scale_rows(matrix: Matrix, factors: Array) -> Matrix:
    """Returns `diag(factors) @ matrix`, for a dense or sparse matrix."""
    if isinstance(matrix, np.ndarray):
        return matrix * factors[:, None]
    matrix = matrix.tocsr()
    return _with_data(matrix, matrix.data * np.repeat(factors, np.diff(matrix.indptr)))


def scale_columns(matrix: Matrix, factors: Array) -> Matrix:
    """Returns `matrix @ diag(factors)`, for a dense or sparse matrix or a `LinearOperator`."""
    if isinstance(matrix, np.ndarray):
        return matrix * factors
    if not sparse.issparse(matrix):
        return matrix @ linalg.aslinearoperator(sparse.diags_array(factors))
    matrix = matrix.tocsr()
    return _with_data(matrix, matrix.data * factors[matrix.indices])


def _with_data(matrix: Sparse, data: Array) -> Sparse:
    """Returns a CSR matrix with the sparsity pattern of `matrix` and the entries `data`."""
    return sparse.csr_array((data, matrix.indices.copy(), matrix.indptr.copy()), matrix.shape)


def hstack(blocks: Sequence[Sparse]) -> Sparse:
    """Stacks sparse blocks horizontally, skipping empty blocks, on which SciPy is slow."""
    filled = [block.tocsr() for block in blocks if block.shape[1]] or blocks[:1]
    return filled[0] if len(filled) == 1 else sparse.hstack(filled, format="csr")


def scatter_rows(matrix: Matrix, places: Array, count: int) -> sparse.csr_array:
    """Returns a sparse matrix of `count` rows, whose row `places[k]` is row k of `matrix`.

    `places` must be increasing. All other rows are zero.
    """
    rows, lengths = sparse.csr_array(matrix, copy=True), np.zeros(count, dtype=np.intp)
    rows.sort_indices()
    lengths[places] = np.diff(rows.indptr)
    return sparse.csr_array(
        (rows.data, rows.indices, segment_starts(lengths)), (count, rows.shape[1])
    )


def to_int32_csr(matrix: Sparse) -> sparse.csr_array:
    """Returns a sparse matrix in CSR format, with 32-bit indices if they fit."""
    rows = sparse.csr_array(matrix)
    if max(rows.nnz, *rows.shape) < 2**31:
        rows.indices, rows.indptr = (
            each.astype(np.int32, copy=False) for each in (rows.indices, rows.indptr)
        )
    return rows


def rowwise_kron(left: sparse.csr_array, right: sparse.csr_array) -> sparse.csr_array:
    """Returns the row-wise Kronecker product of two sparse matrices.

    If the rows are distributions, the result holds the joint distributions of independent draws.
    """
    rows = np.arange(left.shape[0]).repeat(np.diff(left.indptr))
    counts, picks = np.diff(right.indptr)[rows], segment_indices(right.indptr, rows)
    columns = (left.indices * np.int64(right.shape[1])).repeat(counts) + right.indices[picks]
    entries = (
        left.data.repeat(counts) * right.data[picks],
        columns,
        segment_starts(counts)[left.indptr],
    )
    return sparse.csr_array(entries, (left.shape[0], left.shape[1] * right.shape[1]))


def weighted_segment_sums(weights: Array, starts: Array, matrix: Matrix) -> Matrix:
    """Returns a matrix whose row k is the weighted sum of `matrix[starts[k] : starts[k + 1]]`."""
    count = len(starts) - 1
    if isinstance(matrix, np.ndarray) and np.diff(starts).max() * count == len(weights):
        by_run = matrix.reshape(count, len(weights) // count, matrix.shape[1])
        return (weights.reshape(count, 1, -1) @ by_run)[:, 0]
    (used,) = np.nonzero(weights != 0)
    matrix = matrix if isinstance(matrix, np.ndarray) else matrix.tocsr()
    # If these indices were wider than the matrix's, SciPy would convert all of the matrix's.
    index = used.dtype if isinstance(matrix, np.ndarray) else matrix.indices.dtype
    rows = weights[used], used.astype(index), used.searchsorted(starts).astype(index)
    return sparse.csr_array(rows, (count, len(weights))) @ matrix


class WeightedRowSums:
    """Computes weighted sums of a matrix's rows, with a fixed pattern and varying weights.

    Args:
        rows: The row indices of all sums, concatenated.
        starts: The offset of each sum in `rows`.
        count: The number of rows of the matrices that it will be applied to.
    """

    def __init__(self, rows: Array, starts: Array, count: int) -> None:
        self._pattern = sparse.csr_array(
            (np.empty(len(rows)), rows, starts), shape=(len(starts) - 1, count)
        )

    def __call__(self, weights: Array, matrix: Matrix) -> Matrix:
        # A new sparse array would be checked, which in a small game takes longer than the product.
        mixer = copy.copy(self._pattern)
        mixer.data = weights
        return mixer @ matrix


def block_matrix(blocks: Sequence[Sequence[Matrix]]) -> Matrix:
    """Returns the block matrix of a grid of blocks, which is sparse if any block is."""
    if any(sparse.issparse(block) for row in blocks for block in row):
        return sparse.block_array([[sparse.coo_array(b) for b in row] for row in blocks]).tocsr()
    return np.block([list(row) for row in blocks])
