"""The `GameInterface` of a game with a finite horizon."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from cmg_spiel.base import memory
from cmg_spiel.base.arrays import Array, Matrix, Profile
from cmg_spiel.errors import InputError
from cmg_spiel.model.game import MarkovGame, interface_of, names_of
from cmg_spiel.model.horizons.stages import PopulationStages, Stages, TableStages
from cmg_spiel.model.moves import Choices, Moves
from cmg_spiel.model.naming.names import with_time_steps
from cmg_spiel.model.operator.interplay import Operator
from cmg_spiel.model.operator.nodes import Nodes
from cmg_spiel.model.populations.game import PopulationGame
from cmg_spiel.model.roles import Roles
from cmg_spiel.model.tables import FacedProblem, GameInterface

_BYTES_PER_CELL = 30
"""For a state and an action: its probability, its occupancy, and whether it is legal."""


def read_stages(games: Sequence[MarkovGame]) -> Stages:
    """Returns the `Stages` of one game for each step, or raises InputError if they do not fit."""
    distinct = list(dict.fromkeys(games))
    if any(names_of(game).timeline is not None for game in distinct):
        raise InputError(
            "The states of this game hold the time already. For one of OpenSpiel's, pass "
            "tabularize(game, episodic=False)."
        )
    kinds = {isinstance(game, PopulationGame) for game in distinct}
    if len(kinds) > 1:
        raise InputError("The games must all be populations, or none of them.")
    return PopulationStages(games) if kinds.pop() else TableStages(games)


def check_steps_fit_memory(game: MarkovGame, steps: int) -> None:
    """Raises InputError unless a policy for each of so many steps of a game fits in memory."""
    widths = game.num_actions[: 1 if isinstance(game, PopulationGame) else None]
    needed = _BYTES_PER_CELL * steps * (game.num_states * sum(widths) + 10)
    memory.check_fits_in_memory(needed, f"A policy for {steps:,} steps", "Take fewer.")


def game_with_horizon(
    stages: Stages, terminal_values: Array | None, discounts: Array
) -> MarkovGame:
    """Returns the game that plays the `stages` in turn, and then pays the `[n, S]` values."""
    tables = HorizonTables(stages, terminal_values, discounts)
    game = object.__new__(PopulationGame if isinstance(stages, PopulationStages) else MarkovGame)
    game._tables = tables
    game._names = with_time_steps(stages.names, stages.size, len(stages.games), tables.num_times)
    return game


@dataclasses.dataclass(frozen=True, eq=False)
class HorizonTables(GameInterface):
    """A game with a finite horizon, held as its stages.

    Backward induction needs no more. All else goes through `in_full`, which has rows for each time.
    """

    stages: Stages
    terminal_values: Array | None
    discounts: Array
    can_stall: bool = False

    def __reduce__(self) -> tuple[Any, ...]:
        return HorizonTables, (self.stages, self.terminal_values, self.discounts)

    @functools.cached_property
    def in_full(self) -> GameInterface:  # type: ignore[override]
        return self.stages.joined(self.terminal_values, self.discounts)

    @property
    def num_times(self) -> int:
        """The number of steps, and one more if there are terminal values."""
        return len(self.stages.games) + (self.terminal_values is not None)

    @property
    def num_states(self) -> int:
        return self.num_times * self.stages.size + 1

    @property
    def num_actions(self) -> tuple[int, ...]:
        return self.stages.games[0].num_actions

    @property
    def longest_episode(self) -> float:  # type: ignore[override]
        return self.num_times

    @functools.cached_property
    def initial(self) -> Array:  # type: ignore[override]
        return self.stages.initial(self.num_states)

    @functools.cached_property
    def acting(self) -> Array:  # type: ignore[override]
        return self.stages.acting(self.num_states)

    @functools.cached_property
    def legal(self) -> tuple[Array, ...]:  # type: ignore[override]
        seats = 1 if isinstance(self.stages, PopulationStages) else self.num_players
        masks = (self.stages.legal(i, self.terminal_values is not None) for i in range(seats))
        return tuple(masks) * (self.num_players // seats)

    @functools.cached_property
    def choices(self) -> tuple[Choices, ...]:
        distinct = {id(legal): legal for legal in self.legal}
        numbered = {key: Choices(legal) for key, legal in distinct.items()}
        return tuple(numbered[id(legal)] for legal in self.legal)

    @functools.cached_property
    def ended(self) -> Array:  # type: ignore[override]
        has_left = np.resize(self.stages.has_left, self.num_states - 1)
        return np.asarray(np.append(has_left, True) & self.undiscounted.any())

    @functools.cached_property
    def roles(self) -> Roles | None:  # type: ignore[override]
        if not (roles := interface_of(self.stages.games[0]).roles):
            return None
        types = np.tile(roles.type_of_states[: self.stages.size], self.num_times)
        return dataclasses.replace(roles, type_of_states=np.append(types, -1))

    @functools.cached_property
    def reward_origins(self) -> Array:
        return np.zeros(self.num_players)

    @functools.cached_property
    def reward_ranges(self) -> Array:
        rewards = [interface_of(game).rewards for game in dict.fromkeys(self.stages.games)]
        rewards += [np.zeros(1) if self.terminal_values is None else self.terminal_values]
        ends = [
            np.resize(f(own, axis=-1), self.num_players)
            for own in rewards
            for f in (np.min, np.max)
        ]
        by_player = enumerate(np.transpose([*ends, 0 * self.discounts]))
        return np.array([self.range_of_rewards(*own) or 1.0 for own in by_player])

    @property
    def moves(self) -> Moves:  # type: ignore[override]
        return self.in_full.moves

    @property
    def rewards(self) -> Array:  # type: ignore[override]
        return self.in_full.rewards

    @property
    def by_place(self) -> GameInterface:
        return self.in_full.by_place

    @property
    def num_transitions(self) -> int:
        return self.in_full.num_transitions

    def with_explicit_transitions(self) -> GameInterface:
        return self.in_full.with_explicit_transitions()

    def rewards_with_occupancy(
        self, profile: Profile, occupancy: Array
    ) -> Iterator[tuple[Array, Array]]:
        return self.in_full.rewards_with_occupancy(profile, occupancy)

    def adjacency(self) -> sparse.csr_array:
        return self.in_full.adjacency()

    def chain(self, profile: Profile) -> Matrix:
        return self.in_full.chain(profile)

    def faced_by(self, player: int, profile: Profile) -> FacedProblem:
        return self.in_full.faced_by(player, profile)

    def operator(self, nodes: Nodes, scales: Array, costs: Sequence[Sequence[Array]]) -> Operator:
        return self.in_full.operator(nodes, scales, costs)
