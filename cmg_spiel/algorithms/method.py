"""The interface of a method: the task that it is given, and the steps that it reports.

A method sees arrays only, and never judges itself: it yields steps, and the evaluator decides.
"""

import abc
import dataclasses
from collections.abc import Callable, Generator
from typing import NamedTuple, TypeAlias

import numpy as np

from cmg_spiel.algorithms.history import Event
from cmg_spiel.base.arrays import Profile
from cmg_spiel.evaluation.exploitability import SolverEstimates
from cmg_spiel.evaluation.problem import Problem, Target
from cmg_spiel.model.moves import Choices

FEW_STATES = 250
"""Up to this many states, a solve takes about as long as loading the Numba kernels would."""
ROUNDING_ERROR = "Rounding error keeps it from getting closer. Use a larger tolerance."


@dataclasses.dataclass(frozen=True, eq=False)
class Task:
    """A problem for a method, with the starting profile and the seed.

    Attributes:
        start: The profile to set out from. Without one, that is the target's prior.
        is_near: Whether an equilibrium is expected right beside the start.
    """

    problem: Problem
    target: Target = dataclasses.field(default_factory=Target)
    start: Profile | None = None
    seed: int = 0
    is_near: bool = False

    @property
    def prior(self) -> Profile:
        return self.target.prior or self.problem.interface.uniform_profile()


class Step(NamedTuple):
    """A method's report on one of its iterations: the cost, the current profile and its estimated
    gain.

    Attributes:
        work: About the seconds that it takes on one core, computed from sizes and never timed.
        profile: The profile now. A function gives one that is too costly to build at every step.
        gain: The method's own estimate of the largest gain, divided by `Problem.scales`.
        is_ready: Whether to evaluate it, which happens if `gain` has halved since the last time.
        is_candidate: Whether a run that is cut short should have it evaluated in any case.
        estimates: Returns values and multipliers that speed up the evaluator.
        temperature, loss, event, note: The entries of this step's `Record` in the history.
        counts: False for a report that is no step, such as that of a start.
    """

    work: float = 0.0
    profile: Profile | Callable[[], Profile] | None = None
    gain: float = np.inf
    is_ready: bool = False
    is_candidate: bool = False
    estimates: Callable[[], SolverEstimates | None] = lambda: None
    temperature: float | None = None
    loss: float | None = None
    event: Event | None = None
    note: str = ""
    counts: bool = True

    def get_profile(self) -> Profile | None:
        return self.profile() if callable(self.profile) else self.profile


Steps: TypeAlias = Generator[Step, None, str]
"""A running method. It yields its steps, and returns why it has ended and what to try."""


class Reduction(NamedTuple):
    """A smaller task that stands in for another, with the function that maps its profiles back to
    the original task, and a note for the history.
    """

    task: Task
    lift: Callable[[Profile], Profile]
    note: str

    def lift_step(self, step: Step, problem: Problem) -> Step:
        """Converts a `Step` of the reduced task to a `Step` of the original `problem`: the profile
        is mapped back, and the hints keep their multipliers.
        """
        if not step.profile:
            return step

        def profile() -> Profile:
            return self.lift(step.get_profile() or ())

        def estimates() -> SolverEstimates | None:
            if not (found := step.estimates()) or problem.is_population:
                return None
            policies = list(map(Choices.pack, problem.interface.choices, profile()))
            hints = {
                i: hint._replace(policy=policies[i], log_occupancy=0 * policies[i])
                for i, hint in found.hints.items()
            }
            return SolverEstimates(hints=hints, enough=problem.tolerance)

        return step._replace(profile=profile, estimates=estimates)


class Method(abc.ABC):
    """An algorithm that searches for an equilibrium, as one row of a schedule."""

    def accepts(self, task: Task) -> bool:
        """Whether the method applies to a task. This must be quick, since every method is asked."""
        return True

    @abc.abstractmethod
    def step_work(self, problem: Problem) -> float:
        """Estimates the seconds that one step takes, from the problem's size."""

    @abc.abstractmethod
    def steps(self, task: Task) -> Steps:
        """Runs the method on a task, and yields a `Step` after each of its steps."""
