"""Solves for the values `V` and the occupancy `d` of a Markov chain, on behalf of the methods.

V = r + P (discounts * V)        d = sources + discounts * (P.T d)
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from cmg_spiel.base import clock
from cmg_spiel.base.arrays import Array, Matrix, scale_columns, scale_rows, to_dense
from cmg_spiel.base.backend import Tensor, array_namespace, is_numpy, repeat, repeat_while
from cmg_spiel.model.chains.discounted import solve_discounted
from cmg_spiel.model.operator.interplay import FixedRivals, NodeTransitions

LEAK = 1e-15
"""The initial probability that is added to every state, so that its occupancy has a logarithm."""

_DENSE_STATES, _DENSE_SHARE, _SWEEPS = 300, 0.1, 8
_KRYLOV_STEPS, _MOST_ROUNDS = 60, 2000


def chain_under_policy(play: FixedRivals, compiled: bool = False) -> "Chain":
    """Returns the Markov chain of the states under `play.policy`. If `compiled`, a large chain may
    be solved by the Numba kernels.
    """
    transitions, discounts = play.averages.chain(play.policy), play.operator.discounts
    if is_numpy(play.policy) and (matrix := transitions.matrix()) is not None:
        return MatrixChain(matrix, discounts, compiled)
    return Chain(transitions, discounts)


class Chain:
    """A Markov chain that is given only by matrix-vector products with its transition matrix `P`.

    The `accuracy` of a solve is its relative residual.
    """

    def __init__(self, transitions: NodeTransitions, discounts: Tensor) -> None:
        self._transitions, self._discounts = transitions, discounts

    def next_values(self, values: Tensor) -> Tensor:
        return self._transitions.next_values(self._discounts * values)

    def inflow(self, occupancy: Tensor) -> Tensor:
        return self._discounts * self._transitions.inflow(occupancy)

    def values(self, rewards: Tensor, guess: Tensor | None = None, accuracy: float = 0.0) -> Tensor:
        """Returns the `[..., N]` solution of `V = rewards + P (discounts * V)`."""
        if guess is None:
            return self._solve_values(rewards, accuracy)
        return guess + self._solve_values(rewards + self.next_values(guess) - guess, accuracy)

    def occupancy(
        self, sources: Tensor, guess: Tensor | None = None, accuracy: float = 0.0
    ) -> Tensor:
        """Returns the `[N]` solution of `d = sources + discounts * (P.T d)`, with a small relative
        error even in rarely visited nodes.
        """
        xp = array_namespace(sources)

        def swept(occupancy: Tensor) -> Tensor:
            return repeat(
                _SWEEPS, lambda d: sources + self.inflow(d), xp.maximum(occupancy, sources)
            )

        scale = swept(
            self._solve_scaled_occupancy(sources, 1 + 0 * sources, 0.0) if guess is None else guess
        )
        ratios = self._solve_scaled_occupancy(
            (sources + self.inflow(scale)) / scale - 1, scale, accuracy
        )
        return swept(scale * (1 + xp.nan_to_num(ratios)))

    def _solve_values(self, rewards: Tensor, accuracy: float) -> Tensor:
        return solve_linear_fixed_point(self.next_values, rewards, accuracy)

    def _solve_scaled_occupancy(self, sources: Tensor, scale: Tensor, accuracy: float) -> Tensor:
        """Returns `d / scale`, where `d` is the occupancy for the sources `scale * sources`."""
        return solve_linear_fixed_point(
            lambda ratios: self.inflow(scale * ratios) / scale, sources, accuracy
        )


class MatrixChain(Chain):
    """A Markov chain with an explicit transition matrix. Its linear systems are solved by LU
    factors if the matrix is small or dense, and otherwise iteratively.

    Args:
        discounts: `[n * S]`: each player's discounts, concatenated.
        compiled: Whether a large chain may use Numba's Gauss-Seidel solver. The evaluator never
            does.
    """

    def __init__(self, matrix: Matrix, discounts: Array, compiled: bool = False) -> None:
        self._size, self._compiled = matrix.shape[0], compiled
        is_large = sparse.issparse(matrix) and self._size > _DENSE_STATES
        self._is_dense = not (is_large and matrix.size < _DENSE_SHARE * self._size**2)
        matrix = to_dense(matrix) if self._is_dense else matrix
        rows = discounts.reshape(-1, self._size)
        self._kinds = [own.tobytes() for own in rows]
        kinds = dict(zip(self._kinds, rows, strict=True))
        self._matrices = {kind: scale_columns(matrix, own) for kind, own in kinds.items()}

    def next_values(self, values: Array) -> Array:
        return self._for_each_player(lambda kind, own: self._matrices[kind] @ own, values)

    def inflow(self, occupancy: Array) -> Array:
        return self._for_each_player(lambda kind, own: self._transposes[kind] @ own, occupancy)

    def _solve_values(self, rewards: Array, accuracy: float) -> Array:
        def solve(kind: bytes, own: Array) -> Array:
            if self._is_dense:
                return np.asarray(linalg.lu_solve(self._factors[kind], own, check_finite=False))
            return self._solve_iteratively(self._matrices[kind], own, accuracy)

        return self._for_each_player(solve, rewards)

    def _solve_scaled_occupancy(self, sources: Array, scale: Array, accuracy: float) -> Array:
        def solve(kind: bytes, own: Array, by: Array) -> Array:
            if self._is_dense:
                return np.asarray(
                    linalg.lu_solve(self._factors[kind], own * by, 1, False, False) / by
                )
            relative = scale_rows(scale_columns(self._transposes[kind], by), 1 / by)
            return self._solve_iteratively(relative, own, accuracy)

        return self._for_each_player(solve, sources, scale)

    def _for_each_player(self, function: Callable[..., Array], *arrays: Array) -> Array:
        """Calls `function(discount key, *parts)` on each player's part of the arrays, and joins the
        results. Consecutive players with equal inputs share one call.
        """
        parts = zip(*(each.reshape(-1, self._size) for each in arrays), strict=True)
        found: list[Array] = []
        last: tuple[bytes | None, tuple[Array, ...]] = None, ()
        for number, own in enumerate(parts):
            kind = self._kinds[number % len(self._kinds)]
            is_same = kind == last[0] and all(map(np.array_equal, own, last[1]))
            found.append(found[-1] if is_same else function(kind, *own))
            last = kind, own
        return np.reshape(found, arrays[0].shape)

    @functools.cached_property
    def _transposes(self) -> dict[bytes, Matrix]:
        return {kind: matrix.T for kind, matrix in self._matrices.items()}

    @functools.cached_property
    def _factors(self) -> dict[bytes, tuple[Array, Array]]:
        identity, pairs = np.eye(self._size), self._matrices.items()
        return {kind: linalg.lu_factor(identity - own, check_finite=False) for kind, own in pairs}

    def _solve_iteratively(self, matrix: Matrix, right: Array, accuracy: float) -> Array:
        clock.current().check()
        if not (self._compiled and accuracy):
            return solve_discounted(matrix, right, accuracy=accuracy)
        with clock.paused():
            from cmg_spiel.algorithms.iteration.iterate import solve_sparse_fixed_point
            from cmg_spiel.algorithms.iteration.loading import load_kernels
        load_kernels()
        return solve_sparse_fixed_point(matrix, right[:, None], accuracy)[:, 0]


class _BicgstabState(NamedTuple):
    """The state of BiCGSTAB, with the best solution so far and the size of its residual."""

    solution: Tensor
    residual: Tensor
    direction: Tensor
    rho: Tensor
    best: Tensor
    least: Tensor
    count: Tensor


def solve_linear_fixed_point(
    multiply: Callable[[Tensor], Tensor], right: Tensor, accuracy: Tensor
) -> Tensor:
    """Solves `x = right + multiply(x)` for a linear contraction `multiply`, to a relative residual
    of `accuracy`.

    It takes rounds of BiCGSTAB (van der Vorst, SIAM J. Sci. Stat. Comput. 13, 1992). That may fail
    on a chain with long cycles, so plain iteration, which cannot, follows a round that falls short.
    """
    xp = array_namespace(right)
    # A shadow that is not the residual avoids the breakdown on a sparse right side.
    shadow = (0.618033988749895 * xp.arange(1, 1 + right.shape[-1]) % 1).astype(right.dtype)

    def inner(first: Tensor, second: Tensor) -> Tensor:
        return (first * second).sum(-1, keepdims=True)

    def ratio(top: Tensor, bottom: Tensor) -> Tensor:
        return top / xp.where(bottom == 0, 1.0, bottom)

    def goal(solution: Tensor) -> Tensor:
        rounding = 20 * xp.finfo(right.dtype).eps * xp.abs(solution).max()
        return xp.maximum(accuracy * xp.abs(right).max(), rounding)

    def krylov_step(at: _BicgstabState) -> _BicgstabState:
        pushed = at.direction - multiply(at.direction)
        alpha = ratio(at.rho, inner(shadow, pushed))
        half = at.residual - alpha * pushed
        turned = half - multiply(half)
        omega = ratio(inner(turned, half), inner(turned, turned))
        solution = at.solution + alpha * at.direction + omega * half
        residual = half - omega * turned
        rho, size = inner(shadow, residual), xp.abs(residual).max()
        direction = residual + ratio(rho * alpha, at.rho * omega) * (at.direction - omega * pushed)
        best, least = xp.where(size < at.least, solution, at.best), xp.fmin(size, at.least)
        return _BicgstabState(solution, residual, direction, rho, best, least, at.count + 1)

    def one_round(state: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
        solution, residual, count = state
        rho, size = inner(shadow, residual), xp.abs(residual).max()
        start = _BicgstabState(solution, residual, residual, rho, solution, size, 0)
        end = repeat_while(
            lambda at: (at.least > goal(at.best)) & (at.count < _KRYLOV_STEPS), krylov_step, start
        )
        sweeps = _KRYLOV_STEPS * (end.least > xp.maximum(goal(end.best), size / 100))
        solution, following = repeat(
            1 + sweeps, lambda x: (x[1], right + multiply(x[1])), (end.best, end.best)
        )
        return solution, following - solution, count + 1

    def is_rough(state: tuple[Tensor, ...]) -> Tensor:
        return (xp.abs(state[1]).max() > 2 * goal(state[0])) & (state[2] < _MOST_ROUNDS)

    return repeat_while(is_rough, one_round, (0 * right, right, 0))[0]
