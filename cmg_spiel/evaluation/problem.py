"""The problem that a solver is given, and the kind of equilibrium that it seeks."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from cmg_spiel.base.arrays import Array, Profile
from cmg_spiel.model.game import MarkovGame, interface_of, tables_of
from cmg_spiel.model.populations.game import PopulationGame, population_tables_of
from cmg_spiel.model.tables import GameInterface, Tables
from cmg_spiel.utilities.equality import all_policies_equal
from cmg_spiel.utilities.objective import Objective
from cmg_spiel.utilities.sharing import utility_scales
from cmg_spiel.utilities.term import Utility

_Item = TypeVar("_Item")


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """A game with the players' objectives and the user's settings, as a solver receives it.

    A *seat* is a player whose policy is solved for. In a symmetric population, one seat stands for
    all players.

    Attributes:
        game: The game with its names, for reading a solver's own settings, such as a prior.
        objectives: One per seat; None for a player who has only rewards.
        tolerance: The largest gain that counts as converged, as a share of the reward range.
        utility: The terms behind `objectives`, for a user's own solver.
        start: The user's profile to start from.
        symmetric: Whether interchangeable players must play the same policy. False also keeps
            solvers from looking for symmetries, and None leaves both to them.
        signals: A start or a prior whose equilibrium may use states as signals. States in which it
            plays differently are not merged, unless that would separate players who must play
            alike.
    """

    game: MarkovGame
    objectives: tuple[Objective | None, ...]
    tolerance: float
    utility: Utility = None
    start: Profile | None = None
    symmetric: bool | None = None
    signals: Profile | None = None

    @property
    def tables(self) -> Tables:
        """The game's tables by joint action. A population has none, and raises InputError."""
        return tables_of(self.game, "This solver")

    @property
    def is_population(self) -> bool:
        return isinstance(self.game, PopulationGame)

    @property
    def has_shared_limits(self) -> bool:
        """Whether some limit is shared by several seats, which must then pay one common price."""
        return any(each and each.shares for each in self.objectives)

    @functools.cached_property
    def interface(self) -> GameInterface:
        """The game's numerical tables, with one player for each seat."""
        game = interface_of(self.game).in_full
        is_one = len(self.objectives) < game.num_players
        return population_tables_of(self.game).with_one_seat() if is_one else game

    @property
    def seat_names(self) -> tuple[str, ...]:
        """The players' names for messages, or "each player" if one seat stands for all."""
        is_one = len(self.objectives) < self.game.num_players
        return ("each player",) if is_one else self.game.player_names

    def expand_to_all_players(self, by_seat: Sequence[_Item]) -> tuple[_Item, ...]:
        """Expands a sequence by seat to one entry for each player."""
        return tuple(by_seat) * (self.game.num_players // len(by_seat))

    def profile_by_seat(self, profile: Profile) -> Profile:
        """Reduces a profile to one policy per seat. If one seat stands for all, that is the mean
        policy.
        """
        if len(self.objectives) == len(profile):
            return profile
        return profile[:1] if all_policies_equal(profile) else (np.mean(profile, axis=0),)

    @functools.cached_property
    def scales(self) -> Array:
        """The `[n]` reward scales by which solvers divide the utilities."""
        return utility_scales(self.interface, self.objectives)

    @property
    def objectives_or_zero(self) -> list[Objective]:
        """Each seat's `Objective`, with the zero objective in place of None."""
        return [each or Objective.zero(self.interface, i) for i, each in enumerate(self.objectives)]

    @functools.cached_property
    def pass_work(self) -> float:
        """The estimated seconds that one Bellman backup plus one policy evaluation take for one
        player.
        """
        tables, entries = self.interface, self.interface.num_transitions
        return 1e-5 + 3e-9 * entries + 1.5e-8 * tables.num_moves + 1e-6 * tables.num_states

    @functools.cached_property
    def action_counts_by_state(self) -> Array:
        """The `[S]` number of legal actions in each state, summed over the players."""
        return np.sum([own.counts for own in self.interface.choices], axis=0, dtype=float)

    @property
    def quickest_evaluation_work(self) -> float:
        """The estimated seconds of the quickest evaluation of a profile, which gives only loose
        bounds.
        """
        return 4 * (self.interface.num_players + 1) * self.pass_work

    @property
    def evaluation_work(self) -> float:
        """The estimated seconds that one exact evaluation of a profile takes."""
        each = [30 if own and own.needs_occupancy else 3 for own in self.objectives]
        return sum(each) * (2e-4 + 3 * self.pass_work)


@dataclasses.dataclass(frozen=True, eq=False)
class Target:
    """The kind of equilibrium that a solver seeks.

    Attributes:
        temperature: If positive, each player also pays `temperature * KL(policy || prior)` at each
            step, which makes the target a logit equilibrium.
        prior: The reference profile of that penalty, or None for uniform play.
        every_start: Whether players without terms must gain nothing from every start state.
    """

    temperature: float = 0.0
    prior: Profile | None = None
    every_start: bool = False
