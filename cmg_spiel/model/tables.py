"""The bare arrays of a game, which are all that a solver sees."""

import dataclasses
import functools

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from cmg_spiel.base.arrays import Array, Matrix, Profile, sum_runs
from cmg_spiel.model.moves import Moves


@dataclasses.dataclass(frozen=True, eq=False)
class Tables:
    """A game with one row for each of its `R` moves.

    With `P` the transitions between states, a player's values and time in each state obey

        V = r + P (continuation * V)        d = source + continuation * (P.T d)

    Attributes:
        transitions: `[R, S]`, dense or sparse, whichever computes faster.
        rewards: `[n, R]`.
        discounts: `[n]`.
        initial: `[S]`.
        acting: Boolean `[n, S]`: where a player's one choice is not just to wait.
        ended: Boolean `[S]`: where time stops for a player with discount 1. Nowhere, if none has.
        can_stall: Whether some play never gets there, although a player has discount 1.
        longest_episode: With discount 1, a bound on the expected steps of any play, if known.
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
    def legal(self) -> tuple[Array, ...]:
        """One boolean `[S, A_i]` per player."""
        return tuple(own.legal for own in self.moves.choices)

    @property
    def num_states(self) -> int:
        return len(self.initial)

    @property
    def num_players(self) -> int:
        return len(self.discounts)

    @property
    def num_actions(self) -> tuple[int, ...]:
        return self.moves.shape[1:]

    @property
    def undiscounted(self) -> Array:
        """Boolean `[n]`: whose time is counted per episode, and not as a share."""
        return np.asarray(self.discounts == 1)

    @property
    def is_team(self) -> bool:
        """Whether all have the same rewards and discount."""
        first, *others = self.rewards
        return not np.ptp(self.discounts) and all(np.array_equal(own, first) for own in others)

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
    def reward_origins(self) -> Array:
        """`[n]`: each player's reward nearest to 0.

        Counted from there, rewards lose no precision to a large shift or to a huge penalty. With
        discount 1 a shift would change the game, so the origin is 0.
        """
        nearest = np.array([own[np.abs(own).argmin()] for own in self.rewards])
        return np.where(self.undiscounted, 0.0, nearest)

    @functools.cached_property
    def reward_ranges(self) -> Array:
        """`[n]`: the unit of the tolerance, from `spread_over` all moves, or 1 where that is 0."""
        spread = self.spread_over(slice(None))
        return np.where(spread > 0, spread, 1.0)

    def spread_over(self, moves: Array | slice) -> Array:
        """`[n]`: each player's highest less lowest reward among some moves.

        With discount 1 it is the largest reward in size. Each reward is the difference of two
        expected returns, so that never exceeds the range of the returns from all states.
        """
        rewards = self.rewards[:, moves]
        highest, lowest = rewards.max(axis=1), rewards.min(axis=1)
        spread = np.where(self.undiscounted, np.maximum(highest, -lowest), highest - lowest)
        # Constant rewards that were computed, and not typed, differ by rounding.
        return np.where(spread > 1e-14 * np.abs(self.reward_origins), spread, 0.0)

    @functools.cached_property
    def reachable(self) -> Array:
        """Boolean `[S]`: the states that some play reaches from the start distribution."""
        links = sparse.csr_matrix(self.links())
        distance = csgraph.dijkstra(links, indices=np.flatnonzero(self.initial), min_only=True)
        return np.asarray(np.isfinite(distance))

    def links(self) -> sparse.csr_array:
        """`[S, S]`: positive where some move leads from one state to the other."""
        ones = np.ones(self.moves.size)
        return sparse.csr_array(sum_runs(ones, self.moves.starts, abs(self.transitions)))

    def uniform_profile(self) -> Profile:
        return tuple(own.spread(own.uniform()) for own in self.moves.choices)

    def chain(self, profile: Profile) -> Matrix:
        """`[S, S]`: the state transitions under a profile."""
        return self.moves.played(profile) @ self.transitions

    def chain_of(self, chances: Array) -> Matrix:
        """The same, from the chance `[R]` of each move in its state."""
        return sum_runs(chances, self.moves.starts, self.transitions)

    def faced_by(self, player: int, averager: Matrix) -> "Tables":
        """The one-player game that is left when the opponents are averaged out.

        `averager` is `Moves.played` for that player, or None if they have no opponents. Rewards
        count from `reward_origins`.
        """
        own, origin = slice(player, player + 1), self.reward_origins[player]
        rewards = self.rewards[player] - origin if origin else self.rewards[player]
        is_alone = averager is None
        return Tables(
            moves=self.moves.alone[player],
            transitions=self.transitions if is_alone else averager @ self.transitions,
            rewards=(rewards if is_alone else averager @ rewards)[None],
            discounts=self.discounts[own],
            initial=self.initial,
            acting=self.acting[own],
            ended=self.ended,
            can_stall=self.can_stall and bool(self.undiscounted[player]),
            longest_episode=self.longest_episode,
        )
