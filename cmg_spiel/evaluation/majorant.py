"""Affine functions that lie above the terms, whatever hint they are built from."""

from typing import NamedTuple

import numpy as np

from cmg_spiel.base import clock
from cmg_spiel.base.arrays import Array
from cmg_spiel.evaluation.bracket import Bracket
from cmg_spiel.utilities.objective import Objective

_MAX_CUTS = 200
_CUT_DISTANCE, _LEAST_SHARE = 1e-8, 1e-6
_LOG_FLOOR, _LOG_CEILING, _TRACE = -150.0, 30.0, 1e-100


class Hint(NamedTuple):
    """A guess at a best response and its multipliers. A poor one only leaves the bound loose.

    Attributes:
        policy: By choice.
        log_occupancy: By choice, where the entropy and custom functions are to be touched.
        statistics: `[Q]`, where the squares are to be touched.
        mix: A distribution over the pieces of each maximum.
        gradient: By choice, the slope wanted of the custom functions; empty if there are none.
        values: `[S]`: about those of a best response under these multipliers, up to a constant.
    """

    policy: Array
    log_occupancy: Array
    statistics: Array
    mix: Array
    gradient: Array
    values: Array | None = None


def bound_by_the_tangent(bracket: Bracket, policy: Array, occupancy: Array) -> None:
    """Takes the bound that needs no search, which is Frank and Wolfe's duality gap."""
    objective = bracket.objective
    levels = occupancy @ objective.pieces + objective.offsets
    # A tangent at nearly no time is steep, and would promise much for going there.
    anchor = np.maximum(occupancy, _LEAST_SHARE * occupancy.mean() + _TRACE)
    gradient = objective.custom_tangent(anchor)[1] if objective.functions else np.zeros(0)
    mix = objective.normalize_mix(
        1.0 * (levels == objective.group_maxima(levels)[objective.groups])
    )
    hint = Hint(policy, np.log(anchor), occupancy @ objective.squares, mix, gradient)
    bracket.bound(*_majorant(bracket, hint), mix, policy, occupancy)


def narrow(bracket: Bracket, hint: Hint) -> None:
    if not all(np.isfinite(part).all() for part in hint[:4]):
        return
    # The bound needs distributions, whatever the hint holds.
    objective = bracket.objective
    hint = hint._replace(
        policy=objective.choices.normalized(np.maximum(hint.policy, _TRACE)),
        mix=objective.normalize_mix(np.maximum(hint.mix, _TRACE)),
        log_occupancy=np.minimum(hint.log_occupancy, _LOG_CEILING),
    )
    constant, slopes = _majorant(bracket, hint)
    if hint.values is not None and bracket.problem.is_bounded_by(hint.values):
        bracket.bound_from(constant, slopes, hint.mix, hint.values)
        if not (bracket.is_closed or clock.current().is_overdue()):
            bracket.attain(hint.policy)
    else:
        bracket.bound(constant, slopes, hint.mix, hint.policy, bracket.attain(hint.policy))


def _majorant(bracket: Bracket, hint: Hint) -> tuple[float, Array]:
    """A constant, and slopes by choice, that bound the terms from above."""
    objective, centres, mix = bracket.objective, hint.statistics, hint.mix
    anchor = np.exp(np.maximum(hint.log_occupancy, _LOG_FLOOR))
    # The tangent of -x log x at a is a - x (log a + 1).
    constant = objective.constant + objective.entropies @ anchor
    slopes = objective.slopes - objective.entropies * (hint.log_occupancy + 1)

    constant += centres @ centres - mix @ objective.offsets
    slopes -= objective.squares @ (2 * centres) + objective.pieces @ mix
    if objective.functions:
        wanted = np.nan_to_num(hint.gradient, posinf=0, neginf=0)
        offset, gradient = _mixed_tangents(objective, anchor, wanted, bracket.precision)
        constant, slopes = constant + offset, slopes + gradient
    return float(constant), slopes


def _mixed_tangents(
    objective: Objective, anchor: Array, wanted: Array, precision: float
) -> tuple[float, Array]:
    """An average of true tangents of the custom functions, with slopes near `wanted`.

    At a kink the wanted gradient lies between those of the sides. This is Wolfe's method for the
    nearest point of a polytope: a tangent just off the anchor is the corner in that direction.
    """
    from scipy import optimize

    offsets: list[float] = []
    gradients: list[Array] = []
    at, mixed = anchor, (0.0, wanted)
    for cut in range(_MAX_CUTS):
        value, gradient = objective.custom_tangent(at)
        if not (np.isfinite(value) and np.isfinite(gradient).all()):
            return mixed if offsets else (np.inf, np.zeros_like(wanted))
        gradients.append(gradient)
        offsets.append(value - np.vdot(gradient, at))
        misses = (np.array(gradients) - wanted).T
        size = max(np.abs(misses).max(), precision)
        system = np.vstack([misses / size, np.ones(len(offsets))])
        right_side = np.eye(1, len(system), len(misses))[0]
        try:
            weights, _ = optimize.nnls(system, right_side, maxiter=10_000)
        except RuntimeError:
            # Any average of tangents is a bound, so the last one will do.
            return mixed if cut else (offsets[0], gradients[0])
        weights /= weights.sum()
        mixed = float(weights @ offsets), np.tensordot(weights, gradients, axes=1)
        miss = mixed[1] - wanted
        if np.abs(miss).max() <= precision / 10 or (cut > 1 and not weights[-2:].any()):
            break
        # Every other move is relative, which keeps logarithms of rare cells nearly as they are.
        move = _CUT_DISTANCE * miss / np.abs(miss).max()
        at = anchor * (1 + 100 * move) if cut % 2 else np.maximum(anchor + move, anchor / 2)
    return mixed
