"""What every solver must do."""

from collections.abc import Iterable, Sequence

from numpy.typing import ArrayLike

from cmg_spiel.algorithms.monitor import Monitor
from cmg_spiel.errors import InputError
from cmg_spiel.evaluation.problem import Problem, Target
from cmg_spiel.model.game import MarkovGame
from cmg_spiel.model.profile import read_profile
from cmg_spiel.utilities.term import Utility


class Solver:
    """The settings of a method, as a frozen dataclass. It proposes profiles and judges none.

    A solver of your own overrides `propose`.
    """

    def propose(self, game: MarkovGame, utility: Utility) -> Iterable[Sequence[ArrayLike]]:
        """Yields profiles, as one `[S, A_i]` array per player.

        `solve` evaluates each exactly, keeps the best, and stops at the first that converges.
        """
        raise InputError(f"{type(self).__name__} does not override propose.")

    def _run(self, problem: Problem, monitor: Monitor) -> str:
        """Hands profiles to `monitor`, which keeps the best.

        Returns:
            Why the run ended and what to try. It is shown if no profile has converged.
        """
        monitor.start(None)
        for step, proposed in enumerate(self.propose(problem.game, problem.utility)):
            monitor.advance(1)
            if monitor.check(step, read_profile(problem.game, proposed, "The proposed profile")):
                break
        return f"{type(self).__name__} proposed nothing better."

    def _target(self, problem: Problem) -> Target:
        return Target()
