"""Gives strategies their turns. This is the only place that chooses among them.

It counts work and not seconds, so a seed gives one result.
"""

import contextlib
import dataclasses
import enum
import math
from collections.abc import Generator, Iterator
from typing import NamedTuple, TypeAlias

from cmg_spiel.algorithms.headway import Headway
from cmg_spiel.algorithms.history import Event, Record
from cmg_spiel.algorithms.monitor import Monitor
from cmg_spiel.algorithms.shortlist import Shortlist
from cmg_spiel.algorithms.strategy import Step, Strategy, Task
from cmg_spiel.base.arrays import Profile


class Wait(enum.Enum):
    """What must happen to an earlier row before a later one joins."""

    STALL = enum.auto()
    END = enum.auto()


class Row(NamedTuple):
    """A strategy, or a whole schedule, and when it takes turns.

    Attributes:
        after: The name of the row that it waits for, and `until` what. Without one, it opens.
        share: Its part of the work, beside the shares of the others that have joined.
        patience: It has stalled once it restarts, or its gain fails to halve in so many steps.
        latest_entry: It joins anyway once the others have done the work of so many of its steps.
        only_helps: Whether it ends when the rows that do more have ended.
        is_routine: Whether it joins in an ordinary run, so that the history need not say so.
        reduced_by: The schedule for the smaller problems that it sets.
    """

    name: str
    method: "Strategy | Schedule"
    after: str = ""
    until: Wait = Wait.END
    share: float = 1.0
    patience: float = math.inf
    latest_entry: float = math.inf
    only_helps: bool = False
    is_routine: bool = False
    reduced_by: "Schedule | None" = None


@dataclasses.dataclass(frozen=True)
class Schedule:
    """Rows that take turns of growing length.

    Attributes:
        max_steps: The cap on the steps of all rows, and `advice` what to say at it.
        shortest_turn: In units of work. A later turn is `turn_growth` of the row's work so far.
    """

    rows: tuple[Row, ...]
    max_steps: float = math.inf
    advice: str = ""
    shortest_turn: float = 0.02
    turn_growth: float = 0.1


class Ending(NamedTuple):
    """Why a schedule ended, and the name of the row that had the last turn."""

    reason: str
    last: str


_Work: TypeAlias = Generator[float, None, str]
"""Yields the work of each step."""


def run(schedule: Schedule, task: Task, monitor: Monitor) -> Ending:
    """Runs until the evaluator is content or the rows have ended."""
    monitor.start(None)
    turns = _Turns(schedule, task, monitor)
    with contextlib.closing(turns.work()) as work, _passing_on_interrupts():
        try:
            while True:
                next(work)
                monitor.advance(1)
        except StopIteration as stop:
            return Ending(stop.value, turns.last)


class _Turns:
    def __init__(self, schedule: Schedule, task: Task, monitor: Monitor) -> None:
        self._schedule, self._task, self._monitor = schedule, task, monitor
        self._runners = {row.name: _Runner(row, monitor) for row in schedule.rows}
        self.last, self._spent = "", 0.0

    @property
    def has_stalled(self) -> bool:
        return any(runner.has_stalled for runner in self._runners.values())

    def work(self) -> _Work:
        schedule, monitor, steps = self._schedule, self._monitor, 0
        try:
            while runner := self._next_runner():
                self.last = runner.row.name
                end = runner.spent + max(
                    schedule.shortest_turn, schedule.turn_growth * runner.spent
                )
                while runner.spent < end and (work := runner.advance()) is not None:
                    steps, self._spent = steps + 1, self._spent + work
                    if monitor.is_done:
                        return ""
                    if steps >= schedule.max_steps:
                        return schedule.advice
                    yield work
                if monitor.is_done or (monitor.solved and runner.has_ended):
                    return ""
        finally:
            for each in self._runners.values():
                each.close()
        return next(filter(None, (runner.reason for runner in self._runners.values())), "")

    def _next_runner(self) -> "_Runner | None":
        """Lets rows join, and gives the one that is furthest behind its share."""
        runners = self._runners.values()
        for runner in runners:
            if not runner.has_joined and self._may_join(runner.row):
                ahead = min((each.due for each in runners if each.is_running), default=0.0)
                runner.join(self._task, ahead)
        if all(runner.has_ended or runner.row.only_helps for runner in runners):
            return None
        return min((each for each in runners if each.is_running), key=lambda each: each.due)

    def _may_join(self, row: Row) -> bool:
        if (awaited := self._runners.get(row.after)) is None:
            return True
        if not awaited.has_joined:
            return False
        if awaited.has_ended or (row.until is Wait.STALL and awaited.has_stalled):
            return True
        return row.latest_entry < math.inf and self._spent >= row.latest_entry * _step_work(
            row.method, self._task
        )


def _step_work(method: Strategy | Schedule, task: Task) -> float:
    """The work of a step of a strategy, or of a schedule's first one."""
    if isinstance(method, Strategy):
        return method.step_work(task.problem)
    return _step_work(method.rows[0].method, task)


class _Runner:
    """One row under way: it passes steps on to the monitor, and sees a stall."""

    def __init__(self, row: Row, monitor: Monitor) -> None:
        self.row, self._monitor = row, monitor
        self.has_joined = self.has_ended = self._has_stalled = False
        self.spent, self._ahead, self.reason = 0.0, 0.0, ""
        self._work: _Work | None = None
        self._inner: _Turns | None = None
        self._headway, self._steps, self._recorded_at, self._judged_gain = Headway(), 0, 0, math.inf

    @property
    def is_running(self) -> bool:
        return self.has_joined and not self.has_ended

    @property
    def has_stalled(self) -> bool:
        return self._inner.has_stalled if self._inner else self._has_stalled

    @property
    def due(self) -> float:
        return self._ahead + self.spent / self.row.share

    def join(self, task: Task, ahead: float) -> None:
        self.has_joined, self._ahead, method = True, ahead, self.row.method
        if isinstance(method, Schedule):
            self._inner = _Turns(method, task, self._monitor)
            self._work = self._inner.work()
        elif method.takes(task):
            self._work = self._watched(method, task)
        self.has_ended = self._work is None
        # A step cannot be cut short, so a dear one waits until the others have done as much.
        if self._work and self.row.after:
            self._ahead += _step_work(method, task) / self.row.share
        if self.row.after and self._work and not self.row.is_routine:
            self._monitor.record(
                Record(self._monitor.step, note=f"{self.row.name} joins", kind=Event.JOIN)
            )

    def advance(self) -> float | None:
        """Takes a step, and gives its work; or None at the end."""
        assert self._work
        try:
            self.spent += (work := next(self._work))
        except StopIteration as stop:
            self.has_ended, self.reason = True, stop.value
            return None
        return work

    def close(self) -> None:
        if self._work:
            self._work.close()

    def _watched(self, strategy: Strategy, task: Task) -> _Work:
        answer, monitor = None, self._monitor
        # Of a reduced problem, only an equilibrium is of any use.
        shortlist = Shortlist(monitor) if task.max_steps == math.inf else None
        with contextlib.closing(strategy.steps(task)) as steps:
            try:
                while not monitor.is_done:
                    item, answer = steps.send(answer), None
                    if isinstance(item, Task):
                        answer = yield from self._reduced(item)
                    elif item.event is Event.RESTART and monitor.solved:
                        break
                    else:
                        work = self._take(item, shortlist)
                        if item.counts:
                            yield work
            except StopIteration as stop:
                return str(stop.value)
            finally:
                if shortlist:
                    shortlist.close()
        return ""

    def _reduced(self, task: Task) -> Generator[float, None, Profile | None]:
        assert self.row.reduced_by
        monitor = Monitor(task.problem, task.target)
        schedule = dataclasses.replace(self.row.reduced_by, max_steps=task.max_steps)
        with contextlib.closing(_Turns(schedule, task, monitor).work()) as work:
            for each in work:
                self._monitor.step += 1
                yield each
        return monitor.solved.verdict.profile if monitor.solved else None

    def _take(self, step: Step, shortlist: Shortlist | None) -> float:
        """Records a step or has it judged, and gives the work of all that."""
        monitor = self._monitor
        monitor.step, self._steps = monitor.step + step.counts, self._steps + step.counts
        if step.event is Event.RESTART:
            self._has_stalled, self._judged_gain = True, math.inf
            if shortlist:
                shortlist.hand_over()
        self._has_stalled |= step.counts and self._headway.note(step.gain) >= self.row.patience
        shown = step.profile if isinstance(step.profile, tuple) else None
        facts = step.temperature, step.loss, None, shown, step.note, step.event or ""
        record = Record(monitor.step, *facts)
        if step.is_ready and step.gain <= self._judged_gain / 2:
            self._judged_gain = step.gain
            monitor.submit(dataclasses.replace(record, profile=step.built_profile()), step.clues())
            return step.work + monitor.problem.evaluation_work
        # A loss alone is recorded ever more rarely, since passes can be many.
        is_sampled = step.loss is not None and self._steps >= 1.2 * self._recorded_at
        if shown or step.note or step.temperature or is_sampled:
            self._recorded_at = self._steps
            monitor.record(record)
        if shortlist:
            shortlist.note(self._steps, step, record)
        return step.work


@contextlib.contextmanager
def _passing_on_interrupts() -> Iterator[None]:
    """Ctrl-C that strikes while Numba returns an array comes out as a `SystemError`."""
    try:
        yield
    except SystemError as error:
        cause: BaseException | None = error
        while isinstance(cause, SystemError):
            cause = cause.__cause__
        if isinstance(cause, KeyboardInterrupt):
            raise cause from None
        raise
