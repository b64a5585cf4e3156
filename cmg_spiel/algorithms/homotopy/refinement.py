"""Accurate linear solves at the end of the path, by iterative refinement.

There a state's block may be singular though the whole Jacobian is not, so the factors are those of
a damped one, and in a large game they are rough besides. Each round cancels what the true Jacobian
leaves. See Higham, "Accuracy and Stability of Numerical Algorithms", SIAM, 2002, chapter 12.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cmg_spiel.algorithms.homotopy import chart
from cmg_spiel.algorithms.homotopy.equations import Linearization, LogitEquations, Point
from cmg_spiel.algorithms.homotopy.linear.elimination import TransposedElimination
from cmg_spiel.algorithms.homotopy.pseudo_transient import LEAST_DAMPING
from cmg_spiel.base.arrays import Array

_ACCURACY, _ROUNDING, _ROUNDS = 1e-7, 1e-13, 12


class RefinedSolution(NamedTuple):
    """The solution of a linear system, and whether refinement has made it exact."""

    answer: Array
    is_exact: bool
    """False if the system has no solution. The answer is then that of the damped one."""


class RefinedSolver:
    """Solves linear systems with the logit equations' Jacobian at a point to high accuracy, by
    iterative refinement on the factors of a slightly damped Jacobian.

    Its methods raise `numpy.linalg.LinAlgError` if even the damped Jacobian is singular.
    """

    def __init__(self, equations: LogitEquations, point: Point) -> None:
        self._equations, self._point = equations, point
        damping = np.full(equations.tables.num_states, LEAST_DAMPING)
        self._jacobian = equations.jacobian(point, damping)
        # Where the damping stands: the equation, the unknown and the amount.
        cells, self._rows = equations.stack.size, np.arange(equations.stack.size)
        self._columns = equations.first_policy + self._rows
        for player in equations.terms.players if equations.terms else ():
            mix = np.arange(player.mix.start, player.mix.stop)
            self._rows = np.concatenate([self._rows, cells + mix])
            self._columns = np.concatenate([self._columns, equations.num_values + mix])
        self._damping = LEAST_DAMPING * chart.floored_exp(point.unknowns[self._columns])

    @functools.cached_property
    def damped(self) -> Linearization:
        elimination = self._equations.factor_jacobian(self._jacobian)
        return Linearization(self._equations, self._point, elimination)

    def unrefined_newton_step(self, residual: Array) -> Array:
        """Returns the Newton step for a residual from the damped factors, without refinement."""
        local, extra = np.split(residual, [self._equations.stack.size])
        return self.damped.elimination.solve(local, extra if len(extra) else None)

    def change(self, residual: Array) -> RefinedSolution:
        """Returns the Newton step for a residual, made accurate by iterative refinement."""

        def left_by(change: Array) -> Array:
            left = residual + self._jacobian.matvec(change)
            left[self._rows] += self._damping * change[self._columns]
            return left

        return _iterative_refinement(self.unrefined_newton_step, left_by, residual)

    def multipliers(self, gradient: Array) -> RefinedSolution:
        """Solves the adjoint system `J.T @ weights = -gradient`, with iterative refinement."""
        stack, policy = self._equations.stack, self._point.policy

        def balanced(left: Array) -> Array:
            """Removes the part of a gradient that the simplex constraints' multipliers absorb."""
            left[-stack.size :] -= policy * stack.policy_totals_by_choice(left[-stack.size :])
            return left

        def left_by(weights: Array) -> Array:
            left = gradient + self._jacobian.rmatvec(weights)
            left[self._columns] += self._damping * weights[self._rows]
            return balanced(left)

        # Where nobody mixes, only rounding error is left of the gradient.
        noise = _ROUNDING * np.abs(gradient).max()
        return _iterative_refinement(
            self._transposed_jacobian_factors.multipliers, left_by, balanced(gradient.copy()), noise
        )

    @functools.cached_property
    def _transposed_jacobian_factors(self) -> TransposedElimination:
        return self._equations.factor_jacobian(self._jacobian, transposed=True)  # type: ignore[no-any-return]


def _iterative_refinement(
    cancel: Callable[[Array], Array],
    left_by: Callable[[Array], Array],
    right: Array,
    noise: float = 0.0,
) -> RefinedSolution:
    first = answer = cancel(right)
    before, enough = np.inf, max(_ACCURACY * np.abs(right).max(), noise)
    for _ in range(_ROUNDS):
        left = left_by(answer)
        if (size := np.abs(left).max()) <= enough:
            return RefinedSolution(answer, True)
        if not size < before / 2:
            break
        answer, before = answer + cancel(left), size
    return RefinedSolution(first, False)
