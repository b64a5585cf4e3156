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
"""With fewer entries in a step, an accelerator spends longer on starting its kernels."""

_WORTH_COMPILING = 4.0
"""About the seconds that importing JAX and compiling a step take."""

_STEPS_AT_ONCE, _LONGEST_CALL = 10, 0.25
_ACCELERATION = 20.0
"""What a schedule takes an accelerator to save. It only sets the methods' shares of the time."""

_may_use_jax = contextvars.ContextVar("may_use_jax", default=True)


@contextlib.contextmanager
def in_numpy() -> Iterator[None]:
    """Keeps the code inside from JAX, which may be waiting for it."""
    token = _may_use_jax.set(False)
    try:
        yield
    finally:
        _may_use_jax.reset(token)


class Placement:
    """Runs functions of some fixed arrays. A CPU begins in NumPy, and compiles once that pays.

    Args:
        entries: How many numbers a step reads.
        operations: How many array operations it has, each of which costs NumPy some microseconds.
        expected_steps: Those that a run will take at least.
        may_compile: False keeps a CPU to NumPy, where that has compiled loops to call.
    """

    def __init__(
        self, arrays: Any, entries: float, operations: int, expected_steps: int, may_compile: bool
    ) -> None:
        self._arrays, self._entries, self._operations = arrays, entries, operations
        self._device, self._is_accelerated = None, False
        self._steps, self._may_compile = expected_steps, may_compile and _may_use_jax.get()

    def use_an_accelerator(self, size: float) -> None:
        """Moves to JAX's default device, if that is no CPU, pays, and has so many bytes."""
        # Without a plugin there is only the CPU, which spares importing JAX.
        may_have_one = "jax" in sys.modules or importlib.util.find_spec("jax_plugins")
        if self._entries >= LARGE and may_have_one and _may_use_jax.get():
            with clock.paused():
                from cmg_spiel.base import device

                found = device.accelerator(size)
            if found:
                self._is_accelerated = True
                self._move_to(found)

    @property
    def step_work(self) -> float:
        """About the seconds of a step."""
        if self._device is None:
            return 4e-6 * self._operations + 2e-9 * self._entries
        return 3e-7 * self._operations + 8e-10 * self._entries / _ACCELERATION**self._is_accelerated

    @property
    def steps_at_once(self) -> int:
        """How many to take between two looks, for a method that NumPy looks at after each."""
        return _STEPS_AT_ONCE if self._is_accelerated else 1

    def chunks(self, steps: int) -> list[int]:
        """Cuts steps into calls that are short enough for Ctrl-C and the time limit."""
        size = max(int(_LONGEST_CALL / self.step_work), 1)
        return [min(size, steps - done) for done in range(0, steps, size)]

    def run(self, function: Callable[..., Any], *arguments: Any, steps: int = 0) -> Any:
        """`function(arrays, *arguments)`, which takes so many steps. Its results stay in place."""
        clock.current().check()
        self._steps += steps
        if self._device is None:
            if not self._may_compile or self._steps * self.step_work < _WORTH_COMPILING:
                with np.errstate(all="ignore"):
                    return function(self._arrays, *arguments)
            self._move_to("cpu")
        from cmg_spiel.base import device

        return device.run(function, self._device, self._arrays, *arguments)

    def _move_to(self, target: Any) -> None:
        with clock.paused():
            from cmg_spiel.base import device

        self._arrays, self._device = device.placed(self._arrays, target)


def on_the_host(tree: Any) -> Any:
    """Nested tuples of NumPy arrays."""
    return tree_map(np.asarray, tree)
