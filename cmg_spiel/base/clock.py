"""The deadline of the current public call, which any loop can check.

A solver stops at the deadline. The evaluator then has a short grace period, after which it returns
the best bound so far. That bound may be loose, but it is still valid.
"""

import contextlib
import contextvars
import math
import time
from collections.abc import Iterator
from typing import Any

from cmg_spiel.base import checks


class OutOfTime(KeyboardInterrupt):
    """Raised when the time limit has passed. Callers handle it as they handle Ctrl-C."""


class Deadline:
    """The moment at which a call with a time limit must stop.

    Attributes:
        seconds: The call's whole time limit.
        grace: The seconds past the limit for which the evaluator may go on.
        was_cut_short: Whether an evaluation was cut short, so that its gains may be overstated.
    """

    def __init__(self, seconds: float = math.inf) -> None:
        self.seconds, self.grace = seconds, 0.3 + 0.04 * seconds
        self._end = time.monotonic() + seconds
        self.was_cut_short = self._was_stopped = False

    @property
    def seconds_left(self) -> float:
        return self._end - time.monotonic()

    @property
    def has_run_out(self) -> bool:
        """Whether the time limit has passed. This is false if Ctrl-C ended the run first."""
        return self.seconds_left < 0 and not self._was_stopped

    @property
    def cause(self) -> str:
        """The reason for stopping early, for a message: "reached its time_limit" or "was
        interrupted".
        """
        return "reached its time_limit" if self.has_run_out else "was interrupted"

    @property
    def unix_time(self) -> float:
        """The deadline as a `time.time()` value, which workers on other machines can use."""
        return time.time() + self.seconds_left

    def check(self) -> None:
        """Raises `OutOfTime` if the deadline has passed; `KeyboardInterrupt` after `stop_now`."""
        if self.seconds_left < 0:
            raise KeyboardInterrupt if self._was_stopped else OutOfTime

    def is_past_grace_period(self) -> bool:
        """Returns whether both the deadline and its grace period have passed, so the caller must
        stop.

        A true result sets `was_cut_short`.
        """
        is_overdue = self.seconds_left + self.grace < 0
        self.was_cut_short |= is_overdue
        return is_overdue

    def extend(self, seconds: float) -> None:
        """Postpones the deadline, to make up for time that does not count, such as compiling."""
        self._end += seconds

    def stop_now(self) -> None:
        """Moves the deadline to now, as after Ctrl-C, with a grace period of at most 2 seconds."""
        if self.seconds_left > 0:
            self._end, self.grace = time.monotonic(), min(self.grace, 2.0)
            self._was_stopped = True


_current: contextvars.ContextVar[Deadline | None] = contextvars.ContextVar("deadline", default=None)


def current() -> Deadline:
    """Returns the deadline of the current call, or an infinite deadline if there is none."""
    return _current.get() or Deadline()


def time_limit_in_seconds(time_limit: Any) -> float:
    """Returns a user's `time_limit` as a positive number of seconds, or infinity for None."""
    if time_limit is None:
        return math.inf
    return checks.number("time_limit", time_limit, above=0, allow_inf=True)


@contextlib.contextmanager
def with_time_limit(seconds: float = math.inf) -> Iterator[Deadline]:
    """Sets a new deadline for the code inside the block, replacing any outer deadline."""
    token = _current.set(deadline := Deadline(seconds))
    try:
        yield deadline
    finally:
        _current.reset(token)


def with_deadline_at(time_of_day: float) -> contextlib.AbstractContextManager[Deadline]:
    """Sets a deadline at a `time.time()` value, so that a worker stops when its caller does."""
    return with_time_limit(time_of_day - time.time())


@contextlib.contextmanager
def grace_period() -> Iterator[None]:
    """Runs the block with the deadline moved to the end of the grace period.

    If that time passes, the `OutOfTime` from `Deadline.check` ends the block and is suppressed.
    """
    outer = current()
    with with_time_limit(outer.seconds_left + outer.grace) as inner, contextlib.suppress(OutOfTime):
        inner.grace, end = 0.0, inner._end
        yield
    outer.extend(inner._end - end if end < math.inf else 0.0)
    outer.is_past_grace_period()


@contextlib.contextmanager
def paused() -> Iterator[None]:
    """Stops the clock for the block, by postponing the deadline by the block's duration."""
    began = time.monotonic()
    try:
        yield
    finally:
        current().extend(time.monotonic() - began)
