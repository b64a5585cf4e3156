"""Evaluates a shared limit at one price for all its players: Rosen's normalized equilibrium.

At any price, a player's best Lagrangian value bounds their best utility from above. The largest of
those gains is convex in the price, and Kelley's cutting planes find where it is least. See Rosen,
"Existence and uniqueness of equilibrium points for concave n-person games", Econometrica 33, 1965.
"""

import numpy as np

from cmg_spiel.base import clock
from cmg_spiel.base.arrays import Array, Profile
from cmg_spiel.evaluation.exploitability import (
    Deviation,
    ResponseSearch,
    SolverEstimates,
    affine_piece_values,
    best_deviations,
)
from cmg_spiel.evaluation.problem import Problem, Target

_MAX_CUTS, _MIN_PROGRESS = 40, 0.9


def best_deviations_at_common_prices(
    problem: Problem,
    target: Target,
    profile: Profile,
    occupancy: Profile,
    found: list[Deviation],
    search: ResponseSearch,
    estimates: SolverEstimates | None,
) -> list[Deviation]:
    """Recomputes the deviations `found` with one common price for each shared limit.

    The best prices are those at which the largest relative gain is least.
    """
    game, sharers = problem.interface, [each for each in problem.objectives if each and each.shares]
    limits = sorted({share[1:] for each in sharers for share in each.shares})
    # For each player, the places of their shared limits in `limits`.
    columns = {o.player: [limits.index(share[1:]) for share in o.shares] for o in sharers}
    multipliers, hints = np.zeros(len(limits)), estimates.hints if estimates else {}
    for own in sharers:
        mix = hints.get(own.player, found[own.player]).mix
        multipliers[columns[own.player]] = np.nan_to_num(mix[own.shared_limit_piece_indices]).clip(
            0, 1
        )

    best, least, cuts = list(found), np.inf, []
    for _ in range(_MAX_CUTS):
        objectives = [
            own.with_shared_limits_priced(multipliers[columns[own.player]])
            if own and own.shares
            else own
            for own in problem.objectives
        ]
        tried = best_deviations(game, objectives, profile, occupancy, search, target, estimates)
        gains = {i: max(tried[i].utility + tried[i].gain - found[i].utility, 0.0) for i in columns}
        if not (largest := max(gains[i] / game.reward_ranges[i] for i in columns)) >= least:
            least = largest
            for own in sharers:
                i, mix = own.player, tried[own.player].mix.copy()
                mix[own.shared_limit_piece_indices] = multipliers[columns[i]]
                best[i] = found[i]._replace(
                    gain=gains[i], worst_gain=gains[i], prices=own.prices(mix)
                )
        if not problem.tolerance < least < np.inf or clock.current().is_past_grace_period():
            break
        for own in sharers:
            i, gradient = own.player, np.zeros(len(limits))
            pieces = affine_piece_values(game, own, profile, tried[i].response)
            gradient[columns[i]] = -pieces[own.shared_limit_piece_indices]
            height = gains[i] - tried[i].bound_gap - gradient @ multipliers
            cuts.append(np.append(gradient, height) / game.reward_ranges[i])
        if (lowest := _minimize_cutting_plane_model(np.array(cuts), least)) is None:
            break
        multipliers = lowest
    return best


def _minimize_cutting_plane_model(cuts: Array, least: float) -> Array | None:
    """Returns the multipliers in [0, 1] that minimize the maximum of the cutting planes, by an LP.

    Each row of `cuts` holds an affine function's gradient, followed by its constant. The result is
    None unless the minimum is well below `least`, the lowest gain so far.
    """
    from scipy import optimize

    # HiGHS's tolerances are absolute, so gains go in in units of the least so far.
    cuts, count = cuts / max(least, 1e-7), cuts.shape[1] - 1
    result = optimize.linprog(
        np.eye(1, count + 1, count)[0],
        A_ub=np.column_stack([cuts[:, :-1], -np.ones(len(cuts))]),
        b_ub=-cuts[:, -1],
        bounds=[(0, 1)] * count + [(0, None)],
    )
    is_progress = result.success and result.fun * max(least, 1e-7) < _MIN_PROGRESS * least
    return np.asarray(result.x[:-1].clip(0, 1)) if is_progress else None
