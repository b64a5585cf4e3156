"""Keeps BLAS to one thread.

Its threads wait for each other by spinning. Over thousands of small products that gains nothing,
and on a busy machine it makes a solve ten times as slow.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator

import threadpoolctl


class _Limit:
    """The limit is the whole process's, so only the last thread to leave lifts it."""

    lock, users, exits = threading.Lock(), 0, contextlib.ExitStack()


@functools.cache
def _controller() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    with _Limit.lock:
        if not _Limit.users:
            _Limit.exits.enter_context(_controller().limit(limits=1))
        _Limit.users += 1
    try:
        yield
    finally:
        with _Limit.lock:
            _Limit.users -= 1
            if not _Limit.users:
                _Limit.exits.close()
