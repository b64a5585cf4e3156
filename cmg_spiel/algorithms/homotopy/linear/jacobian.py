"""The Jacobian of the logit equations in parts, and products with it and its transpose.

The values and the terms' `X` unknowns together are the *reduced* unknowns.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cmg_spiel.algorithms.homotopy.stacking import StackedChoices
from cmg_spiel.base.arrays import Array, Matrix


class MatrixFreePart(NamedTuple):
    """A part of the Jacobian that is given only by its matrix-vector products. Each function adds
    its product to an output array, in place.
    """

    forwards: Callable[[Array, Array, Array], None]
    """From changes of the terms' unknowns and of the log policy, to those of their equations."""
    backwards: Callable[[Array, Array, Array], None]
    """From weights on their equations, to those on the terms' unknowns and on the log policy."""


class JacobianBorder(NamedTuple):
    """The rows and columns that the utility terms' `X` unknowns add to the Jacobian."""

    columns: Matrix
    """`[C, X]`: the action equations in those unknowns."""
    rows: Matrix
    """`[X, C]`: their equations in the log policy."""
    corner: Matrix
    """`[X, X]`."""
    parameter_slope: Array
    """`[X]`."""
    products: list[MatrixFreePart]
    """What `rows` and `corner` lack, since it would be dense."""

    def matvec(self, change: Array, policy: Array) -> Array:
        """Multiplies the Jacobian's `X` rows for the terms' equations by a direction, which has the
        parts `change` for the terms' unknowns and `policy` for the log policy.
        """
        own = self.rows @ policy + self.corner @ change
        for product in self.products:
            product.forwards(change, policy, own)
        return np.asarray(own)

    def rmatvec(self, weights: Array) -> tuple[Array, Array]:
        """Multiplies the `[X]` vector `weights` by the Jacobian's rows for the terms' equations.
        Returns the product's parts for the terms' unknowns `[X]` and for the log policy `[C]`.
        """
        own, policy = weights @ self.corner, weights @ self.rows
        for product in self.products:
            product.backwards(weights, own, policy)
        return own, policy


class Jacobian(NamedTuple):
    """The derivatives of the `C` action equations and the `X` term equations in all unknowns."""

    stack: StackedChoices
    continuation: Array
    """`[n, S]`."""
    blocks: Array
    """Each state's equations and sums, in its log policy and own values."""
    kernel: Matrix
    """`[C, S]`: where each choice leads, given the opponents."""
    parameter_slope: Array
    """`[C]`."""
    border: JacobianBorder | None
    has_nests: bool = False
    """Whether one player's actions meet off the diagonal of a block."""
    accuracy: float = 1e-5
    """The share of a residual that an iterative solve may leave."""

    def multiply_coupling(self, change: Array) -> Array:
        """Returns the `[C]` change of the action equations that results from `change`, a change of
        the next states' values followed by one of the terms' unknowns.
        """
        owners, count = self.stack.owners, self.continuation.size
        values = change[:count].reshape(self.continuation.shape)
        push = (self.kernel @ (values * self.continuation).T)[np.arange(len(owners)), owners]
        if self.border:
            push += self.border.columns @ change[count:]
        return np.asarray(push)

    def multiply_coupling_transposed(self, weights: Array) -> Array:
        """Multiplies a `[C]` vector by the action equations' derivatives in the next states' values
        and the terms' unknowns. This is the transpose of `multiply_coupling`.
        """
        owners = self.stack.owners
        by_player = np.zeros((len(owners), len(self.continuation)))
        by_player[np.arange(len(owners)), owners] = weights
        values = ((self.kernel.T @ by_player).T * self.continuation).ravel()
        return np.concatenate([values, weights @ self.border.columns if self.border else []])

    def matvec(self, change: Array) -> Array:
        """Returns the `[C + X]` product of the Jacobian with a change of all unknowns."""
        stack, (reduced, policy) = self.stack, np.split(change, [-self.stack.size])
        values, extra = np.split(reduced, [self.continuation.size])
        local = self.multiply_coupling(reduced) + stack.layout.multiply_policy_block(
            self.blocks, policy, False
        )
        local -= values.reshape(self.continuation.shape)[stack.owners, stack.states]
        return np.concatenate([local, self.border.matvec(extra, policy) if self.border else []])

    def rmatvec(self, weights: Array) -> Array:
        """Returns the product of the transposed Jacobian with `[C + X]` weights."""
        stack, (local, extra) = self.stack, np.split(weights, [self.stack.size])
        reduced, count = self.multiply_coupling_transposed(local), self.continuation.size
        reduced[:count] -= stack.policy_totals(local).reshape(-1, len(self.continuation)).T.ravel()
        policy = stack.layout.multiply_policy_block(self.blocks, local, True)
        if self.border:
            own, by_choice = self.border.rmatvec(extra)
            reduced[count:] += own
            policy += by_choice
        return np.concatenate([reduced, policy])
