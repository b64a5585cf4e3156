"""Watches a solver: judges its profiles, keeps the best, and writes the history."""

import contextlib
import dataclasses
import math
import time
from typing import Any

from cmg_spiel.evaluation.exploitability import Clues, ResponseSearch
from cmg_spiel.evaluation.problem import Problem, Target
from cmg_spiel.evaluation.verdict import Verdict, judge
from cmg_spiel.model.arrays import Profile
from cmg_spiel.progress import progress_bar

ROUNDING_ERROR = "Rounding error keeps it from getting closer. Use a larger tolerance."
_HISTORY_BYTES = 16 * 1024**2


class OutOfTime(KeyboardInterrupt):
    """The time limit ends a run just as Ctrl-C does."""


@dataclasses.dataclass(frozen=True, eq=False)
class Record:
    """One entry of a solver's history. What was not measured at this step is None.

    In a long run on a large game, only evenly spaced entries and the last keep their profile.
    """

    step: int
    temperature: float | None = None
    loss: float | None = None
    exploitability: float | None = None
    profile: Profile | None = dataclasses.field(default=None, repr=False)
    note: str = ""


class Monitor:
    """Whatever a solver tells it may raise `OutOfTime`, once `time.monotonic` passes `deadline`."""

    def __init__(
        self,
        problem: Problem,
        target: Target,
        search: ResponseSearch,
        label: str,
        progress: bool,
        deadline: float = math.inf,
    ) -> None:
        self.deadline = deadline
        self._problem, self._target, self._label, self._progress = problem, target, label, progress
        self._records: list[Record] = []
        self.remarks: list[str] = []
        """Sentences for the result's message, converged or not."""
        self.has_a_successor = False
        """Whether another solver takes over if this one gives up."""
        self._stride = 1
        self.verdict: Verdict | None = None
        self._unchecked: Record | None = None
        self._clues: Clues | None = None
        self._search = search
        self._bar: Any = None

    @property
    def best(self) -> Profile | None:
        return self.verdict.profile if self.verdict else None

    @property
    def latest(self) -> Profile | None:
        """`best`, or else the profile that `conclude` would evaluate."""
        return self.best or (self._unchecked.profile if self._unchecked else None)

    @property
    def is_within_tolerance(self) -> bool:
        return self.verdict is not None and self.verdict.rank <= self._problem.tolerance

    @property
    def history(self) -> tuple[Record, ...]:
        return tuple(self._records)

    @property
    def last_step(self) -> int:
        return self._records[-1].step if self._records else 0

    def start(self, total_steps: int | None) -> None:
        """Opens a progress bar, if one is wanted."""
        self.close()
        if self._progress:
            self._bar = progress_bar(total_steps, "steps", True, self._label)

    def advance(self, steps: int) -> None:
        if self._bar is not None:
            self._bar.update(steps)
        self.check_time()

    def check_time(self) -> None:
        if time.monotonic() > self.deadline:
            raise OutOfTime

    def for_a_part(self, problem: Problem, target: Target) -> "contextlib.closing[Monitor]":
        """For a problem that the solver has set itself, under the same deadline."""
        return contextlib.closing(
            Monitor(problem, target, self._search, "Homotopy", self._progress, self.deadline)
        )

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None

    def record(
        self,
        step: int,
        profile: Profile | None = None,
        *,
        loss: float | None = None,
        temperature: float | None = None,
        note: str = "",
    ) -> None:
        """Adds to the history without the cost of an evaluation."""
        self._append(Record(step, temperature, loss, None, profile, note))
        coldest = self._unchecked.temperature if self._unchecked else None
        if profile is not None and (coldest is None or (temperature or 0.0) <= coldest):
            self._unchecked = self._records[-1]

    def check(
        self,
        step: int,
        profile: Profile,
        *,
        loss: float | None = None,
        temperature: float | None = None,
        note: str = "",
        clues: Clues | None = None,
    ) -> bool:
        """Evaluates a profile exactly, and says whether there is no need to go on."""
        # If the run is cut short in here, `conclude` takes it up.
        self._unchecked = Record(step, temperature, loss, None, profile, note)
        verdict, self._clues = self._judge(profile, clues), clues
        if self.verdict is None or verdict.rank <= self.verdict.rank:
            self.verdict = verdict
        self._unchecked = None
        exploitability = verdict.evaluation.exploitability
        self._append(Record(step, temperature, loss, exploitability, profile, note))
        return max(verdict.rank, verdict.gain_in_play) <= self._problem.tolerance

    def prefer(self, profile: Profile, note: str) -> None:
        """Takes a profile beside the latest one as the best, if it is within the tolerance too."""
        verdict = self._judge(profile, self._clues)
        if max(verdict.rank, verdict.gain_in_play) <= self._problem.tolerance:
            self.verdict, self._unchecked = verdict, None
            exploitability = verdict.evaluation.exploitability
            self._append(Record(self.last_step, None, None, exploitability, profile, note))

    def conclude(self, search: ResponseSearch) -> Verdict:
        """The verdict on the best profile, the coldest one that was only recorded included.

        Args:
            search: For any best responses that this takes.
        """
        self._search = search
        last = self._unchecked
        if last and last.profile:
            step = max(last.step, self.last_step)
            self.check(step, last.profile, loss=last.loss, temperature=last.temperature)
        return self.verdict or self._judge(self._problem.tables.uniform_profile())

    def _judge(self, profile: Profile, clues: Clues | None = None) -> Verdict:
        return judge(self._problem, self._target, profile, self._search, clues)

    def _append(self, record: Record) -> None:
        records = self._records
        if records and (len(records) - 1) % self._stride and record.profile is not None:
            records[-1] = dataclasses.replace(records[-1], profile=None)
        records.append(record)
        size = 8 * self._problem.tables.num_states * sum(self._problem.tables.num_actions)
        if len(records) // self._stride * size > _HISTORY_BYTES:
            for index in range(self._stride, len(records) - 1, 2 * self._stride):
                records[index] = dataclasses.replace(records[index], profile=None)
            self._stride *= 2
        if self._bar is not None:
            shown = {name: getattr(record, name) for name in ("temperature", "exploitability")}
            self._bar.set_postfix({k: v for k, v in shown.items() if v is not None}, refresh=False)
