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
from cmg_spiel.model.populations.moves import ChoiceOutcomeRows, cached_crowd_moves
from cmg_spiel.model.populations.rules import Rules
from cmg_spiel.model.populations.tallies import (
    ConvolutionTally,
    RivalTally,
    list_distinct_outcomes,
    make_rival_tally,
)
from cmg_spiel.model.populations.views import SIZE_ADVICE, SituationIndices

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
        self._reads_crowd = "crowd" in rules.world_move.names
        self.is_by_crowd = self._reads_crowd and rules.views.num_owns == 1
        if self.is_by_crowd:
            self.tally = self.moves.rows.tally
        else:
            self.tally = make_rival_tally(
                rules.views, self._own_state_transitions(), self._reads_crowd
            )
        self.can_be_factored = isinstance(self.tally, ConvolutionTally) and not self._reads_crowd
        branching = rules.move.mean_num_outcomes * rules.world_move.mean_num_outcomes
        self.num_entries = int(self.tally.size * rules.views.choices.counts.mean() * branching)
        self.matrix_bytes = self.num_entries * _BYTES_PER_ENTRY

    def __reduce__(self) -> tuple[Any, ...]:
        return PopulationDynamics, (self.rules,)

    def _own_state_transitions(self) -> sparse.csr_array:
        """Returns the sparse `[K * Z, L]` distribution of a player's next own state, by choice and
        shock.
        """
        own, shocks = self._views.choices, np.arange(len(self.rules.shocks))
        places = SituationIndices(own.states[:, None], own.actions[:, None], 0, shocks)
        return self.rules.next_state_distributions(self.rules.move, places)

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
        table = rules.next_state_distributions(rules.world_move, places)
        if views.num_owns > 1:
            own, width = (
                rules.next_state_distributions(rules.move, places),
                views.rivals.count * views.num_owns,
            )
            counts, firsts = np.diff(own.indptr), tally.arrivals[rows.outcomes] * views.num_owns
            weights = np.broadcast_to(rules.shocks[places.shocks], counts.shape).repeat(counts)
            entries = own.data * weights, own.indices + firsts.repeat(counts), own.indptr
            table = rowwise_kron(table, sparse.csr_array(entries, (rows.size, width)))
        is_dense = table.nnz >= _DENSE_SHARE * rows.size * views.size
        return rows, table.toarray() if is_dense else to_int32_csr(table)

    @functools.cached_property
    def transition_factors(self) -> tuple[SparseMatrixMap, SparseMatrixMap]:
        """The policy-independent factors `(steps, shifts)` of the `[K, S]` transition matrix.

        The matrix is `steps @ (the transitions of the rivals' counts) @ shifts`.

        A *step* is one of the `X` pairs of a next world and a next own state. The first factor has
        the probability of each shock and step after each choice. The last maps values to their
        `[classes, X, L]` entries after each step, with the rivals unmoved. A world that moves
        independently of the counts is averaged in `shifts`, and is then no part of a step.
        """
        rules, views, own = self.rules, self._views, self._views.choices
        (worlds, count, lanes), num_shocks = views.shape, len(rules.shocks)
        shocks, moving = np.arange(num_shocks), sparse.eye_array(worlds, format="csr")
        if "everyone" in rules.world_move.names:
            first = rules.next_state_distributions(
                rules.world_move, SituationIndices(own.states[:, None], 0, 0, shocks)
            )
            moving = moving[np.arange(worlds).repeat(num_shocks)]
        else:
            first = moving[views.worlds_of(own.states).repeat(num_shocks)]
            some = np.arange(worlds)[:, None] * count * lanes
            moving = rules.next_state_distributions(
                rules.world_move, SituationIndices(some, 0, 0, shocks)
            )
        pairs = rowwise_kron(first, self._own_state_transitions()).tocoo()
        _, codes, slots = list_distinct_outcomes(views, num_shocks, pairs.row, pairs.col)
        between, next_owns = np.divmod(codes.swapaxes(2, 3)[:, None], lanes)
        rows = between * num_shocks + shocks[:, None, None]
        rows = (rows * count + np.arange(count)[:, None, None, None]) * lanes + next_owns
        shifts = sparse.kron(moving, sparse.eye_array(count * lanes), "csr")[rows.ravel()]
        choices, shocks = np.divmod(pairs.row, num_shocks)
        groups, owns = np.divmod(own.states[choices], lanes)
        columns = ((groups * num_shocks + shocks) * codes.shape[-1] + slots) * lanes + owns
        entries = pairs.data * rules.shocks[shocks], columns, segment_starts(np.bincount(choices))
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
