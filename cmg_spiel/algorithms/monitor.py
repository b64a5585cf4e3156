"""Tracks a run: sends its profiles to the evaluator, keeps the best one, and writes the history."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

from cmg_spiel.algorithms.history import Event, History, Record
from cmg_spiel.algorithms.homotopy.responses import best_response_hints
from cmg_spiel.algorithms.reductions.symmetry_classes import (
    SymmetryClasses,
    cache_symmetry_classes,
    symmetry_classes,
)
from cmg_spiel.base import clock
from cmg_spiel.base.arrays import Profile
from cmg_spiel.base.progress import progress_bar
from cmg_spiel.evaluation import limits
from cmg_spiel.evaluation.exploitability import SolverEstimates
from cmg_spiel.evaluation.problem import Problem, Target
from cmg_spiel.evaluation.verdict import Verdict, compute_verdict, is_surely_more_exploitable
from cmg_spiel.utilities.objective import has_nests


class Candidate(NamedTuple):
    """A profile whose exact evaluation is postponed. It is evaluated only if the run is long, or
    ends without converging.
    """

    record: Record
    estimates: Callable[[], SolverEstimates | None] = lambda: None
    estimated_gain: float = math.inf


class ProfileVerdict(NamedTuple):
    """The evaluator's verdict on a profile, with the hard limits that the profile breaks."""

    verdict: Verdict
    violations: list[limits.Violation]
    estimates: SolverEstimates | None


class Monitor:
    """Evaluates the profiles of a run, keeps the best one, and records the history.

    A profile that satisfies the hard limits ranks above any profile that violates them.

    Attributes:
        problem: What solvers are given, in which a hard limit is a penalty.
        solved: The best verdict on that problem, if it is within the tolerance.
        is_done: Whether there is no need to go on with that problem.
        candidates: The profiles that wait to be evaluated.
        remarks: Sentences for the result's message, converged or not.
        step: The number of the latest step.
        halvings: How often any method has halved its own estimate of the gain.
        opening: An event to be told in the first record.
        winner: The solver that has found the result, if several took turns.
    """

    def __init__(self, problem: Problem, target: Target, label: str = "", progress: bool = False):
        self._given, self.target, self._label, self.progress = problem, target, label, progress
        self.profile_bytes = 8 * problem.interface.num_states * sum(problem.interface.num_actions)
        self._history = History(self.profile_bytes)
        self.kept: ProfileVerdict | None = None
        self.candidates: list[Candidate] = []
        self.remarks: list[str] = []
        self.step = self.halvings = 0
        self.opening: Record | None = None
        self.winner: Any = None
        self._bar: Any = None
        self._weight = 0.0
        self.set_penalty(limits.WEIGHTS[0])

    def set_penalty(self, weight: float) -> None:
        """Sets the penalty for breaking a hard limit, in reward ranges."""
        if weight != self._weight:
            given, self._weight = self._given, weight
            penalized = limits.penalize_hard_limits(given.interface, given.objectives, weight)
            self.problem = dataclasses.replace(given, objectives=penalized)
        self.solved: ProfileVerdict | None = None
        self.is_done = False

    def set_start_profile(self, profile: Profile) -> None:
        """Makes later runs of a solver start from this profile."""
        self._given = dataclasses.replace(self._given, start=profile)
        self.problem = dataclasses.replace(self.problem, start=profile)

    def require_symmetric_profiles(self) -> None:
        """Restricts the run to profiles in which interchangeable players play alike."""
        self._given, before = dataclasses.replace(self._given, symmetric=True), self.problem
        self.problem, self.kept = dataclasses.replace(before, symmetric=True), None
        cache_symmetry_classes(self.problem, symmetry_classes(before))

    @property
    def best_profile(self) -> Profile | None:
        return self.kept.verdict.profile if self.kept else None

    @property
    def history(self) -> tuple[Record, ...]:
        records = self._history.records
        if not (self.opening and records):
            return tuple(records)
        note = "; ".join(filter(None, [self.opening.note, records[0].note]))
        return dataclasses.replace(records[0], note=note, kind=self.opening.kind), *records[1:]

    def open_progress_bar(self, total_steps: int | None) -> None:
        """Opens a progress bar, if one is wanted."""
        self.close()
        if self.progress:
            self._bar = progress_bar(total_steps, "steps", True, self._label)

    def advance_progress(self, steps: int) -> None:
        """Moves the progress bar, and raises `OutOfTime` past the time limit."""
        if self._bar is not None:
            self._bar.update(steps)
        clock.current().check()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None

    def record(self, record: Record) -> None:
        """Adds a record to the history, without evaluating its profile."""
        self.step = max(self.step, record.step)
        self._history.append(record)
        if self._bar is not None:
            shown = {name: getattr(record, name) for name in ("temperature", "exploitability")}
            self._bar.set_postfix({k: v for k, v in shown.items() if v is not None}, refresh=False)

    def evaluate_and_record(self, record: Record, estimates: SolverEstimates | None = None) -> bool:
        """Evaluates a record's profile exactly, and adds the record to the history. Returns True if
        the run can stop, because a profile is within the tolerance.
        """
        # If Ctrl-C strikes in here, `final_result` takes the profile up again.
        self.candidates.append(Candidate(record, lambda: estimates))
        verdict = self._evaluate_candidate(self.candidates[-1]).verdict
        self.candidates.pop()
        self.record(dataclasses.replace(record, exploitability=verdict.evaluation.exploitability))
        return self.is_done

    def evaluate_candidates(self) -> None:
        """Evaluates the postponed candidate profiles, the latest first. It skips any that a cheap
        bound shows to be worse than the best profile.

        Past the time limit there may be room for only one, so the most promising comes first. If
        that breaks a limit, one more has its turn.
        """
        waiting, deadline = self.candidates[::-1], clock.current()
        if deadline.seconds_left < 0:
            waiting.sort(key=lambda each: each.estimated_gain)
        for count, candidate in enumerate(waiting):
            may_stop = self.kept and (count > 1 or not self.kept.violations)
            if self.solved or (may_stop and deadline.is_past_grace_period()):
                return
            if not self._is_surely_worse(candidate.record.profile or ()):
                judged, record = self._evaluate_candidate(candidate), candidate.record
                if judged is self.kept:
                    gain = judged.verdict.evaluation.exploitability
                    changes = {"exploitability": gain, "note": "", "kind": ""}
                    self.record(dataclasses.replace(record, step=self.step, **changes))  # type: ignore[arg-type]
            self.candidates = [each for each in self.candidates if each is not candidate]

    def replace_best_if_converged(self, profile: Profile, note: str, kind: Event) -> None:
        """Makes `profile` the run's result if it is within the tolerance and satisfies the hard
        limits. The history then gets a record with this `note` and `kind`.
        """
        assert self.solved
        judged = self._evaluate_profile(profile, self.solved.estimates)
        if judged.verdict.stopping_gain <= self.problem.tolerance and not judged.violations:
            self.kept = self.solved = judged
            gain = judged.verdict.evaluation.exploitability
            self.record(Record(self.step, None, None, gain, judged.verdict.profile, note, kind))

    def final_result(self) -> ProfileVerdict:
        """Evaluates the waiting candidates, and returns the best of all profiles."""
        self.evaluate_candidates()
        if self.kept is None:
            self.evaluate_and_record(
                Record(self.step, profile=self.problem.interface.uniform_profile())
            )
        assert self.kept
        return self.kept

    def _evaluate_profile(
        self, profile: Profile, estimates: SolverEstimates | None
    ) -> ProfileVerdict:
        if self.problem.symmetric and not self.problem.interface.can_stall:
            profile = self._symmetry_classes().symmetrize(self.problem.interface, profile)
        if has_nests(self.problem.objectives):
            parts = self.problem.objectives_or_zero, self.problem.interface.choices, profile
            profile = tuple(
                own.spread(nests.clip_to_finite_effort_cost(own, own.pack(policy)))
                if (nests := objective.shocks.nests)
                else policy
                for objective, own, policy in zip(*parts, strict=True)
            )
        verdict = compute_verdict(
            self.problem, self.target, profile, best_response_hints, estimates
        )
        tables, occupancy = self._given.interface, verdict.evaluation.occupancy
        return ProfileVerdict(
            verdict,
            limits.all_violations(tables, self._given.objectives, profile, occupancy),
            estimates,
        )

    def _symmetry_classes(self) -> SymmetryClasses:
        with clock.with_time_limit():
            return symmetry_classes(self.problem)

    def _evaluate_candidate(self, candidate: Candidate) -> ProfileVerdict:
        judged = self._evaluate_profile(candidate.record.profile or (), candidate.estimates())
        verdict, tolerance = judged.verdict, self.problem.tolerance
        if self.kept is None or self._sort_key(judged) <= self._sort_key(self.kept):
            self.kept = judged
        if verdict.rank <= tolerance:
            if self.solved is None or verdict.stopping_gain <= self.solved.verdict.stopping_gain:
                self.solved = judged
            self.is_done |= verdict.stopping_gain <= tolerance
        return judged

    def _sort_key(self, judged: ProfileVerdict) -> tuple[bool, bool, float]:
        """Returns a key by which the better of two evaluated profiles comes first."""
        verdict = judged.verdict
        if verdict.rank <= self.problem.tolerance:
            return (
                bool(judged.violations),
                False,
                0.0 if judged.violations else verdict.stopping_gain,
            )
        return bool(judged.violations), True, verdict.aimed_gain

    def _is_surely_worse(self, profile: Profile) -> bool:
        """Whether a profile's gain is sure to exceed the best one's, by a cheap lower bound."""
        if self.kept is None or self.kept.violations:
            return False
        return is_surely_more_exploitable(self.problem, self.target, profile, self.kept.verdict)
