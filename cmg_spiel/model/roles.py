"""The roles and fixed types of a population's players, as sets of its states."""

import dataclasses
import functools
from typing import Any

import numpy as np

from cmg_spiel.base.arrays import Array, Profile


@dataclasses.dataclass(frozen=True, eq=False)
class Roles:
    """Divides the states among `R` roles, and more finely among `T` fixed types.

    A player never leaves the states of their type, except for the terminal state. So the occupancy
    of a player who is picked at random is the sum of the types' occupancies, each times its share.

    Attributes:
        names: The roles' names. It is empty if the population has types but no roles.
        of_players, of_types: The role of each player, and of each type.
        type_of_states: `[S]`, with -1 for the terminal state.
        type_shares: `[T]`: the probability that a player who is picked at random has each type.
    """

    names: tuple[Any, ...]
    of_players: Array
    of_types: Array
    type_of_states: Array
    type_shares: Array

    @functools.cached_property
    def states(self) -> Array:
        """Boolean `[R, S]`: the states of each role."""
        roles = np.append(self.of_types, -1)[self.type_of_states]
        return np.asarray(roles == np.arange(len(self.shares))[:, None])

    @property
    def shares(self) -> Array:
        """`[R]`: each role's share of the players."""
        return np.bincount(self.of_players) / len(self.of_players)

    @property
    def firsts(self) -> list[int]:
        """The first player of each role."""
        return list(np.unique(self.of_players, return_index=True)[1].tolist())

    @property
    def type_share_by_state(self) -> Array:
        """`[S]`: the share of each state's type, and 1 in the terminal state."""
        return np.append(self.type_shares, 1.0)[self.type_of_states]

    def split_occupancy(self, occupancy: Array) -> Profile:
        """Returns each role's `[S, A]` occupancy, from that of a player picked at random."""
        found = tuple((self.states / self.shares[:, None])[..., None] * occupancy)
        if self.type_of_states[-1] < 0 and occupancy[-1].any():
            for own in found:
                own[-1, occupancy[-1].argmax()] = max(1 - own.sum(), 0.0)
        return found

    def merge_policies(self, profile: Profile) -> Profile:
        """Returns a profile in which each player's table holds the other roles' policies too."""
        if all(policy is profile[0] for policy in profile):
            return profile
        merged = profile[0].copy()
        for states, first in zip(self.states, self.firsts, strict=True):
            merged[states] = profile[first][states]
        return tuple(
            merged
            if np.array_equal(own[mask], merged[mask])
            else np.where(mask[:, None], own, merged)
            for own, mask in zip(profile, self.states[self.of_players], strict=True)
        )
