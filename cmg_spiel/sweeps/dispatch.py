"""Hands tasks to an executor, and sees that each comes back as a result or a `Failure`."""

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

from cmg_spiel.model.game import MarkovGame
from cmg_spiel.sweeps import worker
from cmg_spiel.sweeps.cluster import is_cut_off
from cmg_spiel.sweeps.failure import Failure, failure_from

# A wait without end would miss a lost scheduler, and on Windows Ctrl-C.
_POLL_SECONDS = 0.5
# Tasks are made as they are needed, so that a very long list of them takes no memory.
_MAX_WAITING = 2048


@dataclasses.dataclass(frozen=True, eq=False)
class Task:
    """Work on a game, or on None if it brings its own.

    Attributes:
        work: Runs wherever the executor puts it.
        deliver: Runs in the caller's thread, with what `work` returned or with a `Failure`.
    """

    game: MarkovGame | None
    work: Callable[[Any], Any]
    deliver: Callable[[Any], None]


@dataclasses.dataclass(frozen=True, eq=False)
class _Parcel:
    """A task in cloudpickle's form, in which lambdas pass through any executor."""

    game: bytes
    work: bytes
    deliver: Callable[[Any], None]


Lost = list[tuple[_Parcel, BaseException]]


def run_tasks(tasks: Iterable[Task], executor: Executor | None) -> None:
    """Delivers each result as soon as it is there.

    Raises:
        KeyboardInterrupt: Ctrl-C reached this process or a worker. No task is left waiting.
    """
    if executor is None:
        for task in tasks:
            task.deliver(worker.attempt(functools.partial(task.work, task.game)))
        return
    # The workers may be threads of this process, which must get its own limit back.
    with threadpoolctl.threadpool_limits(1):
        _run_again(_Round(executor).run(_pack(tasks)), executor)


def _run_again(lost: Lost, executor: Executor) -> None:
    """A broken pool's tasks move to fresh processes. Any that is lost goes once more, alone."""

    def fresh() -> Any:
        # Its processes neither inherit JAX's threads nor run the user's script again.
        from joblib.externals import loky

        return loky.get_reusable_executor(getattr(executor, "_max_workers", 1))

    if is_broken := any(isinstance(error, BrokenExecutor) for _, error in lost):
        lost = _Round(fresh()).run(parcel for parcel, _ in lost)
    for parcel, _ in lost:
        _give_up(_Round(fresh() if is_broken else executor).run([parcel]))


def _pack(tasks: Iterable[Task]) -> Iterable[_Parcel]:
    # Tasks on one game share its bytes.
    pack_game = functools.cache(cloudpickle.dumps)
    for task in tasks:
        try:
            parcel = _Parcel(pack_game(task.game), cloudpickle.dumps(task.work), task.deliver)
        except Exception as error:
            task.deliver(failure_from(error, "It cannot be sent to a worker. "))
        else:
            yield parcel


def _give_up(lost: Lost) -> None:
    for parcel, error in lost:
        context = "It was lost twice with its worker, which may have run out of memory. "
        parcel.deliver(failure_from(error, context))


class _Round:
    """One try of some parcels on one executor."""

    def __init__(self, executor: Executor) -> None:
        self._executor = executor
        # Also keeps Dask from taking a second try for the first, whose result it remembers.
        self._id = uuid.uuid4().hex
        self._waiting: dict[Future[Any], _Parcel] = {}
        self._done: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()
        self._lost: Lost = []
        self._interrupted = False

    def run(self, parcels: Iterable[_Parcel]) -> Lost:
        """Returns the parcels that the executor lost, with its reasons."""
        try:
            for parcel in parcels:
                self._submit(parcel)
                self._collect(until=_MAX_WAITING)
            self._collect(until=0)
        except KeyboardInterrupt:
            for future in [future for future in self._waiting if future.done()]:
                self._receive(future)
            raise
        finally:
            for future in self._waiting:
                future.cancel()
        return self._lost

    def _submit(self, parcel: _Parcel) -> None:
        arguments = (self._id, worker.process_id(), parcel.game, parcel.work)
        try:
            future = self._executor.submit(worker.execute, *arguments)
        except BrokenExecutor as error:
            self._lost.append((parcel, error))
        except Exception as error:
            parcel.deliver(failure_from(error, "The executor refused it. "))
        else:
            self._waiting[future] = parcel
            future.add_done_callback(self._done.put)

    def _collect(self, until: int) -> None:
        """Takes in all that is done, and waits until at most so many are left."""
        while self._waiting and not self._interrupted:
            wait = len(self._waiting) > until
            try:
                future = self._done.get(wait, _POLL_SECONDS)
            except queue.Empty:
                if not wait:
                    return
                while self._waiting and is_cut_off(self._executor):
                    self._waiting.popitem()[1].deliver(Failure("The Dask scheduler is gone."))
            else:
                self._receive(future)
        if self._interrupted:
            raise KeyboardInterrupt

    def _receive(self, future: Future[Any]) -> None:
        parcel = self._waiting.pop(future)
        error = CancelledError("It was cancelled.") if future.cancelled() else future.exception()
        if isinstance(error, KeyboardInterrupt) or (error is None and future.result() is None):
            self._interrupted = True
        elif error is not None:
            self._lost.append((parcel, error))
        else:
            parcel.deliver(worker.attempt(lambda: pickle.loads(future.result())))
