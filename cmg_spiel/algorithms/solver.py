"""The public interface of a solver."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import ClassVar

from numpy.typing import ArrayLike

from cmg_spiel.algorithms.history import Record
from cmg_spiel.algorithms.monitor import Monitor
from cmg_spiel.base import checks
from cmg_spiel.errors import InputError
from cmg_spiel.evaluation.problem import Problem, Target
from cmg_spiel.model.game import MarkovGame
from cmg_spiel.model.profile import read_profile
from cmg_spiel.utilities.term import Utility


@dataclasses.dataclass(frozen=True, eq=False)
class Proposal:
    """What `Solver.propose` may yield in place of a bare profile.

    Attributes:
        profile: One `[S, A_i]` array per player.
        step: The solver's own count of its steps, for the history and for plots. If left out, it is
            one more than that of the last proposal.
    """

    profile: Sequence[ArrayLike]
    step: int | None = None

    def __post_init__(self) -> None:
        if self.step is not None:
            step = self.step.item() if getattr(self.step, "shape", None) == () else self.step  # type: ignore[attr-defined]
            object.__setattr__(self, "step", checks.integer("A Proposal's step", step, minimum=0))


class Solver:
    """The base class of solvers: a frozen dataclass of settings, which proposes profiles for the
    exact evaluator to check.

    A solver of your own overrides `propose`.
    """

    _is_exact: ClassVar[bool] = False

    def propose(
        self, game: MarkovGame, utility: Utility
    ) -> Iterable[Sequence[ArrayLike] | Proposal]:
        """Yields profiles, as one `[S, A_i]` array per player or as a `Proposal`.

        `solve` evaluates each exactly, keeps the best, and stops at the first that converges.

        Args:
            game: The game as a `MarkovGame`.
            utility: The terms, in a form that `evaluate` takes.
        """
        raise InputError(f"{type(self).__name__} does not override propose.")

    @property
    def _is_built_in(self) -> bool:
        return type(self)._run is not Solver._run

    def _run(self, problem: Problem, monitor: Monitor) -> str:
        """Runs the solver, and submits its profiles to `monitor`, which keeps the best one.

        Returns:
            Why the run ended and what to try. It is shown if no profile has converged.
        """
        if problem.start is not None:
            raise InputError(
                f"start is for built-in solvers. Give {type(self).__name__} a setting of its own."
            )
        monitor.open_progress_bar(None)
        step = -1
        for proposed in self.propose(problem.game, problem.utility):
            proposal = proposed if isinstance(proposed, Proposal) else Proposal(proposed)
            before, step = step, step + 1 if proposal.step is None else proposal.step
            profile = read_profile(problem.game, proposal.profile, "The proposed profile")
            if monitor.evaluate_and_record(Record(step, profile=problem.profile_by_seat(profile))):
                break
            monitor.advance_progress(max(step - before, 0))
        return f"{type(self).__name__} proposed nothing better."

    def _starting_solver(self, problem: Problem) -> "Solver":
        """Returns the solver that runs first on a problem. That is `self`, except in the default
        solver, which chooses by the problem's size.
        """
        return self

    def _equilibrium_concept(self, problem: Problem) -> Target:
        return Target()
