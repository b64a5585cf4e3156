"""Limits BLAS to one thread during a solve, and counts the threads that kernels may use.

BLAS threads wait for each other by spinning. Over thousands of small products they gain nothing,
and on a busy machine they make a solve ten times as slow.
"""

import contextlib
import functools
import os
import threading
from collections.abc import Iterator

import threadpoolctl

_MAX_THREADS = 8
_lock, _restoration = threading.Lock(), contextlib.ExitStack()
_users = 0
"""The number of calls, in any thread, that are inside `one_blas_thread`."""


@functools.cache
def _blas_controller() -> threadpoolctl.ThreadpoolController:
    """Returns a cached controller of the loaded BLAS libraries, which are slow to find."""
    return threadpoolctl.ThreadpoolController().select(user_api="blas")


def _release_blas_reservation() -> None:
    """Lets any other thread change the BLAS limit.

    threadpoolctl reserves OpenBLAS's limit for the thread that set it, until that thread leaves a
    `with` block of limits. An empty block ends the reservation and changes no limit.
    """
    with _blas_controller().limit():
        pass


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limits BLAS to one thread inside the block.

    The limit is process-wide, so the first call to enter sets it and the last to leave lifts it.
    """
    global _users
    with _lock:
        if not _users:
            _restoration.callback(_blas_controller().limit(limits=1).restore_original_limits)
            _release_blas_reservation()
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _restoration.close()
                _release_blas_reservation()


def usable_thread_count() -> int:
    """Returns the number of threads for the Numba kernels: the usable cores, but at most 8.

    `NUMBA_NUM_THREADS` and `OMP_NUM_THREADS` lower the number.
    """
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits = (os.environ.get(name, "") for name in ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS"))
    return max(1, min(usable or 1, _MAX_THREADS, *(int(x) for x in limits if x.isdecimal())))
