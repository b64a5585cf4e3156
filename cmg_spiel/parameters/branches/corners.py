"""Passes a degenerate corner of a branch: one at which several ties break at once.

Most structured games have such corners, and no single pivot leads out of one. At a small positive
temperature the branch is smooth, so a detour follows that curve until an exact equilibrium with a
new support lies beside it.
"""

import contextlib
import itertools
from collections.abc import Iterable

import numpy as np

from cmg_spiel.algorithms.continuation import tracker
from cmg_spiel.algorithms.continuation.corrector import with_oriented_tangent
from cmg_spiel.parameters.branches.curve import BranchCurve, BranchPoint, ParameterRange
from cmg_spiel.parameters.branches.predictor import BranchPredictor, parameter_direction
from cmg_spiel.parameters.conditions import FINAL_TEMPERATURE, EquilibriumConditions
from cmg_spiel.parameters.equilibria import is_near_profile, newton_solve
from cmg_spiel.parameters.model import Model

_DETOUR_TEMPERATURES, _MAX_STEPS = (1e-5, 1e-4), 600
_NEAR_CORNER = 1e-6


def support_key(conditions: EquilibriumConditions) -> bytes:
    """Returns a hashable key for the support: the played actions and the terms' active pieces.

    The key is b"" at a corner of the branch, where an action or piece enters or leaves.
    """
    coordinates = conditions.point.coordinates[conditions.unsmoothed_probability_indices]
    return (coordinates > 0).tobytes() if np.all(np.abs(coordinates) > _NEAR_CORNER) else b""


def bypass_degenerate_corner(
    model: Model,
    span: ParameterRange,
    starts: Iterable[tuple[BranchPoint, float]],
    known_supports: set[bytes],
) -> tuple[BranchPoint, float] | None:
    """Passes a corner at which several ties break at once, by following the logit equilibria.

    Returns the first exact equilibrium with a new support, and the sign of the parameter's motion
    there; or None if none is found.

    Args:
        starts: Points before the corner with their directions, the nearest first.
        known_supports: The supports that the branch has had so far.
    """
    for (start, direction), temperature in itertools.product(starts, _DETOUR_TEMPERATURES):
        if (smoothed := _solve_at_temperature(start.conditions, temperature)) is None:
            continue
        curve = BranchCurve(model, span, smoothed)
        with contextlib.suppress(np.linalg.LinAlgError):
            here = with_oriented_tangent(curve, BranchPoint(smoothed, start.parameter), direction)
            steps = tracker.follow_curve(curve, here, BranchPredictor(curve))
            for there in filter(None, itertools.islice(steps, _MAX_STEPS)):
                conditions, position = there.point
                exact = parameter_direction(there) and _solve_at_temperature(
                    conditions, FINAL_TEMPERATURE
                )
                if exact and support_key(exact := exact.with_exact_action_losses()) not in {
                    b"",
                    *known_supports,
                }:
                    return BranchPoint(exact, position), parameter_direction(there)
    return None


def _solve_at_temperature(
    conditions: EquilibriumConditions, temperature: float
) -> EquilibriumConditions | None:
    """Returns the logit equilibrium at `temperature` that Newton's method finds nearby, or None."""
    root = newton_solve(conditions.at_temperature(temperature))
    return root if root and is_near_profile(root, conditions.profile) else None
