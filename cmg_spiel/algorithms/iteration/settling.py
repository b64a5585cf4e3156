"""Brings states that lead back to each other to rest: by quick ways first, then sure ones."""

from collections.abc import Callable

import numpy as np

from cmg_spiel.algorithms.iteration.board import Pass
from cmg_spiel.algorithms.iteration.focal import FocalPlans
from cmg_spiel.algorithms.iteration.handover import Handover
from cmg_spiel.model.arrays import Array

_GREEDY_PASSES, _OPENING_PASSES, _OPENING_PATIENCE = 4, 60, 3
_NEWTON_STEPS = 8
_ROUND = 40
_STEPS = (0.12, 0.6)
_FEW_STATES, _HANDOVERS, _SAMPLES = 60, 20, 20
_COMPANIONS = (5, 250)
_SMALL_BATCH, _SMALL_ROUNDS, _LARGE_ROUNDS = 300, 4, 400
_LOCAL_STEPS, _LOCAL_WORK, _WHOLE_STEPS = 150, 15_000, 300
_CHAOS, _CALM, _NEARLY_ALL = 0.3, 0.015, 0.9


class OutOfPasses(Exception):
    pass


class Settling:
    """
    Args:
        on_pass: Is told of each pass.
        on_turn: Is told in words when the method changes.
    """

    def __init__(
        self,
        states: Array,
        handover: Handover,
        rng: np.random.Generator,
        on_pass: Callable[[Pass], None],
        on_turn: Callable[[str], None],
    ) -> None:
        self._board, self._states, self._handover = handover.board, states, handover
        self._rng, self._on_pass, self._on_turn = rng, on_pass, on_turn
        self._salt, self._last = int(rng.integers(2**30)), Pass(np.inf, 0)
        self._calmest: tuple[float, Callable[[], None]] = np.inf, lambda: None
        self._plans: FocalPlans | None = None

    def run(self) -> None:
        """If it is cut short, the states are left at their calmest."""
        try:
            if len(self._board.game.discounts) == 1:
                self._policy_iteration()
            elif not self._opening():
                self._rounds()
        except BaseException:
            self._calmest[1]()
            raise

    def _pass(self, states: Array, step: float = 1.0, greedy: bool = False) -> bool:
        """Whether the states were at rest."""
        slack, self._salt = self._board.slack(states), self._salt + 1
        self._last = self._board.improve(states, slack, step, greedy, self._salt)
        self._on_pass(self._last)
        return not self._last.changes and self._last.residual <= slack

    def _policy_iteration(self) -> None:
        """Howard's, with evaluations that are rough while states still change."""
        accuracy = 1e-2
        while not self._pass(self._states):
            is_rough = self._last.changes > 0
            self._board.evaluate(self._states, accuracy * is_rough)
            accuracy *= 0.7

    def _opening(self) -> bool:
        """Policy iteration with half steps, for as long as fewer and fewer supports change."""
        fewest, waited = len(self._states), 0
        for count in range(_OPENING_PASSES):
            if self._pass(self._states, greedy=count < _GREEDY_PASSES):
                return True
            changes = self._last.changes
            if not changes and self._newton(self._states):
                return True
            fewest, waited = min(fewest, changes), 0 if changes < fewest else waited + 1
            if waited >= _OPENING_PATIENCE and count > _GREEDY_PASSES:
                break
            self._board.evaluate(self._states, 1e-2, share=0.5)
        return False

    def _newton(self, states: Array) -> bool:
        """Steps for as long as they help. If they have not, they are undone."""
        board, least = self._board, self._last
        restore, misses = board.saved(states), 0
        for _ in range(_NEWTON_STEPS):
            if (step := board.newton_step(states, 0.0, holds_mixes=False)) is None:
                break
            board.values[states] += step
            if self._pass(states):
                return True
            if self._last.residual < least.residual:
                restore, least = board.saved(states), self._last
            elif (misses := misses + 1) > 2:
                break
        restore()
        self._last = least
        return False

    def _value_iteration(self, states: Array, step: float, passes: int = _ROUND) -> bool:
        quiet, needed = 0, 2
        for _ in range(passes):
            if self._pass(states, step):
                return True
            quiet = 0 if self._last.changes else quiet + 1
            if quiet >= needed:
                if self._newton(states):
                    return True
                quiet, needed = 0, 2 * needed
        return False

    def _rounds(self) -> None:
        states, changes = self._states, self._board.plan.changes
        is_small = len(states) <= _SMALL_BATCH
        whole_at = _SMALL_ROUNDS if is_small else _LARGE_ROUNDS
        before, count, stale, steps = np.zeros(len(states), bool), 0, 0, _WHOLE_STEPS
        step = 1.0
        while True:
            count += 1
            if count % 3 == 2:
                step = self._log_uniform(*_STEPS) if count > 2 else 0.4
            if self._value_iteration(states, step, _ROUND // 2):
                return
            changes[states] = 0
            if self._value_iteration(states, step, _ROUND // 2):
                return
            if (residual := self._last.residual) < self._calmest[0]:
                self._calmest = residual, self._board.saved(states)
            restless = changes[states] > 0
            size, stays = restless.sum(), (restless & before).sum()
            before, stale = restless, stale + 1
            if count >= whole_at or (is_small and count == 1 and restless.mean() > _NEARLY_ALL):
                if self._hand_over_all(steps * (100 if is_small else 1)):
                    return
                whole_at, steps = 2 * whole_at, 2 * steps
            elif size <= _FEW_STATES and 2 * stays >= size and count > 1 and stale > 1:
                if self._hand_over_some(step):
                    return
                stale = 0
            elif size > _CHAOS * len(states) and count > 4 and self._try_focal_plans():
                return

    def _hand_over_all(self, max_steps: int) -> bool:
        self._on_turn(f"the homotopy takes all {len(self._states):,} states of a component")
        restore, seed = self._board.saved(self._states), self._seed()
        self._calmest = np.inf, lambda: None
        if self._handover.solve(self._states, self._states[:0], None, max_steps, seed):
            return True
        restore()
        return False

    def _hand_over_some(self, step: float) -> bool:
        """The states that cycle may need a mix that no stage game shows by itself.

        Mixed states go with them, since those answer every change. Any other state that the
        homotopy's answer upsets joins them for the next try.
        """
        board, states, changes = self._board, self._states, self._board.plan.changes
        swings, totals = np.zeros(len(states)), board.policies(states)
        changes[states] = 0
        for _ in range(_SAMPLES - 1):
            before = board.values[states]
            if self._pass(states, step):
                return True
            swings += np.abs(board.values[states] - before).sum(axis=1)
            totals = [a + b for a, b in zip(totals, board.policies(states), strict=True)]
        near = [total / _SAMPLES for total in totals]
        priority = (changes[states] > 0) * swings.max() + (board.plan.moves[states] < 0) * swings
        size = int(np.count_nonzero(changes[states]) + self._log_uniform(*_COMPANIONS))
        chosen = priority >= max(np.sort(priority)[-min(size, len(states))], 1e-300)
        for _ in range(_HANDOVERS):
            if not chosen.any():
                break
            some, held = states[chosen], states[~chosen]
            self._on_turn(f"the homotopy takes {len(some)} states, of which some cycle")
            counts = board.game.counts[states].T
            near = [pi[chosen.repeat(own)] for pi, own in zip(near, counts, strict=True)]
            steps = max(_LOCAL_STEPS, _LOCAL_WORK // len(some))
            if not self._handover.solve(some, held, near, steps, self._seed()):
                break
            near, restore, changes[states] = board.policies(states), board.saved(states), 0
            slack = max(self._handover.tolerance, board.slack(states))
            test = board.improve(held, slack, step=0.0) if len(held) else Pass(0.0, 0)
            if not test.changes and test.residual <= slack:
                restore()
                return True
            if test.changes > _FEW_STATES:
                break
            chosen |= changes[states] > 0
            if test.changes:
                near = [(a + b) / 2 for a, b in zip(near, board.policies(states), strict=True)]
                restore()
            else:
                self._value_iteration(held, step)
                near = board.policies(states)
        return False

    def _log_uniform(self, low: float, high: float) -> float:
        return float(low * (high / low) ** self._rng.random())

    def _seed(self) -> int:
        return int(self._rng.integers(2**30))

    def _try_focal_plans(self) -> bool:
        """Each plan starts from the values that the last has left, which tell what tempts."""
        self._plans = plans = self._plans or FocalPlans(self._board, self._states, self._rng)
        for cycle in plans.series():
            self._on_turn(f"{len(cycle)} states keep to a focal plan")
            others, changes = self._states[~np.isin(self._states, cycle)], np.inf
            self._value_iteration(others, 0.5)
            while _CALM * len(others) < self._last.changes < changes:
                changes = self._last.changes
                self._value_iteration(others, 0.5)
            is_calm = self._last.changes <= _CALM * len(others)
            if plans.judge(is_calm):
                return self._value_iteration(self._states, 0.4)
        return False
