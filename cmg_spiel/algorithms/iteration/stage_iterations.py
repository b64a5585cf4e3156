"""Policy iteration, value iteration and Newton's method on one set of states."""

from collections.abc import Generator
from typing import TypeAlias

import numpy as np

from cmg_spiel.algorithms.iteration.iterate import NashIterate, PassResult
from cmg_spiel.algorithms.method import Step
from cmg_spiel.base.arrays import Array

_GREEDY_PASSES = 4
"""In the first passes a state takes its best pure equilibrium, and later the nearest one."""
_DAMPED_PASSES, _DAMPED_PATIENCE = 60, 3
"""The cap on damped policy iteration, and on its passes in a row without fewer changes."""
_FEW_STEPS = 8
"""The cap on Newton's method and on Jacobi policy iteration, which converge fast or not at all."""

Passes: TypeAlias = Generator[Step, None, bool]
"""Yields a step for each pass, and returns whether the states have converged."""


class ValuePolicyIterations:
    """Policy iteration, value iteration and Newton's method on a set of states.

    `seed` varies the choice among a stage game's equilibria.
    """

    def __init__(self, iterate: NashIterate, seed: int) -> None:
        self._iterate, self._seed = iterate, seed
        self.last, self._work = PassResult(np.inf, 0), (-1, 0.0)

    def take_pass(self, states: Array, step: float = 1.0, greedy: bool = False) -> Passes:
        """Takes one pass of Nash value iteration with the step size `step`, and yields its report.
        Returns whether the states have converged. If `greedy`, each takes its pure equilibrium of
        highest welfare.
        """
        iterate = self._iterate
        slack, self._seed = iterate.stage_game_tolerance(states), self._seed + 1
        self.last = last = iterate.improvement_pass(states, slack, step, greedy, self._seed)
        if self._work[0] != len(states) or self._seed % 32 == 0:
            self._work = len(states), iterate.pass_work(states)
        yield Step(self._work[1], iterate.profile, last.residual, loss=last.residual)
        return not last.changes and last.residual <= slack

    def policy_iteration(self, states: Array) -> Passes:
        """Runs Howard's policy iteration for one player. While the policy still changes, it is
        evaluated only approximately.
        """
        accuracy, least, stalls = 1e-2, np.inf, 0
        while not (yield from self.take_pass(states)) and stalls < 5:
            is_rough = self.last.changes > 0
            # Rounding error may keep the residual above the slack.
            stalls += not is_rough and self.last.residual >= least
            least = np.inf if is_rough else min(least, self.last.residual)
            self._iterate.evaluate(states, accuracy * is_rough)
            accuracy *= 0.7
        return True

    def damped_policy_iteration(self, states: Array, is_new: bool = True) -> Passes:
        """Runs policy iteration in which the values move half way to those of the policy, while the
        number of changing supports keeps falling. Returns whether the states have converged.

        If `is_new`, the states have no policies yet, and begin with their pure equilibria of
        highest welfare.
        """
        fewest, waited = len(states), 0
        for count in range(_DAMPED_PASSES):
            if (yield from self.take_pass(states, greedy=is_new and count < _GREEDY_PASSES)):
                return True
            changes = self.last.changes
            if not changes and (yield from self._newton_steps(states)):
                return True
            fewest, waited = min(fewest, changes), 0 if changes < fewest else waited + 1
            if waited >= _DAMPED_PATIENCE and count > _GREEDY_PASSES:
                break
            self._iterate.evaluate(states, 1e-2, share=0.5)
        return False

    def jacobi_policy_iteration(self, states: Array) -> Passes:
        """Runs policy iteration from zero values, with all states updated simultaneously. Returns
        whether they converged; if not, the earlier values and policies are restored.

        States that are alike then stay so. Where stage games are flat, as in a fish war, a
        Gauss-Seidel pass makes them differ, and the differences grow.
        """
        restore, last = self._iterate.snapshot(states), self.last
        self._iterate.values[states] = 0.0
        for count in range(_FEW_STEPS):
            if (yield from self.take_pass(states, step=0.0, greedy=count < _GREEDY_PASSES)):
                return True
            if not self.last.changes and (yield from self._newton_steps(states)):
                return True
            self._iterate.evaluate(states, accuracy=1e-9)
        restore()
        self.last = last
        return False

    def _newton_steps(self, states: Array) -> Passes:
        """Takes a few Newton steps on the values, with the supports fixed. Returns whether the
        states converged; if not, it restores the iterate with the least residual.
        """
        iterate, least = self._iterate, self.last
        restore, failures = iterate.snapshot(states), 0
        for _ in range(_FEW_STEPS):
            if (step := iterate.newton_step(states, 0.0, holds_mixes=False)) is None:
                break
            iterate.values[states] += step
            if (yield from self.take_pass(states)):
                return True
            if self.last.residual < least.residual:
                restore, least = iterate.snapshot(states), self.last
            elif (failures := failures + 1) > 2:
                break
        restore()
        self.last = least
        return False

    def value_iteration(self, states: Array, step: float, passes: int) -> Passes:
        """Runs up to `passes` sweeps of Nash value iteration with the step size `step`.

        It tries Newton's method once the supports stay fixed, and returns whether it has converged.
        """
        quiet, needed = 0, 2
        for _ in range(passes):
            if (yield from self.take_pass(states, step)):
                return True
            quiet = 0 if self.last.changes else quiet + 1
            if quiet >= needed:
                if (yield from self._newton_steps(states)):
                    return True
                quiet, needed = 0, 2 * needed
        return False
