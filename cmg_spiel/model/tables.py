"""The bare arrays of a game, which are all that a solver sees."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from cmg_spiel.base.arrays import Array, Matrix, Profile, sum_runs
from cmg_spiel.model.interface import Faced, GameInterface, net_of
from cmg_spiel.model.moves import Choices, Moves
from cmg_spiel.model.operator.blocks import Blocks
from cmg_spiel.model.operator.interplay import Operator
from cmg_spiel.model.operator.nodes import Nodes
from cmg_spiel.model.operator.rows import RivalActions, Rows

_FEW_STEPS = 1e4
"""Over no more steps, the rounding error of a mean reward is not worth counting."""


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

    def operator(self, nodes: Nodes, scales: Array, costs: Sequence[Sequence[Array]]) -> Operator:
        blocks = Blocks.of(nodes, self.rows(nodes, scales, costs), nodes.legal.size)
        return self._operator(nodes, np.zeros((1, *nodes.legal.shape)), blocks)

    def rows(self, nodes: Nodes, scales: Array, costs: Sequence[Sequence[Array]]) -> Rows:
        """What the `operator` is made of."""
        rewards = [
            (own - self.reward_origins[i]) / scales[i] if i in nodes.owners else 0.0
            for i, own in enumerate(self.rewards)
        ]
        firsts = nodes.by_state([own.starts[:-1] for own in self.choices])
        rivals = RivalActions.of(self.moves, nodes)
        return Rows.of(nodes, rivals, firsts, net_of(rewards, costs), self.transitions)
