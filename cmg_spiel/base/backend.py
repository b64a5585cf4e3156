"""Array functions and loops that run unchanged in NumPy and under `jax.jit`.

Code that uses them takes its functions from `array_namespace`, loops by `repeat` and
`repeat_while`, and holds its data in named tuples. It branches on shapes and on None, and never on
a value. This module does not import JAX: if an array belongs to JAX, JAX has been imported already.
"""

import functools
import sys
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import numpy as np
from scipy import special

from cmg_spiel.base import clock

Tensor: TypeAlias = Any
"""A NumPy or JAX array."""

_State = TypeVar("_State")


def should_unroll(array: Tensor, axis: int) -> bool:
    """Returns whether a reduction along this axis is short enough to unroll under JAX.

    An unrolled reduction runs faster, but takes longer to compile.
    """
    return bool(0 < array.shape[axis] <= (32 if array.size > 100_000 else 8))


def is_numpy(array: Tensor) -> bool:
    """Returns whether a value is a NumPy array or a plain number, and not a JAX array."""
    return isinstance(array, np.ndarray | np.generic | float | int)


def array_namespace(array: Tensor) -> Any:
    """Returns `numpy` or `jax.numpy`, whichever the array belongs to."""
    return np if is_numpy(array) else sys.modules["jax"].numpy


def special_functions(array: Tensor) -> Any:
    """Returns `scipy.special` or `jax.scipy.special`, whichever the array belongs to."""
    return special if is_numpy(array) else sys.modules["jax"].scipy.special


def sum_along(array: Tensor, axis: int = -2) -> Tensor:
    """Returns the sum along an axis, in NumPy or JAX.

    The default is the action axis of an `[..., A, N]` array.
    """
    if is_numpy(array) or not should_unroll(array, axis):
        return array.sum(axis)
    xp = array_namespace(array)
    return functools.reduce(xp.add, xp.unstack(array, axis=axis))


def max_along(array: Tensor, axis: int = -2) -> Tensor:
    """Returns the maximum along an axis, by default the action axis of an `[..., A, N]` array."""
    if is_numpy(array) or not should_unroll(array, axis):
        return array.max(axis)
    xp = array_namespace(array)
    return functools.reduce(xp.maximum, xp.unstack(array, axis=axis))


def dot_along(weights: Tensor, values: Tensor, axis: int = -2) -> Tensor:
    """Returns the sum of `weights * values` along an axis, which must be given as negative."""
    if is_numpy(weights) and is_numpy(values):
        axes = "ijkl"[:-axis]
        return np.einsum(f"...{axes},...{axes}->...{axes[1:]}", weights, values)
    xp = array_namespace(values if is_numpy(weights) else weights)
    if not (should_unroll(values, axis) and weights.shape[axis] == values.shape[axis]):
        return (weights * values).sum(axis)
    pairs = (xp.unstack(each, axis=axis) for each in (weights, values))
    return functools.reduce(xp.add, map(xp.multiply, *pairs))


def optimization_barrier(array: Tensor) -> Tensor:
    """Returns the array behind an optimization barrier, so that XLA computes it only once.

    Without the barrier, XLA may recompute the array inside each operation that reads it.
    """
    # On a CPU, XLA compiles a loop over less than a kilobyte as one kernel, and fails at a barrier.
    if is_numpy(array) or array.size * array.dtype.itemsize <= 1024:
        return array
    return sys.modules["jax"].lax.optimization_barrier(array)


def set_at(array: Tensor, index: Any, value: Tensor) -> Tensor:
    """Returns the array with `array[index] = value`. NumPy modifies the argument in place."""
    if not is_numpy(array):
        return array.at[index].set(value)
    array[index] = value
    return array


def searchsorted(table: Tensor, points: Tensor) -> Tensor:
    """Returns `searchsorted(table, points, side="right")` for a sorted table and `[N]` points."""
    if not is_numpy(points):
        return array_namespace(points).searchsorted(table, points, side="right")
    # Searches in order stay in the cache, which saves more than sorting costs.
    order, ranks = points.argsort(), np.empty(len(points), int)
    ranks[order] = table.searchsorted(points[order], side="right")
    return ranks


def tree_map(function: Callable[..., Tensor], tree: _State, *others: _State) -> _State:
    """Applies a function to the corresponding arrays of nested tuples, leaving None as it is."""
    if not isinstance(tree, tuple):
        return tree if tree is None else function(tree, *others)
    parts = (tree_map(function, *part) for part in zip(tree, *others, strict=True))  # type: ignore[call-overload]
    return getattr(type(tree), "_make", tuple)(parts)  # type: ignore[return-value]


def repeat(count: Tensor, step: Callable[[_State], _State], state: _State) -> _State:
    """Applies `step` to `state` `count` times, in a Python loop or a `lax.fori_loop`."""
    if is_numpy(_first_array(state)):
        for _ in range(count):
            clock.current().check()
            state = step(state)
        return state
    return sys.modules["jax"].lax.fori_loop(0, count, lambda _, old: step(old), state)


def repeat_while(
    condition: Callable[[_State], Tensor], step: Callable[[_State], _State], state: _State
) -> _State:
    """Applies `step` to `state` while `condition(state)` holds, and returns the last state.

    The first array in `state` decides between a Python loop and a `lax.while_loop`.
    """
    if is_numpy(_first_array(state)):
        while condition(state):
            state = step(state)
        return state
    return sys.modules["jax"].lax.while_loop(condition, step, state)


def _first_array(tree: Any) -> Tensor:
    """Returns the first leaf of nested tuples."""
    return _first_array(tree[0]) if isinstance(tree, tuple) else tree
