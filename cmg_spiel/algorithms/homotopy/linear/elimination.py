"""Solves the path's linear systems state by state.

Given the changes in the values, one state's policies couple only with each other. Those small
blocks are inverted in one batch, which leaves their Schur complement: a system in the values,
bordered by the terms' unknowns.
"""

import copy
from collections.abc import Callable
from typing import Protocol

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from cmg_spiel.algorithms.homotopy.linear.blocks import BlockInverse
from cmg_spiel.algorithms.homotopy.linear.jacobian import Jacobian
from cmg_spiel.base.arrays import Array, Matrix, block_matrix

_STIFFENING = 1e-12


class FactoredSystem(Protocol):
    sign: float

    def solve(self, right: Array) -> Array: ...


class BlockElimination:
    """The Jacobian, factored by block elimination of each state's policies.

    Raises:
        numpy.linalg.LinAlgError: It is singular.
    """

    def __init__(self, jacobian: Jacobian, reduce: Callable[["BlockElimination"], FactoredSystem]):
        self.jacobian = jacobian
        self._stack = stack = jacobian.stack
        self._num_values = jacobian.continuation.size
        self._response = BlockInverse(stack.layout, jacobian.blocks, stack.size, jacobian.has_nests)
        # The solver may keep its argument, and a cycle would keep large arrays alive for long.
        self._reduced = reduce(copy.copy(self))

    @property
    def sign(self) -> float:
        if not self._reduced.sign:
            return 0.0
        return self._response.sign * self._reduced.sign

    def solve(self, local: Array, extra: Array | None) -> Array:
        """Returns the Newton step that cancels the residuals `local` of the action equations and
        `extra` of the terms' equations.
        """
        right = self._eliminate_policy(local, np.zeros(0 if extra is None else len(extra)))
        if extra is not None:
            right[self._num_values :] += extra
        change = self._reduced.solve(-right)
        policy = self._response.policy_correction(local + self.jacobian.multiply_coupling(change))
        return np.concatenate([change, policy])

    @property
    def has_explicit_matrix(self) -> bool:
        return not (self.jacobian.border and self.jacobian.border.products)

    def operator(self) -> linalg.LinearOperator | None:
        """Returns the Schur complement as a linear operator, or None if a matrix is cheaper.

        With terms it is, since the matrix then links all states that share a predecessor.
        """
        border, values = self.jacobian.border, self._num_values
        if border is None:
            return None

        def multiply(change: Array) -> Array:
            product = self._eliminate_policy(
                self.jacobian.multiply_coupling(change), change[values:]
            )
            product[:values] -= change[:values]
            return product

        size = values + len(border.parameter_slope)
        return linalg.LinearOperator((size, size), multiply, dtype=float)

    def schur_complement(self) -> Matrix:
        """Returns the Schur complement as a matrix, which is sparse if the game is."""
        core, border = self._schur_block_of_values(), self.jacobian.border
        if border is None:
            return core
        response = self._response
        to_values = self._stack.weighted_sums_by_state(response.of_values, border.columns)
        corner = border.corner + border.rows @ response.policy_correction(border.columns)
        if sparse.issparse(core) and not sparse.issparse(corner):
            pulled = [
                self.jacobian.multiply_coupling_transposed(
                    response.policy_correction_transposed(row)
                )
                for row in border.rows
            ]
            from_values = np.array(pulled)[:, : self._num_values]
        else:
            from_values = border.rows @ response.policy_correction(self._next_value_derivatives())
        return block_matrix([[core, to_values], [from_values, _inflate_diagonal(corner)]])

    def _schur_block_of_values(self) -> Matrix:
        size, weights, kernel = self._num_values, self._response.of_values, self.jacobian.kernel
        if not isinstance(kernel, np.ndarray):
            core = self._stack.weighted_sums_by_state(weights, self._next_value_derivatives())
            return core - sparse.eye_array(size)
        core = self._stack.weighted_sums_by_policy(weights, kernel).reshape(size, size)
        core *= self.jacobian.continuation.ravel()
        core.ravel()[:: size + 1] -= 1
        return core

    def _next_value_derivatives(self) -> Matrix:
        """Returns the `[C, n * S]` derivatives of the action equations in the next values."""
        kernel, continuation = self.jacobian.kernel, self.jacobian.continuation
        owners, shape = self._stack.owners, (self._stack.size, self._num_values)
        if not isinstance(kernel, np.ndarray):
            columns = kernel.indices + kernel.shape[1] * owners.repeat(np.diff(kernel.indptr))
            entries = kernel.data * continuation.take(columns)
            return sparse.csr_array((entries, columns, kernel.indptr), shape)
        spread = np.zeros((len(owners), *continuation.shape))
        spread[np.arange(len(owners)), owners] = kernel * continuation[owners]
        return spread.reshape(shape)

    def _eliminate_policy(self, local: Array, change: Array) -> Array:
        """Eliminates the policy from a residual `local` of the action equations, and returns the
        right side of the Schur complement system. `change` is a change of the terms' unknowns.
        """
        values = self._stack.state_totals(self._response.of_values * local).ravel()
        if border := self.jacobian.border:
            return np.concatenate(
                [values, border.matvec(change, self._response.policy_correction(local))]
            )
        return values


class TransposedElimination(BlockElimination):
    """The factored transpose of a Jacobian, for the adjoint method."""

    def multipliers(self, gradient: Array) -> Array:
        """Solves `J.T @ weights = -gradient` for the `[C + X]` weights on the equations."""
        reduced, policy = np.split(gradient, [-self._stack.size])
        direct = self._response.policy_correction_transposed(policy)
        weights = self._reduced.solve(-reduced - self.jacobian.multiply_coupling_transposed(direct))
        return np.concatenate(
            [direct + self._eliminate_policy_transposed(weights)[0], weights[self._num_values :]]
        )

    def operator(self) -> linalg.LinearOperator | None:
        def multiply(weights: Array) -> Array:
            local, own = self._eliminate_policy_transposed(weights)
            return self.jacobian.multiply_coupling_transposed(local) + np.concatenate(
                [-weights[: self._num_values], own]
            )

        forwards = super().operator()
        return forwards and linalg.LinearOperator(forwards.shape, multiply, dtype=float)

    def schur_complement(self) -> Matrix:
        return super().schur_complement().T

    def _eliminate_policy_transposed(self, weights: Array) -> tuple[Array, Array]:
        """Applies the transpose of `_eliminate_policy`: it maps a vector over the Schur
        complement's equations to a `[C]` vector over the action equations and an `[X]` vector over
        the terms' unknowns.
        """
        values, extra = np.split(weights, [self._num_values])
        by_choice = values.reshape(self.jacobian.continuation.shape)[:, self._stack.states]
        local = np.einsum("ic,ic->c", self._response.of_values, by_choice)
        if not self.jacobian.border:
            return local, extra
        own, policy = self.jacobian.border.rmatvec(extra)
        return local + self._response.policy_correction_transposed(policy), own


def _inflate_diagonal(matrix: Matrix) -> Matrix:
    """Returns the matrix with its diagonal raised by a little more than rounding error.

    Two pieces of a maximum that move alike differ only by `e` in entries of size `1 / e`.
    """
    extra = _STIFFENING * matrix.diagonal()
    return matrix + (sparse.diags_array(extra) if sparse.issparse(matrix) else np.diag(extra))
