"""All players' choices in one vector, so that one array operation serves every player."""

import weakref

import numpy as np
from scipy import sparse

from cmg_spiel.algorithms.homotopy.linear.blocks import BlockLayout
from cmg_spiel.base.arrays import Array, Matrix, Profile, WeightedRowSums, segment_starts
from cmg_spiel.model.moves import Moves, rival_probabilities

_known: weakref.WeakKeyDictionary[Moves, "StackedChoices"] = weakref.WeakKeyDictionary()


class StackedChoices:
    """Index tables that stack all players' `C` choices by state, and link them to the `R` moves.

    Attributes:
        states, owners: `[C]`.
        places: For each player, where their choices stand.
        parts: `[n, R]`: the choice that each player contributes to each move.
    """

    def __init__(self, moves: Moves) -> None:
        self._choices, players = moves.choices, len(moves.choices)
        counts = np.stack([own.counts for own in moves.choices], axis=1).ravel()
        starts = segment_starts(counts)
        self.size = int(starts[-1])
        self._policy_starts, self._state_starts = starts[:-1], starts[:-1:players]
        self._policies = np.repeat(np.arange(len(counts)), counts)
        self.states, self.owners = np.divmod(self._policies, players)
        self.places = tuple(np.flatnonzero(self.owners == player) for player in range(players))
        self.parts = np.array(
            [own[part] for own, part in zip(self.places, moves.parts, strict=True)]
        )
        self.layout = BlockLayout(starts[::players], self.owners, players)

        # Transposing is a counting sort, several times as fast as a sort by comparison.
        count = self.parts.size
        entries = np.ones(count, bool), self.parts.ravel(), np.arange(count + 1)
        by_choice = sparse.csr_array(entries, (count, self.size)).tocsc()
        self._by_choice = by_choice.indices
        self._averager = WeightedRowSums(self._by_choice % moves.size, by_choice.indptr, moves.size)
        self._policy_mixer, self._state_mixer = (
            WeightedRowSums(
                np.tile(np.arange(self.size), players),
                segment_starts(np.tile(lengths, players)),
                self.size,
            )
            for lengths in (counts, np.diff(starts[::players]))
        )

    def join(self, by_player: list[Array]) -> Array:
        """Interleaves one array per player, with an entry for each of their choices, into one `[C]`
        vector over all choices.
        """
        stacked = np.empty(self.size)
        for places, values in zip(self.places, by_player, strict=True):
            stacked[places] = values
        return stacked

    def split(self, stacked: Array) -> Profile:
        """Splits a `[C]` vector into one `[S, A_i]` array per player."""
        pairs = zip(self._choices, self.places, strict=True)
        return tuple(own.spread(stacked[places]) for own, places in pairs)

    def policy_totals(self, values: Array) -> Array:
        """Sums `[C]` values over each player's choices in each state, which gives `[S * n]`."""
        return np.asarray(np.add.reduceat(values, self._policy_starts))

    def policy_totals_by_choice(self, values: Array) -> Array:
        """Returns a `[C]` vector that holds, for each choice, the sum of `values` over all choices
        of the same player in the same state.
        """
        return self.policy_totals(values).take(self._policies)

    def state_totals(self, values: Array) -> Array:
        """Sums `[..., C]` values over each state's choices, which gives `[..., S]`."""
        return np.asarray(np.add.reduceat(values, self._state_starts, axis=-1))

    def state_maxima(self, values: Array) -> Array:
        """Takes the maximum of `[C]` values over each state's choices, which gives `[S]`."""
        return np.asarray(np.maximum.reduceat(values, self._state_starts))

    def opponents(self, policy: Array) -> Array:
        """Returns `[n, R]`: the probability that a player's rivals play their part of each move."""
        return rival_probabilities(policy.take(self.parts))

    def sum_by_choice(self, weighted: Array) -> Array:
        """Sums an `[n, R]` array by player and move over the rivals' actions, which gives one entry
        for each of the `C` choices.
        """
        return np.bincount(self.parts.ravel(), weighted.ravel())

    def average_over_rivals(self, opponents: Array, table: Matrix) -> Matrix:
        """Averages the rows of an `[R, X]` table over the rivals' actions, whose `[n, R]`
        probabilities are `opponents`. The result has a row for each of the `C` choices.
        """
        return self._averager(opponents.take(self._by_choice), table)

    def weighted_sums_by_policy(self, weights: Array, table: Matrix) -> Matrix:
        """Returns weighted sums of the rows of a `[C, X]` table: one sum for each of the `n` rows
        of `weights`, each state and each player, over that player's choices in the state.
        """
        return self._policy_mixer(weights.ravel(), table)

    def weighted_sums_by_state(self, weights: Array, table: Matrix) -> Matrix:
        """Returns `[n * S, X]` weighted sums of the rows of a `[C, X]` table: one sum for each of
        the `n` rows of `weights` and each state, over all choices in the state.
        """
        return self._state_mixer(weights.ravel(), table)


def stacked_choices(moves: Moves) -> StackedChoices:
    """Returns the `StackedChoices` of a game's moves. They are cached, since a search for
    equilibria solves one game many times.
    """
    if moves not in _known:
        _known[moves] = StackedChoices(moves)
    return _known[moves]
