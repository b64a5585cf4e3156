"""Picks the profiles of a method that are evaluated if its run is cut short.

The choice depends on the steps alone, so a longer run has all that a shorter one has.
"""

import dataclasses

from cmg_spiel.algorithms.history import Record
from cmg_spiel.algorithms.method import Step
from cmg_spiel.algorithms.monitor import Candidate, Monitor
from cmg_spiel.base import clock


@dataclasses.dataclass
class Shortlist:
    """Splits a method's steps into intervals of growing length, and gives the monitor the profile
    of least estimated gain from each interval, as a candidate for exact evaluation.

    Attributes:
        spacing: Each stretch ends so many times as late as the last.
        early_steps: Most runs end within these, so few profiles that are dear to build are kept.
        large_game: With more choices, a profile is dear to keep, and stretches double.
        waiting_bytes: Candidates wait unjudged until they fill this, or the time limit is near.
        caution: The limit is near once less is left than so many times the work of judging them.
    """

    monitor: Monitor
    spacing: float = 1.2
    early_steps: int = 64
    large_game: int = 50_000
    waiting_bytes: int = 32 * 1024**2
    caution: float = 6.0

    def __post_init__(self) -> None:
        self._is_large = self.monitor.problem.action_counts_by_state.sum() > self.large_game
        self._best: tuple[Step, Record] | None = None
        self._due = float(self.early_steps * self._is_large)

    def consider_step(self, steps: int, step: Step, record: Record) -> None:
        """Remembers the step of least estimated gain in the current interval, and queues it for
        exact evaluation when the interval ends. `steps` is the number of steps so far.
        """
        # A profile that is built on demand is always the latest one.
        is_built = isinstance(step.profile, tuple)
        if step.profile and not (is_built and self._best and self._best[0].gain < step.gain):
            self._best = step, record
        if step.is_candidate or steps >= self._due:
            is_early = callable(step.profile) and steps < self.early_steps
            self._due = steps * (4.0 if is_early else 2.0 if self._is_large else self.spacing)
            self.submit_best_step()
        waiting = len(self.monitor.candidates)
        is_full = (waiting - 1) * self.monitor.profile_bytes > self.waiting_bytes
        if is_full or (waiting > 1 and self._is_deadline_near(waiting)):
            self.monitor.evaluate_candidates()

    def _is_deadline_near(self, waiting: int) -> bool:
        """Whether the time limit is so near that the candidate profiles, `waiting` in number,
        should be evaluated now.
        """
        deadline, each = clock.current(), self.monitor.problem.evaluation_work
        last_stretch = min(self.caution * waiting * each, deadline.seconds / 4)
        return each < deadline.grace and 0 < deadline.seconds_left < last_stretch

    def submit_best_step(self) -> None:
        if self._best:
            (step, record), self._best = self._best, None
            record = dataclasses.replace(record, profile=step.get_profile())
            self.monitor.candidates.append(Candidate(record, step.estimates, step.gain))

    def close(self) -> None:
        """In a large game, hands the monitor the best profile of the unfinished last interval."""
        if self._is_large and not self.monitor.is_done:
            self.submit_best_step()
