"""Where a player's choices lead, given the chances of what the rivals do."""

import functools
from typing import Any

import numpy as np
from scipy import sparse

from cmg_spiel.base import memory
from cmg_spiel.base.arrays import Array, Matrix, narrow, row_products, starts_of, to_dense
from cmg_spiel.base.linear_maps import Product
from cmg_spiel.model.populations.moves import CrowdMoves, Rows
from cmg_spiel.model.populations.rules import Rules
from cmg_spiel.model.populations.tallies import (
    Convolution,
    Nothing,
    Outcomes,
    Tally,
    slotted,
)
from cmg_spiel.model.populations.views import SMALLER, Places

_DENSE_STATES, _DENSE_SHARE = 100, 0.25
_BYTES_PER_ENTRY = 90


class Dynamics:
    """Gives the transitions `[K, S]` as a matrix, or in a large game as a product of factors.

    Attributes:
        tally: Of all that the rivals do to the next view.
        num_entries: About the transitions that the matrix would be built from.
    """

    def __init__(self, rules: Rules) -> None:
        self.rules, self.moves, self._views = rules, CrowdMoves(rules.views), rules.views
        self._reads_crowd = "crowd" in rules.world_move.names
        self.tally = self._tally()
        spread = np.prod(
            [rule.answers.nnz / len(rule.codes) for rule in (rules.move, rules.world_move)]
        )
        choices_per_count = self._views.choices.size / self._views.size * self._views.num_owns
        self.num_entries = int(len(self.tally.crowds) * choices_per_count * spread)

    def __reduce__(self) -> tuple[Any, ...]:
        return Dynamics, (self.rules,)

    @property
    def can_be_factored(self) -> bool:
        return isinstance(self.tally, Convolution) and not self._reads_crowd

    def _tally(self) -> Tally:
        views, own = self._views, self._views.choices
        if views.players == 1 or views.num_owns == 1:
            if self.is_by_crowd:
                return self.moves.rows.tally
            return Nothing(views, len(self.rules.shocks))
        steps = sparse.coo_array(self._own_steps())
        choices, shocks = np.divmod(steps.row.astype(np.int64), len(self.rules.shocks))
        symbols: Array | int = 0
        if self._reads_crowd:
            symbols = views.symbols[views.worlds_of(own.states), own.actions][choices]
        listed = choices, shocks, symbols, steps.col, steps.data
        return Convolution(views, Outcomes.of(views, len(self.rules.shocks), *listed))

    def _own_steps(self) -> sparse.csr_array:
        """`[K * Z, L]`."""
        own, shocks = self._views.choices, np.arange(len(self.rules.shocks))
        places = Places(own.states[:, None], own.actions[:, None], 0, shocks)
        return self.rules.lotteries(self.rules.move, places)

    def matrix(self, chances: Array, by_crowd: sparse.csr_array | None = None) -> Matrix:
        """The transitions at the tally's chances, in which they are linear.

        Args:
            by_crowd: The averager of the crowd's moves, which serves where that is the same tally.
        """
        rows, table = self.by_row
        is_given = by_crowd is not None and self.is_by_crowd
        found = (by_crowd if is_given else rows.averager(chances)) @ table
        return to_dense(found) if self._views.size <= _DENSE_STATES else sparse.csr_array(found)

    @property
    def is_by_crowd(self) -> bool:
        """Whether its tally is that of the `moves`."""
        return self._reads_crowd and self._views.num_owns == 1

    @property
    def matrix_bytes(self) -> int:
        return self.num_entries * _BYTES_PER_ENTRY

    @functools.cached_property
    def by_row(self) -> tuple[Rows, Matrix]:
        """Rows of the tally, and where each leads."""
        subject = f"Written out with {self.num_entries:.2g} transitions, this population"
        memory.check_fits(self.matrix_bytes, subject, SMALLER)
        rules, views, tally = self.rules, self._views, self.tally
        rows = self.moves.rows if self.is_by_crowd else Rows(tally)
        places = rows.places(self._reads_crowd)
        table = rules.lotteries(rules.world_move, places)
        if views.num_owns > 1:
            own, width = rules.lotteries(rules.move, places), views.rivals.count * views.num_owns
            counts, firsts = np.diff(own.indptr), tally.arrivals[rows.outcomes] * views.num_owns
            weights = np.broadcast_to(rules.shocks[places.shocks], counts.shape).repeat(counts)
            entries = own.data * weights, own.indices + firsts.repeat(counts), own.indptr
            table = row_products(table, sparse.csr_array(entries, (rows.size, width)))
        is_dense = table.nnz >= _DENSE_SHARE * rows.size * views.size
        return rows, table.toarray() if is_dense else narrow(table)

    @functools.cached_property
    def factors(self) -> tuple[sparse.csr_array, Product]:
        """The transitions `[K, S]` are `steps @ (the rivals' moves) @ shifts`.

        A *step* is one of the `X` pairs of a next world and a next own state. A world that moves
        whatever the counts are is averaged in `shifts`, and then is no part of a step.

        Returns:
            The probability of each choice's shocks and steps, and the map from values to those
            after each step if the rivals stay, as `[classes, X, L]`.
        """
        rules, views, own = self.rules, self._views, self._views.choices
        (worlds, count, lanes), num_shocks = views.shape, len(rules.shocks)
        shocks, moving = np.arange(num_shocks), sparse.eye_array(worlds, format="csr")
        if "everyone" in rules.world_move.names:
            first = rules.lotteries(rules.world_move, Places(own.states[:, None], 0, 0, shocks))
            moving = moving[np.arange(worlds).repeat(num_shocks)]
        else:
            first = moving[views.worlds_of(own.states).repeat(num_shocks)]
            some = np.arange(worlds)[:, None] * count * lanes
            moving = rules.lotteries(rules.world_move, Places(some, 0, 0, shocks))
        pairs = row_products(first, self._own_steps())
        choices, shocks = np.divmod(
            np.arange(pairs.shape[0]).repeat(np.diff(pairs.indptr)), num_shocks
        )
        seen = own.states[choices]
        kinds = (views.worlds_of(seen) * num_shocks + shocks) * lanes + seen % lanes
        _, codes, slots = slotted(kinds, pairs.indices, (worlds, num_shocks, lanes))
        between, next_owns = np.divmod(codes.swapaxes(2, 3)[:, None], lanes)
        rows = between * num_shocks + np.arange(num_shocks)[:, None, None]
        rows = (rows * count + np.arange(count)[:, None, None, None]) * lanes + next_owns
        shifts = sparse.kron(moving, sparse.eye_array(count * lanes), "csr")[rows.ravel()]
        classes = seen // lanes * num_shocks + shocks
        columns = (classes * codes.shape[-1] + slots) * lanes + seen % lanes
        entries = pairs.data * rules.shocks[shocks], columns, starts_of(np.bincount(choices))
        steps = narrow(sparse.csr_array(entries, (own.size, rows.size)))
        return steps, Product(shifts, (worlds * count * num_shocks, *rows.shape[-2:]))
