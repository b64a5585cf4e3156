"""Takes one kind of step for as long as it makes headway, and then a more careful one."""

from collections.abc import Iterator

import numpy as np

from cmg_spiel.algorithms.mirror.anchored import Accelerated, Anchored
from cmg_spiel.algorithms.mirror.ascent import Ascent
from cmg_spiel.algorithms.mirror.exponentiated import Exponentiated
from cmg_spiel.algorithms.mirror.projected import Projected

_OPENING_WITH_CUSTOM = 25
_CAUTIONS, _MOMENTUM = (6.0, 15.0), 0.8
_ANCHORED_STEPS, _PULLS_AND_SPANS = 200, ((1.0, 12), (0.5, 25), (0.2, 40), (0.1, 100)) * 3


def ascend(ascent: Ascent, patience: int, cycling_patience: int = 0) -> Iterator[float]:
    """Yields the gap before each step. A kind of step ends when that fails to halve in so many.

    Args:
        cycling_patience: For the slow steps that are proof against cycles.
    """
    has_custom = any(seat.objective.functions for seat in ascent.seats)
    yield from _headway(ascent, Exponentiated(ascent), patience, _OPENING_WITH_CUSTOM * has_custom)
    if not has_custom and any(seat.curvatures.any() for seat in ascent.seats):
        for pull, span in _PULLS_AND_SPANS:
            yield from _headway(ascent, Anchored(ascent), cycling_patience, _ANCHORED_STEPS)
            yield from _headway(ascent, Accelerated(ascent, pull, span), cycling_patience, 0)
    else:
        for caution in _CAUTIONS:
            yield from _headway(ascent, Projected(ascent, caution, _MOMENTUM), 3 * patience, 0)


def _headway(
    ascent: Ascent, rule: Exponentiated | Projected | Anchored, patience: int, most: int
) -> Iterator[float]:
    mark, waited, count = np.inf, 0, 0
    while waited < patience and not 0 < most <= count:
        with np.errstate(all="ignore"):
            gap = ascent.gap()
        if not np.isfinite(gap):
            return
        yield gap
        mark, waited, count = *((gap, 0) if gap < mark / 2 else (mark, waited + 1)), count + 1
        with np.errstate(all="ignore"):
            rule.step()
