"""The moves of a population. A *move* is a player's choice with an outcome of the rivals' play."""

import functools
from typing import Any

import numpy as np
from scipy import sparse

from cmg_spiel.base import memory
from cmg_spiel.base.arrays import Array, segment_indices, segment_starts, to_int32_csr
from cmg_spiel.model.moves import Moves
from cmg_spiel.model.populations.layout import SIZE_ADVICE
from cmg_spiel.model.populations.tallies import BYTES_PER_OUTCOME, RivalTally, make_crowd_tally
from cmg_spiel.model.populations.views import SituationIndices, Views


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
        classes, lanes = np.divmod(views.cells_of(views.choices.states), views.shape[2])
        firsts = tally.starts[:: tally.num_scenarios]
        self.counts = np.diff(firsts)[classes]
        size = int(self.counts.sum())
        subject = f"With a row for each of {size:.2g} choices and counts, this population"
        memory.check_fits_in_memory(size * BYTES_PER_OUTCOME, subject, SIZE_ADVICE)
        self.sources = segment_indices(firsts, classes) * views.shape[2] + lanes.repeat(self.counts)
        if tally.num_crowds > 1 or views.legal_by_view is not None:
            # The tally lists the outcomes of any rivals, and for every crowd that might form.
            is_kept = tally.probabilities([(np.ones(views.choices.size), 0)])[self.sources] > 0
            if tally.num_crowds > 1:
                is_kept &= self.situation_indices().crowds == self._scenarios % tally.num_crowds
            self.counts = np.add.reduceat(is_kept, segment_starts(self.counts)[:-1], dtype=int)
            self.sources = self.sources[is_kept]
        self.starts, self.size = segment_starts(self.counts), len(self.sources)

    @property
    def outcomes(self) -> Array:
        """`[R]`: for each row, the index of the rivals' outcome in the tally."""
        return self.sources // self.tally.views.shape[2]

    @property
    def _scenarios(self) -> Array:
        """`[R]`: for each row, the shock and any crowd that the outcome is conditional on."""
        tally = self.tally
        by_class = np.arange(len(tally.starts) - 1) % tally.num_scenarios
        return by_class.repeat(np.diff(tally.starts))[self.outcomes]

    def situation_indices(self, with_crowds: bool = True) -> SituationIndices:
        """Returns each row's view, action and shock; if `with_crowds`, also the action counts."""
        tally, views, own = self.tally, self.tally.views, self.tally.views.choices
        places = SituationIndices(own.states.repeat(self.counts), own.actions.repeat(self.counts))
        if with_crowds:
            symbols = views.symbols_of(own.states, own.actions).repeat(self.counts)
            crowds = views.crowds.counts.add(tally.crowds[self.outcomes], symbols)
            places = places._replace(crowds=crowds)
        if tally.num_scenarios > tally.num_crowds:
            places = places._replace(shocks=self._scenarios // tally.num_crowds)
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
        return ChoiceOutcomeRows(make_crowd_tally(self._views))

    def situation_indices(self, with_crowds: bool, among: Array | None = None) -> SituationIndices:
        """Returns the view and action of each choice, as index arrays.

        Args:
            with_crowds: Whether to give an entry for each move instead, with the action counts too.
            among: A mask of the views whose entries are kept.
        """
        own = self._views.choices
        places = (
            self.rows.situation_indices()
            if with_crowds
            else SituationIndices(own.states, own.actions)
        )
        if among is None or among.all():
            return places
        is_kept = among[places.views]
        return SituationIndices(*(part[is_kept] if np.ndim(part) else part for part in places))  # type: ignore[index,arg-type]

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
