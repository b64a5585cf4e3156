"""The bare arrays of a game, which are all that a solver sees."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from cmg_spiel.base.arrays import Array, Matrix, Profile, sum_runs
from cmg_spiel.model.interface import Faced, GameInterface
from cmg_spiel.model.moves import Choices, Moves, opponents_chances

_FEW_STEPS = 1e4
"""Over no more steps, the rounding error of a mean reward is not worth counting."""
_NEGLIGIBLE = 1e-20


@dataclasses.dataclass(frozen=True, eq=False)
class Tables(GameInterface):
    """A game with one row for each of its `R` moves.

    Attributes:
        transitions: `[R, S]`, dense or sparse, whichever computes faster.
        rewards: `[n, R]`.
    """

    moves: Moves
    transitions: Matrix
    rewards: Array
    discounts: Array
    initial: Array
    acting: Array
    ended: Array
    can_stall: bool = False
    longest_episode: float = np.inf

    @property
    def choices(self) -> tuple[Choices, ...]:
        return self.moves.choices

    @property
    def is_team(self) -> bool:
        first, *others = self.rewards
        return not np.ptp(self.discounts) and all(np.array_equal(own, first) for own in others)

    @functools.cached_property
    def reward_origins(self) -> Array:
        """`[n]`: each player's reward nearest to 0.

        Counted from there, rewards lose no precision to a large shift or to a huge penalty. With
        discount 1 a shift would change the game, so the origin is 0.
        """
        nearest = np.array([own[np.abs(own).argmin()] for own in self.rewards])
        return np.where(self.undiscounted, 0.0, nearest)

    @functools.cached_property
    def reward_ranges(self) -> Array:
        """`[n]`: the unit of the tolerance: the `spread_of` all rewards, or 1 where that is 0."""
        return np.array([self.spread_of(*own) or 1.0 for own in enumerate(self.rewards)])

    def rewards_in_play(self, profile: Profile, visits: Array) -> Iterator[tuple[Array, Array]]:
        chances = self.moves.played(profile)
        time = visits.repeat(np.diff(chances.indptr)) * chances.data
        is_all = len(time) == self.moves.size
        return ((own if is_all else own[chances.indices], time) for own in self.rewards)

    @property
    def num_moves(self) -> int:
        return self.moves.size

    @functools.cached_property
    def num_transitions(self) -> int:
        return int(self.transitions.size)

    def paying_states(self) -> Array:
        return np.asarray(np.logical_or.reduceat(self.rewards.any(axis=0), self.moves.starts[:-1]))

    def links(self) -> sparse.csr_array:
        ones = np.ones(self.moves.size)
        return sparse.csr_array(sum_runs(ones, self.moves.starts, abs(self.transitions)))

    def chain(self, profile: Profile) -> Matrix:
        return self.moves.played(profile) @ self.transitions

    def chain_of(self, chances: Array) -> Matrix:
        """`[S, S]`: the state transitions, from the chance `[R]` of each move in its state."""
        return sum_runs(chances, self.moves.starts, self.transitions)

    def faced_by(self, player: int, profile: Profile) -> Faced:
        own, origin = slice(player, player + 1), self.reward_origins[player]
        rewards = self.rewards[player] - origin if origin else self.rewards[player]
        averager = self.moves.played(profile, player) if self.num_players > 1 else None

        def average(by_move: Any) -> Any:
            return by_move if averager is None else averager @ by_move

        alone = Tables(
            moves=self.moves.alone[player],
            transitions=average(self.transitions),
            rewards=average(rewards)[None],
            discounts=self.discounts[own],
            initial=self.initial,
            acting=self.acting[own],
            ended=self.ended,
            can_stall=self.can_stall and bool(self.undiscounted[player]),
            longest_episode=self.longest_episode,
        )
        if averager is None or self.horizons[player] <= _FEW_STEPS:
            return Faced(alone, average)
        mixed = np.diff(averager.indptr)
        roundings = (mixed + self.num_players) * (mixed > 1)
        return Faced(alone, average, np.finfo(float).eps * roundings * average(np.abs(rewards)))

    def under(self, policies: Sequence[Array]) -> "TableInterplay":
        return TableInterplay(self, policies)


class TableInterplay:
    """The `Interplay` of `Tables`.

    Attributes:
        opponents: `[n, R]`: for each player, the chance that the others play their part of a move.
        joint: `[R]`: the chance of each move in its state.
    """

    def __init__(self, tables: Tables, policies: Sequence[Array]) -> None:
        self._tables, pairs = tables, zip(policies, tables.moves.parts, strict=True)
        chances = [policy.take(part) for policy, part in pairs]
        self.opponents = opponents_chances(chances)
        self.joint = self.opponents[0] * chances[0]

    @functools.cached_property
    def chain(self) -> Matrix:
        return self._tables.chain_of(self.joint * (self.joint > _NEGLIGIBLE))

    def rewards(self, player: int) -> Array:
        tables = self._tables
        return self.average(player, tables.rewards[player] - tables.reward_origins[player])

    def futures(self, values: Array, players: Sequence[int]) -> list[Array]:
        by_move = self._tables.transitions @ values
        return [self.average(player, by_move) for player in players]

    def average(self, player: int, by_move: Array) -> Array:
        return np.bincount(self._tables.moves.parts[player], self.opponents[player] * by_move)

    def time_by_move(self, player: int, visits: Array) -> Array:
        return np.asarray(visits.repeat(self._tables.moves.counts) * self.joint)
