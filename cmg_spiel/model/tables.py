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

from cmg_spiel.base.arrays import Array, Matrix, Profile, weighted_segment_sums
from cmg_spiel.model.chains.absorption import reachable_from
from cmg_spiel.model.moves import Choices, Moves
from cmg_spiel.model.operator.blocks import NodeBlocks
from cmg_spiel.model.operator.interplay import Operator, OperatorLayout
from cmg_spiel.model.operator.nodes import Nodes
from cmg_spiel.model.operator.rows import JointActionRows, RivalJointActions
from cmg_spiel.model.roles import Roles

_FEW_STEPS = 1e4
"""The horizon up to which the rounding error of a mean reward is too small to count."""


class FacedProblem(NamedTuple):
    """The decision problem that one player faces when the other players' policies are fixed.

    Attributes:
        tables: The one-player game, whose rewards count from `reward_origins`.
        average: Gives the expectation of an array by move, given each of the player's choices.
        reward_errors: By choice, a bound on the rounding error of the mean rewards. It is 0 at a
            short horizon, where that error does not add up.
    """

    tables: "Tables"
    average: Callable[[Matrix], Matrix]
    reward_errors: Array | float = 0.0


class GameInterface(abc.ABC):
    """A game as solvers and the evaluator see it, whether it is a table or a population.

    With `P` the state transitions under a profile, a player's values `V` and occupancy `d` obey

        V = r + P (continuation * V)        d = sources + continuation * (P.T d)

    Attributes:
        moves: The layout of an array by move.
        rewards: `[n, R]`. A population has one row for all players, by choice or by move.
        discounts: `[n]`.
        initial: `[S]`: the distribution of the first state.
        acting: Boolean `[n, S]`: where a player moves, and does not just wait.
        ended: Boolean `[S]`: the terminal states. It is all False unless a player has discount 1.
        can_stall: Whether a player has discount 1 and some play never reaches a terminal state.
        longest_episode: With discount 1, a bound on the expected steps of any play, or infinity.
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
        """The number of stored transition probabilities, which measures the cost of a product."""

    @abc.abstractmethod
    def rewards_with_occupancy(
        self, profile: Profile, occupancy: Array
    ) -> Iterator[tuple[Array, Array]]:
        """Yields for each player a pair of arrays by move: the rewards, and their occupancy.

        The argument `occupancy` is the `[S]` state occupancy under `profile`. Moves that are never
        played may be left out.
        """

    @abc.abstractmethod
    def adjacency(self) -> sparse.csr_array:
        """Returns an `[S, S]` matrix that is positive at `(s, t)` if some move leads from `s` to
        `t`.
        """

    @abc.abstractmethod
    def chain(self, profile: Profile) -> Matrix:
        """Returns the `[S, S]` state transitions under a profile."""

    @abc.abstractmethod
    def faced_by(self, player: int, profile: Profile) -> FacedProblem:
        """Returns the decision problem of `player` when the others play their part of `profile`."""

    @abc.abstractmethod
    def operator(self, nodes: Nodes, scales: Array, costs: Sequence[Sequence[Array]]) -> Operator:
        """Returns the game as an `Operator` on nodes, the form that the first-order methods use.

        Each player's rewards are shifted by `reward_origins` and divided by `scales`.

        Args:
            scales: `[n]`: what each player's rewards are divided by.
            costs: For each stream, an array by move for each player. The first is subtracted from
                the reward. Without any, the reward is the only stream.
        """

    @property
    def roles(self) -> Roles | None:
        """The roles and fixed types of a population's players, or None if there are none."""
        return None

    @property
    def by_place(self) -> "GameInterface":
        """The game as the places of the players go through it, if newcomers can take those."""
        return self

    @property
    def in_full(self) -> "GameInterface":
        """The game with the tables of all its states, which one with a finite horizon puts off."""
        return self

    def _assemble_operator(
        self,
        nodes: Nodes,
        own_streams: Array,
        transitions: OperatorLayout,
        payoffs: OperatorLayout | None = None,
    ) -> Operator:
        """Returns an `Operator` with the given fields, and this game's discounts and start."""
        owners, discounts = np.unique(nodes.owners), nodes.from_state_arrays(self.continuation)
        sources = np.bincount(nodes.of_states[owners].ravel(), self.sources[owners].ravel())
        return Operator(nodes.legal, discounts, sources, own_streams, transitions, payoffs)

    @functools.cached_property
    def choices(self) -> tuple[Choices, ...]:
        """Each player's pairs of a state and a legal action."""
        return self.moves.choices[: self.num_players]

    @property
    def num_moves(self) -> int:
        """The length of one player's reward array, which measures the cost of averaging."""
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
        """`[n]`: each player's reward range, or 1 if that is 0. Tolerances are relative to it."""
        ranges = [
            self.range_of_rewards(*own) or 1.0 for own in enumerate(np.atleast_2d(self.rewards))
        ]
        return np.resize(ranges, self.num_players)

    def rewarding_states(self) -> Array:
        """Returns a boolean `[S]` mask of the states in which some reward is not 0."""
        layout = self.choices[0] if self.num_moves == self.choices[0].size else self.moves
        return np.logical_or.reduceat(np.atleast_2d(self.rewards).any(axis=0), layout.starts[:-1])

    @property
    def legal(self) -> tuple[Array, ...]:
        """The masks of the legal actions, as one boolean `[S, A_i]` per player."""
        return tuple(own.legal for own in self.choices)

    @property
    def is_team(self) -> bool:
        """Whether all players are known to have the same rewards and the same discount."""
        return False

    @property
    def players_per_seat(self) -> int:
        """The number of real players that each player here stands for: 1, or a whole population."""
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
        """The approximate memory of the rewards and the transitions, as explicit matrices."""
        return 12 * self.num_transitions + 8 * self.num_players * self.num_moves

    @property
    def undiscounted(self) -> Array:
        """Boolean `[n]`: the players with discount 1, whose utility is a total per episode."""
        return self.discounts == 1

    @functools.cached_property
    def timed(self) -> Array:
        """Boolean `[n, S]`: the states in which time counts towards each player's occupancy.

        These are all states, except the terminal ones for a player with discount 1.
        """
        return ~(self.undiscounted[:, None] & self.ended)

    @functools.cached_property
    def continuation(self) -> Array:
        """`[n, S]`: the discount on the value of each next state, which is 0 once play is over."""
        return self.discounts[:, None] * self.timed

    @functools.cached_property
    def units(self) -> Array:
        """`[n]`: the factor that converts each player's return into a utility.

        It is `1 - discount`, or 1 for a player with discount 1.
        """
        return np.where(self.undiscounted, 1.0, 1 - self.discounts)

    @functools.cached_property
    def horizons(self) -> Array:
        """`[n]`: each player's effective horizon `1 / (1 - discount)`.

        With discount 1 it is a bound on the expected length of an episode, which may be infinite.
        """
        return np.where(self.undiscounted, self.longest_episode, 1 / self.units)

    @functools.cached_property
    def sources(self) -> Array:
        """`[n, S]`: the constant term `(1 - discount) * initial` of each player's occupancy
        equations.

        With discount 1 it is `initial`, and 0 in the terminal states.
        """
        return self.units[:, None] * self.initial * self.timed

    @functools.cached_property
    def reachable(self) -> Array:
        """Boolean `[S]`: the states that some play reaches from the start distribution."""
        return reachable_from(self.adjacency(), self.initial > 0)

    def range_of_rewards(self, player: int, rewards: Array) -> float:
        """Returns the range, `max - min`, of some of a player's rewards.

        With discount 1 it is the largest absolute reward instead. Each reward is the difference of
        two expected returns, so that never exceeds the range of the returns from all states.
        """
        highest, lowest = (rewards.max(), rewards.min()) if len(rewards) else (0.0, 0.0)
        spread = max(highest, -lowest) if self.discounts[player] == 1 else highest - lowest
        # Constant rewards that were computed, and not typed, differ by rounding.
        return float(spread) if spread > 1e-14 * abs(self.reward_origins[player]) else 0.0

    def with_explicit_transitions(self) -> "GameInterface":
        """Returns the same game with explicit transition matrices, however large those are."""
        return self

    def uniform_profile(self) -> Profile:
        """Returns the profile in which each player picks uniformly among the legal actions."""
        return tuple(own.spread(own.uniform()) for own in self.choices)


def net_reward_and_cost_streams(
    rewards: Sequence[Any], costs: Sequence[Sequence[Array]]
) -> list[Sequence[Array]]:
    """Returns the list `[rewards - costs[0], *costs[1:]]`, or `[rewards]` if there are no costs.

    `rewards` and each item of `costs` hold one array by move per player.
    """
    if not costs:
        return [rewards]
    return [[reward - cost for reward, cost in zip(rewards, costs[0], strict=True)], *costs[1:]]


@dataclasses.dataclass(frozen=True, eq=False)
class Tables(GameInterface):
    """A game held as tables, with one row for each of its `R` moves.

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

    def rewards_with_occupancy(
        self, profile: Profile, occupancy: Array
    ) -> Iterator[tuple[Array, Array]]:
        probabilities = self.moves.probability_matrix(profile)
        weights = occupancy.repeat(np.diff(probabilities.indptr)) * probabilities.data
        is_all = len(weights) == self.moves.size
        return ((own if is_all else own[probabilities.indices], weights) for own in self.rewards)

    @functools.cached_property
    def num_transitions(self) -> int:
        return int(self.transitions.size)

    def adjacency(self) -> sparse.csr_array:
        ones = np.ones(self.moves.size)
        return sparse.csr_array(
            weighted_segment_sums(ones, self.moves.starts, abs(self.transitions))
        )

    def chain(self, profile: Profile) -> Matrix:
        return self.moves.probability_matrix(profile) @ self.transitions

    def chain_from_move_probabilities(self, probabilities: Array) -> Matrix:
        """Returns the `[S, S]` state transitions, from the `[R]` probability of each move."""
        return weighted_segment_sums(probabilities, self.moves.starts, self.transitions)

    def faced_by(self, player: int, profile: Profile) -> FacedProblem:
        own, origin = slice(player, player + 1), self.reward_origins[player]
        rewards = self.rewards[player] - origin if origin else self.rewards[player]
        averager = self.moves.probability_matrix(profile, player) if self.num_players > 1 else None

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
            return FacedProblem(alone, average)
        mixed = np.diff(averager.indptr)
        roundings = (mixed + self.num_players) * (mixed > 1)
        return FacedProblem(
            alone, average, np.finfo(float).eps * roundings * average(np.abs(rewards))
        )

    def operator(self, nodes: Nodes, scales: Array, costs: Sequence[Sequence[Array]]) -> Operator:
        rewards = [
            (own - self.reward_origins[i]) / scales[i] if i in nodes.owners else 0.0
            for i, own in enumerate(self.rewards)
        ]
        rivals = RivalJointActions.from_moves(self.moves, nodes)
        rows = JointActionRows.from_arrays_by_move(
            nodes, rivals, net_reward_and_cost_streams(rewards, costs), self.transitions
        )
        # Freed here, these do not add to the peak memory of building the blocks.
        del rivals, rewards
        blocks = NodeBlocks.from_rows(nodes, rows, nodes.legal.size)
        return self._assemble_operator(nodes, np.zeros((1, *nodes.legal.shape)), blocks)
