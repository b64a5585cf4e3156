"""Best responses under concave terms, with a proof of how good a response can be at most.

The one-player path finds the response. Nothing rests on its having succeeded: it also suggests an
affine function that lies above the terms everywhere, and the best value under that is an ordinary
decision problem, which policy iteration solves exactly.
"""

from collections.abc import Iterator

import numpy as np

from cmg_spiel.algorithms.homotopy.equations import Equations
from cmg_spiel.algorithms.homotopy.point import Point
from cmg_spiel.algorithms.homotopy.route import route
from cmg_spiel.algorithms.mdp import DecisionProblem
from cmg_spiel.model.arrays import Array
from cmg_spiel.model.occupancy import occupancies
from cmg_spiel.utilities.objective import Objective

_GAP = 1e-11
"""The search ends once response and bound are this close, as a share of the reward range."""
_FIRST_BOUND_AT = 1e-11
_FADING = 1e3
_PATIENCE = 10
_MAX_CUTS = 200
_CUT_DISTANCE = 1e-8


def utility_of(
    problem: DecisionProblem, objective: Objective | None, policy: Array, occupancy: Array
) -> float:
    cost = occupancy.sum(axis=1) @ problem.divergence_cost(policy)
    reward = np.vdot(occupancy, problem.tables.rewards[0]) - cost
    return float(reward + (objective.value(occupancy) if objective else 0.0))


def best_response(
    problem: DecisionProblem, objective: Objective, scale: float
) -> tuple[Array, float]:
    """A best `[S, A]` policy, and an upper bound on the utility of every policy."""
    tables = problem.tables
    path = Equations(tables, [objective], (problem.prior,), np.array([scale]), problem.temperature)
    response, attained, ceiling = problem.prior, -np.inf, np.inf
    for point in _candidates(path):
        (policy,) = path.profile(point)
        (occupancy,) = occupancies(tables, (policy,))
        utility = utility_of(problem, objective, policy, occupancy)
        if utility > attained:
            response, attained = policy, utility
        earned = utility_of(problem, None, policy, occupancy)
        for constant, slopes in _majorants(path, point, objective, scale):
            slopes = np.where(tables.legal[0], slopes, 0.0)
            gain = tables.initial @ problem.improvement(policy, tables.rewards[0] + slopes)[1]
            ceiling = min(ceiling, float(earned + constant + np.vdot(occupancy, slopes) + gain))
        if ceiling - attained <= _GAP * scale:
            break
    return response, max(ceiling, attained)


def _candidates(path: Equations) -> Iterator[Point]:
    """Ever closer points, once they may be close enough; and the closest of each stage."""
    closest, least, offered, wanted = path.start(), 1.0, None, _FIRST_BOUND_AT
    for point, new_stage in route(path, closest, _FIRST_BOUND_AT, _PATIENCE):
        if new_stage and closest is not offered:
            yield (offered := closest)
        if point and (error := max(point.e, path.defects(point)[1])) < least:
            closest, least = point, error
            if error <= wanted:
                wanted = error / 10
                yield (offered := point)
    if closest is not offered:
        yield closest


def _majorants(
    path: Equations, point: Point, objective: Objective, scale: float
) -> Iterator[tuple[float, Array]]:
    """Constants and `[S, A]` slopes that bound the terms from above, and touch near `point`."""
    assert path.terms and point.terms
    (player,) = path.terms.players
    unknowns, legal = point.terms.unknowns, path.tables.legal[0]
    log_visits = unknowns[player.visits][:, None]
    log_anchor = np.where(legal, log_visits + point.log_policy, -np.inf)
    # Gibbs' inequality: the entropy is at most the cross entropy with any distribution.
    constant = objective.entropy * np.logaddexp.reduce(log_anchor, axis=None)
    slopes = objective.linear - objective.entropy * np.where(legal, log_anchor, 0.0)

    centres = unknowns[player.squares] * np.sqrt(scale)
    constant += centres @ centres
    slopes -= (objective.squares @ (2 * centres)).reshape(legal.shape)
    if objective.functions:
        wanted = np.nan_to_num(
            scale * unknowns[player.gradient].reshape(legal.shape), posinf=0, neginf=0
        )
        anchor = np.exp(log_visits) * point.policy
        offset, gradient = _mixed_tangents(objective, anchor, wanted, legal, _GAP * scale)
        constant, slopes = constant + offset, slopes + gradient

    mixes = [player.mixes(unknowns)[0]]
    # A piece whose share only fades with `e` has none in the limit.
    lasting = mixes[0] > min(_FADING * point.e, 1e-6)
    if not lasting.all():
        totals = np.bincount(objective.groups, mixes[0] * lasting)
        mixes.append(mixes[0] * lasting / totals[objective.groups])
    for mix in mixes:
        pieces = (objective.pieces @ mix).reshape(legal.shape)
        yield float(constant - mix @ objective.offsets), slopes - pieces


def _mixed_tangents(
    objective: Objective, anchor: Array, wanted: Array, legal: Array, precision: float
) -> tuple[float, Array]:
    """An average of true tangents of the custom functions, with slopes near `wanted`.

    At a kink the path's gradient lies between those of the sides. This is Wolfe's method for the
    nearest point of a polytope: a tangent just off the anchor is the corner in that direction.
    """
    from scipy import optimize

    offsets: list[float] = []
    gradients: list[Array] = []
    at, mixed = anchor, (0.0, wanted)
    for cut in range(_MAX_CUTS):
        value, gradient = objective.custom.tangent(at)
        if not (np.isfinite(value) and np.isfinite(gradient[legal]).all()):
            return mixed if offsets else (np.inf, np.zeros_like(wanted))
        gradients.append(np.where(legal, gradient, 0.0))
        offsets.append(value - np.vdot(gradients[-1], at))
        misses = np.array([(each - wanted)[legal] for each in gradients]).T
        size = max(np.abs(misses).max(), precision)
        system = np.vstack([misses / size, np.ones(len(offsets))])
        weights = optimize.nnls(system, np.eye(1, len(system), len(misses))[0], maxiter=10_000)[0]
        weights /= weights.sum()
        mixed = float(weights @ offsets), np.tensordot(weights, gradients, axes=1)
        miss = np.where(legal, mixed[1] - wanted, 0.0)
        if np.abs(miss).max() <= precision / 10 or (cut > 1 and not weights[-2:].any()):
            break
        # Every other move is relative, which keeps logarithms of rare cells nearly as they are.
        move = _CUT_DISTANCE * miss / np.abs(miss).max()
        at = anchor * (1 + 100 * move) if cut % 2 else np.maximum(anchor + move, anchor / 2)
    return mixed
