"""Moves arrays and linear maps to a JAX device. Importing this imports JAX.

A sparse matrix is held in the ELLPACK format: rows of about one length form a bucket, which is one
dense gather. Its transpose is held likewise, since scattered sums are not repeatable on a GPU.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from scipy import sparse

from cmg_spiel.base.arrays import Array
from cmg_spiel.base.backend import Tensor, dot_along, optimization_barrier, should_unroll
from cmg_spiel.base.compiling import jit_for_long_runs
from cmg_spiel.base.linear_maps import GatherMap, SparseMatrixMap, bucket_by_size

STATIC = {"static": True}
"""The metadata that marks a dataclass field as static, so that JAX compiles its value in."""

_IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}

_MIN_BATCH = 8
_SMALL_MATRIX = 2000
"""A matrix with fewer entries is padded generously, so that games share compiled code."""

_MIN_SCATTER_ENTRIES = 2_000_000
"""From this many entries on, a CPU transposes a gather faster by a scatter than by a gather."""


class _Ellpack(NamedTuple):
    """A sparse matrix in ELLPACK format, with its rows grouped into buckets of similar length.

    Attributes:
        columns, entries: For each bucket, `[width, rows]` column indices and values.
        order: The position of each row among the buckets' rows, or None if there is one bucket.
            Without buckets, the matrix is a plain gather and this is its index.
    """

    columns: tuple[Tensor, ...]
    entries: tuple[Tensor, ...]
    order: Tensor | None

    @classmethod
    def from_csr(cls, matrix: sparse.csr_array) -> "_Ellpack":
        """Converts a CSR matrix to ELLPACK format."""
        lengths, columns, entries = np.diff(matrix.indptr), list[Array](), []
        groups, order = bucket_by_size(lengths), np.empty(len(lengths), np.int32)
        is_small = matrix.nnz < _SMALL_MATRIX
        is_binary = not is_small and bool(np.all(matrix.data == 1))
        # One more entry serves an empty matrix, and is never weighted.
        indices, data = np.append(matrix.indices, np.int32(0)), np.append(matrix.data, 0.0)
        for rows in groups:
            order[rows] = sum(each.shape[1] for each in columns) + np.arange(len(rows))
            rows = (
                np.resize(rows, _round_up_to_significant_bits(len(rows)))
                if len(groups) > 1
                else rows
            )
            width = int(lengths[rows].max(initial=1))
            width = _round_up_to_significant_bits(width, digits=1 if is_small and width > 8 else 8)
            slots = np.arange(width, dtype=lengths.dtype)[:, None]
            is_used = slots < lengths[rows]
            places = np.where(is_used, matrix.indptr[rows] + slots, -1)
            columns.append(indices[places].astype(np.int32, copy=False))
            entries.append(is_used if is_binary else data[places])
        return cls(tuple(columns), tuple(entries), order if len(groups) > 1 else None)

    def matvec(self, vector: Tensor) -> Tensor:
        """Returns the product of the matrix with the last axis of `vector`."""
        vector = optimization_barrier(vector)
        if not self.columns:
            return _fusable_gather(vector, self.order)
        sums = [
            _bucket_matvec(vector, *pair) for pair in zip(self.columns, self.entries, strict=True)
        ]
        joined = optimization_barrier(jnp.concatenate(sums, axis=-1))
        return joined if self.order is None else _unchecked_take(joined, self.order)


def _bucket_matvec(vector: Tensor, columns: Tensor, entries: Tensor) -> Tensor:
    """Multiplies one bucket of an ELLPACK matrix with the last axis of `vector`.

    `columns` and `entries` are the bucket's `[width, rows]` column indices and values.
    """
    if math.prod(vector.shape[:-1]) < _MIN_BATCH or len(columns) == 1:
        return dot_along(entries, _fusable_gather(vector, columns))
    # With the batch last, one index fetches a whole vector. The loop makes XLA store it that way.
    by_column = vector.reshape(-1, vector.shape[-1]).T

    def add(sums: Tensor, slot: tuple[Tensor, Tensor]) -> tuple[Tensor, None]:
        return sums + slot[1][:, None] * by_column.at[slot[0]].get(**_IN_BOUNDS), None

    blank = jnp.zeros((columns.shape[1], by_column.shape[1]), vector.dtype)
    return jax.lax.scan(add, blank, (columns, entries))[0].T.reshape(*vector.shape[:-1], -1)


class _ScatterAdd(NamedTuple):
    """The transpose of a gather, computed as a scatter-add.

    Attributes:
        index: The gather's index. Padding points to the last entry of `zeros`, which is dropped.
        zeros: The array that the entries are added to.
    """

    index: Tensor
    zeros: Tensor

    def matvec(self, vector: Tensor) -> Tensor:
        if vector.ndim > 1:
            return jax.vmap(self.matvec)(vector)
        result, slabs = self.zeros, vector.reshape(self.index.shape)
        # A slab at a time, so that XLA computes each while it is in the cache.
        for index, slab in zip(jnp.unstack(self.index), jnp.unstack(slabs), strict=True):
            result = result.at[index.ravel()].add(slab.ravel(), **_IN_BOUNDS)
        return result[:-1]


def _fusable_gather(vector: Tensor, index: Tensor) -> Tensor:
    """Returns `vector[..., index]`, built from slices that XLA can fuse into an unrolled sum."""
    if index.ndim == 1 or not should_unroll(index, 0):
        return _unchecked_take(vector, index)
    return jnp.stack([_unchecked_take(vector, each) for each in jnp.unstack(index)], -index.ndim)


def _unchecked_take(vector: Tensor, index: Tensor) -> Tensor:
    """Returns `vector[..., index]` without a bounds check."""
    if vector.ndim == 1:
        return vector.at[index].get(**_IN_BOUNDS)
    return jax.vmap(_unchecked_take, (0, None))(vector, index)


def _round_up_to_significant_bits(count: int, digits: int = 4) -> int:
    """Rounds `count` up to `digits` significant bits, so that similar sizes share compiled code."""
    step = 1 << max(count.bit_length() - digits, 0)
    return -(-count // step) * step


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class DeviceLinearMap:
    """A `LinearMap` on a JAX device, stored with its transpose, which autodiff uses too."""

    forward: _Ellpack
    backward: _Ellpack | _ScatterAdd
    size: int = dataclasses.field(metadata=STATIC)
    shape: tuple[int, ...] = dataclasses.field(metadata=STATIC)

    @classmethod
    def from_host_map(cls, host: SparseMatrixMap, is_cpu: bool) -> "DeviceLinearMap":
        """Converts the NumPy linear map `host` to a `DeviceLinearMap`.

        If `is_cpu`, the transpose of a large gather is stored as a scatter-add, which is faster
        there.
        """
        if not isinstance(host, GatherMap):
            forward = _Ellpack.from_csr(host.matrix)
        else:
            forward = _Ellpack((), (), index := host.index.astype(np.int32, copy=False))
            if is_cpu and index.size >= _MIN_SCATTER_ENTRIES and len(index) <= 32:
                index = np.where(host.used, index, np.int32(host.size))
                return cls(
                    forward, _ScatterAdd(index, np.zeros(host.size + 1)), host.size, host.shape
                )
        return cls(forward, _Ellpack.from_csr(host.matrix.T.tocsr()), host.size, host.shape)

    def __call__(self, vector: Tensor) -> Tensor:
        leaves, tree = jax.tree.flatten(self)
        return _product.bind(vector, *leaves, tree=tree, transposed=False)

    def transposed(self, array: Tensor) -> Tensor:
        leaves, tree = jax.tree.flatten(self)
        return _product.bind(array, *leaves, tree=tree, transposed=True)


def _sparse_product_impl(array: Tensor, *leaves: Tensor, tree: Any, transposed: bool) -> Tensor:
    """Implements the `sparse_product` primitive: multiplies `array` by a `DeviceLinearMap` or its
    transpose.

    `leaves` and `tree` are that map as a flattened pytree.
    """
    matrix = jax.tree.unflatten(tree, leaves)
    if not transposed:
        return matrix.forward.matvec(array).reshape(*array.shape[:-1], *matrix.shape)
    batch = array.shape[: array.ndim - len(matrix.shape)]
    # Flattened first, the array would be computed with a division for each index.
    array = optimization_barrier(array) if isinstance(matrix.backward, _Ellpack) else array
    return matrix.backward.matvec(array.reshape(*batch, math.prod(matrix.shape)))


def _abstract_eval(array: Any, *leaves: Any, tree: Any, transposed: bool) -> Any:
    """Returns the shape and dtype of the result of the `sparse_product` primitive."""
    matrix = jax.tree.unflatten(tree, leaves)
    given, result = ((matrix.size,), matrix.shape)[:: -1 if transposed else 1]
    return jax.core.ShapedArray((*array.shape[: array.ndim - len(given)], *result), array.dtype)


def _jvp_rule(operands: Any, tangents: Any, **settings: Any) -> tuple[Tensor, Tensor]:
    tangent = ad.instantiate_zeros(tangents[0])
    return _product.bind(*operands, **settings), _product.bind(tangent, *operands[1:], **settings)


def _transpose_rule(cotangent: Any, _: Any, *leaves: Any, tree: Any, transposed: bool) -> list[Any]:
    cotangent = ad.instantiate_zeros(cotangent)
    result = _product.bind(cotangent, *leaves, tree=tree, transposed=not transposed)
    return [result, *[None] * len(leaves)]


def _batching_rule(operands: Any, axes: Any, **settings: Any) -> tuple[Tensor, int]:
    return _product.bind(jnp.moveaxis(operands[0], axes[0], 0), *operands[1:], **settings), 0


# A primitive is the one way to give JAX a transpose that serves both modes and `vmap`.
_product = Primitive("sparse_product")
_product.def_impl(_sparse_product_impl)
_product.def_abstract_eval(_abstract_eval)
mlir.register_lowering(_product, mlir.lower_fun(_sparse_product_impl, multiple_results=False))
ad.primitive_jvps[_product] = _jvp_rule
ad.primitive_transposes[_product] = _transpose_rule
batching.primitive_batchers[_product] = _batching_rule


def put_on_device(tree: Any, device: Any = None, precision: Any = np.float64) -> Any:
    """Copies nested tuples of NumPy arrays and linear maps to a device, by default JAX's own.

    Floats are converted to `precision`. An object with an `arrays` attribute, which runs compiled
    loops on the host, is replaced by those arrays.
    """

    platform = (device or default_device()).platform

    def to_precision(leaf: Any) -> Array:
        array = np.asarray(leaf)
        return array.astype(precision, copy=False) if array.dtype.kind == "f" else array

    @functools.cache
    def put_host_arrays(host: Any) -> Any:
        return put_on_device(host.arrays, device, precision)

    def move_leaf(leaf: Any) -> Any:
        if hasattr(leaf, "arrays"):
            return put_host_arrays(leaf)
        if isinstance(leaf, jax.Array):
            return leaf
        on_device = (
            DeviceLinearMap.from_host_map(leaf, platform == "cpu")
            if isinstance(leaf, SparseMatrixMap)
            else leaf
        )
        return jax.device_put(jax.tree.map(to_precision, on_device), device)

    return jax.tree.map(move_leaf, tree)


def device_with_memory(size: float) -> Any:
    """Chooses a device for `size` bytes: None (JAX's default device) if they fit there, else the
    CPU.
    """
    capacity = (default_device().memory_stats() or {}).get("bytes_limit", math.inf)
    return None if size <= capacity else jax.local_devices(backend="cpu")[0]


def default_device() -> Any:
    """Returns the device on which JAX places new arrays under its current settings."""
    with jax.ensure_compile_time_eval():
        return next(iter(jnp.zeros(()).devices()))


def accelerator_with_memory(size: float) -> Any:
    """Returns JAX's default device if that is an accelerator with `size` bytes, and else None."""
    result = default_device()
    return result if result.platform != "cpu" and device_with_memory(size) is None else None


def put_in_float64(tree: Any, device: Any) -> tuple[Any, Any]:
    """Copies a tree to a device in double precision, and returns the copy and the device.

    `device` may be the name of a backend, such as "cpu".
    """
    device = jax.local_devices(backend=device)[0] if isinstance(device, str) else device
    with jax.enable_x64():
        return put_on_device(tree, device), device


def run_compiled(function: Callable[..., Any], device: Any, *arguments: Any) -> Any:
    """Compiles and calls a function in double precision, moving NumPy arguments to `device`."""

    def move_leaf(leaf: Any) -> Any:
        return leaf if isinstance(leaf, jax.Array) else jax.device_put(np.asarray(leaf), device)

    with jax.enable_x64():
        return jax.block_until_ready(
            jit_for_long_runs(function)(*jax.tree.map(move_leaf, arguments))
        )
