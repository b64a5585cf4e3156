"""The moves of a population. A *move* is a player's choice with an outcome of the rivals' play."""

import functools
from typing import Any

import numpy as np
from scipy import sparse

from cmg_spiel.base import memory
from cmg_spiel.base.arrays import Array, segment_indices, segment_starts, to_int32_csr
from cmg_spiel.model.moves import Moves
from cmg_spiel.model.populations.tallies import BYTES_PER_OUTCOME, RivalTally, make_rival_tally
from cmg_spiel.model.populations.views import SIZE_ADVICE, SituationIndices, Views


class ChoiceOutcomeRows:
    """Numbers the pairs of one player's choice and one outcome of the rivals' play, by counts.

    These `R` pairs are the rows of a population's tables, and are sorted by choice.

    Attributes:
        counts: `[K]`: the number of rows of each choice.
        starts: `[K + 1]`: the first row of each choice.
        sources: `[R]`: the index of each row in the tally's probabilities.
    """

    def __init__(self, tally: RivalTally) -> None:
        self.tally, views = tally, tally.views
        groups, owns = np.divmod(views.choices.states, views.num_owns)
        firsts = tally.starts[:: tally.num_shocks]
        self.counts = np.diff(firsts)[groups]
        self.starts, self.size = segment_starts(self.counts), int(self.counts.sum())
        subject = f"With a row for each of {self.size:.2g} choices and counts, this population"
        memory.check_fits_in_memory(self.size * BYTES_PER_OUTCOME, subject, SIZE_ADVICE)
        self.sources = segment_indices(firsts, groups) * views.num_owns + owns.repeat(self.counts)

    @property
    def outcomes(self) -> Array:
        """`[R]`: for each row, the index of the rivals' outcome in the tally."""
        return self.sources // self.tally.views.num_owns

    def situation_indices(self, with_crowds: bool = True) -> SituationIndices:
        """Returns each row's view, action and shock; if `with_crowds`, also the action counts."""
        tally, views, own = self.tally, self.tally.views, self.tally.views.choices
        places = SituationIndices(own.states.repeat(self.counts), own.actions.repeat(self.counts))
        if with_crowds:
            symbols = views.menu_index_by_choice.repeat(self.counts)
            places = places._replace(
                crowds=views.crowds.rank_after_adding[tally.crowds[self.outcomes], symbols]
            )
        if tally.num_shocks > 1:
            shocks = np.arange(len(tally.starts) - 1) % tally.num_shocks
            places = places._replace(shocks=shocks.repeat(np.diff(tally.starts))[self.outcomes])
        return places

    def averaging_matrix(self, probabilities: Array) -> sparse.csr_array:
        """Returns the sparse `[K, R]` matrix that averages an array by row over the rivals'
        outcomes.

        `probabilities` holds the tally's probability of each outcome. The matrix has one row per
        choice.
        """
        used = np.flatnonzero((probabilities != 0).take(self.sources))
        entries = probabilities.take(self.sources[used]), used, used.searchsorted(self.starts)
        # With wider indices than a table has, a product would copy all of the table's.
        return to_int32_csr(sparse.csr_array(entries, (len(self.counts), self.size)))


class CrowdMoves(Moves):
    """The `Moves` of a population: each choice of a player with each crowd of the rivals.

    The rows may be many, so they are built only when some function reads the crowd.
    """

    def __init__(self, views: Views) -> None:
        self._views, self.choices = views, (views.choices,) * views.players

    @functools.cached_property
    def rows(self) -> ChoiceOutcomeRows:
        """The numbering of all pairs of a player's choice and a count of the rivals' actions."""
        staying = sparse.csr_array(np.ones((self._views.choices.size, 1)))
        return ChoiceOutcomeRows(make_rival_tally(self._views, staying, with_crowd=True))

    def situation_indices(self, with_crowds: bool) -> SituationIndices:
        """Returns the view and action of each choice, as index arrays.

        If `with_crowds` is true, it has an entry for each move instead, with the action counts too.
        """
        own = self._views.choices
        return (
            self.rows.situation_indices()
            if with_crowds
            else SituationIndices(own.states, own.actions)
        )

    @functools.cached_property
    def size(self) -> int:  # type: ignore[override]
        return self.rows.size

    @functools.cached_property
    def starts(self) -> Array:  # type: ignore[override]
        return self.rows.starts[self._views.choices.starts]

    @functools.cached_property
    def counts(self) -> Array:  # type: ignore[override]
        return np.diff(self.starts)

    @functools.cached_property
    def parts(self) -> Array:
        own = np.arange(len(self.rows.counts)).repeat(self.rows.counts)
        return np.broadcast_to(own, (self._views.players, self.size))

    @functools.cached_property
    def alone(self) -> tuple[Moves, ...]:
        return (Moves(self.choices[:1]),) * self._views.players

    def __reduce__(self) -> tuple[Any, ...]:
        return cached_crowd_moves, (self._views,)


def cached_crowd_moves(views: Views) -> CrowdMoves:
    """Returns the `CrowdMoves` for some views, cached so that games of one shape share them."""
    return views.patterns.setdefault("moves", CrowdMoves(views))
