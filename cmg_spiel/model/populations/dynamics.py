"""The transitions of a population between views, given the distribution of the rivals' play."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from cmg_spiel.base import memory
from cmg_spiel.base.arrays import (
    Array,
    Matrix,
    rowwise_kron,
    segment_starts,
    to_dense,
    to_int32_csr,
)
from cmg_spiel.base.linear_maps import SparseMatrixMap
from cmg_spiel.model.populations.layout import SIZE_ADVICE
from cmg_spiel.model.populations.moves import ChoiceOutcomeRows, cached_crowd_moves
from cmg_spiel.model.populations.rules import Rules
from cmg_spiel.model.populations.tallies import (
    ConvolutionTally,
    Events,
    RivalTally,
    TrivialTally,
    list_distinct_outcomes,
)
from cmg_spiel.model.populations.views import SituationIndices

_DENSE_STATES, _DENSE_SHARE = 100, 0.25
_BYTES_PER_ENTRY = 90


class PopulationDynamics:
    """The structure of a population's `[K, S]` transitions, which does not depend on the policy.

    The transitions are a sum over the rows of `explicit_transitions`, or in a large game a product
    of `transition_factors`.

    Attributes:
        tally: The outcomes of the rivals' play that affect the next view.
        is_by_crowd: Whether that tally is the one of `moves`, which holds the crowd alone.
        can_be_factored: Whether `transition_factors` apply.
        num_entries, matrix_bytes: The approximate entries of `explicit_transitions`, and their peak
            memory.
    """

    def __init__(self, rules: Rules) -> None:
        self.rules, self.moves, self._views = rules, cached_crowd_moves(rules.views), rules.views
        self._reads_crowd = "crowd" in rules.world_move.names + rules.move.names
        self.is_by_crowd = self._reads_crowd and not rules.views.has_own_states
        if self.is_by_crowd:
            self.tally = self.moves.rows.tally
        elif rules.views.players == 1 or not rules.views.has_own_states:
            self.tally = TrivialTally(rules.views, len(rules.shocks))
        else:
            self.tally = self._tally_of_moving_rivals()
        self.can_be_factored = isinstance(self.tally, ConvolutionTally) and not self._reads_crowd
        branching = rules.move.mean_num_outcomes * rules.world_move.mean_num_outcomes
        self.num_entries = int(self.tally.size * rules.views.choices.counts.mean() * branching)
        self.matrix_bytes = self.num_entries * _BYTES_PER_ENTRY

    def __reduce__(self) -> tuple[Any, ...]:
        return PopulationDynamics, (self.rules,)

    def _tally_of_moving_rivals(self) -> ConvolutionTally:
        """Returns the tally of the rivals' next own states, in which newcomers replace leavers."""
        rules, views, shocks = self.rules.by_place, self._views, np.arange(len(self.rules.shocks))
        by_crowd = "crowd" in rules.move.names
        places, choices = self.moves.situation_indices(by_crowd), np.arange(views.choices.size)
        count = views.crowds.count if by_crowd else 1
        columns = (np.asarray(part)[..., None] for part in places[:3])
        steps = rules.next_owns(SituationIndices(*columns, shocks)).tocoo()  # type: ignore[call-arg]
        rows, scenarios = np.divmod(steps.row, len(shocks))
        if by_crowd:
            choices = self.moves.parts[0]
            scenarios = scenarios * count + np.take(places.crowds, rows)
        events = Events(choices[rows], scenarios, steps.col, steps.data)
        return ConvolutionTally(views, events, self._reads_crowd, len(shocks), count)

    def _next_lanes(self, places: SituationIndices) -> sparse.csr_array:
        """Returns `Rules.next_owns` by lane, with a last column for any terminal view."""
        views, own = self._views, self.rules.next_owns(places)
        lanes = np.append(views.lane_of, views.shape[2])[own.indices]
        shape = own.shape[0], views.shape[2] + views.layout.has_terminal
        return sparse.csr_array((own.data, lanes, own.indptr), shape)

    def _views_of_next_cells(self) -> Array:
        """Returns the view for each next world or the end, count of rivals and `_next_lanes`."""
        views, (worlds, count, lanes) = self._views, self._views.shape
        found = views.view_at(*np.ogrid[:worlds, :count, :lanes])
        padding = [(0, views.layout.can_end), (0, 0), (0, views.layout.has_terminal)]
        return np.pad(found, padding, constant_values=views.size - 1).ravel()

    @functools.cached_property
    def explicit_transitions(self) -> tuple[ChoiceOutcomeRows, Matrix]:
        """The explicit transitions: the numbering of the rows, and the `[R, S]` matrix to next
        views.

        A row is a pair of the player's choice and an outcome of the rivals' play.
        """
        subject = f"Written out with {self.num_entries:.2g} transitions, this population"
        memory.check_fits_in_memory(self.matrix_bytes, subject, SIZE_ADVICE)
        rules, views, tally = self.rules, self._views, self.tally
        rows = self.moves.rows if self.is_by_crowd else ChoiceOutcomeRows(tally)
        places = rows.situation_indices(self._reads_crowd)
        table = rules.next_worlds(places)
        if views.has_own_states or views.layout.has_terminal:
            counts, width = np.diff((own := self._next_lanes(places)).indptr), own.shape[1]
            firsts = tally.arrivals[rows.outcomes] * width
            weights = np.broadcast_to(rules.shocks[places.shocks], counts.shape).repeat(counts)
            entries = own.data * weights, own.indices + firsts.repeat(counts), own.indptr
            own = sparse.csr_array(entries, (rows.size, views.shape[1] * width))
            table = rowwise_kron(table, own)
        if table.shape[1] != views.size:
            entries = table.data, self._views_of_next_cells()[table.indices], table.indptr
            (table := sparse.csr_array(entries, (rows.size, views.size))).sum_duplicates()
        is_dense = table.nnz >= _DENSE_SHARE * rows.size * views.size
        return rows, table.toarray() if is_dense else to_int32_csr(table)

    @functools.cached_property
    def transition_factors(self) -> tuple[SparseMatrixMap, SparseMatrixMap]:
        """The policy-independent factors `(steps, shifts)` of the `[K, S]` transition matrix.

        The matrix is `steps @ (the transitions of the rivals' counts) @ shifts`.

        A *step* is one of the `X` pairs of a next world and a next own state. The first factor has
        the probability of each shock and step after each choice. The last maps values to their
        `[classes, X, lanes]` entries after each step, with the rivals unmoved. A world that moves
        independently of the counts is averaged in `shifts`, and is then no part of a step.
        """
        rules, views, own = self.rules, self._views, self._views.choices
        (worlds, count, lanes), num_shocks = views.shape, len(rules.shocks)
        shocks, width = np.arange(num_shocks), worlds + views.layout.can_end
        places = SituationIndices(own.states[:, None], own.actions[:, None], 0, shocks)
        moving = sparse.eye_array(width, format="csr")
        if "everyone" in rules.world_move.names:
            first, moving = rules.next_worlds(places), moving[np.arange(width).repeat(num_shocks)]
        else:
            first = moving[views.worlds_of(own.states).repeat(num_shocks)]
            some = np.arange(worlds)[:, None] * views.per_world
            moving = rules.next_worlds(SituationIndices(some, 0, 0, shocks))
        next_lanes = self._next_lanes(places)
        pairs, size = rowwise_kron(first, next_lanes).tocoo(), next_lanes.shape[1]
        choices, scenarios = np.divmod(pairs.row, num_shocks)
        _, codes, slots = list_distinct_outcomes(views, num_shocks, choices, scenarios, pairs.col)
        between, ends = np.divmod(codes[:, :, views.own_by_cell].transpose(0, 2, 1, 4, 3), size)
        rows = between * num_shocks + shocks[:, None, None]
        rows = (rows * count + np.arange(count)[:, None, None, None]) * size + ends
        shifts = sparse.kron(moving, sparse.eye_array(count * size), "csr")[rows.ravel()]
        entries = shifts.data, self._views_of_next_cells()[shifts.indices], shifts.indptr
        shifts = sparse.csr_array(entries, (rows.size, views.size))
        groups, owns = np.divmod(views.cells_of(own.states)[choices], lanes)
        columns = ((groups * num_shocks + scenarios) * codes.shape[-1] + slots) * lanes + owns
        entries = (
            pairs.data * rules.shocks[scenarios],
            columns,
            segment_starts(np.bincount(choices)),
        )
        steps = SparseMatrixMap(sparse.csr_array(entries, (own.size, rows.size)))
        return steps, SparseMatrixMap(shifts, (worlds * count * num_shocks, *rows.shape[-2:]))


class RivalOutcomeSums:
    """Weighted sums over the outcomes of the rivals' play, for each choice of a player.

    With probabilities as the weights the sums are expectations, and with the derivatives of the
    probabilities they are the derivatives of the expectations.

    Args:
        weights_of: Gives the weight of each outcome of a tally.
    """

    def __init__(
        self, dynamics: PopulationDynamics, weights_of: Callable[[RivalTally], Array]
    ) -> None:
        self._dynamics, self._weights_of = dynamics, weights_of

    @functools.cached_property
    def averager(self) -> sparse.csr_array:
        """The `[K, R]` matrix that sums an array by move over the rivals' weighted outcomes."""
        rows = self._dynamics.moves.rows
        return rows.averaging_matrix(self._weights_of(rows.tally))

    def transitions(self) -> Matrix:
        """Returns the `[K, S]` matrix from choices to next views, summed over the weighted
        outcomes.
        """
        (rows, table), is_by_crowd = self._dynamics.explicit_transitions, self._dynamics.is_by_crowd
        found = (
            self.averager if is_by_crowd else rows.averaging_matrix(self._weights_of(rows.tally))
        ) @ table
        return to_dense(found) if found.shape[1] <= _DENSE_STATES else sparse.csr_array(found)
