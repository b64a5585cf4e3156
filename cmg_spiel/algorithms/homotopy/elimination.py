"""Solves the path's linear systems state by state.

Given the changes in the values, one state's policies couple only with each other. Those small
blocks are inverted in one batch, which leaves their Schur complement: a system in the values,
bordered by the terms' unknowns.
"""

import copy
from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from cmg_spiel.algorithms.homotopy.blocks import Response
from cmg_spiel.algorithms.homotopy.stacking import Stack
from cmg_spiel.model.arrays import Array, Matrix, assemble

_STIFFENING = 1e-12


Product: TypeAlias = Callable[[Array, Array, Array], None]
"""From changes of the terms' unknowns and of the log policy, adds to those of their equations."""


class Border(NamedTuple):
    """The rows and columns of the terms' `X` unknowns."""

    columns: Matrix
    """`[C, X]`: the action equations in those unknowns."""
    rows: Matrix
    """`[X, C]`: their equations in the log policy."""
    corner: Matrix
    """`[X, X]`."""
    parameter_slope: Array
    """`[X]`."""
    products: list[Product]
    """What `rows` and `corner` lack, since it would be dense."""


class Jacobian(NamedTuple):
    stack: Stack
    continuation: Array
    """`[n, S]`."""
    blocks: Array
    """Each state's equations and sums, in its log policy and own values."""
    kernel: Matrix
    """`[C, S]`: where each choice leads, given the opponents."""
    parameter_slope: Array
    """`[C]`."""
    border: Border | None


class ReducedSolver(Protocol):
    sign: float

    def solve(self, right: Array) -> Array: ...


class Elimination:
    """A factored Jacobian.

    Raises:
        numpy.linalg.LinAlgError: It is singular.
    """

    def __init__(self, jacobian: Jacobian, reduce: Callable[["Elimination"], ReducedSolver]):
        self.jacobian = jacobian
        self._stack = stack = jacobian.stack
        self._num_values = jacobian.continuation.size
        self._response = Response(stack.layout, jacobian.blocks, stack.size)
        # The solver may keep its argument, and a cycle would keep large arrays alive for long.
        self._reduced = reduce(copy.copy(self))

    @property
    def sign(self) -> float:
        if not self._reduced.sign:
            return 0.0
        return self._response.sign * self._reduced.sign

    def solve(self, local: Array, extra: Array | None) -> Array:
        """The change of the unknowns that cancels these residuals, to first order."""
        right = self._reduce(local)
        if extra is not None:
            right[self._num_values :] += extra
        change = self._reduced.solve(-right)
        return np.concatenate([change, self._response.of_policy(local + self._push(change))])

    @property
    def has_whole_matrix(self) -> bool:
        return not (self.jacobian.border and self.jacobian.border.products)

    def operator(self) -> linalg.LinearOperator | None:
        """The reduced matrix as a product, if that is cheaper than the matrix.

        With terms it is, since the matrix then links all states that share a predecessor.
        """
        border, values = self.jacobian.border, self._num_values
        if border is None:
            return None

        def multiply(change: Array) -> Array:
            own = np.concatenate([-change[:values], border.corner @ change[values:]])
            return self._reduce(self._push(change), change[values:]) + own

        size = values + len(border.parameter_slope)
        return linalg.LinearOperator((size, size), multiply, dtype=float)

    def matrix(self) -> Matrix:
        """The reduced matrix, dense or sparse as the game is."""
        core, border = self._value_matrix(), self.jacobian.border
        if border is None:
            return core
        response = self._response
        to_values = self._stack.mix_by_state(response.of_values, border.columns)
        corner = border.corner + border.rows @ response.of_policy(border.columns)
        from_values = border.rows @ response.of_policy(self._kernel_by_player())
        return assemble([[core, to_values], [from_values, _stiffened(corner)]])

    def _value_matrix(self) -> Matrix:
        size, weights, kernel = self._num_values, self._response.of_values, self.jacobian.kernel
        if sparse.issparse(kernel):
            core = self._stack.mix_by_state(weights, self._kernel_by_player())
            return core - sparse.eye_array(size)
        core = self._stack.mix_by_policy(weights, kernel).reshape(size, size)
        core *= self.jacobian.continuation.ravel()
        core.ravel()[:: size + 1] -= 1
        return core

    def _kernel_by_player(self) -> Matrix:
        """`[C, n * S]`: the choices' equations in the values of the next states."""
        kernel, continuation = self.jacobian.kernel, self.jacobian.continuation
        owners, shape = self._stack.owners, (self._stack.size, self._num_values)
        if sparse.issparse(kernel):
            columns = kernel.indices + kernel.shape[1] * owners.repeat(np.diff(kernel.indptr))
            entries = kernel.data * continuation.take(columns)
            return sparse.csr_array((entries, columns, kernel.indptr), shape)
        spread = np.zeros((len(owners), *continuation.shape))
        spread[np.arange(len(owners)), owners] = kernel * continuation[owners]
        return spread.reshape(shape)

    def _push(self, change: Array) -> Array:
        """`[C]`: what a change in the reduced unknowns does to the action equations."""
        jacobian, owners = self.jacobian, self._stack.owners
        values = change[: self._num_values].reshape(jacobian.continuation.shape)
        future = jacobian.kernel @ (values * jacobian.continuation).T
        push = future[np.arange(len(owners)), owners]
        if jacobian.border:
            push += jacobian.border.columns @ change[self._num_values :]
        return np.asarray(push)

    def _reduce(self, local: Array, change: Array | None = None) -> Array:
        """What a push on the action equations does to the reduced equations."""
        values = self._stack.state_totals(self._response.of_values * local).ravel()
        if border := self.jacobian.border:
            policy = self._response.of_policy(local)
            own = border.rows @ policy
            for product in border.products:
                product(np.zeros(len(own)) if change is None else change, policy, own)
            return np.concatenate([values, own])
        return values


def _stiffened(matrix: Matrix) -> Matrix:
    """With its diagonal grown by a little more than rounding error.

    Two pieces of a maximum that move alike differ only by `e` in entries of size `1 / e`.
    """
    extra = _STIFFENING * matrix.diagonal()
    return matrix + (sparse.diags_array(extra) if sparse.issparse(matrix) else np.diag(extra))
