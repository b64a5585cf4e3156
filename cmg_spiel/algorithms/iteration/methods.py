"""Policy iteration, value iteration and Newton's method, made of a board's two steps."""

from collections.abc import Callable

import numpy as np

from cmg_spiel.algorithms.iteration.board import Board, Pass
from cmg_spiel.model.arrays import Array

_GREEDY_PASSES, _OPENING_PASSES, _OPENING_PATIENCE = 4, 60, 3
_PASSES_IN_STEP, _NEWTON_STEPS, _STALLS = 8, 8, 5


class Methods:
    """`on_pass` is told of each pass, and `salt` varies the choice among stage equilibria."""

    def __init__(self, board: Board, salt: int, on_pass: Callable[[Pass], None]) -> None:
        self._board, self._salt, self._on_pass = board, salt, on_pass
        self.last = Pass(np.inf, 0)

    def take(self, states: Array, step: float = 1.0, greedy: bool = False) -> bool:
        """One pass. Like the other methods, it says whether the states have come to rest."""
        slack, self._salt = self._board.slack(states), self._salt + 1
        self.last = self._board.improve(states, slack, step, greedy, self._salt)
        self._on_pass(self.last)
        return not self.last.changes and self.last.residual <= slack

    def policy_iteration(self, states: Array) -> None:
        """Howard's, with evaluations that are rough while states still change."""
        accuracy, least, stalls = 1e-2, np.inf, 0
        while not self.take(states) and stalls < _STALLS:
            is_rough = self.last.changes > 0
            # Rounding error may keep the residual above the slack.
            stalls += not is_rough and self.last.residual >= least
            least = np.inf if is_rough else min(least, self.last.residual)
            self._board.evaluate(states, accuracy * is_rough)
            accuracy *= 0.7

    def opening(self, states: Array, is_new: bool = True) -> bool:
        """Policy iteration with half steps, for as long as fewer and fewer supports change."""
        fewest, waited = len(states), 0
        for count in range(_OPENING_PASSES):
            if self.take(states, greedy=is_new and count < _GREEDY_PASSES):
                return True
            changes = self.last.changes
            if not changes and self._newton(states):
                return True
            fewest, waited = min(fewest, changes), 0 if changes < fewest else waited + 1
            if waited >= _OPENING_PATIENCE and count > _GREEDY_PASSES:
                break
            self._board.evaluate(states, 1e-2, share=0.5)
        return False

    def in_step(self, states: Array) -> bool:
        """Policy iteration from the values 0, with all states choosing at once. Failure undoes it.

        States that are alike then stay so. Where stage games are flat, as in a fish war, a
        Gauss-Seidel pass makes them differ, and the differences grow.
        """
        restore, last = self._board.saved(states), self.last
        self._board.values[states] = 0.0
        for count in range(_PASSES_IN_STEP):
            if self.take(states, step=0.0, greedy=count < _GREEDY_PASSES):
                return True
            if not self.last.changes and self._newton(states):
                return True
            self._board.evaluate(states, accuracy=1e-9)
        restore()
        self.last = last
        return False

    def _newton(self, states: Array) -> bool:
        """Steps for as long as they help. If they have not, they are undone."""
        board, least = self._board, self.last
        restore, misses = board.saved(states), 0
        for _ in range(_NEWTON_STEPS):
            if (step := board.newton_step(states, 0.0, holds_mixes=False)) is None:
                break
            board.values[states] += step
            if self.take(states):
                return True
            if self.last.residual < least.residual:
                restore, least = board.saved(states), self.last
            elif (misses := misses + 1) > 2:
                break
        restore()
        self.last = least
        return False

    def value_iteration(self, states: Array, step: float, passes: int) -> bool:
        """Damped passes, with a try of Newton's method whenever the supports stand still."""
        quiet, needed = 0, 2
        for _ in range(passes):
            if self.take(states, step):
                return True
            quiet = 0 if self.last.changes else quiet + 1
            if quiet >= needed:
                if self._newton(states):
                    return True
                quiet, needed = 0, 2 * needed
        return False
