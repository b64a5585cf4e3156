"""Numbers the legal state-action pairs of a game, so that tables hold no illegal ones.

A *choice* is a state with a legal action of one player. A *move* is a state with a legal joint
action. Both are numbered by state, and within a state in C order. This is the state-action pair
formulation of Sargent and Stachurski's QuantEcon, for several players.
"""

import functools
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from cmg_spiel.base import memory
from cmg_spiel.base.arrays import (
    Array,
    Profile,
    lazy_zeros,
    make_read_only,
    rowwise_outer_product,
    segment_indices,
    segment_starts,
)
from cmg_spiel.errors import InputError


class Choices:
    """Numbers one player's `K` choices, which are the pairs of a state and a legal action.

    Attributes:
        legal: Boolean `[S, A]`.
        counts: `[S]`: the number of legal actions in each state.
        starts: `[S + 1]`: each state's first choice.
        size, width: `K` and `A`.
    """

    def __init__(self, legal: Array) -> None:
        self.legal = make_read_only(legal)
        self._set_counts(np.count_nonzero(legal, axis=1), legal.shape[1])

    @classmethod
    def from_counts(cls, counts: Array) -> "Choices":
        """Returns the `Choices` whose legal actions in state `s` are the first `counts[s]`."""
        choices = cls.__new__(cls)
        choices._set_counts(counts, int(counts.max()))
        return choices

    def _set_counts(self, counts: Array, width: int) -> None:
        """Sets `counts`, `width`, `starts` and `size`.

        `counts` is the number of legal actions in each state, and `width` the number of all
        actions.
        """
        self.counts, self.width, self.starts = counts, width, segment_starts(counts)
        self.size = int(self.starts[-1])
        self._is_sparse = 2 * self.size < len(counts) * width

    @functools.cached_property
    def legal(self) -> Array:
        """Boolean `[S, A]`: whether each action is legal in each state."""
        return make_read_only(np.arange(self.width) < self.counts[:, None])

    @functools.cached_property
    def cells(self) -> Array:
        """`[K]`: the index of each choice in a flattened `[S, A]` array."""
        return np.flatnonzero(self.legal)

    @functools.cached_property
    def states(self) -> Array:
        """`[K]`: the state of each choice."""
        return np.repeat(np.arange(len(self.counts)), self.counts)

    @property
    def actions(self) -> Array:
        """`[K]`: the action of each choice."""
        return self.cells % self.width

    def pack(self, table: Array) -> Array:
        """Returns the `[K]` entries of an `[S, A]` array at the legal actions."""
        if self.size == table.size:
            return table.ravel()
        return table.take(self.cells) if self._is_sparse else table[self.legal]

    def spread(self, values: Array) -> Array:
        """Scatters an array by choice into an `[S, A]` table, with zeros at the illegal actions."""
        if self.size == self.legal.size:
            return values.reshape(self.legal.shape)
        table = lazy_zeros(self.legal.shape, values.dtype)
        if self._is_sparse:
            table.put(self.cells, values)
        else:
            table[self.legal] = values
        return table

    def totals(self, values: Array) -> Array:
        """Sums an array by choice over the actions of each state, which gives `[S]`."""
        return np.add.reduceat(values, self.starts[:-1])

    def maxima(self, values: Array) -> Array:
        """Returns the `[S]` maximum of an array by choice over the actions of each state."""
        return np.maximum.reduceat(values, self.starts[:-1])

    def normalized(self, weights: Array) -> Array:
        """Returns weights by choice, scaled to sum to 1 in each state."""
        return weights / self.totals(weights)[self.states]

    def log_normalized(self, logits: Array) -> Array:
        """Returns the log-softmax of logits by choice within each state."""
        shifted = logits - self.maxima(logits)[self.states]
        return shifted - np.log(self.totals(np.exp(shifted)))[self.states]

    def uniform(self) -> Array:
        """Returns each choice's probability under the uniform policy over the legal actions."""
        return np.repeat(1 / self.counts, self.counts)


class Moves:
    """Numbers a game's `R` moves, which are the pairs of a state and a legal joint action.

    Attributes:
        choices: Each player's `Choices`.
        counts: `[S]`: the number of legal joint actions in each state.
        starts: `[S + 1]`: each state's first move.
        shape: `(S, A_1, .., A_n)`.
        is_full: Whether every joint action is legal in every state.
    """

    def __init__(self, choices: Sequence[Choices]) -> None:
        self.choices = tuple(choices)
        self.counts = functools.reduce(np.multiply, (own.counts for own in choices))
        self.starts = segment_starts(self.counts)
        self.size = int(self.starts[-1])
        self.shape = (len(self.counts), *(own.width for own in choices))
        self.is_full = self.size == math.prod(self.shape)

    @classmethod
    def from_legal_masks(cls, legal: Sequence[Array]) -> "Moves":
        """Returns the `Moves` of a game, given one boolean `[S, A_i]` mask of legal actions per
        player.
        """
        choices = [Choices(mask) for mask in legal]
        with np.errstate(over="ignore"):
            size = np.prod([own.counts for own in choices], axis=0, dtype=float).sum()
        if size >= 2**62:
            raise InputError(f"The legal actions make {size:.2g} joint actions, too many to hold.")
        return cls(choices)

    @classmethod
    def from_action_counts(cls, counts: Iterable[Array]) -> "Moves":
        """Returns the moves when player `i` has the first `counts[i][s]` actions in state `s`."""
        return cls(list(map(Choices.from_counts, counts)))

    @functools.cached_property
    def states(self) -> Array:
        """`[R]`: the state of each move."""
        return np.repeat(np.arange(len(self.counts)), self.counts)

    @functools.cached_property
    def parts(self) -> Array:
        """`[n, R]`: for each player and move, the index of that player's choice in the move."""
        parts = np.empty((len(self.choices), self.size), dtype=np.intp)
        rest = np.arange(self.size) - self.starts[self.states]
        for part, own in zip(parts[::-1], self.choices[::-1], strict=True):
            rest, place = np.divmod(rest, own.counts[self.states])
            np.add(own.starts[self.states], place, out=part)
        return parts

    @functools.cached_property
    def alone(self) -> tuple["Moves", ...]:
        """For each player, the `Moves` of a one-player game in which each of their choices is a
        move.
        """
        return tuple(Moves([own]) for own in self.choices)

    def actions(self, player: int) -> Array:
        """Returns the `[R]` action of a player in each move."""
        return self.choices[player].actions[self.parts[player]]

    def joint_actions(self) -> Array:
        """Returns the `[R, n]` action of each player in each move, as 32-bit integers."""
        if self.is_full:
            listed = np.indices(self.shape[1:], np.int32).reshape(len(self.choices), -1).T
            return np.tile(listed, (self.shape[0], 1))
        return np.stack(list(map(self.actions, range(len(self.choices)))), 1, dtype=np.int32)

    def joint_action(self, move: int) -> tuple[int, list[int]]:
        """Returns the state of a move, and each player's action in it."""
        state = int(self.starts.searchsorted(move, side="right")) - 1
        rest, joint = int(move - self.starts[state]), []
        for own in reversed(self.choices):
            rest, place = divmod(rest, int(own.counts[state]))
            joint.append(int(np.flatnonzero(own.legal[state])[place]))
        return state, joint[::-1]

    def find(self, states: Array | int, actions: Sequence[Array] | Sequence[int]) -> Array:
        """Returns the index of the move for each state and joint action.

        `actions` has one entry per player, shaped like `states`. All actions must be legal.
        """
        place = 0 * self.starts[states]
        for own, action in zip(self.choices, actions, strict=True):
            choice = own.cells.searchsorted(states * own.legal.shape[1] + action)
            place = place * own.counts[states] + choice - own.starts[states]
        return np.asarray(self.starts[states] + place)

    def joint_probabilities(self, profile: Profile) -> Array:
        """Returns each move's probability given its state: the product of all players' policies."""
        if self.is_full:
            return rowwise_outer_product(profile).ravel()
        return self.probability_matrix(profile).sum(axis=0)

    def average(self, profile: Profile, player: int, by_move: Array) -> Array:
        """Averages an array by move over the rivals' actions, for each choice of `player`."""
        if not self.is_full:
            return self.probability_matrix(profile, player) @ by_move
        for policy in profile[:player]:
            by_move = policy[:, None] @ by_move.reshape(*policy.shape, -1)
        for policy in profile[:player:-1]:
            by_move = by_move.reshape(len(policy), -1, policy.shape[1]) @ policy[:, :, None]
        return by_move.ravel()

    def probability_matrix(self, profile: Profile, player: int | None = None) -> sparse.csr_array:
        """Returns a sparse `[S, R]` matrix of each move's probability given its state under a
        profile.

        If `player` is given, the matrix is `[K, R]` and conditions on that player's choice too.
        The cost grows only with the moves that have a positive probability.
        """
        index: Any = np.int32 if self.size < 2**31 else np.int64
        strides = [np.ones(len(self.counts), index)]
        for own in self.choices[:0:-1]:
            strides.insert(0, strides[0] * own.counts.astype(index))
        states: Array = np.arange(len(self.counts))
        moves = self.starts[:-1].astype(index)
        if player is not None:
            states, own = self.choices[player].states, self.choices[player]
            firsts = (moves - own.starts[:-1] * strides[player])[states]
            moves = (firsts + np.arange(own.size) * strides[player][states]).astype(index)
        probabilities: Array = np.ones(len(moves))
        ends: Array = np.arange(len(moves) + 1, dtype=index)
        for other, (own, policy) in enumerate(zip(self.choices, profile, strict=True)):
            if other == player:
                continue
            packed = own.pack(policy)
            (used,) = np.nonzero(packed != 0)
            where, picks = own.states[used], states
            shifts = ((used - own.starts[where]) * strides[other][where]).astype(index)
            if len(used) > len(self.counts):
                firsts = used.searchsorted(own.starts)
                picks, counts = segment_indices(firsts, states), np.diff(firsts)[states]
                states, moves, probabilities = (
                    a.repeat(counts) for a in (states, moves, probabilities)
                )
                ends = segment_starts(counts)[ends].astype(index)
            moves += shifts[picks]
            probabilities *= packed[used][picks]
        return sparse.csr_array((probabilities, moves, ends), shape=(len(ends) - 1, self.size))

    def indices_in_dense_table(self) -> Array:
        """Returns each move's flat index in the `[S, A_1..A_n]` array of all joint actions, legal
        or not.
        """
        memory.check_fits_in_memory(
            8 * math.prod(self.shape),
            "A table of every joint action, legal or not,",
            "The game itself holds the legal ones only.",
        )
        if self.is_full:
            return np.arange(self.size)
        rows = self.states
        for player, width in enumerate(self.shape[1:]):
            rows = rows * width + self.actions(player)
        return rows


def rival_probabilities(probabilities: Sequence[Array] | Array) -> Array:
    """Returns `[n, R]`: for each player and move, the probability of the rivals' joint action.

    `probabilities[i]` is the probability of player `i`'s action in each move.
    """
    if len(probabilities) == 2:
        return np.asarray(probabilities[::-1])
    product = np.empty((len(probabilities), len(probabilities[0])))
    later = np.ones(len(probabilities[0]))
    product[0] = 1.0
    for player in range(1, len(probabilities)):
        np.multiply(product[player - 1], probabilities[player - 1], out=product[player])
    for player in range(len(probabilities) - 1, 0, -1):
        later *= probabilities[player]
        product[player - 1] *= later
    return product
