"""What is to be solved, and what kind of equilibrium is sought."""

import dataclasses

from cmg_spiel.model.arrays import Profile
from cmg_spiel.model.game import MarkovGame, tables_of
from cmg_spiel.model.tables import Tables
from cmg_spiel.utilities.objective import Objective
from cmg_spiel.utilities.term import Utility


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """A game with its utilities.

    Attributes:
        game: Only for looking up what a solver's own settings name, such as a prior.
        objectives: One per player; None for a player who cares for rewards alone.
        tolerance: The largest gain that counts as converged, as a share of the reward range.
        utility: The terms behind `objectives`, for a user's own solver.
    """

    game: MarkovGame
    objectives: tuple[Objective | None, ...]
    tolerance: float
    utility: Utility = None

    @property
    def tables(self) -> Tables:
        return tables_of(self.game)


@dataclasses.dataclass(frozen=True, eq=False)
class Target:
    """The kind of equilibrium that a solver seeks.

    Attributes:
        temperature: If positive, each player also pays this times the divergence of their policy
            from `prior`, which makes it a logit equilibrium.
        every_start: Players without terms should gain nothing from any start state.
    """

    temperature: float = 0.0
    prior: Profile | None = None
    every_start: bool = False
