"""The flow constraints `A @ occupancy = sources`, and the three linear systems that they lead to.

With `P` the transitions against the rivals, `A[s', (s, a)] = 1[s' = s] - discount * P(s' | s, a)`.
A node that play never reaches leads nowhere, which keeps the rank of `A` full. A tiny game's
systems are solved by elimination, and any other's by Krylov's methods, with no matrix of states by
states.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from cmg_spiel.algorithms.engine.chains import Chain, solve_linear_fixed_point
from cmg_spiel.algorithms.gradient.jax_game import JaxGame, floor_occupancy
from cmg_spiel.base.backend import Tensor, dot_along, optimization_barrier, sum_along

MOST_DENSE_STATES = 32
"""The most states of a game whose systems are solved by elimination."""

_MOST_ROUNDS, _MOST_STEPS = 30, 100_000


class FlowConstraints:
    """Each player's Bellman flow constraints `A @ occupancy = sources`, when the others play the
    `[A, N]` policy `rivals`.

    It also holds the Markov chain that arises if the player follows `policy`, which is `rivals` by
    default.
    """

    def __init__(self, game: JaxGame, rivals: Tensor, policy: Tensor | None = None) -> None:
        self.game, self.play = game, game.operator.against_policy(rivals)
        self.policy = rivals if policy is None else policy
        self.chain = Chain(
            self.play.averages.chain(self.policy * game.live), game.operator.discounts
        )
        self.players, self.size = len(game.legal), len(game.legal[0])

    def matvec(self, cells: Tensor) -> Tensor:
        """Returns `A @ cells`: each node's outflow less its discounted inflow."""
        return sum_along(cells * self.game.operator.legal) - self.play.inflow(
            cells * self.game.live
        )

    def rmatvec(self, values: Tensor) -> Tensor:
        """Returns `A.T @ values`: each node's value less the discounted next value, by action."""
        own = values[..., None, :] * self.game.operator.legal
        return optimization_barrier(own - self.game.live * self.play.next_values(values))

    def dense_matrices(self) -> Tensor:
        """Returns each player's flow matrix `A`, as one dense `[n, S', A, S]` array."""
        basis = jnp.tile(jnp.eye(self.size, dtype=self.policy.dtype), self.players)
        return jnp.moveaxis(
            self.rmatvec(basis).reshape(self.size, -1, self.players, self.size), 2, 0
        )

    def chain_matrices(self) -> Tensor:
        """Returns each player's `(I - discount * P).T` under the policy, as `[n, S', S]`."""
        policy = self.policy.reshape(-1, self.players, self.size).swapaxes(0, 1)
        return dot_along(policy[:, None], self.dense_matrices())

    def gram_matrices(self) -> Tensor:
        """Returns each player's Gram matrix `A @ A.T`, as `[n, S, S]`."""
        matrices = self.dense_matrices().reshape(self.players, self.size, -1)
        return matrices @ matrices.swapaxes(1, 2)

    def solve_occupancy_system(self, right: Tensor, guess: Tensor, accuracy: float) -> Tensor:
        """Solves `x = right + discount * P.T @ x`."""
        if self.size <= MOST_DENSE_STATES:
            return gauss_jordan(self.chain_matrices(), right)
        return _solve_with_refinement(self.chain.inflow, right, guess, accuracy)

    def solve_value_system(self, right: Tensor, guess: Tensor, accuracy: float) -> Tensor:
        """Solves `x = right + discount * P @ x`."""
        if self.size <= MOST_DENSE_STATES:
            return gauss_jordan(self.chain_matrices().swapaxes(1, 2), right)
        return _solve_with_refinement(self.chain.next_values, right, guess, accuracy)

    def solve_gram_system(self, right: Tensor, guess: Tensor, accuracy: float) -> Tensor:
        """Solves `A @ A.T @ x = right`."""
        if self.size <= MOST_DENSE_STATES:
            return gauss_jordan(self.gram_matrices(), right)
        residual, goal = right - self.matvec(self.rmatvec(guess)), accuracy**2 * (right @ right)
        return guess + conjugate_gradients(self, residual, lambda same: same, goal, _MOST_STEPS)[0]

    def occupancy(self) -> Tensor:
        """Returns the `[N]` occupancy of the nodes, which JAX can differentiate to any order."""
        fixed = self.without_gradient()
        occupancy = jax.lax.custom_linear_solve(
            lambda occupancy: occupancy - self.chain.inflow(occupancy),
            self.game.operator.sources,
            solve=_as_full_accuracy_solver(fixed.solve_occupancy_system),
            transpose_solve=_as_full_accuracy_solver(fixed.solve_value_system),
        )
        # A state that a pure policy avoids has no occupancy, but that still has a derivative.
        return occupancy + jax.lax.stop_gradient(floor_occupancy(occupancy) - occupancy)

    def multipliers(self, gradient: Tensor) -> Tensor:
        """Returns the least-squares solution of `A.T @ x = gradient`, differentiably."""
        return jax.lax.custom_linear_solve(
            lambda values: self.matvec(self.rmatvec(values)),
            self.matvec(gradient),
            solve=_as_full_accuracy_solver(self.without_gradient().solve_gram_system),
            symmetric=True,
        )

    def without_gradient(self) -> "FlowConstraints":
        """Returns a copy through which no gradient flows."""
        return FlowConstraints(self.game, *jax.lax.stop_gradient((self.play.policy, self.policy)))


def _as_full_accuracy_solver(
    solve: Callable[[Tensor, Tensor, float], Tensor],
) -> Callable[[Any, Tensor], Tensor]:
    def solved(_: Any, right: Tensor) -> Tensor:
        return solve(right, 0 * right, 20 * float(jnp.finfo(right.dtype).eps) ** 0.9)

    return solved


def gauss_jordan(matrices: Tensor, right: Tensor) -> Tensor:
    """Solves a batch of `[n, S, S]` linear systems by Gauss-Jordan elimination without pivoting,
    which the flow and Gram matrices do not need.

    LAPACK would hang under `vmap`: its batches wait for XLA's threads from within one of them.
    """
    rows = jnp.arange(matrices.shape[1])[:, None]

    def step(k: Tensor, system: Tensor) -> Tensor:
        pivot = system[:, k, None] / system[:, k, k, None, None]
        return jnp.where(rows == k, pivot, system - system[:, :, k, None] * pivot)

    system = jnp.concatenate([matrices, right.reshape(*matrices.shape[:2], 1)], 2)
    return jax.lax.fori_loop(0, len(rows), step, system)[..., -1].ravel()


def _solve_with_refinement(
    multiply: Callable[[Tensor], Tensor], right: Tensor, guess: Tensor, accuracy: float
) -> Tensor:
    """Solves `x = right + multiply(x)` by iterative refinement from `guess`, to a relative error of
    `accuracy` in every entry.

    The logarithm of a rare state's occupancy needs that. Each round rescales by the last one's
    sizes.
    """

    def measured(solution: Tensor) -> tuple[Tensor, ...]:
        following, sizes = multiply(jnp.stack([solution, jnp.abs(solution)]))
        sizes = floor_occupancy(sizes + jnp.abs(solution) + jnp.abs(right))
        return solution, right + following - solution, sizes

    def one_round(state: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
        solution, residual, sizes, count = state
        sizes = jnp.where(solution.any(), sizes, 1.0)
        errors = residual / sizes
        share = jnp.where(solution.any(), 0.3 * accuracy / jnp.abs(errors).max(), accuracy / 100)
        step = sizes * solve_linear_fixed_point(
            lambda ratios: multiply(sizes * ratios) / sizes, errors, share
        )
        return *measured(solution + step), count + 1

    def is_rough(state: tuple[Tensor, ...]) -> Tensor:
        return (jnp.abs(state[1]) > accuracy * state[2]).any() & (state[3] < _MOST_ROUNDS)

    return jax.lax.while_loop(is_rough, one_round, (*measured(guess), 0))[0]


def conjugate_gradients(
    flow: FlowConstraints,
    right: Tensor,
    precondition: Callable[[Tensor], Tensor],
    goal: Tensor,
    most: int,
) -> tuple[Tensor, Tensor]:
    """Solves `A @ A.T @ x = right` for the flow matrix `A` by preconditioned conjugate gradients.
    It stops once `residual . precondition(residual) <= goal`, or after `most` steps.

    Returns:
        The solution, and the steps that it took.
    """

    def step(state: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
        solution, residual, direction, size, count = state
        pushed = flow.matvec(flow.rmatvec(direction))
        length = size / (direction @ pushed)
        residual = residual - length * pushed
        new = residual @ (search := precondition(residual))
        return (
            solution + length * direction,
            residual,
            search + new / size * direction,
            new,
            count + 1,
        )

    first = precondition(right)
    found, *_, count = jax.lax.while_loop(
        lambda state: (state[3] > goal) & (state[4] < most),
        step,
        (0 * right, right, first, right @ first, 0),
    )
    return found, count
