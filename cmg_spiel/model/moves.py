"""Numbers what is legal in a game, so that no table needs room for what is not.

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
from cmg_spiel.base.arrays import Array, Profile, blank, frozen, outer_product, runs, starts_of
from cmg_spiel.errors import InputError


class Choices:
    """One player's `K` choices.

    Attributes:
        legal: Boolean `[S, A]`.
        counts: `[S]`.
        starts: `[S + 1]`: each state's first choice.
    """

    def __init__(self, legal: Array) -> None:
        self.legal = frozen(legal)
        self._count(np.count_nonzero(legal, axis=1), legal.shape[1])

    @classmethod
    def counted(cls, counts: Array) -> "Choices":
        """The first so many actions in each state. Their `[S, A]` mask is made on demand."""
        choices = cls.__new__(cls)
        choices._count(counts, int(counts.max()))
        return choices

    def _count(self, counts: Array, width: int) -> None:
        self.counts, self.width, self.starts = counts, width, starts_of(counts)
        self.size = int(self.starts[-1])
        self._is_sparse = 2 * self.size < len(counts) * width

    @functools.cached_property
    def legal(self) -> Array:
        return frozen(np.arange(self.width) < self.counts[:, None])

    @functools.cached_property
    def cells(self) -> Array:
        """`[K]`: the places in a flattened `[S, A]` array."""
        return np.flatnonzero(self.legal)

    @functools.cached_property
    def states(self) -> Array:
        """`[K]`."""
        return np.repeat(np.arange(len(self.counts)), self.counts)

    @property
    def actions(self) -> Array:
        """`[K]`."""
        return self.cells % self.width

    def pack(self, table: Array) -> Array:
        """`[K]` from `[S, A]`."""
        if self.size == table.size:
            return table.ravel()
        return table.take(self.cells) if self._is_sparse else table[self.legal]

    def spread(self, values: Array) -> Array:
        """`[S, A]` from `[K]`, with zeros at the illegal actions."""
        if self.size == self.legal.size:
            return values.reshape(self.legal.shape)
        table = blank(self.legal.shape, values.dtype)
        if self._is_sparse:
            table.put(self.cells, values)
        else:
            table[self.legal] = values
        return table

    def totals(self, values: Array) -> Array:
        """`[S]`: the sum in each state."""
        return np.add.reduceat(values, self.starts[:-1])

    def maxima(self, values: Array) -> Array:
        """`[S]`: the largest in each state."""
        return np.maximum.reduceat(values, self.starts[:-1])

    def normalized(self, weights: Array) -> Array:
        return weights / self.totals(weights)[self.states]

    def log_normalized(self, logits: Array) -> Array:
        shifted = logits - self.maxima(logits)[self.states]
        return shifted - np.log(self.totals(np.exp(shifted)))[self.states]

    def uniform(self) -> Array:
        return np.repeat(1 / self.counts, self.counts)


class Moves:
    """The `R` moves of a game.

    Attributes:
        choices: One for each player.
        starts: `[S + 1]`: each state's first move.
    """

    def __init__(self, choices: Sequence[Choices]) -> None:
        self.choices = tuple(choices)
        self.counts = functools.reduce(np.multiply, (own.counts for own in choices))
        self.starts = starts_of(self.counts)
        self.size = int(self.starts[-1])
        self.shape = (len(self.counts), *(own.width for own in choices))
        self.is_full = self.size == math.prod(self.shape)

    @classmethod
    def of(cls, legal: Sequence[Array]) -> "Moves":
        choices = [Choices(mask) for mask in legal]
        with np.errstate(over="ignore"):
            size = np.prod([own.counts for own in choices], axis=0, dtype=float).sum()
        if size >= 2**62:
            raise InputError(f"The legal actions make {size:.2g} joint actions, too many to hold.")
        return cls(choices)

    @classmethod
    def of_counts(cls, counts: Iterable[Array]) -> "Moves":
        """Each player has their first so many actions in each state."""
        return cls(list(map(Choices.counted, counts)))

    @functools.cached_property
    def states(self) -> Array:
        """`[R]`."""
        return np.repeat(np.arange(len(self.counts)), self.counts)

    @functools.cached_property
    def parts(self) -> Array:
        """`[n, R]`: each player's choice in each move."""
        parts = np.empty((len(self.choices), self.size), dtype=np.intp)
        rest = np.arange(self.size) - self.starts[self.states]
        for part, own in zip(parts[::-1], self.choices[::-1], strict=True):
            rest, place = np.divmod(rest, own.counts[self.states])
            np.add(own.starts[self.states], place, out=part)
        return parts

    @functools.cached_property
    def alone(self) -> tuple["Moves", ...]:
        """For each player, the moves of a game that they play by themselves."""
        return tuple(Moves([own]) for own in self.choices)

    def actions(self, player: int) -> Array:
        """`[R]`: the player's action in each move."""
        return self.choices[player].actions[self.parts[player]]

    def joint_action(self, move: int) -> tuple[int, list[int]]:
        """The state, and each player's action."""
        state = int(self.starts.searchsorted(move, side="right")) - 1
        rest, joint = int(move - self.starts[state]), []
        for own in reversed(self.choices):
            rest, place = divmod(rest, int(own.counts[state]))
            joint.append(int(np.flatnonzero(own.legal[state])[place]))
        return state, joint[::-1]

    def find(self, states: Array | int, actions: Sequence[Array] | Sequence[int]) -> Array:
        """The moves of some states and legal joint actions, given one entry per player."""
        place = 0 * self.starts[states]
        for own, action in zip(self.choices, actions, strict=True):
            choice = own.cells.searchsorted(states * own.legal.shape[1] + action)
            place = place * own.counts[states] + choice - own.starts[states]
        return np.asarray(self.starts[states] + place)

    def product(self, profile: Profile) -> Array:
        """`[R]`: the chance of each move in its state."""
        if self.is_full:
            return outer_product(profile).ravel()
        return self.played(profile).sum(axis=0)

    def average(self, profile: Profile, player: int, by_move: Array) -> Array:
        """`[K]`: the mean of a number by move after each of a player's choices."""
        if not self.is_full:
            return self.played(profile, player) @ by_move
        for policy in profile[:player]:
            by_move = policy[:, None] @ by_move.reshape(*policy.shape, -1)
        for policy in profile[:player:-1]:
            by_move = by_move.reshape(len(policy), -1, policy.shape[1]) @ policy[:, :, None]
        return by_move.ravel()

    def played(self, profile: Profile, player: int | None = None) -> sparse.csr_array:
        """`[S, R]`: the chance of each move in its state. Its cost follows the moves in use.

        With a `player` it is `[K, R]`: the chance of each move after each choice of theirs.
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
        chances: Array = np.ones(len(moves))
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
                picks, counts = runs(firsts, states), np.diff(firsts)[states]
                states, moves, chances = (a.repeat(counts) for a in (states, moves, chances))
                ends = starts_of(counts)[ends].astype(index)
            moves += shifts[picks]
            chances *= packed[used][picks]
        return sparse.csr_array((chances, moves, ends), shape=(len(ends) - 1, self.size))

    def padded_rows(self) -> Array:
        """`[R]`: the places in a table with rows for the illegal joint actions too."""
        memory.check_fits(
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


def opponents_chances(chances: Sequence[Array] | Array) -> Array:
    """`[n, R]`: for each player, the product of all other players' `[R]` chances."""
    if len(chances) == 2:
        return np.asarray(chances[::-1])
    product, later = np.empty((len(chances), len(chances[0]))), np.ones(len(chances[0]))
    product[0] = 1.0
    for player in range(1, len(chances)):
        np.multiply(product[player - 1], chances[player - 1], out=product[player])
    for player in range(len(chances) - 1, 0, -1):
        later *= chances[player]
        product[player - 1] *= later
    return product
