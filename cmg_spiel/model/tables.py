"""The interface through which solvers and the evaluator see a game, and its tabular form.

A player who faces fixed rivals has a one-player `Tables`, whatever kind of game it comes from. So
the interface and the tables are defined in terms of each other, and stand in one module.

An array *by choice* has an entry for each state and legal action of one player. An array *by move*
has an entry for each row of the game's own layout, and only the game can average it.
"""

import abc
import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from cmg_spiel.base.arrays import Array, Matrix, Profile, sum_runs
from cmg_spiel.model.chains.absorption import reached_from
from cmg_spiel.model.moves import Choices, Moves
from cmg_spiel.model.operator.blocks import Blocks
from cmg_spiel.model.operator.interplay import Layout, Operator
from cmg_spiel.model.operator.nodes import Nodes
from cmg_spiel.model.operator.rows import RivalActions, Rows

_FEW_STEPS = 1e4
"""The horizon up to which the rounding error of a mean reward is too small to count."""


class Faced(NamedTuple):
    """What one player is left with when the others' policies are fixed.

    Attributes:
        tables: The one-player game, whose rewards count from `reward_origins`.
        average: Turns columns by move into columns by choice.
        reward_errors: By choice, how far rounding may have moved the rewards, where that adds up.
    """

    tables: "Tables"
    average: Callable[[Matrix], Matrix]
    reward_errors: Array | float = 0.0


class GameInterface(abc.ABC):
    """With `P` the transitions between states, a player's values and time in each state obey

        V = r + P (continuation * V)        d = source + continuation * (P.T d)

    Attributes:
        moves: The layout of an array by move.
        rewards: All that there are, in a layout of the game's own.
        discounts: `[n]`.
        initial: `[S]`.
        acting: Boolean `[n, S]`: where a player's one choice is not just to wait.
        ended: Boolean `[S]`: where time stops for a player with discount 1. Nowhere, if none has.
        can_stall: Whether some play never gets there, although a player has discount 1.
        longest_episode: With discount 1, a bound on the expected steps of any play, if known.
    """

    moves: Moves
    rewards: Array
    discounts: Array
    initial: Array
    acting: Array
    ended: Array
    can_stall: bool
    longest_episode: float

    @property
    @abc.abstractmethod
    def num_transitions(self) -> int:
        """The entries that a product with the transitions reads."""

    @abc.abstractmethod
    def rewards_in_play(self, profile: Profile, visits: Array) -> Iterator[tuple[Array, Array]]:
        """For each player, the rewards of some moves that include all in play, and their time."""

    @abc.abstractmethod
    def links(self) -> sparse.csr_array:
        """`[S, S]`: positive where some move leads from one state to the other."""

    @abc.abstractmethod
    def chain(self, profile: Profile) -> Matrix:
        """`[S, S]`: the state transitions under a profile."""

    @abc.abstractmethod
    def faced_by(self, player: int, profile: Profile) -> Faced:
        """The evaluator's view of a profile."""

    @abc.abstractmethod
    def operator(self, nodes: Nodes, scales: Array, costs: Sequence[Sequence[Array]]) -> Operator:
        """The methods' view of the game, whose rewards count from `reward_origins`.

        Args:
            scales: `[n]`: what each player's rewards are divided by.
            costs: For each stream, an array by move for each player. The first is taken off the
                reward. Without any, the reward is the only stream.
        """

    def _operator(
        self, nodes: Nodes, own_streams: Array, transitions: Layout, payoffs: Layout | None = None
    ) -> Operator:
        owners, discounts = np.unique(nodes.owners), nodes.by_state(self.continuation)
        sources = np.bincount(nodes.of_states[owners].ravel(), self.sources[owners].ravel())
        return Operator(nodes.legal, discounts, sources, own_streams, transitions, payoffs)

    @functools.cached_property
    def choices(self) -> tuple[Choices, ...]:
        """Each player's pairs of a state and a legal action."""
        return self.moves.choices[: self.num_players]

    @property
    def num_moves(self) -> int:
        """The number of rewards that an average over the rivals' play reads."""
        return int(self.rewards.shape[-1])

    @functools.cached_property
    def reward_origins(self) -> Array:
        """`[n]`: each player's reward nearest to 0, which the solvers subtract from the rewards.

        That keeps the precision that a large shift or a huge penalty would cost. With discount 1 a
        shift would change the game, so the origin is 0.
        """
        nearest = [own[np.abs(own).argmin()] for own in np.atleast_2d(self.rewards)]
        return np.where(self.undiscounted, 0.0, nearest)

    @functools.cached_property
    def reward_ranges(self) -> Array:
        """`[n]`: the range of each player's rewards, or 1 if that is 0. Tolerances are shares of it."""
        ranges = [self.spread_of(*own) or 1.0 for own in enumerate(np.atleast_2d(self.rewards))]
        return np.resize(ranges, self.num_players)

    def paying_states(self) -> Array:
        """Returns a boolean `[S]` mask of the states in which some reward is not 0."""
        layout = self.choices[0] if self.num_moves == self.choices[0].size else self.moves
        return np.logical_or.reduceat(np.atleast_2d(self.rewards).any(axis=0), layout.starts[:-1])

    @property
    def legal(self) -> tuple[Array, ...]:
        """One boolean `[S, A_i]` per player."""
        return tuple(own.legal for own in self.choices)

    @property
    def is_team(self) -> bool:
        """Whether all are known to have the same rewards and discount."""
        return False

    @property
    def crowd(self) -> int:
        """How many of the game's players each of these stands for."""
        return 1

    @property
    def num_states(self) -> int:
        return len(self.initial)

    @property
    def num_players(self) -> int:
        return len(self.discounts)

    @property
    def num_actions(self) -> tuple[int, ...]:
        return tuple(own.width for own in self.choices)

    @property
    def size_in_bytes(self) -> int:
        """About that of its rewards and transitions, once they are written out."""
        return 12 * self.num_transitions + 8 * self.num_players * self.num_moves

    @property
    def undiscounted(self) -> Array:
        """Boolean `[n]`: whose time is counted per episode, and not as a share."""
        return self.discounts == 1

    @functools.cached_property
    def timed(self) -> Array:
        """Boolean `[n, S]`: the states whose time counts for each player."""
        return ~(self.undiscounted[:, None] & self.ended)

    @functools.cached_property
    def continuation(self) -> Array:
        """`[n, S]`: the weight of a next state."""
        return self.discounts[:, None] * self.timed

    @functools.cached_property
    def units(self) -> Array:
        """`[n]`: turns a discounted total into a utility, which is per step or per episode."""
        return np.where(self.undiscounted, 1.0, 1 - self.discounts)

    @functools.cached_property
    def horizons(self) -> Array:
        """`[n]`: a bound on the number of steps that a value adds up, which may be infinite."""
        return np.where(self.undiscounted, self.longest_episode, 1 / self.units)

    @functools.cached_property
    def sources(self) -> Array:
        """`[n, S]`: the time that the start brings to each state."""
        return self.units[:, None] * self.initial * self.timed

    @functools.cached_property
    def reachable(self) -> Array:
        """Boolean `[S]`: the states that some play reaches from the start distribution."""
        return reached_from(self.links(), self.initial > 0)

    def spread_of(self, player: int, rewards: Array) -> float:
        """The highest less the lowest of some of a player's rewards.

        With discount 1 it is the largest reward in size. Each reward is the difference of two
        expected returns, so that never exceeds the range of the returns from all states.
        """
        highest, lowest = (rewards.max(), rewards.min()) if len(rewards) else (0.0, 0.0)
        spread = max(highest, -lowest) if self.discounts[player] == 1 else highest - lowest
        # Constant rewards that were computed, and not typed, differ by rounding.
        return float(spread) if spread > 1e-14 * abs(self.reward_origins[player]) else 0.0

    def written_out(self) -> "GameInterface":
        """The same game, whose transitions and chains are matrices however large it is."""
        return self

    def uniform_profile(self) -> Profile:
        return tuple(own.spread(own.uniform()) for own in self.choices)


def net_of(rewards: Sequence[Any], costs: Sequence[Sequence[Array]]) -> list[Sequence[Array]]:
    """The streams by move of `GameInterface.operator`, from each player's scaled rewards."""
    if not costs:
        return [rewards]
    return [[paid - cost for paid, cost in zip(rewards, costs[0], strict=True)], *costs[1:]]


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
    def is_team(self) -> bool:
        first, *others = self.rewards
        return not np.ptp(self.discounts) and all(np.array_equal(own, first) for own in others)

    def rewards_in_play(self, profile: Profile, visits: Array) -> Iterator[tuple[Array, Array]]:
        chances = self.moves.played(profile)
        time = visits.repeat(np.diff(chances.indptr)) * chances.data
        is_all = len(time) == self.moves.size
        return ((own if is_all else own[chances.indices], time) for own in self.rewards)

    @functools.cached_property
    def num_transitions(self) -> int:
        return int(self.transitions.size)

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

        alone = dataclasses.replace(
            self,
            moves=self.moves.alone[player],
            transitions=average(self.transitions),
            rewards=average(rewards)[None],
            discounts=self.discounts[own],
            acting=self.acting[own],
            can_stall=self.can_stall and bool(self.undiscounted[player]),
        )
        if averager is None or self.horizons[player] <= _FEW_STEPS:
            return Faced(alone, average)
        mixed = np.diff(averager.indptr)
        roundings = (mixed + self.num_players) * (mixed > 1)
        return Faced(alone, average, np.finfo(float).eps * roundings * average(np.abs(rewards)))

    def operator(self, nodes: Nodes, scales: Array, costs: Sequence[Sequence[Array]]) -> Operator:
        rewards = [
            (own - self.reward_origins[i]) / scales[i] if i in nodes.owners else 0.0
            for i, own in enumerate(self.rewards)
        ]
        rivals = RivalActions.of(self.moves, nodes)
        rows = Rows.of(nodes, rivals, net_of(rewards, costs), self.transitions)
        # In a large game these take much memory, which the blocks need.
        del rivals, rewards
        blocks = Blocks.of(nodes, rows, nodes.legal.size)
        return self._operator(nodes, np.zeros((1, *nodes.legal.shape)), blocks)
