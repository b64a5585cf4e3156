"""The time limit of the call that is under way, which any loop can look at.

A run stops at the limit. The evaluator then has a short grace, after which it settles for the
bound that it has, which is still true.
"""

import contextlib
import contextvars
import math
import numbers
import time
from collections.abc import Iterator
from typing import Any

from cmg_spiel.errors import InputError


class OutOfTime(KeyboardInterrupt):
    """The time limit ends a run just as Ctrl-C does."""


class Deadline:
    """When a call must stop.

    Attributes:
        has_hurried: Whether an evaluation was cut short, so that its gains may be overstated.
    """

    def __init__(self, seconds: float = math.inf) -> None:
        self._end, self._grace = time.monotonic() + seconds, 0.4 + 0.04 * seconds
        self.has_hurried = self._was_stopped = False

    @property
    def seconds_left(self) -> float:
        return self._end - time.monotonic()

    @property
    def has_run_out(self) -> bool:
        """Whether the time limit itself has passed, as opposed to Ctrl-C."""
        return self.seconds_left < 0 and not self._was_stopped

    def check(self) -> None:
        if self.seconds_left < 0:
            raise KeyboardInterrupt if self._was_stopped else OutOfTime

    def is_overdue(self) -> bool:
        """Whether the grace is over too. Who asks is expected to cut their work short if so."""
        is_overdue = self.seconds_left + self._grace < 0
        self.has_hurried |= is_overdue
        return is_overdue

    def extend(self, seconds: float) -> None:
        """Gives back time that does not count, such as that of compiling."""
        self._end += seconds

    def stop_now(self) -> None:
        """Begins the grace, as after Ctrl-C."""
        if self.seconds_left > 0:
            self._end, self._grace = time.monotonic(), min(self._grace, 2.0)
            self._was_stopped = True


_current: contextvars.ContextVar[Deadline | None] = contextvars.ContextVar("deadline", default=None)


def current() -> Deadline:
    return _current.get() or Deadline()


def seconds_of(time_limit: Any) -> float:
    """A user's `time_limit`, checked; infinite for None."""
    if time_limit is None:
        return math.inf
    time_limit = time_limit.item() if getattr(time_limit, "shape", None) == () else time_limit
    is_number = isinstance(time_limit, numbers.Real) and not isinstance(time_limit, bool)
    if not (is_number and time_limit > 0):
        raise InputError(f"time_limit must be a number of seconds above 0, not {time_limit!r}.")
    return float(time_limit)


@contextlib.contextmanager
def limited(seconds: float = math.inf) -> Iterator[Deadline]:
    """Gives the code inside a deadline of its own, in place of any other."""
    token = _current.set(deadline := Deadline(seconds))
    try:
        yield deadline
    finally:
        _current.reset(token)


@contextlib.contextmanager
def paused() -> Iterator[None]:
    """The time of the code inside does not count."""
    began = time.monotonic()
    try:
        yield
    finally:
        current().extend(time.monotonic() - began)
