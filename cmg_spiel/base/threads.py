"""Counts the threads for the kernels, and keeps BLAS to one.

Its threads wait for each other by spinning. Over thousands of small products that gains nothing,
and on a busy machine it makes a solve ten times as slow.
"""

import contextlib
import functools
import os
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import threadpoolctl

_MOST_THREADS = 8


class _Limit:
    """The limit is the whole process's, and only the thread that has set it can lift it.

    So if the first thread to enter leaves before the others, a keeper thread takes the limit over.
    """

    lock, users, exits = threading.Lock(), 0, contextlib.ExitStack()
    keeper: ThreadPoolExecutor | None = None


@functools.cache
def _controller() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController().select(user_api="blas")


def _set_limit() -> None:
    _Limit.exits.enter_context(_controller().limit(limits=1))


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    with _Limit.lock:
        if is_first := not _Limit.users:
            _set_limit()
        _Limit.users += 1
    try:
        yield
    finally:
        # No thread can start once the interpreter shuts down, and then the limit does not matter.
        with _Limit.lock, contextlib.suppress(RuntimeError):
            _Limit.users -= 1
            if is_first:
                _Limit.exits.close()
                if _Limit.users:
                    _Limit.keeper = ThreadPoolExecutor(1)
                    _Limit.keeper.submit(_set_limit).result()
            elif _Limit.keeper and not _Limit.users:
                with _Limit.keeper as keeper:
                    keeper.submit(_Limit.exits.close).result()


def usable_threads() -> int:
    """How many threads the kernels may use."""
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits = (os.environ.get(name, "") for name in ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS"))
    return max(1, min(usable or 1, _MOST_THREADS, *(int(x) for x in limits if x.isdecimal())))
