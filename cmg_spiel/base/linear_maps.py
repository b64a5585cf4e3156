"""Sparse linear maps on the last axis of a NumPy array. `device` converts them for JAX."""

import functools
import math
from typing import Protocol

import numpy as np
from scipy import sparse

from cmg_spiel.base.arrays import Array, Sparse, to_int32_csr
from cmg_spiel.base.backend import Tensor

_PADDING, _FREE_PADDING = 0.1, 20_000
"""Two buckets merge if that pads at most this share of all entries, plus this many entries."""


class LinearMap(Protocol):
    """A linear map from arrays `[..., size]` to arrays `[..., *shape]`."""

    size: int
    shape: tuple[int, ...]

    def __call__(self, vector: Tensor) -> Tensor:
        """Returns the product of the map's matrix with the last axis of `vector`."""

    def transposed(self, array: Tensor) -> Tensor:
        """Returns the product of the transposed matrix with the last axes of `array`."""


class SparseMatrixMap:
    """The `LinearMap` that multiplies by a sparse matrix and reshapes the result to `shape`."""

    def __init__(self, matrix: Sparse, shape: tuple[int, ...] | None = None) -> None:
        self.matrix = to_int32_csr(matrix)
        self.size, self.shape = matrix.shape[1], shape or matrix.shape[:1]

    def __call__(self, vector: Tensor) -> Tensor:
        return _batched_matvec(self.matrix, vector, vector.shape[:-1], self.shape)

    def transposed(self, array: Tensor) -> Tensor:
        return _batched_matvec(
            self._transpose, array, array.shape[: -len(self.shape)], (self.size,)
        )

    @functools.cached_property
    def _transpose(self) -> Sparse:
        return self.matrix.T


class GatherMap(SparseMatrixMap):
    """The `LinearMap` that selects entries by index: it maps `vector` to `vector[..., index]`.

    Args:
        size: The length of the vector.
        used: A boolean mask like `index`, false at padding, which the transpose may skip.
    """

    def __init__(self, index: Array, size: int, used: Array | bool = True) -> None:
        self.index, self.size, self.shape, self.used = index, size, index.shape, used

    def __call__(self, vector: Tensor) -> Tensor:
        return vector.take(self.index, -1, mode="clip")

    @functools.cached_property
    def matrix(self) -> sparse.csr_array:  # type: ignore[override]
        used = np.broadcast_to(self.used, self.shape).ravel()
        starts = np.zeros(len(used) + 1, np.int32 if len(used) < 2**31 else np.int64)
        columns = self.index.ravel()[used].astype(starts.dtype, copy=False)
        np.cumsum(used, out=starts[1:])
        return sparse.csr_array((np.ones(len(columns)), columns, starts), (len(used), self.size))


def _batched_matvec(
    matrix: Sparse, array: Array, batch: tuple[int, ...], shape: tuple[int, ...]
) -> Array:
    """Multiplies a sparse matrix with each vector in `array`, whose leading axes have the shape
    `batch`.

    The result has the shape `[*batch, *shape]`.
    """
    vectors = array.reshape(math.prod(batch), matrix.shape[1])
    # SciPy's product with several vectors pays only where there are more than a few.
    is_few = 1 < len(vectors) < 5
    products = [matrix @ each for each in vectors] if is_few else (matrix @ vectors.T).T
    return np.reshape(products, (*batch, *shape))


def bucket_by_size(*lengths: Array) -> list[Array]:
    """Groups items of similar size, so that padding each group to its largest item wastes little.

    Returns one array of item indices per group.

    Each argument holds the items' lengths along one axis.
    """
    sizes = np.maximum(lengths, 1)

    def entries(group: Array) -> int:
        return int(sizes[:, group].max(axis=1, initial=1).prod() * len(group))

    every, allowed = np.arange(sizes.shape[1]), _FREE_PADDING + _PADDING * sizes.prod(axis=0).sum()
    if entries(every) - sizes.prod(axis=0).sum() <= allowed:
        return [every]
    keys = 64 ** np.arange(len(sizes))[::-1] @ np.ceil(np.log2(sizes))
    groups = [every[:0]]
    for group in (np.flatnonzero(keys == key) for key in np.unique(keys)):
        joined = np.sort(np.concatenate([groups[-1], group]))
        if entries(joined) - entries(group) - entries(groups[-1]) <= allowed:
            groups[-1] = joined
        else:
            groups.append(group)
    return groups
