"""Takes one step in each market of a panel: on an executor where that pays, and else here.

An executor keeps nothing, so a market's games travel for each step. That often takes longer than
the step itself. The first market is therefore timed here, and decides for the others.
"""

import functools
import math
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any, TypeAlias

import cloudpickle

from cmg_spiel.base import clock
from cmg_spiel.errors import InputError
from cmg_spiel.parameters.estimation.market import Market
from cmg_spiel.parameters.model import REFUSALS
from cmg_spiel.sweeps.dispatch import Task, run_tasks
from cmg_spiel.sweeps.failure import Failure

Row: TypeAlias = tuple[Any, ...]
"""A market, and the further arguments of its step."""
Replies: TypeAlias = tuple[list[Any], dict[int, Market]]
"""The results; and by their numbers, the markets that have changed on a worker."""

_TASKS_PER_WORKER, _USUAL_WORKERS = 2, 16
"""The second stands for an executor that does not tell, as Dask's."""
_PICKLINGS, _SECONDS_PER_BYTE = 4, 1e-8
"""A journey's cost: both sides pack and unpack, and a pipe between processes is no faster."""
_ROUND_SECONDS = 0.2
"""What a step of all markets must take, to be worth a round of tasks."""


def map_markets(
    function: Callable[..., Any], rows: Sequence[Row], executor: Executor | None, *, whole: bool
) -> Replies:
    """`function(*row)` for each row. After a result of None, the others may be missing.

    Args:
        whole: Whether a worker needs all that a market holds, and may add to it.
    """
    if executor is None or len(rows) == 1:
        return _each(function, rows), {}
    began = time.perf_counter()
    if (first := function(*rows[0])) is None:
        return [None], {}
    seconds = time.perf_counter() - began
    sent = rows[1:] if whole else [(market.bare(), *rest) for market, *rest in rows[1:]]
    if not _is_worth_sending(seconds, sent, first):
        return [first, *_each(function, rows[1:])], {}
    found, changed = _on_workers(function, sent, executor, whole)
    return [first, *found], {1 + number: market for number, market in changed.items()}


def _is_worth_sending(seconds: float, rows: Sequence[Row], result: Any) -> bool:
    """Whether a market's step takes longer than the journey of a row and its result."""
    if seconds * len(rows) < _ROUND_SECONDS:
        return False
    began = time.perf_counter()
    try:
        size = len(cloudpickle.dumps((rows[0], result)))
    except Exception as error:
        raise InputError(f"The model cannot be sent to a worker: {error}") from error
    return seconds > _PICKLINGS * (time.perf_counter() - began) + _SECONDS_PER_BYTE * size


def _on_workers(
    function: Callable[..., Any], rows: Sequence[Row], executor: Executor, whole: bool
) -> Replies:
    workers = getattr(executor, "_max_workers", _USUAL_WORKERS)
    size = math.ceil(len(rows) / (_TASKS_PER_WORKER * workers))
    work = functools.partial(_on_a_worker, clock.current().time_of_day, function, whole)
    replies: dict[int, Replies | Failure | Exception] = {}
    tasks = (
        Task(
            None,
            functools.partial(work, rows[first : first + size]),
            functools.partial(replies.__setitem__, first),
        )
        for first in range(0, len(rows), size)
    )
    run_tasks(tasks, executor)
    found: list[Any] = []
    changed: dict[int, Market] = {}
    for first, reply in sorted(replies.items()):
        if isinstance(reply, Failure):
            raise RuntimeError(f"A market has failed. {reply.message}\n{reply.traceback}")
        if isinstance(reply, Exception):
            raise reply
        found += reply[0]
        changed |= {first + number: market for number, market in reply[1].items()}
    return found, changed


def _on_a_worker(
    end: float, function: Callable[..., Any], whole: bool, rows: Sequence[Row], _: None
) -> Replies | Exception:
    """The model's refusal comes back as it is, since the climb may step round it."""
    held = [row[0].holds_games for row in rows]
    try:
        with clock.until(end):
            found = _each(function, rows)
    except REFUSALS as error:
        return error
    changed = (k for k, row in enumerate(rows) if whole and not (held[k] and row[0].holds_games))
    return found, {k: rows[k][0] for k in changed}


def _each(function: Callable[..., Any], rows: Sequence[Row]) -> list[Any]:
    found = []
    for row in rows:
        found.append(function(*row))
        if found[-1] is None:
            break
    return found
