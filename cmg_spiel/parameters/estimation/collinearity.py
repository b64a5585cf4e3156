"""Tells nearly collinear parameters, such as those of a year and its square, from collinear ones.

Where their scores nearly cancel, what remains is lost in the error of the finite differences. A
difference quotient along the cancelling direction measures it, and a shorter one confirms it.
"""

import numpy as np

from cmg_spiel.base.arrays import Array
from cmg_spiel.parameters.estimation.likelihood import Jacobians
from cmg_spiel.parameters.estimation.panel import Panel, PanelPoint
from cmg_spiel.parameters.model import MODEL_ERRORS

_STEPS = (2.0**-4, 2.0**-6)
"""The two steps, as the change of the log policy that each parameter alone would bring about."""
_MAX_DISAGREEMENT, _LEAST_SINGULAR_VALUE = 0.05, 1e-12


def jacobians_refined_for_collinearity(panel: Panel, point: PanelPoint) -> Jacobians:
    """Returns `panel.jacobians(point)`, made more accurate where parameters are nearly collinear.

    Along each nearly singular direction, the derivative is taken again by a directional difference.
    """
    likelihood, rough = panel.likelihood, panel.jacobians(point)
    scores = likelihood.weighted_scores(point, rough.log_probabilities)
    norms = np.linalg.norm(scores, axis=0)
    (active,) = np.nonzero(norms)
    if len(active) < 2:
        return rough
    left, values, right = np.linalg.svd(scores[:, active] / norms[active], full_matrices=False)
    if not (is_weak := values <= rough.resolution).any():
        return rough
    directions, duals = np.zeros((2, is_weak.sum(), len(norms)))
    directions[:, active] = right[is_weak] / norms[active]
    duals[:, active] = right[is_weak] * norms[active]
    unit = np.sqrt(likelihood.counts.sum())
    try:
        long, short = (panel.jacobians(point, directions, step * unit) for step in _STEPS)
    except MODEL_ERRORS:
        return rough

    def orthogonal_scores(jacobians: Jacobians) -> Array:
        """Returns the part of the scores that is orthogonal to the well-determined directions."""
        weak = likelihood.weighted_scores(point, jacobians.log_probabilities)
        return np.asarray(weak - left[:, ~is_weak] @ (left[:, ~is_weak].T @ weak))

    _, sizes, axes = np.linalg.svd(orthogonal_scores(long), full_matrices=False)
    errors = np.linalg.norm((orthogonal_scores(long) - orthogonal_scores(short)) @ axes.T, axis=0)
    # The error of a linear solve is relative to its right side, unless that has cancelled already.
    uncancelled = np.abs(rough.residuals).max(axis=0) @ np.abs(axes @ directions).T
    right_sides = np.abs(long.residuals @ axes.T).max(axis=0)
    floor = np.maximum(
        rough.resolution * right_sides / uncancelled.clip(1e-300), _LEAST_SINGULAR_VALUE
    )
    if not (is_real := (errors < _MAX_DISAGREEMENT * sizes) & (sizes > floor)).any():
        return rough
    projection = axes[is_real].T @ axes[is_real]
    log_probabilities, coordinates = (
        old + (new @ projection - old @ directions.T) @ duals
        for old, new in zip(rough[:2], long[:2], strict=True)
    )
    return Jacobians(log_probabilities, coordinates, rough.residuals, sizes[is_real].min() / 2)
