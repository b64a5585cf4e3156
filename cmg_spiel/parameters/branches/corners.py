"""Goes round a corner at which several ties break at once, as they do in most structured games.

No single pivot leads out of such a corner. At a low temperature the branch has none, so the detour
follows that smooth curve until an exact equilibrium with a new support lies beside it.
"""

import contextlib
import itertools
from collections.abc import Iterable

import numpy as np

from cmg_spiel.algorithms.continuation import tracker
from cmg_spiel.algorithms.continuation.corrector import oriented_at
from cmg_spiel.parameters import equilibria
from cmg_spiel.parameters.branches.curve import BranchCurve, BranchPoint, Range
from cmg_spiel.parameters.branches.steps import BranchSteps, heading_of
from cmg_spiel.parameters.conditions import Conditions, E
from cmg_spiel.parameters.model import Model

_SMOOTHINGS, _MAX_STEPS, _STARTS = (1e-5, 1e-4), 600, 2
_CLEAR = 1e-6


def support_of(here: Conditions) -> bytes:
    """Which actions and pieces are in use. Empty at a corner."""
    coordinates = here.point.coordinates[here.sharp_places]
    return (coordinates > 0).tobytes() if np.all(np.abs(coordinates) > _CLEAR) else b""


def round_the_corner(
    model: Model, span: Range, starts: Iterable[tuple[BranchPoint, float]], known: set[bytes]
) -> tuple[BranchPoint, float] | None:
    """A point behind the corner, and the heading there.

    Args:
        starts: Points before it with their headings, the nearest first.
        known: The supports that the branch has had.
    """
    for (start, heading), e in itertools.product(itertools.islice(starts, _STARTS), _SMOOTHINGS):
        if (warm := _at_temperature(start.conditions, e)) is None:
            continue
        curve = BranchCurve(model, span, warm)
        with contextlib.suppress(np.linalg.LinAlgError):
            here = oriented_at(curve, BranchPoint(warm, start.parameter), heading)
            steps = tracker.follow(curve, here, BranchSteps(curve))
            for there in filter(None, itertools.islice(steps, _MAX_STEPS)):
                exact = heading_of(there) and _at_temperature(there.point.conditions, E)
                if exact and support_of(exact := exact.refreshed()) not in {b"", *known}:
                    return BranchPoint(exact, there.point.parameter), heading_of(there)
    return None


def _at_temperature(here: Conditions, e: float) -> Conditions | None:
    point = here.equations.at(np.append(here.point.coordinates[:-1], e))
    found = equilibria.settled(here.with_point(point))
    return found if found and equilibria.is_on_branch(found, here.profile) else None
