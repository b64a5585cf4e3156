"""The solvers' one way to the values and the occupancy of a Markov chain."""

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
    """It factors a small chain once for each discount, and iterates on a large one.

    Args:
        accuracy: The share of a guess's error that an iteration may leave.
        compiled: Whether a large chain may go to the kernels, which the evaluator shuns.
    """

    def __init__(
        self, game: GameInterface, chain: Matrix, accuracy: float = 0.0, compiled: bool = False
    ) -> None:
        self._game, self._chain, self._accuracy, self._compiled = game, chain, accuracy, compiled
        self._is_small = game.num_states <= _DENSE_STATES or not sparse.issparse(chain)
        self._systems: dict[float, Matrix] = {}

    def values(self, player: int, earned: Array, guess: Array | None = None) -> Array:
        """`[S]`: the player's discounted totals of what the states earn."""
        system = self._system(player)
        if self._is_small:
            return np.asarray(linalg.lu_solve(system, earned, check_finite=False))
        if guess is None:
            return self._iterated(system, earned)
        return np.asarray(guess + self._iterated(system, earned + system @ guess - guess))

    def visits(self, player: int, guess: Array | None = None) -> Array:
        """`[S]`: the time in each state, as accurate in the rare ones as in the others."""
        game, system = self._game, self._system(player)
        source = game.sources[player] + LEAK * game.units[player]

        def swept(time: Array) -> Array:
            time = np.maximum(time, source)
            for _ in range(_SWEEPS):
                time = source + game.continuation[player] * (inward @ time)
            return time

        inward = self._chain.T
        if self._is_small:
            return swept(linalg.lu_solve(system, source, trans=1, check_finite=False))
        time = swept(geometric_sum(system.T, source) if guess is None else guess)
        # The unknowns are the ratios to these.
        relative = scale_rows(scale_columns(system.T, time), 1 / time)
        ratios = 1 + self._iterated(relative, (source + system.T @ time) / time - 1)
        return swept(time * np.nan_to_num(ratios, nan=1.0))

    def _iterated(self, matrix: Matrix, side: Array) -> Array:
        clock.current().check()
        if not self._compiled:
            return geometric_sum(matrix, side, accuracy=self._accuracy)
        with clock.paused():
            from cmg_spiel.algorithms.iteration.iterate import solve_chain
            from cmg_spiel.algorithms.iteration.loading import load_kernels

        load_kernels()
        return solve_chain(matrix, side[:, None], self._accuracy)[:, 0]

    def _system(self, player: int) -> Matrix:
        """The discounted chain; in a small game, the factors of the identity less that."""
        if (discount := self._game.discounts[player]) not in self._systems:
            system = scale_columns(self._chain, self._game.continuation[player])
            if self._is_small:
                identity = np.eye(system.shape[0])
                system = linalg.lu_factor(identity - to_dense(system), check_finite=False)
            self._systems[discount] = system
        return self._systems[discount]
