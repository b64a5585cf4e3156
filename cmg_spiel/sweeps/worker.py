"""The worker's side of a task: few threads, and no exception that escapes."""

import functools
import multiprocessing
import os
import pickle
import sys
import uuid
from collections.abc import Callable
from concurrent.futures import BrokenExecutor
from typing import Any

import cloudpickle
import threadpoolctl

from cmg_spiel.sweeps.failure import failure_from

# Read once, when XLA, the convex solver and any OpenMP library start their threads.
_THREAD_VARIABLES = ("PJRT_NPROC", "RAYON_NUM_THREADS", "OMP_NUM_THREADS")
_IMPORT_ID = uuid.uuid4().hex
_interrupted_runs: set[str] = set()


def process_id() -> tuple[str, int]:
    """Tells processes apart, even where containers give them all the same number."""
    return _IMPORT_ID, os.getpid()


def attempt(work: Callable[[], Any]) -> Any:
    """What `work` returns, or a `Failure`."""
    try:
        return work()
    except Exception as error:
        return failure_from(error)


def execute(run: str, driver: tuple[str, int], game: bytes, work: bytes) -> bytes | None:
    """Applies pickled work to a pickled game.

    Returns:
        The pickled result or `Failure`; None after Ctrl-C.

    Raises:
        BrokenExecutor: This process cannot be trusted with any task.
    """
    if driver != process_id() and not _prepare(process_id()):
        raise BrokenExecutor("The worker was forked after JAX was loaded, and could hang in it.")
    # A pool hands out a few tasks ahead of time, and the driver cannot call those back.
    if run in _interrupted_runs:
        return None
    # Not undone: the limit is the whole process's, and another thread may be at work under it.
    threadpoolctl.threadpool_limits(1)
    try:
        return bytes(cloudpickle.dumps(attempt(lambda: pickle.loads(work)(pickle.loads(game)))))
    except KeyboardInterrupt:
        _interrupted_runs.add(run)
        return None


@functools.cache
def _prepare(process: tuple[str, int]) -> bool:
    """Sets a process up, before its first task. False if it is unfit."""
    for variable in _THREAD_VARIABLES:
        os.environ.setdefault(variable, "1")
    forked = multiprocessing.parent_process() and multiprocessing.get_start_method() == "fork"
    return not (forked and "jax" in sys.modules)
