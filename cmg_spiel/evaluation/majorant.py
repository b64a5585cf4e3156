"""Affine majorants of the terms: upper bounds that are valid whatever hint they are built from."""

from typing import NamedTuple

import numpy as np

from cmg_spiel.base import clock
from cmg_spiel.base.arrays import Array
from cmg_spiel.evaluation.bracket import BestResponseBounds
from cmg_spiel.utilities.objective import Objective

_MAX_CUTS = 200
_CUT_DISTANCE, _MIN_RELATIVE_OCCUPANCY = 1e-8, 1e-6
_LOG_FLOOR, _LOG_CEILING, _TINY = -150.0, 30.0, 1e-100


class Hint(NamedTuple):
    """A solver's guess at a best response and its multipliers. A poor guess only loosens the bound.

    Attributes:
        policy: The response, by choice.
        log_occupancy: By choice, the point at which to take tangents of the entropy and of the
            `Custom` functions.
        statistics: `[Q]`: the point at which to take tangents of the squares.
        mix: A distribution over the pieces of each maximum.
        gradient: By choice, the desired supergradient of the `Custom` functions; empty without any.
        values: `[S]`: a guess at the optimal values under these multipliers, up to a constant.
    """

    policy: Array
    log_occupancy: Array
    statistics: Array
    mix: Array
    gradient: Array
    values: Array | None = None


def tighten_upper_bound_by_tangent(
    bracket: BestResponseBounds, policy: Array, occupancy: Array
) -> None:
    """Tightens a bracket's upper bound by linearizing the terms at `occupancy` (the Frank-Wolfe
    gap).
    """
    objective = bracket.objective
    levels = occupancy @ objective.pieces + objective.offsets
    # A tangent at an occupancy near 0 is steep, and would give a loose bound.
    anchor = np.maximum(occupancy, _MIN_RELATIVE_OCCUPANCY * occupancy.mean() + _TINY)
    gradient = (
        objective.custom_value_and_supergradient(anchor)[1] if objective.functions else np.zeros(0)
    )
    mix = objective.normalize_piece_weights(
        1.0 * (levels == objective.max_over_pieces(levels)[objective.groups])
    )
    hint = Hint(policy, np.log(anchor), occupancy @ objective.squares, mix, gradient)
    bracket.tighten_by_policy_iteration(*_affine_majorant(bracket, hint), mix, policy, occupancy)


def tighten_bounds_from_hint(bracket: BestResponseBounds, hint: Hint) -> None:
    """Tightens both bounds on a player's best utility from a solver's hint.

    The hint's policy gives a lower bound, and its multipliers give an affine majorant of the terms
    and so an upper bound.
    """
    if not all(np.isfinite(part).all() for part in hint[:4]):
        return
    # The bound needs distributions, whatever the hint holds.
    objective = bracket.objective
    hint = hint._replace(
        policy=objective.choices.normalized(np.maximum(hint.policy, _TINY)),
        mix=objective.normalize_piece_weights(np.maximum(hint.mix, _TINY)),
        log_occupancy=np.minimum(hint.log_occupancy, _LOG_CEILING),
    )
    constant, linear = _affine_majorant(bracket, hint)
    if hint.values is not None and bracket.problem.can_bound_by_one_backup(hint.values):
        bracket.tighten_by_bellman_backup(constant, linear, hint.mix, hint.values)
        if not (bracket.is_tight_enough or clock.current().is_past_grace_period()):
            bracket.try_response(hint.policy)
    else:
        bracket.tighten_by_policy_iteration(
            constant, linear, hint.mix, hint.policy, bracket.try_response(hint.policy)
        )


def _affine_majorant(bracket: BestResponseBounds, hint: Hint) -> tuple[float, Array]:
    """Returns an affine upper bound on the terms, `constant + linear . occupancy`, as that pair.

    It consists of the terms' tangents at the hint's point.
    """
    objective, centres, mix = bracket.objective, hint.statistics, hint.mix
    anchor = np.exp(np.maximum(hint.log_occupancy, _LOG_FLOOR))
    # The tangent of -x log x at a is a - x (log a + 1).
    constant = objective.constant + objective.entropy_weights @ anchor
    linear = objective.slopes - objective.entropy_weights * (hint.log_occupancy + 1)

    constant += centres @ centres - mix @ objective.offsets
    linear -= objective.squares @ (2 * centres) + objective.pieces @ mix
    if objective.functions:
        target = np.nan_to_num(hint.gradient, posinf=0, neginf=0)
        offset, gradient = _average_of_tangents(objective, anchor, target, bracket.precision)
        constant, linear = constant + offset, linear + gradient
    return float(constant), linear


def _average_of_tangents(
    objective: Objective, anchor: Array, target: Array, precision: float
) -> tuple[float, Array]:
    """Returns an average of tangents of the `Custom` functions, with a gradient near `target`.

    The result is an offset and a gradient. At a kink the target lies between the gradients of the
    sides. This is Wolfe's method for the nearest point of a polytope, in which a tangent just off
    the anchor gives the vertex in that direction.
    """
    from scipy import optimize

    offsets: list[float] = []
    gradients: list[Array] = []
    at, mixed = anchor, (0.0, target)
    for cut in range(_MAX_CUTS):
        value, gradient = objective.custom_value_and_supergradient(at)
        if not (np.isfinite(value) and np.isfinite(gradient).all()):
            return mixed if offsets else (np.inf, np.zeros_like(target))
        gradients.append(gradient)
        offsets.append(value - np.vdot(gradient, at))
        residuals = (np.array(gradients) - target).T
        size = max(np.abs(residuals).max(), precision)
        system = np.vstack([residuals / size, np.ones(len(offsets))])
        right_side = np.eye(1, len(system), len(residuals))[0]
        try:
            weights, _ = optimize.nnls(system, right_side, maxiter=10_000)
        except RuntimeError:
            # Any average of tangents is a bound, so the last one will do.
            return mixed if cut else (offsets[0], gradients[0])
        weights /= weights.sum()
        mixed = float(weights @ offsets), np.tensordot(weights, gradients, axes=1)
        residual = mixed[1] - target
        if np.abs(residual).max() <= precision / 10 or (cut > 1 and not weights[-2:].any()):
            break
        # Every other move is relative, which keeps logarithms of rare cells nearly as they are.
        step = _CUT_DISTANCE * residual / np.abs(residual).max()
        at = anchor * (1 + 100 * step) if cut % 2 else np.maximum(anchor + step, anchor / 2)
    return mixed
