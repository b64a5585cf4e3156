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
from cmg_spiel.base.backend import Tensor, dot, is_unrolled, materialized
from cmg_spiel.base.compiling import compiled_for_long_runs
from cmg_spiel.base.linear_maps import Gather, Product, buckets

STATIC = {"static": True}
"""The metadata of a dataclass field that is part of the compiled code."""

_IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}

_BATCH = 8
_SMALL = 2000
"""With fewer entries, sharing compiled code between games saves more than a tight format does."""

_BEYOND_THE_CACHE = 2_000_000
"""From so many entries on, a CPU is quicker to add them in their order than to gather them."""


class _Ellpack(NamedTuple):
    """A matrix as `[width, rows]` arrays of columns and entries, and the order of their rows."""

    columns: tuple[Tensor, ...]
    entries: tuple[Tensor, ...]
    order: Tensor | None

    @classmethod
    def of(cls, matrix: sparse.csr_array) -> "_Ellpack":
        lengths, columns, entries = np.diff(matrix.indptr), list[Array](), []
        groups, order = buckets(lengths), np.empty(len(lengths), np.int32)
        is_small = matrix.nnz < _SMALL
        is_binary = not is_small and bool(np.all(matrix.data == 1))
        # One more entry serves an empty matrix, and is never weighted.
        indices, data = np.append(matrix.indices, np.int32(0)), np.append(matrix.data, 0.0)
        for rows in groups:
            order[rows] = sum(each.shape[1] for each in columns) + np.arange(len(rows))
            rows = np.resize(rows, rounded_up(len(rows))) if len(groups) > 1 else rows
            width = int(lengths[rows].max(initial=1))
            width = rounded_up(width, digits=1 if is_small and width > 8 else 8)
            slots = np.arange(width, dtype=lengths.dtype)[:, None]
            is_used = slots < lengths[rows]
            places = np.where(is_used, matrix.indptr[rows] + slots, -1)
            columns.append(indices[places].astype(np.int32, copy=False))
            entries.append(is_used if is_binary else data[places])
        return cls(tuple(columns), tuple(entries), order if len(groups) > 1 else None)

    def times(self, vector: Tensor) -> Tensor:
        vector = materialized(vector)
        if not self.columns:
            return _gathered(vector, self.order)
        sums = [_row_sums(vector, *pair) for pair in zip(self.columns, self.entries, strict=True)]
        joined = materialized(jnp.concatenate(sums, axis=-1))
        return joined if self.order is None else _take(joined, self.order)


def _row_sums(vector: Tensor, columns: Tensor, entries: Tensor) -> Tensor:
    if math.prod(vector.shape[:-1]) < _BATCH or len(columns) == 1:
        return dot(entries, _gathered(vector, columns))
    # With the batch last, one index fetches a whole vector. The loop makes XLA store it that way.
    by_column = vector.reshape(-1, vector.shape[-1]).T

    def add(sums: Tensor, slot: tuple[Tensor, Tensor]) -> tuple[Tensor, None]:
        return sums + slot[1][:, None] * by_column.at[slot[0]].get(**_IN_BOUNDS), None

    blank = jnp.zeros((columns.shape[1], by_column.shape[1]), vector.dtype)
    return jax.lax.scan(add, blank, (columns, entries))[0].T.reshape(*vector.shape[:-1], -1)


class _Scatter(NamedTuple):
    """The transpose of a gather. Padding goes to the last of the `zeros`, which is dropped."""

    index: Tensor
    zeros: Tensor

    def times(self, vector: Tensor) -> Tensor:
        if vector.ndim > 1:
            return jax.vmap(self.times)(vector)
        found, slabs = self.zeros, vector.reshape(self.index.shape)
        # A slab at a time, so that XLA computes each while it is in the cache.
        for index, slab in zip(jnp.unstack(self.index), jnp.unstack(slabs), strict=True):
            found = found.at[index.ravel()].add(slab.ravel(), **_IN_BOUNDS)
        return found[:-1]


def _gathered(vector: Tensor, index: Tensor) -> Tensor:
    """`vector[..., index]`, in slices that XLA can fuse into an unrolled sum over them."""
    if index.ndim == 1 or not is_unrolled(index, 0):
        return _take(vector, index)
    return jnp.stack([_take(vector, each) for each in jnp.unstack(index)], -index.ndim)


def _take(vector: Tensor, index: Tensor) -> Tensor:
    if vector.ndim == 1:
        return vector.at[index].get(**_IN_BOUNDS)
    return jax.vmap(_take, (0, None))(vector, index)


def rounded_up(count: int, digits: int = 4) -> int:
    """The next number with so many binary digits, so that like sizes share compiled code."""
    step = 1 << max(count.bit_length() - digits, 0)
    return -(-count // step) * step


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class DeviceMap:
    """A `LinearMap` on a device. JAX's derivatives use its stored transpose too."""

    forward: _Ellpack
    backward: _Ellpack | _Scatter
    size: int = dataclasses.field(metadata=STATIC)
    shape: tuple[int, ...] = dataclasses.field(metadata=STATIC)

    @classmethod
    def of(cls, host: Product, is_for_a_cpu: bool) -> "DeviceMap":
        if not isinstance(host, Gather):
            forward = _Ellpack.of(host.matrix)
        else:
            forward = _Ellpack((), (), index := host.index.astype(np.int32, copy=False))
            if is_for_a_cpu and index.size >= _BEYOND_THE_CACHE and len(index) <= 32:
                index = np.where(host.used, index, np.int32(host.size))
                return cls(forward, _Scatter(index, np.zeros(host.size + 1)), host.size, host.shape)
        return cls(forward, _Ellpack.of(host.matrix.T.tocsr()), host.size, host.shape)

    def __call__(self, vector: Tensor) -> Tensor:
        leaves, tree = jax.tree.flatten(self)
        return _product.bind(vector, *leaves, tree=tree, transposed=False)

    def transposed(self, array: Tensor) -> Tensor:
        leaves, tree = jax.tree.flatten(self)
        return _product.bind(array, *leaves, tree=tree, transposed=True)


def _apply(array: Tensor, *leaves: Tensor, tree: Any, transposed: bool) -> Tensor:
    matrix = jax.tree.unflatten(tree, leaves)
    if not transposed:
        return matrix.forward.times(array).reshape(*array.shape[:-1], *matrix.shape)
    batch = array.shape[: array.ndim - len(matrix.shape)]
    # Flattened first, the array would be computed with a division for each index.
    array = materialized(array) if isinstance(matrix.backward, _Ellpack) else array
    return matrix.backward.times(array.reshape(*batch, math.prod(matrix.shape)))


def _result(array: Any, *leaves: Any, tree: Any, transposed: bool) -> Any:
    matrix = jax.tree.unflatten(tree, leaves)
    given, found = ((matrix.size,), matrix.shape)[:: -1 if transposed else 1]
    return jax.core.ShapedArray((*array.shape[: array.ndim - len(given)], *found), array.dtype)


def _jvp(operands: Any, tangents: Any, **settings: Any) -> tuple[Tensor, Tensor]:
    tangent = ad.instantiate_zeros(tangents[0])
    return _product.bind(*operands, **settings), _product.bind(tangent, *operands[1:], **settings)


def _transpose(cotangent: Any, _: Any, *leaves: Any, tree: Any, transposed: bool) -> list[Any]:
    cotangent = ad.instantiate_zeros(cotangent)
    found = _product.bind(cotangent, *leaves, tree=tree, transposed=not transposed)
    return [found, *[None] * len(leaves)]


def _batched(operands: Any, axes: Any, **settings: Any) -> tuple[Tensor, int]:
    return _product.bind(jnp.moveaxis(operands[0], axes[0], 0), *operands[1:], **settings), 0


# A primitive is the one way to give JAX a transpose that serves both modes and `vmap`.
_product = Primitive("sparse_product")
_product.def_impl(_apply)
_product.def_abstract_eval(_result)
mlir.register_lowering(_product, mlir.lower_fun(_apply, multiple_results=False))
ad.primitive_jvps[_product] = _jvp
ad.primitive_transposes[_product] = _transpose
batching.primitive_batchers[_product] = _batched


def put(tree: Any, device: Any = None, precision: Any = np.float64) -> Any:
    """Nested tuples of NumPy arrays and linear maps, on a device or else on JAX's default one.

    An object that runs compiled loops on the host stands for the same as its `arrays`.
    """

    platform = (device or default_device()).platform

    def rounded(leaf: Any) -> Array:
        array = np.asarray(leaf)
        return array.astype(precision, copy=False) if array.dtype.kind == "f" else array

    @functools.cache
    def shared(host: Any) -> Any:
        return put(host.arrays, device, precision)

    def moved(leaf: Any) -> Any:
        if hasattr(leaf, "arrays"):
            return shared(leaf)
        if isinstance(leaf, jax.Array):
            return leaf
        twin = DeviceMap.of(leaf, platform == "cpu") if isinstance(leaf, Product) else leaf
        return jax.device_put(jax.tree.map(rounded, twin), device)

    return jax.tree.map(moved, tree)


def with_room_for(size: float) -> Any:
    """None for JAX's default device if that has so many bytes, and else the CPU."""
    room = (default_device().memory_stats() or {}).get("bytes_limit", math.inf)
    return None if size <= room else jax.local_devices(backend="cpu")[0]


def default_device() -> Any:
    """The one that JAX's settings choose."""
    with jax.ensure_compile_time_eval():
        return next(iter(jnp.zeros(()).devices()))


def accelerator(size: float) -> Any:
    """JAX's default device, unless that is a CPU or lacks so many bytes."""
    found = default_device()
    return found if found.platform != "cpu" and with_room_for(size) is None else None


def placed(tree: Any, device: Any) -> tuple[Any, Any]:
    """What `put` gives in double precision, and the device, which may be given as "cpu"."""
    device = jax.local_devices(backend=device)[0] if isinstance(device, str) else device
    with jax.enable_x64():
        return put(tree, device), device


def run(function: Callable[..., Any], device: Any, *arguments: Any) -> Any:
    """Calls a compiled function in double precision, with any NumPy arguments moved over."""

    def moved(leaf: Any) -> Any:
        return leaf if isinstance(leaf, jax.Array) else jax.device_put(np.asarray(leaf), device)

    with jax.enable_x64():
        return jax.block_until_ready(
            compiled_for_long_runs(function)(*jax.tree.map(moved, arguments))
        )
