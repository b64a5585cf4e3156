"""Holds the players of a shared limit to one price: Rosen's normalized equilibrium.

At any price, a player's best Lagrangian value bounds their best utility from above. The largest of
those gains is convex in the price, and Kelley's cutting planes find where it is least. See Rosen,
"Existence and uniqueness of equilibrium points for concave n-person games", Econometrica 33, 1965.
"""

import numpy as np

from cmg_spiel.base import clock
from cmg_spiel.base.arrays import Array, Profile
from cmg_spiel.evaluation.exploitability import (
    Clues,
    Deviation,
    ResponseSearch,
    deviations,
    pieces_after,
)
from cmg_spiel.evaluation.problem import Problem, Target

_MAX_CUTS, _CLOSE_ENOUGH = 40, 0.9


def at_one_price(
    problem: Problem,
    target: Target,
    profile: Profile,
    occupancy: Profile,
    found: list[Deviation],
    search: ResponseSearch,
    clues: Clues | None,
) -> list[Deviation]:
    """The deviations `found`, with the gains and prices at the best common prices instead."""
    game, sharers = problem.interface, [each for each in problem.objectives if each and each.shares]
    limits = sorted({share[1:] for each in sharers for share in each.shares})
    # For each player, the places of their shared limits in `limits`.
    columns = {o.player: [limits.index(share[1:]) for share in o.shares] for o in sharers}
    shares, hints = np.zeros(len(limits)), clues.hints if clues else {}
    for own in sharers:
        mix = hints.get(own.player, found[own.player]).mix
        shares[columns[own.player]] = np.nan_to_num(mix[own.shared_pieces]).clip(0, 1)

    best, least, cuts = list(found), np.inf, []
    for _ in range(_MAX_CUTS):
        objectives = [
            own.lagrangian(shares[columns[own.player]]) if own and own.shares else own
            for own in problem.objectives
        ]
        tried = deviations(game, objectives, profile, occupancy, search, target, clues)
        gains = {i: max(tried[i].utility + tried[i].gain - found[i].utility, 0.0) for i in columns}
        if not (largest := max(gains[i] / game.reward_ranges[i] for i in columns)) >= least:
            least = largest
            for own in sharers:
                i, mix = own.player, tried[own.player].mix.copy()
                mix[own.shared_pieces] = shares[columns[i]]
                best[i] = found[i]._replace(
                    gain=gains[i], worst_gain=gains[i], prices=own.prices(mix)
                )
        if not problem.tolerance < least < np.inf or clock.current().is_overdue():
            break
        for own in sharers:
            i, slopes = own.player, np.zeros(len(limits))
            slopes[columns[i]] = -pieces_after(game, own, profile, tried[i].response)[
                own.shared_pieces
            ]
            height = gains[i] - tried[i].looseness - slopes @ shares
            cuts.append(np.append(slopes, height) / game.reward_ranges[i])
        if (lowest := _lowest_point(np.array(cuts), least)) is None:
            break
        shares = lowest
    return best


def _lowest_point(cuts: Array, least: float) -> Array | None:
    """The shares at which the highest cut is lowest, unless that is hardly below `least`."""
    from scipy import optimize

    # HiGHS's tolerances are absolute, so gains go in in units of the least so far.
    cuts, count = cuts / max(least, 1e-7), cuts.shape[1] - 1
    result = optimize.linprog(
        np.eye(1, count + 1, count)[0],
        A_ub=np.column_stack([cuts[:, :-1], -np.ones(len(cuts))]),
        b_ub=-cuts[:, -1],
        bounds=[(0, 1)] * count + [(0, None)],
    )
    is_worth_it = result.success and result.fun * max(least, 1e-7) < _CLOSE_ENOUGH * least
    return np.asarray(result.x[:-1].clip(0, 1)) if is_worth_it else None
