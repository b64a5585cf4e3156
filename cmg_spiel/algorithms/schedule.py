"""Gives strategies their turns. This is the only place that chooses among them.

It counts work and not seconds, so a seed gives one result. The profiles that it has judged depend
on the steps alone, so a longer run judges all that a shorter one does, and never ends worse.
"""

import contextlib
import dataclasses
import enum
import math
from collections.abc import Generator, Iterator
from typing import NamedTuple, TypeAlias

from cmg_spiel.algorithms.headway import Headway
from cmg_spiel.algorithms.history import Event, Record
from cmg_spiel.algorithms.monitor import Candidate, Monitor
from cmg_spiel.algorithms.strategy import Answer, Step, Strategy, Task
from cmg_spiel.base import clock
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
        spacing: Each candidate for the best profile comes so many times as late as the last.
        early_steps: Most runs end within these, so few profiles that are dear to build are kept.
        large_game: With more choices, a profile is dear to keep, and candidates are far apart.
        waiting_bytes: Candidates wait unjudged until they fill this, or the time limit is near.
        caution: The limit is near once less is left than so many times the work of judging them.
    """

    rows: tuple[Row, ...]
    max_steps: float = math.inf
    advice: str = ""
    shortest_turn: float = 0.02
    turn_growth: float = 0.1
    spacing: float = 1.2
    early_steps: int = 64
    large_game: int = 50_000
    waiting_bytes: int = 32 * 1024**2
    caution: float = 6.0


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
        self._runners = {row.name: _Runner(row, schedule, monitor) for row in schedule.rows}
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
                awaited = self._runners.get(runner.row.after)
                latest = awaited.best if awaited else self._task.latest
                ahead = min((each.due for each in runners if each.is_running), default=0.0)
                runner.join(dataclasses.replace(self._task, latest=latest), ahead)
        if all(runner.has_ended or runner.row.only_helps for runner in runners):
            return None
        return min((each for each in runners if each.is_running), key=lambda each: each.due)

    def _may_join(self, row: Row) -> bool:
        if (awaited := self._runners.get(row.after)) is None:
            return True
        if awaited.has_ended or (row.until is Wait.STALL and awaited.has_stalled):
            return True
        return row.latest_entry < math.inf and self._spent >= row.latest_entry * _step_work(
            row.method, self._task
        )


def _step_work(method: Strategy | Schedule, task: Task) -> float:
    """The work of a step of the first strategy that would take the task."""
    if isinstance(method, Strategy):
        return method.step_work(task.problem) if method.takes(task) else 0.0
    return next(filter(None, (_step_work(row.method, task) for row in method.rows)), 0.0)


class _Runner:
    """One row under way: it passes steps on to the monitor, and sees a stall."""

    def __init__(self, row: Row, schedule: Schedule, monitor: Monitor) -> None:
        self.row, self._schedule, self._monitor = row, schedule, monitor
        self.has_joined = self.has_ended = self._has_stalled = False
        self.spent, self._ahead, self.reason = 0.0, 0.0, ""
        self._work: _Work | None = None
        self._inner: _Turns | None = None
        self._headway, self._steps, self._candidate_at = Headway(), 0, 0.0
        self._judged_gain, self._rare_at = math.inf, 0
        self._least: Step | None = None
        """Of its steps since it last restarted, the one of the least gain."""
        self._recent: tuple[Step, Record] | None = None
        """The same since its last candidate."""
        tables = monitor.problem.tables
        self._most_waiting = 1 + schedule.waiting_bytes // monitor.profile_bytes
        self._is_large = sum(own.size for own in tables.moves.choices) > schedule.large_game

    @property
    def is_running(self) -> bool:
        return self.has_joined and not self.has_ended

    @property
    def has_stalled(self) -> bool:
        return self._inner.has_stalled if self._inner else self._has_stalled

    @property
    def due(self) -> float:
        return self._ahead + self.spent / self.row.share

    def best(self) -> Profile | None:
        return self._least and _profile_of(self._least)

    def join(self, task: Task, ahead: float) -> None:
        self.has_joined, self._ahead, method = True, ahead, self.row.method
        if isinstance(method, Schedule):
            self._inner = _Turns(method, task, self._monitor)
            self._work = self._inner.work()
        elif method.takes(task):
            self._work = self._watched(method, task)
        self.has_ended = self._work is None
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
        with contextlib.closing(strategy.steps(task)) as steps:
            try:
                while not monitor.is_done:
                    item, answer = steps.send(answer), None
                    if isinstance(item, Task):
                        answer = yield from self._reduced(item)
                    elif item.event is Event.RESTART and monitor.solved:
                        break
                    else:
                        work = self._take(item)
                        if item.counts:
                            yield work
            except StopIteration as stop:
                return str(stop.value)
            finally:
                # A large game has few candidates, so one that is cut short takes the latest too.
                if self._is_large and not monitor.is_done:
                    self._keep_recent()
        return ""

    def _reduced(self, task: Task) -> Generator[float, None, Answer]:
        assert self.row.reduced_by
        monitor = Monitor(task.problem, task.target)
        schedule = dataclasses.replace(
            self.row.reduced_by, max_steps=task.max_steps, spacing=math.inf
        )
        with contextlib.closing(_Turns(schedule, task, monitor).work()) as work:
            for each in work:
                self._monitor.step += 1
                yield each
        if (solved := monitor.solved) is None:
            return Answer(None, {})
        return Answer(solved.verdict.profile, solved.clues.hints if solved.clues else {})

    def _take(self, step: Step) -> float:
        """Records a step or has it judged, and gives the work of all that."""
        monitor, work = self._monitor, step.work
        monitor.step, self._steps = monitor.step + step.counts, self._steps + step.counts
        if step.event is Event.RESTART:
            self._keep_recent()
            self._has_stalled, self._judged_gain, self._least = True, math.inf, None
        self._has_stalled |= step.counts and self._headway.note(step.gain) >= self.row.patience
        is_built = isinstance(step.profile, tuple)
        if step.profile and not (is_built and self._least and self._least.gain < step.gain):
            self._least = step
        shown = step.profile if isinstance(step.profile, tuple) else None
        facts = step.temperature, step.loss, None, shown, step.note, step.event or ""
        record = Record(monitor.step, *facts)
        if step.is_ready and step.gain <= self._judged_gain / 2:
            self._judged_gain = step.gain
            monitor.submit(dataclasses.replace(record, profile=_profile_of(step)), step.clues())
            return work + monitor.problem.evaluation_work
        is_sampled = step.loss is not None and self._steps >= self._candidate_at
        if shown or step.note or step.temperature or is_sampled:
            monitor.record(record)
        if step.profile and not (is_built and self._recent and self._recent[0].gain < step.gain):
            self._recent = step, record
        if step.is_candidate or self._steps >= self._candidate_at:
            spacing = self._schedule.spacing
            if callable(step.profile) and self._steps < self._schedule.early_steps:
                spacing = max(spacing, 4.0)
            self._candidate_at = self._steps * spacing if spacing < math.inf else math.inf
            is_rare = self._steps >= max(self._schedule.early_steps, 2**self._rare_at)
            if step.is_candidate or not self._is_large or is_rare:
                self._rare_at = self._steps.bit_length()
                self._keep_recent()
        waiting, seconds = len(monitor.candidates), clock.current().seconds_left
        needed = self._schedule.caution * waiting * monitor.problem.evaluation_work
        if waiting > self._most_waiting or (waiting > 1 and 0 < seconds < needed):
            monitor.judge_candidates()
        return work

    def _keep_recent(self) -> None:
        if self._recent and self._schedule.spacing < math.inf:
            (step, record), self._recent = self._recent, None
            candidate = Candidate(dataclasses.replace(record, profile=_profile_of(step)))
            self._monitor.candidates.append(candidate)


def _profile_of(step: Step) -> Profile | None:
    return step.profile() if callable(step.profile) else step.profile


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
