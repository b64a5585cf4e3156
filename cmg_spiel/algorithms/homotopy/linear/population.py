"""A population's Jacobian as one matrix, since its policies couple across states.

Its rows are the `S` sums of the policy, the `C` equations of actions and the `X` of terms. Its
columns are the unknowns: the values, those of the terms, and the log policy.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from cmg_spiel.algorithms.homotopy.linear.elimination import FactoredSystem
from cmg_spiel.algorithms.homotopy.linear.jacobian import Jacobian, JacobianBorder
from cmg_spiel.algorithms.homotopy.linear.reduced import DenseSolver, IterativeSolver, SparseSolver
from cmg_spiel.base.arrays import Array, Matrix, scale_columns

_DENSE, _DIRECT = 400, 2500
"""Unknowns: up to the first, dense factors are the quickest, and up to the second, sparse ones."""


class PopulationJacobian(NamedTuple):
    """A population's Jacobian as a sparse matrix, with the interface of `Jacobian`.

    Attributes:
        situations: `[S]`: equal for the views that the players have of one state of the game.
    """

    matrix: sparse.csr_array
    parameter_slope: Array
    border: JacobianBorder | None
    states: Array
    situations: Array
    accuracy: float = 1e-5

    @classmethod
    def from_single_player(
        cls, own: Jacobian, cross: tuple[Array, Array, Array], situations: Array
    ) -> "PopulationJacobian":
        """Builds a population's Jacobian from `own`, one player's Jacobian against fixed rivals,
        and `cross`, the (rows, columns, values) of the derivatives in the rivals' log policy.
        """
        count, size = len(situations), own.stack.size
        first = count + (len(own.border.parameter_slope) if own.border else 0)
        choices, states = np.arange(size), own.stack.states
        rows, columns, entries, sums = own.stack.layout.nonzero_entries(own.blocks)
        parts = [
            (states, first + choices, sums),
            (count + choices, states, np.full(size, -1.0)),
            (count + rows, first + columns, entries),
            (count + cross[0], first + cross[1], cross[2]),
        ]
        placed: list[tuple[Matrix, int, int]] = [
            (scale_columns(own.kernel, own.continuation[0]), count, 0)
        ]
        if border := own.border:
            placed += [(border.columns, count, count), (border.corner, count + size, count)]
            placed += [(border.rows, count + size, first)]
        for block, top, left in placed:
            found = sparse.coo_array(block)
            parts.append((top + found.row, left + found.col, found.data))
        rows, columns, entries = map(np.concatenate, zip(*parts, strict=True))
        matrix = sparse.csr_array((entries, (rows, columns)), (first + size,) * 2)
        return cls(matrix, own.parameter_slope, own.border, states, situations)

    def matvec(self, change: Array) -> Array:
        return np.asarray((self.matrix @ change)[len(self.situations) :])

    def rmatvec(self, weights: Array) -> Array:
        return np.asarray(np.pad(weights, (len(self.situations), 0)) @ self.matrix)

    def block_diagonal_part(self) -> sparse.csr_array:
        """Returns the matrix's block-diagonal part, as a preconditioner. It has a block for each
        state of the game, and one for the terms' unknowns.
        """
        own, entries = self.situations, self.matrix.tocoo()
        others = np.full(self.matrix.shape[0] - len(own) - len(self.states), -1)
        rows = np.concatenate([own, own[self.states], others])[entries.row]
        columns = np.concatenate([own, others, own[self.states]])[entries.col]
        is_kept = rows == columns
        places = entries.row[is_kept], entries.col[is_kept]
        return sparse.csr_array((entries.data[is_kept], places), entries.shape)


class PopulationFactors:
    """The factors of a `PopulationJacobian` or of its transpose, with the interface of
    `BlockElimination`.

    Raises:
        numpy.linalg.LinAlgError: The Jacobian is singular.
    """

    def __init__(self, jacobian: PopulationJacobian, transposed: bool) -> None:
        self.jacobian, self._count = jacobian, len(jacobian.situations)
        matrix = jacobian.matrix.T if transposed else jacobian.matrix
        self._solver: FactoredSystem
        if matrix.shape[0] <= _DIRECT:
            self._solver = (
                DenseSolver(matrix) if matrix.shape[0] <= _DENSE else SparseSolver(matrix, True)
            )
        else:
            near = jacobian.block_diagonal_part()
            rough = SparseSolver(near.T if transposed else near, True).solve
            self._solver = IterativeSolver(lambda: matrix, None, jacobian.accuracy, rough)
        self.sign = self._solver.sign

    def solve(self, local: Array, extra: Array | None) -> Array:
        parts = [np.zeros(self._count), local, np.zeros(0) if extra is None else extra]
        return self._solver.solve(-np.concatenate(parts))

    def multipliers(self, gradient: Array) -> Array:
        return self._solver.solve(-gradient)[self._count :]
