"""Column generation, for terms that are piecewise linear.

A small linear program mixes the pure policies found so far. Its prices for the pieces turn the
terms into rewards, and the best policy for those is the next to join.
"""

import numpy as np

from cmg_spiel.base import clock
from cmg_spiel.base.arrays import Array
from cmg_spiel.evaluation.bracket import Bracket

_MAX_COLUMNS = 60
# HiGHS's tolerances are absolute and have a floor, so the utilities go in in small units.
_UNIT = 1e-3
_TOLERANCES = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


def suits(bracket: Bracket) -> bool:
    objective = bracket.objective
    is_curved = objective.entropy or objective.squares.shape[1] or objective.functions
    return not (is_curved or bracket.problem.is_smooth)


def narrow(bracket: Bracket, policy: Array) -> None:
    """Narrows the bracket from a first policy, until it closes or the columns are used up."""
    objective, columns = bracket.objective, [bracket.attain(policy)]
    while len(columns) < _MAX_COLUMNS and (master := _master(bracket, np.array(columns))):
        clock.current().check()
        weights, mix = master
        # Where the mixture never goes, it plays as the last policy does.
        bracket.attain(objective.choices.normalized(weights @ np.array(columns) + 1e-300 * policy))
        slopes = objective.slopes - objective.pieces @ mix
        constant = objective.constant - float(mix @ objective.offsets)
        policy = bracket.bound(constant, slopes, mix, policy, columns[-1])
        occupancy = bracket.attain(policy)
        if bracket.is_closed or any(np.array_equal(occupancy, known) for known in columns):
            return
        columns.append(occupancy)


def _master(bracket: Bracket, columns: Array) -> tuple[Array, Array] | None:
    """The best weights for the columns, and the adversaries' mix over the pieces."""
    from scipy import optimize

    objective, count = bracket.objective, len(columns)
    unit = _UNIT * bracket.scale
    flat = columns / unit
    earned = flat @ (bracket.problem.tables.rewards[0] + objective.slopes)
    pieces = flat @ objective.pieces + objective.offsets / unit
    membership = np.eye(objective.num_groups)[objective.groups]
    is_weight = np.arange(count + objective.num_groups) < count
    result = optimize.linprog(
        np.concatenate([earned.max() - earned, np.ones(objective.num_groups)]),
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
    return np.maximum(result.x[:count], 0.0), objective.normalize_mix(mix)
