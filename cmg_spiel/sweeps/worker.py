"""The worker's side of a work item: it runs on one thread, and returns errors as failures."""

import functools
import multiprocessing
import os
import pickle
import sys
import uuid
from collections.abc import Callable
from concurrent.futures import BrokenExecutor
from typing import Any, NamedTuple

import cloudpickle
import threadpoolctl

from cmg_spiel.base import clock
from cmg_spiel.sweeps.failure import failure_from_exception

# Read once, when XLA, the convex solver and any OpenMP library start their threads.
_THREAD_VARIABLES = ("PJRT_NPROC", "RAYON_NUM_THREADS", "OMP_NUM_THREADS")
_IMPORT_ID = uuid.uuid4().hex
_interrupted_runs: set[str] = set()


class BatchMetadata(NamedTuple):
    """The data on one batch of work items that is sent to the worker with each item.

    Attributes:
        caller: The `process_id` of the process that submits the items.
        deadline: The run's time limit, as a time of day.
    """

    run_id: str
    caller: tuple[str, int]
    deadline: float


def process_id() -> tuple[str, int]:
    """Returns an id of this process that is unique even among containers with equal pids."""
    return _IMPORT_ID, os.getpid()


def result_or_failure(function: Callable[[Any], Any], argument: Any) -> Any:
    """Returns `function(argument)`, or a `Failure` if that raises an exception."""
    try:
        return function(argument)
    except Exception as error:
        return failure_from_exception(error)


def run_pickled_work(context: BatchMetadata, work: bytes, shared: bytes) -> bytes | None:
    """Runs on a worker: unpickles the function `work` and its argument `shared`, and calls it.

    Returns:
        The pickled result or `Failure`; None after Ctrl-C.

    Raises:
        BrokenExecutor: This process cannot be trusted with any work.
    """
    if context.caller != process_id() and not _prepare_process(process_id()):
        raise BrokenExecutor("The worker was forked after JAX was loaded, and could hang in it.")
    # A pool hands out a few items ahead of time, and the caller cannot cancel those.
    if context.run_id in _interrupted_runs:
        return None
    # Not undone: the limit is the whole process's, and another thread may be at work under it.
    threadpoolctl.threadpool_limits(1)
    try:
        with clock.with_deadline_at(context.deadline):
            result = result_or_failure(
                lambda argument: pickle.loads(work)(pickle.loads(argument)), shared
            )
        return bytes(cloudpickle.dumps(result))
    except KeyboardInterrupt:
        _interrupted_runs.add(context.run_id)
        return None


@functools.cache
def _prepare_process(process: tuple[str, int]) -> bool:
    """Limits a new worker process to one thread, once for each `process` id.

    Returns False if the process was forked after JAX was loaded, which makes it unsafe to use.
    """
    for variable in _THREAD_VARIABLES:
        os.environ.setdefault(variable, "1")
    forked = multiprocessing.parent_process() and multiprocessing.get_start_method() == "fork"
    return not (forked and "jax" in sys.modules)
