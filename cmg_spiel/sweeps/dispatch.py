"""Runs work items on an executor, and sees that each comes back as a result or a `Failure`."""

import contextlib
import dataclasses
import functools
import pickle
import queue
import uuid
from collections.abc import Callable, Iterable
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from typing import Any

import cloudpickle
import threadpoolctl

from cmg_spiel.base import clock
from cmg_spiel.sweeps import worker
from cmg_spiel.sweeps.cluster import is_disconnected
from cmg_spiel.sweeps.failure import Failure, failure_from_exception

_POLL_SECONDS = 0.5
"""The longest wait for a result, so that a lost scheduler, or Ctrl-C on Windows, is noticed."""
_MAX_PENDING = 2048
"""The most items submitted at a time, so that a very long stream of them takes little memory."""


@dataclasses.dataclass(frozen=True, eq=False)
class WorkItem:
    """One task for an executor: the call `work(shared)`, and a callback `deliver` for its result.

    Attributes:
        shared: A large argument such as a game. It is pickled once for all items that share it.
        deliver: Runs in the caller's thread, with what `work` returned or with a `Failure`.
    """

    work: Callable[[Any], Any]
    shared: Any
    deliver: Callable[[Any], None]


def run_work_items(items: Iterable[WorkItem], executor: Executor | None) -> None:
    """Runs all items under the current time limit, and delivers each result as soon as it is there.

    If a process pool breaks, its unfinished items move to fresh local processes. Any item that is
    still lost gets one more try, alone, so that one fatal item cannot take others with it.

    Raises:
        KeyboardInterrupt: Ctrl-C reached this process or a worker. No item is left waiting.
    """
    if executor is None:
        for item in items:
            item.deliver(worker.result_or_failure(item.work, item.shared))
        return
    # The workers may be threads of this process, which must get its own limit back.
    with threadpoolctl.threadpool_limits(1):
        lost = _try_each_item_once(items, executor)
        if is_broken := any(isinstance(error, BrokenExecutor) for error in lost.values()):
            lost = _try_each_item_once(lost, _replacement_process_pool(executor))
        for item in lost:
            if error := _try_each_item_once(
                [item], _replacement_process_pool(executor) if is_broken else executor
            ).get(item):
                context = "It was lost twice with its worker, which may have run out of memory. "
                item.deliver(failure_from_exception(error, context))


def _replacement_process_pool(broken: Executor) -> Any:
    """Returns a working process pool of the same size as a broken one.

    Loky's processes neither inherit JAX's threads nor run the user's script again.
    """
    from joblib.externals import loky

    return loky.get_reusable_executor(getattr(broken, "_max_workers", 1))


def _try_each_item_once(
    items: Iterable[WorkItem], executor: Executor
) -> dict[WorkItem, BaseException]:
    """Submits each item once, and delivers its result.

    Returns the items whose results the executor has lost, as when a worker dies, each with its
    error.
    """
    # The id also keeps Dask from taking a second try for the first, whose result it remembers.
    context = worker.BatchMetadata(uuid.uuid4().hex, worker.process_id(), clock.current().unix_time)
    pickle_shared = functools.cache(cloudpickle.dumps)
    pending: dict[Future[Any], WorkItem] = {}
    done: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()
    lost: dict[WorkItem, BaseException] = {}

    def submit(item: WorkItem) -> None:
        try:
            # Unlike pickle, cloudpickle takes lambdas and closures through any executor.
            payload = cloudpickle.dumps(item.work), pickle_shared(item.shared)
            future = executor.submit(worker.run_pickled_work, context, *payload)
        except BrokenExecutor as error:
            lost[item] = error
        except Exception as error:
            item.deliver(failure_from_exception(error, "It cannot be sent to a worker. "))
        else:
            pending[future] = item
            future.add_done_callback(done.put)

    def receive(future: Future[Any]) -> None:
        item = pending.pop(future)
        error = CancelledError("It was cancelled.") if future.cancelled() else future.exception()
        if isinstance(error, KeyboardInterrupt) or (error is None and future.result() is None):
            raise KeyboardInterrupt
        if error is None:
            item.deliver(worker.result_or_failure(pickle.loads, future.result()))
        else:
            lost[item] = error

    def receive_until_pending_at_most(limit: int) -> None:
        """Receives all finished results, and waits until at most `limit` are pending."""
        while len(pending) > limit or (pending and not done.empty()):
            try:
                receive(done.get(timeout=_POLL_SECONDS))
            except queue.Empty:
                while pending and is_disconnected(executor):
                    pending.popitem()[1].deliver(Failure("The Dask scheduler is gone."))

    try:
        for item in items:
            submit(item)
            receive_until_pending_at_most(_MAX_PENDING)
        receive_until_pending_at_most(0)
    except KeyboardInterrupt:
        for future in [future for future in pending if future.done()]:
            with contextlib.suppress(KeyboardInterrupt):
                receive(future)
        raise
    finally:
        for future in pending:
            future.cancel()
    return lost
