"""Takes one kind of step for as long as it makes headway, and then a more careful one."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from cmg_spiel.algorithms.headway import Headway
from cmg_spiel.algorithms.mirror.anchored import Accelerated, Anchored
from cmg_spiel.algorithms.mirror.ascent import Ascent
from cmg_spiel.algorithms.mirror.exponentiated import Exponentiated
from cmg_spiel.algorithms.mirror.projected import Projected


@dataclasses.dataclass(frozen=True)
class StepRules:
    """The order of the kinds of step. Each ends when the gap fails to halve within its patience.

    Attributes:
        patience: In steps, for the plain ones. Projected steps get three times as many.
        cycling_patience: In steps per state, for the slow ones that are proof against cycles. The
            larger a game, the slower the homotopy that would take over.
        opening_with_custom: The most plain steps before a `Custom` term gets projected ones.
        cautions: Those of the projected steps, in turn.
        anchored_steps: The most of these between two accelerated runs.
        pulls_and_spans: Those of the accelerated runs, in turn.
    """

    patience: int
    cycling_patience: float = 0.0
    opening_with_custom: int = 25
    cautions: tuple[float, ...] = (6.0, 15.0)
    anchored_steps: int = 200
    pulls_and_spans: tuple[tuple[float, int], ...] = (
        (1.0, 12),
        (0.5, 25),
        (0.2, 40),
        (0.1, 100),
    ) * 3

    def gaps(self, ascent: Ascent) -> Iterator[float]:
        """Takes steps, and yields the gap before each."""
        for rule, patience, most in self._rules(ascent):
            headway, count = Headway(), 0
            while headway.waited < patience and count < most:
                with np.errstate(all="ignore"):
                    gap = ascent.gap()
                if not np.isfinite(gap):
                    break
                yield gap
                headway.note(gap)
                count += 1
                with np.errstate(all="ignore"):
                    rule.step()

    def _rules(
        self, ascent: Ascent
    ) -> Iterator[tuple[Exponentiated | Projected | Anchored, float, float]]:
        """Yields each kind of step when its turn has come, with its patience and most steps."""
        has_custom = any(seat.objective.functions for seat in ascent.seats)
        yield (
            Exponentiated(ascent),
            self.patience,
            self.opening_with_custom if has_custom else np.inf,
        )
        if not has_custom and any(seat.curvatures.any() for seat in ascent.seats):
            patience = int(self.cycling_patience * ascent.game.num_states)
            for pull, span in self.pulls_and_spans:
                yield Anchored(ascent), patience, self.anchored_steps
                yield Accelerated(ascent, pull, span), patience, np.inf
        else:
            for caution in self.cautions:
                yield Projected(ascent, caution, momentum=0.8), 3 * self.patience, np.inf
