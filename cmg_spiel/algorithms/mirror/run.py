"""Mirror ascent under the eye of the evaluator."""

from collections.abc import Callable

import numpy as np

from cmg_spiel.algorithms.mirror.ascent import Ascent
from cmg_spiel.algorithms.mirror.steps import ascend
from cmg_spiel.algorithms.monitor import Monitor
from cmg_spiel.evaluation.exploitability import Clues
from cmg_spiel.evaluation.problem import Problem
from cmg_spiel.utilities.objective import need_occupancy

_PATIENCE = 50
_CYCLING_PATIENCE = 0.4
"""For each state, since the larger a game, the slower the homotopy that would take over."""
# Shares of the tolerance. Under shocks a gain is the square of an error in the policy, so a run
# takes more digits for as long as they come quickly.
_AIM, _AIM_WITH_SHOCKS, _QUICKLY = 0.3, 1e-7, 15
_ROUNDING, _EARLY = 2e-15, 100


class MirrorRun:
    """`best` is the profile of the least gap so far."""

    def __init__(self, problem: Problem, monitor: Monitor, ascent: Ascent) -> None:
        self._problem, self._monitor, self._ascent = problem, monitor, ascent
        self.best, self.steps = ascent.profile(), 0

    def solve(self, max_steps: int, partner: Callable[[int], bool] | None = None) -> bool:
        """Whether the evaluator is content.

        Args:
            partner: Gets a turn of so many steps whenever the gap is slow to halve.
        """
        problem, monitor, ascent = self._problem, self._monitor, self._ascent
        has_shocks_only = not need_occupancy(problem.objectives)
        share = _AIM_WITH_SHOCKS if has_shocks_only else _AIM
        aim, least = max(share * problem.tolerance, _ROUNDING), np.inf
        step, ask_at = monitor.last_step, _EARLY * aim
        mark, halved_at, settle_at = np.inf, 0, _EARLY * _AIM * problem.tolerance
        judged = None
        patience = int(_CYCLING_PATIENCE * problem.tables.num_states)
        for gap in ascend(ascent, _PATIENCE, patience):
            is_best, least = gap < least, min(gap, least)
            self.best = ascent.profile() if is_best else self.best
            if gap < mark / 2:
                mark, halved_at = gap, self.steps
            # The gap counts states that no deviation reaches, so a slow run asks early.
            if gap <= ask_at and (gap <= aim or self.steps > _PATIENCE):
                clues = Clues(hints=ascent.hints(), enough=problem.tolerance, alone=gap > aim)
                if monitor.check(step, ascent.profile(), loss=gap, clues=clues):
                    return True
                ask_at = gap / 2
            elif has_shocks_only and least <= settle_at and self.steps - halved_at > _QUICKLY:
                if monitor.check(step, self.best, loss=least):
                    return True
                settle_at = least / 2
            else:
                monitor.record(step, self.best if is_best else None, loss=gap)
            step, self.steps = step + 1, self.steps + 1
            if self.steps >= max_steps:
                break
            monitor.advance(1)
            if partner and (self.steps - halved_at) % _PATIENCE == 0:
                # The monitor keeps only what it has judged.
                is_done = judged is not self.best and monitor.check(step, self.best)
                if is_done or partner(2 * _PATIENCE):
                    return True
                judged, step = self.best, monitor.last_step + 1
        return monitor.check(step, self.best)
