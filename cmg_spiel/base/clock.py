"""The time limit of the call that is under way, which any loop can look at.

A run stops at the limit. The evaluator then has a short grace, after which it settles for the
bound that it has, which is still true.
"""

import contextlib
import contextvars
import math
import time
from collections.abc import Iterator
from typing import Any

from cmg_spiel.base import checks


class OutOfTime(KeyboardInterrupt):
    """The time limit ends a run just as Ctrl-C does."""


class Deadline:
    """When a call must stop.

    Attributes:
        seconds: All that the call was given.
        grace: How long past the limit the evaluator may go on.
        has_hurried: Whether an evaluation was cut short, so that its gains may be overstated.
    """

    def __init__(self, seconds: float = math.inf) -> None:
        self.seconds, self.grace = seconds, 0.3 + 0.04 * seconds
        self._end = time.monotonic() + seconds
        self.has_hurried = self._was_stopped = False

    @property
    def seconds_left(self) -> float:
        return self._end - time.monotonic()

    @property
    def has_run_out(self) -> bool:
        """Whether the time limit itself has passed, as opposed to Ctrl-C."""
        return self.seconds_left < 0 and not self._was_stopped

    @property
    def cause(self) -> str:
        """Why a run was cut short, as the words that follow its subject."""
        return "reached its time_limit" if self.has_run_out else "was interrupted"

    @property
    def time_of_day(self) -> float:
        """The limit by the one clock that workers on other machines share."""
        return time.time() + self.seconds_left

    def check(self) -> None:
        if self.seconds_left < 0:
            raise KeyboardInterrupt if self._was_stopped else OutOfTime

    def is_overdue(self) -> bool:
        """Whether the grace is over too. Who asks is expected to cut their work short if so."""
        is_overdue = self.seconds_left + self.grace < 0
        self.has_hurried |= is_overdue
        return is_overdue

    def extend(self, seconds: float) -> None:
        """Gives back time that does not count, such as that of compiling."""
        self._end += seconds

    def stop_now(self) -> None:
        """Begins the grace, as after Ctrl-C."""
        if self.seconds_left > 0:
            self._end, self.grace = time.monotonic(), min(self.grace, 2.0)
            self._was_stopped = True


_current: contextvars.ContextVar[Deadline | None] = contextvars.ContextVar("deadline", default=None)


def current() -> Deadline:
    return _current.get() or Deadline()


def seconds_of(time_limit: Any) -> float:
    """A user's `time_limit`, checked; infinite for None."""
    if time_limit is None:
        return math.inf
    return checks.number("time_limit", time_limit, above=0, allow_inf=True)


@contextlib.contextmanager
def limited(seconds: float = math.inf) -> Iterator[Deadline]:
    """Gives the code inside a deadline of its own, in place of any other."""
    token = _current.set(deadline := Deadline(seconds))
    try:
        yield deadline
    finally:
        _current.reset(token)


def until(time_of_day: float) -> contextlib.AbstractContextManager[Deadline]:
    """Gives a worker the deadline of the call that it works for."""
    return limited(time_of_day - time.time())


@contextlib.contextmanager
def in_its_grace() -> Iterator[None]:
    """Lets the code inside go on past the limit, and ends it at a `check` after the grace."""
    outer = current()
    with limited(outer.seconds_left + outer.grace) as inner, contextlib.suppress(OutOfTime):
        inner.grace, end = 0.0, inner._end
        yield
    outer.extend(inner._end - end if end < math.inf else 0.0)
    outer.is_overdue()


@contextlib.contextmanager
def paused() -> Iterator[None]:
    """The time of the code inside does not count."""
    began = time.monotonic()
    try:
        yield
    finally:
        current().extend(time.monotonic() - began)
