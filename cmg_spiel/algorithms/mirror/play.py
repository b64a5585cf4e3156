"""What a profile leads to: its chain, its occupancies, and the advantages under any rewards."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy import linalg, sparse

from cmg_spiel.base import clock
from cmg_spiel.base.arrays import Array, Matrix, scale_columns, scale_rows, sum_runs, to_dense
from cmg_spiel.model.chains.discounted import geometric_sum
from cmg_spiel.model.tables import Tables

ChainSolver: TypeAlias = Callable[[Matrix, Array, float], Array]
"""Solves `x = sides + matrix @ x` for `[S, X]` sides, to a share of their size."""

# Every state gets this much of the start, so that its occupancy has a logarithm.
LEAK = 1e-15
DENSE_STATES, _NEGLIGIBLE, _SWEEPS = 300, 1e-20, 8


def chain_solver(tables: Tables, compiled: bool) -> ChainSolver:
    if not compiled or tables.num_states <= DENSE_STATES:
        return _by_scipy
    with clock.paused():
        from cmg_spiel.algorithms.iteration.iterate import solve_chain
        from cmg_spiel.algorithms.iteration.loading import load_kernels

    load_kernels()
    return solve_chain


def _by_scipy(matrix: Matrix, sides: Array, accuracy: float) -> Array:
    return np.stack([geometric_sum(matrix, side, accuracy=accuracy) for side in sides.T], axis=1)


class ProfileChain:
    """The linear algebra of one step.

    Args:
        policies: Each player's, by choice.
        accuracy: The share of a guess's error that a linear solve may leave.
    """

    def __init__(
        self, tables: Tables, policies: list[Array], solver: ChainSolver, accuracy: float
    ) -> None:
        self._tables, self._solver, self._accuracy = tables, solver, accuracy
        chances = [pi.take(part) for pi, part in zip(policies, tables.moves.parts, strict=True)]
        self._opponents = [
            np.prod(chances[:i] + chances[i + 1 :], axis=0) if len(chances) != 2 else chances[1 - i]
            for i in range(len(chances))
        ]
        self.policies, self.joint = policies, self._opponents[0] * chances[0]
        kept = self.joint * (self.joint > _NEGLIGIBLE)
        self._chain = sum_runs(kept, tables.moves.starts, tables.transitions)
        self._squared: Matrix = None
        self._discounted: dict[float, Matrix] = {}
        self._is_small = tables.num_states <= DENSE_STATES or not sparse.issparse(self._chain)

    def visits(self, player: int, guess: Array) -> Array:
        """`[S]`: the time in each state, as accurate in the rare ones as in the others."""
        tables = self._tables
        source = tables.sources[player] + LEAK * tables.units[player]
        if self._is_small:
            solved = linalg.lu_solve(self._system(player), source, trans=1, check_finite=False)
            time = np.maximum(solved, source)
            for _ in range(_SWEEPS):
                time = source + tables.continuation[player] * (time @ self._chain)
            return np.asarray(time)
        inward = sparse.csr_array(self._system(player).T)
        time = np.maximum(geometric_sum(inward, source), source) if not guess.any() else guess
        for _ in range(_SWEEPS):
            time = source + inward @ time
        # The unknowns are the ratios to these.
        relative = scale_rows(scale_columns(inward, time), 1 / time)
        miss = (source + inward @ time) / time - 1
        ratios = 1 + self._solver(relative, miss[:, None], self._accuracy)[:, 0]
        time = np.maximum(time * np.nan_to_num(ratios, nan=1.0), source)
        for _ in range(_SWEEPS):
            time = source + inward @ time
        return np.asarray(time)

    def values(self, player: int, earned: Array, guess: Array) -> Array:
        """`[S, X]`: the player's discounted totals of what the states earn."""
        earned, system = earned * self._tables.timed[player][:, None], self._system(player)
        if self._is_small:
            return np.asarray(linalg.lu_solve(system, earned, check_finite=False))
        return np.asarray(
            guess + self._solver(system, earned + system @ guess - guess, self._accuracy)
        )

    def squared_sums(self, player: int, costs: Array, steps: int) -> Array:
        """`[K]`: for some steps, each state's cost times the square of the flow into it."""
        tables = self._tables
        if self._squared is None:
            self._squared = sum_runs(self.joint**2, tables.moves.starts, tables.transitions)
        totals = costs
        for _ in range(steps):
            totals = costs + self._squared @ (tables.continuation[player] ** 2 * totals)
        return self.by_choice(player, self._opponents[player] * (tables.transitions @ totals))

    def by_state(self, paid: Array) -> Array:
        """`[S]` from `[R]`."""
        return np.asarray(np.add.reduceat(self.joint * paid, self._tables.moves.starts[:-1]))

    def worth(self, player: int, paid: Array, values: Array) -> Array:
        """`[R]`: what a move pays, and the values that it leads to."""
        tables = self._tables
        return np.asarray(paid + tables.transitions @ (tables.continuation[player] * values))

    def by_choice(self, player: int, worth: Array) -> Array:
        """`[K]` from `[R]`, against the others' policies."""
        return np.bincount(self._tables.moves.parts[player], self._opponents[player] * worth)

    def centred(self, player: int, worth: Array) -> Array:
        """`[K]`: less the mean under the player's policy; 0 once the game is over."""
        own = self._tables.moves.choices[player]
        lead = worth - own.totals(self.policies[player] * worth)[own.states]
        return np.asarray(lead * self._tables.timed[player][own.states])

    def _system(self, player: int) -> Matrix:
        """The discounted chain; in a small game, the factors of the identity less that."""
        discount = self._tables.discounts[player]
        if discount not in self._discounted:
            system = scale_columns(self._chain, self._tables.continuation[player])
            if self._is_small:
                system = linalg.lu_factor(
                    np.eye(system.shape[0]) - to_dense(system), check_finite=False
                )
            self._discounted[discount] = system
        return self._discounted[discount]
