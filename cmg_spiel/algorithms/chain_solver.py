"""The solvers' one way to the values and the occupancy of a Markov chain."""

import functools

import numpy as np
from scipy import linalg, sparse

from cmg_spiel.base import clock
from cmg_spiel.base.arrays import Array, Matrix, scale_columns, scale_rows, to_dense
from cmg_spiel.model.chains.discounted import geometric_sum
from cmg_spiel.model.interface import GameInterface

LEAK = 1e-15
"""Every state gets this much of the start, so that its occupancy has a logarithm."""
_DENSE_STATES, _SWEEPS = 300, 8


class ChainSolver:
    """Solves with one chain under each player's discount. The settings are `DiscountedChain`'s."""

    def __init__(
        self, game: GameInterface, chain: Matrix, accuracy: float = 0.0, compiled: bool = False
    ) -> None:
        self._game = game
        self._chains = {
            i: DiscountedChain(scale_columns(chain, game.continuation[i]), accuracy, compiled)
            for i in set(game.leaders)
        }

    def values(self, player: int, earned: Array, guess: Array | None = None) -> Array:
        return self._chains[self._game.leaders[player]].totals(earned, guess)

    def visits(self, player: int, guess: Array | None = None) -> Array:
        game = self._game
        source = game.sources[player] + LEAK * game.units[player]
        return self._chains[game.leaders[player]].visits(source, guess)


class DiscountedChain:
    """It factors a small chain once, and iterates on a large one.

    Args:
        matrix: The transitions, times the discount.
        accuracy: The share of a guess's error that an iteration may leave.
        compiled: Whether a large chain may go to the kernels, which the evaluator shuns.
    """

    def __init__(self, matrix: Matrix, accuracy: float = 0.0, compiled: bool = False) -> None:
        self._matrix, self._accuracy, self._compiled = matrix, accuracy, compiled
        self._is_small = matrix.shape[0] <= _DENSE_STATES or not sparse.issparse(matrix)

    def totals(self, earned: Array, guess: Array | None = None) -> Array:
        """`[S]`: the discounted totals of what the states earn."""
        if self._is_small:
            return np.asarray(linalg.lu_solve(self._factors, earned, check_finite=False))
        if guess is None:
            return self._iterated(self._matrix, earned)
        left = earned + self._matrix @ guess - guess
        return np.asarray(guess + self._iterated(self._matrix, left))

    def visits(self, source: Array, guess: Array | None = None) -> Array:
        """`[S]`: the time in each state, as accurate in the rare ones as in the others."""
        inward = self._matrix.T

        def swept(time: Array) -> Array:
            time = np.maximum(time, source)
            for _ in range(_SWEEPS):
                time = source + inward @ time
            return time

        if self._is_small:
            return swept(linalg.lu_solve(self._factors, source, trans=1, check_finite=False))
        time = swept(geometric_sum(inward, source) if guess is None else guess)
        # The unknowns are the ratios to these.
        relative = scale_rows(scale_columns(inward, time), 1 / time)
        ratios = 1 + self._iterated(relative, (source + inward @ time) / time - 1)
        return swept(time * np.nan_to_num(ratios, nan=1.0))

    @functools.cached_property
    def _factors(self) -> tuple[Array, Array]:
        system = np.eye(self._matrix.shape[0]) - to_dense(self._matrix)
        return linalg.lu_factor(system, check_finite=False)  # type: ignore[no-any-return]

    def _iterated(self, matrix: Matrix, side: Array) -> Array:
        clock.current().check()
        if not self._compiled:
            return geometric_sum(matrix, side, accuracy=self._accuracy)
        with clock.paused():
            from cmg_spiel.algorithms.iteration.iterate import solve_chain
            from cmg_spiel.algorithms.iteration.loading import load_kernels

        load_kernels()
        return solve_chain(matrix, side[:, None], self._accuracy)[:, 0]
