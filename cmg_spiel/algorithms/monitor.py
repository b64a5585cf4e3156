"""Watches a solver: judges its profiles, keeps the best, and writes the history."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from cmg_spiel.algorithms.exploitability import Evaluation, deviations, evaluation_of
from cmg_spiel.algorithms.solver import Problem, Target
from cmg_spiel.model.arrays import Profile
from cmg_spiel.model.occupancy import occupancies
from cmg_spiel.model.tables import outer_product

_HISTORY_BYTES = 16 * 1024**2
_PLAYED, _TINY_SPREAD = 1e-12, 1e-3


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


class Verdict(NamedTuple):
    """What the evaluator says of a profile. Gains are shares of each player's reward range."""

    profile: Profile
    evaluation: Evaluation
    gain: float
    """The largest, which decides `converged`."""
    rank: float
    """The same, or over every start state if the solver aims at that."""
    blur: float
    """The largest as a share of the spread of the rewards that play meets, for players to whom
    that is tiny beside their range. Huge penalties make the tolerance too lax for them."""


class Monitor:
    def __init__(self, problem: Problem, target: Target, label: str, progress: bool) -> None:
        self._problem, self._target, self._label, self._progress = problem, target, label, progress
        self._records: list[Record] = []
        self._stride = 1
        self._verdict: Verdict | None = None
        self._unchecked: Record | None = None
        self._max_steps: int | None = None
        self._bar: Any = None

    @property
    def best(self) -> Profile | None:
        return self._verdict.profile if self._verdict else None

    @property
    def is_within_tolerance(self) -> bool:
        return self._verdict is not None and self._verdict.rank <= self._problem.tolerance

    @property
    def history(self) -> tuple[Record, ...]:
        return tuple(self._records)

    def start(self, total_steps: int | None) -> None:
        """Opens a progress bar, if one is wanted."""
        self.close()
        if self._progress:
            from tqdm import tqdm

            self._bar = tqdm(total=total_steps, desc=self._label, unit=" steps", leave=False)

    def advance(self, steps: int) -> None:
        if self._bar is not None:
            self._bar.update(steps)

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
    ) -> bool:
        """Evaluates a profile exactly, and says whether there is no need to go on."""
        verdict = self._judge(profile)
        if self._verdict is None or verdict.rank <= self._verdict.rank:
            self._verdict = verdict
        self._unchecked = None
        exploitability = verdict.evaluation.exploitability
        self._append(Record(step, temperature, loss, exploitability, profile, note))
        return max(verdict.rank, verdict.blur) <= self._problem.tolerance

    def conclude(self, max_steps: int | None) -> Verdict:
        """The verdict on the best profile, the coldest one that was only recorded included.

        Args:
            max_steps: For the search for best responses that this may take.
        """
        self._max_steps = max_steps
        last = self._unchecked
        if last and last.profile:
            step = self._records[-1].step
            self.check(step, last.profile, loss=last.loss, temperature=last.temperature)
        return self._verdict or self._judge(self._problem.tables.uniform_profile())

    def _judge(self, profile: Profile) -> Verdict:
        tables, objectives, target = self._problem.tables, self._problem.objectives, self._target
        occupancy = occupancies(tables, profile)
        found = deviations(tables, objectives, profile, occupancy, None, self._max_steps)
        evaluation = evaluation_of(found, occupancy)
        if target.temperature:
            found = deviations(tables, objectives, profile, occupancy, target, self._max_steps)
        gains = np.array([(each.gain, each.worst_gain) for each in found])
        gain, worst = np.nan_to_num(gains.T / tables.reward_ranges, nan=np.inf).max(axis=1).tolist()
        visits = np.max([each.sum(axis=1) for each in occupancy], axis=0)
        spreads = tables.spread_over(visits[:, None] * outer_product(profile) > _PLAYED)
        tiny = (spreads > 0) & (spreads < _TINY_SPREAD * tables.reward_ranges)
        blur = float(np.max(gains[tiny, 0] / spreads[tiny], initial=0.0))
        return Verdict(profile, evaluation, gain, worst if target.every_start else gain, blur)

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
