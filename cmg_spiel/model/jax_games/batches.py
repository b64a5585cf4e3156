"""Runs a JAX function on any number of items, in batches of two sizes so that it compiles twice."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

_ENTRIES, _SMALL_SHARE, _MOST_SMALL_BATCHES = 2**21, 64, 8


class Batched:
    """A function of one item that is compiled and vectorized, and takes and gives NumPy arrays.

    Args:
        entries: About how many numbers the function computes for an item.
        is_x64: Whether it runs in JAX's double precision.
    """

    def __init__(self, function: Callable[..., Any], entries: int, is_x64: bool) -> None:
        self._function, self._is_x64 = jax.jit(jax.vmap(function)), is_x64
        self._size = max(_ENTRIES // max(entries, 1), 1)

    def batches(self, count: int, arguments: Callable[[Any], tuple[Any, ...]]) -> Iterator[Any]:
        """Yields the results for `count` items in order, a batch at a time.

        `arguments` maps an array of the items' indices to the function's arguments for them.
        """
        small = max(self._size // _SMALL_SHARE, 1)
        size = small if count <= _MOST_SMALL_BATCHES * small else self._size

        def launch(first: int) -> tuple[int, Any]:
            items = np.minimum(np.arange(first, first + size), count - 1)
            with jax.enable_x64(self._is_x64):
                return count - first, self._function(*arguments(items))

        # Looking one batch ahead lets the device work while the caller reads the last result.
        launched = itertools.chain(map(launch, range(0, count, size)), [(0, None)])
        for (left, result), _ in itertools.pairwise(launched):
            yield jax.tree.map(lambda array, left=left: np.asarray(array)[:left], result)

    def __call__(self, count: int, arguments: Callable[[Any], tuple[Any, ...]]) -> Any:
        """Returns the results of `batches`, concatenated."""
        return jax.tree.map(lambda *parts: np.concatenate(parts), *self.batches(count, arguments))
