"""Chooses where array code runs: in NumPy, compiled for the CPU, or compiled for an accelerator."""

import contextlib
import contextvars
import importlib.util
import sys
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from cmg_spiel.base import clock
from cmg_spiel.base.backend import tree_map

LARGE = 300_000
"""The fewest entries per step at which an accelerator repays the cost of launching kernels."""

_COMPILE_SECONDS = 4.0
"""The approximate time that importing JAX and compiling a step take."""

_STEPS_AT_ONCE, _MAX_CALL_SECONDS = 10, 0.25
_ACCELERATOR_SPEEDUP = 20.0
"""The assumed speedup of an accelerator. It only affects how a schedule divides its time."""

_may_use_jax = contextvars.ContextVar("may_use_jax", default=True)


@contextlib.contextmanager
def numpy_only() -> Iterator[None]:
    """Keeps array code in the block from using JAX, which could deadlock inside a JAX callback."""
    token = _may_use_jax.set(False)
    try:
        yield
    finally:
        _may_use_jax.reset(token)


class BackendRunner:
    """Runs functions of some fixed arrays in NumPy, or compiled by JAX for a CPU or accelerator.

    On a CPU it starts in NumPy, and compiles once the steps so far have cost as much as compiling.

    Args:
        entries: The number of array entries that a step reads.
        operations: The number of array operations in a step. Each costs NumPy some microseconds.
        expected_steps: The least number of steps that a run will take.
        may_compile: False keeps a CPU in NumPy, for arrays that bring their own compiled loops.
    """

    def __init__(
        self, arrays: Any, entries: float, operations: int, expected_steps: int, may_compile: bool
    ) -> None:
        self._arrays, self._entries, self._operations = arrays, entries, operations
        self._device, self._is_accelerated = None, False
        self._steps, self._may_compile = expected_steps, may_compile and _may_use_jax.get()

    def move_to_accelerator_if_useful(self, size: float) -> None:
        """Moves the arrays to a GPU or TPU, if one has `size` bytes of memory and the steps are
        large.
        """
        # Without a plugin there is only the CPU, which spares importing JAX.
        may_have_one = "jax" in sys.modules or importlib.util.find_spec("jax_plugins")
        if self._entries >= LARGE and may_have_one and _may_use_jax.get():
            with clock.paused():
                from cmg_spiel.base import device

                found = device.accelerator_with_memory(size)
            if found:
                self._is_accelerated = True
                self._move_to_device(found)

    @property
    def step_work(self) -> float:
        """The estimated seconds that one step takes on the present backend and device."""
        if self._device is None:
            return 4e-6 * self._operations + 2e-9 * self._entries
        return (
            3e-7 * self._operations
            + 8e-10 * self._entries / _ACCELERATOR_SPEEDUP**self._is_accelerated
        )

    @property
    def steps_between_checks(self) -> int:
        """The number of steps to take between convergence checks: 1, or more on an accelerator."""
        return _STEPS_AT_ONCE if self._is_accelerated else 1

    def split_steps_into_calls(self, steps: int) -> list[int]:
        """Splits `steps` into the step counts of several calls, each short enough to notice Ctrl-C
        in time.
        """
        size = max(int(_MAX_CALL_SECONDS / self.step_work), 1)
        return [min(size, steps - done) for done in range(0, steps, size)]

    def run(self, function: Callable[..., Any], *arguments: Any, steps: int = 0) -> Any:
        """Returns `function(arrays, *arguments)`, leaving the results on the device.

        `steps` is the number of steps in this call, which counts towards the decision to compile.
        """
        clock.current().check()
        self._steps += steps
        if self._device is None:
            if not self._may_compile or self._steps * self.step_work < _COMPILE_SECONDS:
                with np.errstate(all="ignore"):
                    return function(self._arrays, *arguments)
            self._move_to_device("cpu")
        from cmg_spiel.base import device

        return device.run_compiled(function, self._device, self._arrays, *arguments)

    def _move_to_device(self, target: Any) -> None:
        """Moves the arrays to a JAX device. The import of JAX does not count as solving time."""
        with clock.paused():
            from cmg_spiel.base import device

        self._arrays, self._device = device.put_in_float64(self._arrays, target)


def to_numpy(tree: Any) -> Any:
    """Returns nested tuples of NumPy or JAX arrays with every array converted to NumPy."""
    return tree_map(np.asarray, tree)
