"""What every solver is given, and what it must do."""

import abc
import dataclasses
from typing import TYPE_CHECKING

from cmg_spiel.model.game import MarkovGame, tables_of
from cmg_spiel.model.tables import Tables
from cmg_spiel.utilities.objective import Objective

if TYPE_CHECKING:
    from cmg_spiel.algorithms.monitor import Monitor


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """A game with its utilities.

    Attributes:
        game: Only for looking up what a solver's own settings name, such as a prior.
        objectives: One per player; None for a player who cares for rewards alone.
        tolerance: The largest gain that counts as converged, as a share of the reward range.
    """

    game: MarkovGame
    objectives: tuple[Objective | None, ...]
    tolerance: float

    @property
    def tables(self) -> Tables:
        return tables_of(self.game)


class Solver(abc.ABC):
    """The settings of a method, as a frozen dataclass. It proposes profiles and judges none."""

    @abc.abstractmethod
    def _run(self, problem: Problem, monitor: "Monitor") -> str:
        """Hands profiles to `monitor`, which keeps the best.

        Returns:
            Why the run ended and what to try. It is shown if no profile has converged.
        """

    @property
    def _final_temperature(self) -> float:
        """The temperature of the logit equilibrium that is sought; 0 for a Nash equilibrium."""
        return 0.0
