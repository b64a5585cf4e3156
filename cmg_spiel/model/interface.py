"""All that the evaluator and the first-order strategies know of a game.

They see each player's `K` choices, and never the joint actions. An array *by move* is one that the
game itself has laid out, and that only its own methods can average.
"""

import abc
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from cmg_spiel.base.arrays import Array, Matrix, Profile
from cmg_spiel.model.moves import Choices, Moves
from cmg_spiel.model.operator.interplay import Layout, Operator
from cmg_spiel.model.operator.nodes import Nodes

if TYPE_CHECKING:
    from cmg_spiel.model.tables import Tables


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
    def choices(self) -> tuple[Choices, ...]:
        """Each player's states with their legal actions."""

    @property
    @abc.abstractmethod
    def num_moves(self) -> int:
        """The rewards that an average over the others' play reads."""

    @property
    @abc.abstractmethod
    def num_transitions(self) -> int:
        """The entries that a product with the transitions reads."""

    @property
    @abc.abstractmethod
    def reward_origins(self) -> Array:
        """`[n]`: the reward from which each player's are counted, to keep their precision."""

    @property
    @abc.abstractmethod
    def reward_ranges(self) -> Array:
        """`[n]`: the unit of the tolerance."""

    @abc.abstractmethod
    def rewards_in_play(self, profile: Profile, visits: Array) -> Iterator[tuple[Array, Array]]:
        """For each player, the rewards of some moves that include all in play, and their time."""

    @abc.abstractmethod
    def paying_states(self) -> Array:
        """Boolean `[S]`: where some move has a reward other than 0."""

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
        discounts, sources = nodes.by_state(self.continuation), self.sources_of(nodes)
        return Operator(nodes.legal, discounts, sources, own_streams, transitions, payoffs)

    def sources_of(self, nodes: Nodes) -> Array:
        """`[N]`: the occupancy that the start brings to each node."""
        owners = np.unique(nodes.owners)
        return np.bincount(nodes.of_states[owners].ravel(), self.sources[owners].ravel())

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
        return np.asarray(self.discounts == 1)

    @functools.cached_property
    def leaders(self) -> list[int]:
        """For each player the first with the same discount, whose time in each state they share."""
        discounts = self.discounts.tolist()
        return list(map(discounts.index, discounts))

    @functools.cached_property
    def timed(self) -> Array:
        """Boolean `[n, S]`: the states whose time counts for each player."""
        return ~(self.undiscounted[:, None] & self.ended)

    @functools.cached_property
    def continuation(self) -> Array:
        """`[n, S]`: the weight of a next state."""
        return np.asarray(self.discounts[:, None] * self.timed)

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
        return np.asarray(self.units[:, None] * self.initial * self.timed)

    @functools.cached_property
    def reachable(self) -> Array:
        """Boolean `[S]`: the states that some play reaches from the start distribution."""
        links = sparse.csr_matrix(self.links())
        distance = csgraph.dijkstra(links, indices=np.flatnonzero(self.initial), min_only=True)
        return np.asarray(np.isfinite(distance))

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
