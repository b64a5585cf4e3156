"""Column generation: the best response under terms that are piecewise linear.

A small linear program mixes the occupancies of the pure policies found so far. Its dual prices turn
the terms into rewards, and the optimal policy for those rewards is the next column.
"""

import numpy as np

from cmg_spiel.base import clock
from cmg_spiel.base.arrays import Array
from cmg_spiel.evaluation.bracket import BestResponseBounds

_MAX_COLUMNS = 60
# HiGHS's tolerances are absolute and have a floor, so the utilities go in in small units.
_UNIT = 1e-3
_TOLERANCES = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


def is_applicable(bracket: BestResponseBounds) -> bool:
    """Returns whether column generation can find the best response.

    It needs piecewise linear terms, no temperature and no shocks.
    """
    objective = bracket.objective
    is_curved = objective.entropy or objective.squares.shape[1] or objective.functions
    return not (is_curved or bracket.problem.is_regularized)


def tighten_bounds(bracket: BestResponseBounds, policy: Array) -> None:
    """Tightens the bounds on a player's best utility by column generation, starting from `policy`.

    It stops when the bounds meet, when no new column is found, or at `_MAX_COLUMNS`.
    """
    objective, columns = bracket.objective, [bracket.try_response(policy)]
    while len(columns) < _MAX_COLUMNS and (master := _solve_master_lp(bracket, np.array(columns))):
        clock.current().check()
        weights, mix = master
        # Where the mixture never goes, it plays as the last policy does.
        bracket.try_response(
            objective.choices.normalized(weights @ np.array(columns) + 1e-300 * policy)
        )
        linear = objective.slopes - objective.pieces @ mix
        constant = objective.constant - float(mix @ objective.offsets)
        policy = bracket.tighten_by_policy_iteration(constant, linear, mix, policy, columns[-1])
        occupancy = bracket.try_response(policy)
        if bracket.is_tight_enough or any(np.array_equal(occupancy, known) for known in columns):
            return
        columns.append(occupancy)


def _solve_master_lp(bracket: BestResponseBounds, columns: Array) -> tuple[Array, Array] | None:
    """Solves the master LP, which finds the best mixture of the occupancies in `columns`.

    Returns the mixture's weights, and the dual multipliers of the terms' affine pieces.

    It returns None if the LP solver fails.
    """
    from scipy import optimize

    objective, count = bracket.objective, len(columns)
    unit = _UNIT * bracket.scale
    scaled = columns / unit
    rewards = scaled @ (bracket.problem.tables.rewards[0] + objective.slopes)
    pieces = scaled @ objective.pieces + objective.offsets / unit
    membership = np.eye(objective.num_maxima)[objective.groups]
    is_weight = np.arange(count + objective.num_maxima) < count
    result = optimize.linprog(
        np.concatenate([rewards.max() - rewards, np.ones(objective.num_maxima)]),
        A_ub=np.hstack([pieces.T, -membership]),
        b_ub=np.zeros(len(membership)),
        A_eq=[is_weight],
        b_eq=[1.0],
        bounds=[(0 if weight else None, None) for weight in is_weight],
        options=_TOLERANCES,
    )
    if not result.success:
        return None
    mix = np.maximum(-result.ineqlin.marginals, 0.0)
    return np.maximum(result.x[:count], 0.0), objective.normalize_piece_weights(mix)
