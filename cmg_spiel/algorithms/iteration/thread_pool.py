"""Runs kernels on several threads, in portions short enough for Ctrl-C and time limits to act."""

import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import Any, TypeVar

from cmg_spiel.base.arrays import Array
from cmg_spiel.base.threads import usable_thread_count

_Result = TypeVar("_Result")
_PORTION_SECONDS, _FIRST_PORTION = 0.05, 16


class ThreadPool:
    """A pool of threads for the Numba kernels. Results do not depend on the number of threads, or
    on how the states are split among calls.

    Args:
        check: Raises if the run has to stop.
    """

    def __init__(self, check: Callable[[], None]) -> None:
        self.check, self.size = check, usable_thread_count()
        self._pool: ThreadPoolExecutor | None = None
        self._portion, self._is_closed = _FIRST_PORTION, False

    def close(self) -> None:
        self._is_closed = True
        if self._pool:
            self._pool.shutdown(cancel_futures=True)

    def starmap(
        self, work: Callable[..., _Result], jobs: Sequence[tuple[Any, ...]]
    ) -> list[_Result]:
        if min(self.size, len(jobs)) == 1:
            return [work(*job) for job in jobs]
        self._pool = self._pool or ThreadPoolExecutor(self.size)
        return [future.result() for future in [self._pool.submit(work, *job) for job in jobs]]

    def timed_chunks(self, states: Array) -> Iterator[Array]:
        """Yields consecutive slices of `states`, at least one, each sized to take about 50 ms.
        Between slices it checks whether the run must stop.
        """
        done = 0
        while not done or done < len(states):
            if self._is_closed:
                raise CancelledError
            self.check()
            size, began = self._portion, time.perf_counter()
            yield (portion := states[done : done + size])
            done, seconds = done + size, time.perf_counter() - began
            if seconds > _PORTION_SECONDS:
                self._portion = max(1, int(len(portion) * _PORTION_SECONDS / seconds))
            elif len(portion) == size and 4 * seconds < _PORTION_SECONDS:
                self._portion = 4 * size
