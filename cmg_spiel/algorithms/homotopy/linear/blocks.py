"""The diagonal blocks of the Jacobian, one for each state, factored in batches of similar size.

A block's first rows are the sums of the `n` policies, and its first columns the `n` values. The
equations of the state's choices follow, and their log probabilities.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cmg_spiel.algorithms.homotopy.linear.factors import factor_blocks
from cmg_spiel.base import clock
from cmg_spiel.base.arrays import Array, Matrix

# In a small game one batch is quickest. In a large one, sizes within this ratio share a batch.
_ONE_BATCH_ENTRIES, _SIZE_RATIO = 20_000, 1.25


class _BlockBatch(NamedTuple):
    storage: slice
    shape: tuple[int, int, int]
    choices: Array
    """`[states, width]`. Padding points past the last choice."""


class BlockLayout:
    """Index tables that store the Jacobian's diagonal blocks, one for each state, in a single flat
    array.

    Args:
        starts: `[S + 1]`: each state's first choice.
        owners: `[C]`: each choice's player.
    """

    def __init__(self, starts: Array, owners: Array, players: int) -> None:
        counts, self.players = np.diff(starts), players
        classes = np.floor(np.log(counts + players) / np.log(_SIZE_RATIO))
        if len(counts) * (int(counts.max()) + players) ** 2 <= _ONE_BATCH_ENTRIES:
            classes[:] = 0
        self.batches: list[_BlockBatch] = []
        corners, sides, padding, self.size = np.empty_like(counts), np.empty_like(counts), [], 0
        for kind in np.unique(classes):
            (states,) = np.nonzero(classes == kind)
            places = np.arange(counts[states].max())
            side = players + len(places)
            sides[states] = side
            corners[states] = self.size + side**2 * np.arange(len(states))
            unused = places >= counts[states, None]
            choices = np.where(unused, len(owners), starts[states, None] + places)
            storage = slice(self.size, self.size + side**2 * len(states))
            self.batches.append(_BlockBatch(storage, (len(states), side, side), choices))
            padding.append((corners[states, None] + (players + places) * (side + 1))[unused])
            self.size = storage.stop

        corners, sides = corners.repeat(counts), sides.repeat(counts)
        self._columns = players + np.arange(len(owners)) - starts[:-1].repeat(counts)
        self._rows = corners + self._columns * sides
        self._diagonal = self._rows + self._columns
        self._minus_ones = np.concatenate([self._rows + owners, *padding])
        self._sums = corners + owners * sides + self._columns

    def assemble_entries(
        self, parts: Array, weighted: Array, diagonal: Array, policy: Array
    ) -> Array:
        """Returns the entries of all diagonal blocks, in one flat array.

        Args:
            parts: `[n, R]`: each player's choice in each move.
            weighted: `[n, R]`: what a move adds to the equation of each of those.
            diagonal, policy: `[C]`.
        """
        entries = np.zeros(self.size)
        rows, columns = self._rows.take(parts), self._columns.take(parts)
        columns = np.concatenate([columns, columns[:-1]])
        for shift in range(1, self.players):
            if parts.size > _ONE_BATCH_ENTRIES:
                clock.current().check()
            places = rows + columns[shift : shift + self.players]
            np.add.at(entries, places.ravel(), weighted.ravel())
        entries[self._diagonal], entries[self._sums] = diagonal, policy
        entries[self._minus_ones] = -1.0
        return entries

    def add(self, entries: Array, rows: Array, columns: Array, more: Array) -> None:
        """Adds the values `more` to the flat array `entries` in place, at the block positions of
        the choices `rows` and `columns`.
        """
        np.add.at(entries, self._rows[rows] + self._columns[columns], more)

    def nonzero_entries(self, entries: Array) -> tuple[Array, Array, Array, Array]:
        """Returns the rows, columns and values of the blocks' nonzero entries between choices, and
        the `[C]` coefficients of the equations that make each policy sum to 1.
        """
        found = []
        for batch in self.batches:
            inner = entries[batch.storage].reshape(batch.shape)[:, self.players :, self.players :]
            is_choice = batch.choices < len(self._rows)
            state, row, column = cells = np.nonzero(inner * is_choice[:, None])
            found.append((batch.choices[state, row], batch.choices[state, column], inner[cells]))
        rows, columns, values = map(np.concatenate, zip(*found, strict=True))
        return rows, columns, values, entries[self._sums]

    def multiply_policy_block(self, entries: Array, logs: Array, transposed: bool) -> Array:
        """Multiplies the `[C]` vector `logs` by the blocks' submatrix of action equations by log
        probabilities, or if `transposed` by its transpose.
        """
        padded, product = np.append(logs, 0.0), np.empty(len(logs) + 1)
        for batch in self.batches:
            inner = entries[batch.storage].reshape(batch.shape)[:, self.players :, self.players :]
            formula = "sji,sj->si" if transposed else "sij,sj->si"
            product[batch.choices] = np.einsum(formula, inner, padded[batch.choices])
        return product[:-1]


class BlockInverse:
    """The inverses of the Jacobian's diagonal blocks. They give the change of each state's values
    and log policy that cancels a residual in that state.

    Attributes:
        of_values: `[n, C]`: the change of each player's value in the state of the pushed choice.

    Raises:
        numpy.linalg.LinAlgError: A block is singular.
    """

    def __init__(self, layout: BlockLayout, entries: Array, size: int, has_nests: bool) -> None:
        self._size, settings = size, (layout.players, has_nests)
        self._batches = [
            (batch.choices, factor_blocks(entries[batch.storage].reshape(batch.shape), *settings))
            for batch in layout.batches
        ]
        of_values = np.empty((size + 1, layout.players))
        for choices, factors in self._batches:
            of_values[choices] = factors.of_values.swapaxes(1, 2)
        self.of_values = np.ascontiguousarray(of_values[:-1].T)

    @property
    def sign(self) -> float:
        """The sign of the product of the blocks' determinants, up to a constant factor."""
        return math.prod(factors.sign() for _, factors in self._batches)

    def policy_correction(self, push: Matrix) -> Matrix:
        """Returns the change of the log policy that cancels `push`, a `[C]` or `[C, X]` residual of
        the action equations.
        """
        if sparse.issparse(push):
            return self._sparse_correction_matrix() @ push
        padded = np.zeros((self._size + 1, *push.shape[1:]))
        padded[:-1] = push
        change = np.empty_like(padded)
        for choices, factors in self._batches:
            pushed = padded[choices]
            answer = factors.policy_correction(pushed.reshape(*choices.shape, -1))
            change[choices] = answer.reshape(pushed.shape)
        return change[:-1]

    def policy_correction_transposed(self, weights: Array) -> Array:
        """Applies the transpose of `policy_correction` to `[C]` weights."""
        padded, pulled = np.append(weights, 0.0), np.empty(self._size + 1)
        for choices, matrices in self._dense_correction_matrices:
            pulled[choices] = np.einsum("sji,sj->si", matrices, padded[choices])
        return pulled[:-1]

    @functools.cached_property
    def _dense_correction_matrices(self) -> list[tuple[Array, Array]]:
        """For each batch of blocks: its choice indices, and `policy_correction` as one dense matrix
        per state.
        """
        return [
            (
                choices,
                factors.policy_correction(np.tile(np.eye(choices.shape[1]), (len(choices), 1, 1))),
            )
            for choices, factors in self._batches
        ]

    def _sparse_correction_matrix(self) -> Matrix:
        parts = [
            np.broadcast_arrays(matrices, choices[:, :, None], choices[:, None, :])
            for choices, matrices in self._dense_correction_matrices
        ]
        values, rows, columns = (
            np.concatenate(each, axis=None) for each in zip(*parts, strict=True)
        )
        return sparse.csr_array((values, (rows, columns)))[: self._size, : self._size]
