"""The contract between a strategy and the schedule that gives it turns.

A strategy sees arrays only, never judges itself, and never calls for another strategy. One that
reduces its problem to a smaller one yields that as a `Task`, and is sent its equilibrium or None.
"""

import abc
import dataclasses
from collections.abc import Callable, Generator
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from cmg_spiel.algorithms.history import Event
from cmg_spiel.base.arrays import Profile
from cmg_spiel.evaluation.exploitability import Clues
from cmg_spiel.evaluation.problem import Problem, Target


@dataclasses.dataclass(frozen=True, eq=False)
class Task:
    """A problem, and how to set out on it.

    Attributes:
        start: The profile to set out from. Without one, that is the target's prior.
        is_near: Whether an equilibrium is expected right beside the start.
        max_steps: For a reduced problem, the steps that it is worth.
    """

    problem: Problem
    target: Target = dataclasses.field(default_factory=Target)
    start: Profile | None = None
    seed: int = 0
    is_near: bool = False
    max_steps: float = np.inf

    @property
    def prior(self) -> Profile:
        return self.target.prior or self.problem.interface.uniform_profile()


class Step(NamedTuple):
    """What a strategy reports of one step.

    Attributes:
        work: About the seconds that it takes on one core, computed from sizes and never timed.
        profile: The profile now. A function gives one that is too dear to build at every step.
        gain: The strategy's own estimate, or any measure that falls to 0 with the gain.
        is_ready: Whether it may be within the tolerance, and so is worth an evaluation.
        is_candidate: Whether a run that is cut short should have it evaluated in any case.
        clues: Gives what helps the evaluator.
        counts: False for a report that is no step, such as that of a start.
    """

    work: float = 0.0
    profile: Profile | Callable[[], Profile] | None = None
    gain: float = np.inf
    is_ready: bool = False
    is_candidate: bool = False
    clues: Callable[[], Clues | None] = lambda: None
    temperature: float | None = None
    loss: float | None = None
    event: Event | None = None
    note: str = ""
    counts: bool = True

    def built_profile(self) -> Profile | None:
        return self.profile() if callable(self.profile) else self.profile


Steps: TypeAlias = Generator[Step | Task, Any, str]
"""A strategy under way. It can be left and resumed, and returns why it ended and what to try."""


class Strategy(abc.ABC):
    """One way towards an equilibrium. Its constants are the fields of a frozen dataclass."""

    def takes(self, task: Task) -> bool:
        return True

    @abc.abstractmethod
    def step_work(self, problem: Problem) -> float:
        """What a step will cost, in the units of `Step.work`."""

    @abc.abstractmethod
    def steps(self, task: Task) -> Steps:
        """Sets out on a task that it takes."""
