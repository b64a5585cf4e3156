"""Brings states that lead back to each other to rest: by quick ways first, then sure ones."""

from collections.abc import Callable

import numpy as np

from cmg_spiel.algorithms.iteration.board import Pass
from cmg_spiel.algorithms.iteration.focal import FocalPlans
from cmg_spiel.algorithms.iteration.handover import Handover
from cmg_spiel.algorithms.iteration.methods import Methods
from cmg_spiel.model.arrays import Array

_ROUND = 40
"""Passes between two decisions."""
_STEPS = (0.12, 0.6)
"""The range of the damping, which varies so that no cycle lasts."""
_FEW_STATES, _HANDOVERS, _SAMPLES = 60, 20, 20
_COMPANIONS = (5, 250)
_SMALL_BATCH, _ROUNDS_BEFORE_HOMOTOPY = 150, (4, 2000)
_LOCAL_STEPS, _LOCAL_WORK, _WHOLE_STEPS = 150, 15_000, 300
_NEARLY_SURE = 1.5
"""Successors per move."""
# Shares of the states whose supports change.
_CHAOS, _CALM, _NEARLY_ALL = 0.3, 0.015, 0.9


class OutOfPasses(Exception):
    pass


class Settling:
    """Decides, from which states are restless and for how long, what to try next.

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
        self._rng, self._on_turn = rng, on_turn
        self._methods = Methods(self._board, self._seed(), on_pass)
        self._calmest: tuple[float, Callable[[], None]] = np.inf, lambda: None
        self._plans: FocalPlans | None = None

    def run(self) -> None:
        """If it is cut short, the states are left at their calmest."""
        try:
            if len(self._board.game.discounts) == 1:
                self._methods.policy_iteration(self._states)
            elif not (self._methods.opening(self._states) or self._methods.in_step(self._states)):
                self._rounds()
        except BaseException:
            self._calmest[1]()
            raise

    def _value_iteration(self, states: Array, step: float, passes: int = _ROUND) -> bool:
        return self._methods.value_iteration(states, step, passes)

    def _rounds(self) -> None:
        states, changes = self._states, self._board.plan.changes
        is_small = len(states) <= _SMALL_BATCH
        # By then the passes have taken about as long as the homotopy's steps will.
        whole_at = np.clip(len(states) ** 2 / 200, *_ROUNDS_BEFORE_HOMOTOPY)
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
            if (residual := self._methods.last.residual) < self._calmest[0]:
                self._calmest = residual, self._board.saved(states)
            restless = changes[states] > 0
            size, stays = restless.sum(), (restless & before).sum()
            before, stale = restless, stale + 1
            if count >= whole_at or (is_small and count == 1 and restless.mean() > _NEARLY_ALL):
                if self._hand_over_all(steps):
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
            if self._methods.take(states, step):
                return True
            swings += np.abs(board.values[states] - before).sum(axis=1)
            totals = [a + b for a, b in zip(totals, board.policies(states), strict=True)]
        near = [total / _SAMPLES for total in totals]
        priority = (changes[states] > 0) * swings.max() + (board.plan.moves[states] < 0) * swings
        size = int(np.count_nonzero(changes[states]) + self._log_uniform(*_COMPANIONS))
        chosen = _largest(priority, size)
        for _ in range(_HANDOVERS):
            if not chosen.any():
                break
            some, held = states[chosen], states[~chosen]
            self._on_turn(f"the homotopy takes {len(some)} states, of which some cycle")
            counts = board.game.counts[states].T
            near = [pi[chosen.repeat(own)] for pi, own in zip(near, counts, strict=True)]
            steps = max(_LOCAL_STEPS, _LOCAL_WORK // self._handover.size(some, held))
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
                before = board.values[states]
                self._value_iteration(held, step)
                near = board.policies(states)
                answers = np.abs(board.values[states] - before).sum(axis=1)
                chosen |= _largest(answers * (board.plan.moves[states] < 0), len(some) // 2 + 1)
        return False

    def _log_uniform(self, low: float, high: float) -> float:
        return float(low * (high / low) ** self._rng.random())

    def _seed(self) -> int:
        return int(self._rng.integers(2**30))

    def _try_focal_plans(self) -> bool:
        """Each plan starts from the values that the last has left, which tell what tempts."""
        if len(self._board.game.targets) > _NEARLY_SURE * self._board.tables.moves.size:
            return False
        self._plans = plans = self._plans or FocalPlans(self._board, self._states, self._rng)
        for cycle in plans.series():
            self._on_turn(f"{len(cycle)} states keep to a focal plan")
            others, changes = self._states[~np.isin(self._states, cycle)], np.inf
            self._value_iteration(others, 0.5)
            while _CALM * len(others) < self._methods.last.changes < changes:
                changes = self._methods.last.changes
                self._value_iteration(others, 0.5)
            is_calm = self._methods.last.changes <= _CALM * len(others)
            if plans.judge(is_calm):
                return self._value_iteration(self._states, 0.4)
        return False


def _largest(values: Array, count: int) -> Array:
    """Boolean: about so many of the largest, of those that are positive."""
    return np.asarray((values > 0) & (values >= np.sort(values)[-min(count, len(values))]))
