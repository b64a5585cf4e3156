"""Runs methods in turns, and passes their steps on to the monitor.

Work is computed from sizes and never timed, so a seed gives one result.
"""

import contextlib
import dataclasses
import math
from collections.abc import Generator, Iterator, Sequence
from typing import NamedTuple, TypeAlias

from cmg_spiel.algorithms.history import Event, Record
from cmg_spiel.algorithms.method import ROUNDING_ERROR, Method, Task
from cmg_spiel.algorithms.monitor import Monitor
from cmg_spiel.algorithms.shortlist import Shortlist

Run: TypeAlias = Generator[float, None, str]
"""Yields the work of each step, and returns why it has ended."""
_STALL_STEPS = 25
"""A method has stalled only after so many steps without progress, however long they take."""


class Row(NamedTuple):
    """One entry of a schedule: a method, when it joins the run, and its share of the work.

    It joins once all earlier methods have ended, or its wait is over.

    Attributes:
        wait: It joins this long after the row before, measured in the work of its own steps.
        share: Its part of the work, relative to the shares of the others that are running.
        waits_for_stall: Whether, if all players have shocks or effort, its wait begins anew each
            time that a running method halves its estimated gain.
    """

    method: Method
    wait: float = math.inf
    share: float = 1.0
    waits_for_stall: bool = False


def start_schedule(rows: Sequence[Row], task: Task, monitor: Monitor) -> Run:
    """Returns one run that interleaves all the methods of `rows` that accept the task."""
    problem, rows = task.problem, [row for row in rows if row.method.accepts(task)]
    # Any later method may give a team a worse equilibrium than its best plan.
    patience = math.inf if problem.interface.is_team else 1.0
    waits = [patience * row.wait * row.method.step_work(problem) for row in rows]
    runs = [_run_method(row.method, task, monitor, row is not rows[0]) for row in rows]
    # Under shocks, steps that gain steadily tend to go on so. Without, they often begin to cycle.
    is_smooth = all(own and own.shocks for own in problem.objectives)
    patient = [k for k, row in enumerate(rows) if row.waits_for_stall and is_smooth]
    return interleave_runs(runs, waits, [row.share for row in rows], monitor, patient)


def interleave_runs(
    runs: Sequence[Run],
    waits: Sequence[float],
    shares: Sequence[float],
    monitor: Monitor,
    patient: Sequence[int] = (),
) -> Run:
    """Advances several runs in turns. The next step always goes to the run that has done the least
    work relative to its entry in `shares`.

    Once a profile is within the tolerance, the next run that ends is the last.

    Args:
        waits: For each run, the work after which it joins, counted from when the one before did.
        patient: The runs whose wait begins anew whenever a running method halves its gain.
    """
    progress: dict[int, float] = {}
    joined, waited, reasons = 0, 0.0, [""] * len(runs)
    with contextlib.ExitStack() as stack:
        while progress or joined < len(runs):
            if joined < len(runs) and (not progress or waited >= waits[joined]):
                stack.callback(runs[joined].close)
                progress[joined] = min(progress.values(), default=0.0)
                joined, waited = joined + 1, 0.0
            turn, halvings = min(progress, key=progress.__getitem__), monitor.halvings
            try:
                work = next(runs[turn])
            except StopIteration as stop:
                del progress[turn]
                reasons[turn] = stop.value
                if monitor.solved or (turn == 0 and reasons[0] == ROUNDING_ERROR):
                    return reasons[turn]
            else:
                progress[turn] += work / shares[turn]
                if joined not in patient:
                    waited += work
                elif monitor.halvings > halvings:
                    waited = 0.0
                else:
                    waited += min(work, waits[joined] / _STALL_STEPS)
                yield work
    return next(filter(None, reasons), "")


def run_to_end(run: Run, monitor: Monitor, max_steps: int, advice: str) -> str:
    """Advances a run until it converges, ends or has taken `max_steps` steps. Returns why it
    stopped, which is the sentence `advice` if it ran out of steps.
    """
    monitor.open_progress_bar(None)
    last_step = monitor.step + max_steps
    with contextlib.closing(run), _restore_keyboard_interrupt():
        try:
            while not monitor.is_done:
                if monitor.step >= last_step:
                    return advice
                before = monitor.step
                next(run)
                monitor.advance_progress(monitor.step - before)
        except StopIteration as stop:
            return str(stop.value)
    return ""


def _run_method(method: Method, task: Task, monitor: Monitor, is_later: bool) -> Run:
    """Runs one method, records its steps, and submits to the evaluator each profile that may have
    converged. Yields each step's work.

    If `is_later`, the method is not the schedule's first, and the history notes that it joins.
    """
    count, recorded_at, judged_gain, halved_gain = 0, 0, math.inf, math.inf
    with (
        contextlib.closing(method.steps(task)) as steps,
        contextlib.closing(Shortlist(monitor)) as shortlist,
    ):
        while True:
            try:
                step = next(steps)
            except StopIteration as stop:
                return str(stop.value or "")
            if is_later:
                note, is_later = f"{type(method).__name__} joins", False
                monitor.record(Record(monitor.step, note=note, kind=Event.JOIN))
            monitor.step, count = monitor.step + step.counts, count + step.counts
            if step.gain < halved_gain / 2:
                halved_gain, monitor.halvings = step.gain, monitor.halvings + 1
            if step.event is Event.RESTART:
                if monitor.solved:
                    return ""
                judged_gain = math.inf
                shortlist.submit_best_step()
            shown = step.profile if isinstance(step.profile, tuple) else None
            facts = step.temperature, step.loss, None, shown, step.note, step.event or ""
            record = Record(monitor.step, *facts)
            if step.is_ready and step.gain <= judged_gain / 2:
                judged_gain = step.gain
                record = dataclasses.replace(record, profile=step.get_profile())
                monitor.evaluate_and_record(record, step.estimates())
                yield step.work + monitor.problem.evaluation_work
                continue
            # A loss alone is recorded ever more rarely, since passes can be many.
            is_due = step.loss is not None and count >= 1.2 * recorded_at
            if shown or step.note or step.temperature or is_due:
                recorded_at = count
                monitor.record(record)
            shortlist.consider_step(count, step, record)
            yield step.work


@contextlib.contextmanager
def _restore_keyboard_interrupt() -> Iterator[None]:
    """Turns the `SystemError` that Numba can make of a Ctrl-C back into `KeyboardInterrupt`."""
    try:
        yield
    except SystemError as error:
        cause: BaseException | None = error
        while isinstance(cause, SystemError):
            cause = cause.__cause__
        if isinstance(cause, KeyboardInterrupt):
            raise cause from None
        raise
