"""Array code that runs as it is in NumPy, and under `jax.jit`.

Such code takes its functions from `namespace`, loops by `repeat` and `repeat_while`, and holds its
data in named tuples. It branches on shapes and on None, and never on a value. Nothing here imports
JAX: if an array is JAX's, JAX has been imported.
"""

import functools
import sys
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import numpy as np
from scipy import special

from cmg_spiel.base import clock

Tensor: TypeAlias = Any
"""An array of NumPy or of JAX."""

_State = TypeVar("_State")


def is_unrolled(array: Tensor, axis: int) -> bool:
    """Whether a sum along this axis is written out. That runs faster, and is slower to compile."""
    return bool(0 < array.shape[axis] <= (32 if array.size > 100_000 else 8))


def is_numpy(array: Tensor) -> bool:
    return isinstance(array, np.ndarray | np.generic | float | int)


def namespace(array: Tensor) -> Any:
    """`numpy` or `jax.numpy`, whichever the array belongs to."""
    return np if is_numpy(array) else sys.modules["jax"].numpy


def special_functions(array: Tensor) -> Any:
    """`scipy.special` or `jax.scipy.special`, whichever the array belongs to."""
    return special if is_numpy(array) else sys.modules["jax"].scipy.special


def total(array: Tensor, axis: int = -2) -> Tensor:
    """The sum along an axis, by default that of the actions in `[..., A, N]`."""
    if is_numpy(array) or not is_unrolled(array, axis):
        return array.sum(axis)
    xp = namespace(array)
    return functools.reduce(xp.add, xp.unstack(array, axis=axis))


def largest(array: Tensor, axis: int = -2) -> Tensor:
    """The maximum along an axis, by default that of the actions in `[..., A, N]`."""
    if is_numpy(array) or not is_unrolled(array, axis):
        return array.max(axis)
    xp = namespace(array)
    return functools.reduce(xp.maximum, xp.unstack(array, axis=axis))


def dot(weights: Tensor, values: Tensor, axis: int = -2) -> Tensor:
    """The sum of `weights * values` along a negative axis."""
    if is_numpy(weights) and is_numpy(values):
        axes = "ijkl"[:-axis]
        return np.einsum(f"...{axes},...{axes}->...{axes[1:]}", weights, values)
    xp = namespace(values if is_numpy(weights) else weights)
    if not (is_unrolled(values, axis) and weights.shape[axis] == values.shape[axis]):
        return (weights * values).sum(axis)
    pairs = (xp.unstack(each, axis=axis) for each in (weights, values))
    return functools.reduce(xp.add, map(xp.multiply, *pairs))


def materialized(array: Tensor) -> Tensor:
    """The same array. XLA stores it, where it might compute it again in each consumer."""
    # On a CPU, XLA compiles a loop over less than a kilobyte as one kernel, and fails at a barrier.
    if is_numpy(array) or array.size * array.dtype.itemsize <= 1024:
        return array
    return sys.modules["jax"].lax.optimization_barrier(array)


def assigned(array: Tensor, index: Any, value: Tensor) -> Tensor:
    """The array with `array[index] = value`. The given one must not be used again."""
    if not is_numpy(array):
        return array.at[index].set(value)
    array[index] = value
    return array


def ranks_in(table: Tensor, points: Tensor) -> Tensor:
    """How many entries of a sorted table each of the `[N]` points is at or above."""
    if not is_numpy(points):
        return namespace(points).searchsorted(table, points, side="right")
    # Searches in order stay in the cache, which saves more than sorting costs.
    order, ranks = points.argsort(), np.empty(len(points), int)
    ranks[order] = table.searchsorted(points[order], side="right")
    return ranks


def tree_map(function: Callable[..., Tensor], tree: _State, *others: _State) -> _State:
    """Applies a function to the corresponding arrays of nested tuples, and keeps each None."""
    if not isinstance(tree, tuple):
        return tree if tree is None else function(tree, *others)
    parts = (tree_map(function, *part) for part in zip(tree, *others, strict=True))  # type: ignore[call-overload]
    return getattr(type(tree), "_make", tuple)(parts)  # type: ignore[return-value]


def repeat(count: Tensor, step: Callable[[_State], _State], state: _State) -> _State:
    """The state after so many steps."""
    if is_numpy(_first_array(state)):
        for _ in range(count):
            clock.current().check()
            state = step(state)
        return state
    return sys.modules["jax"].lax.fori_loop(0, count, lambda _, old: step(old), state)


def repeat_while(
    goes_on: Callable[[_State], Tensor], step: Callable[[_State], _State], state: _State
) -> _State:
    """The first state at which `goes_on` is false. Its first array sets the library."""
    if is_numpy(_first_array(state)):
        while goes_on(state):
            state = step(state)
        return state
    return sys.modules["jax"].lax.while_loop(goes_on, step, state)


def _first_array(tree: Any) -> Tensor:
    return _first_array(tree[0]) if isinstance(tree, tuple) else tree
