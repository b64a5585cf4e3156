"""Splits the utility and the gain of a population's one seat among the roles that it stands for."""

from typing import NamedTuple

import numpy as np
from scipy import special

from cmg_spiel.base.arrays import Array, scale_rows
from cmg_spiel.evaluation.mdp import MDP
from cmg_spiel.model.roles import Roles
from cmg_spiel.utilities.objective import Objective


class RoleResults(NamedTuple):
    """The `[R]` utilities and upper bounds on the gains of the roles, and each role's prices."""

    utilities: Array
    gains: Array
    prices: tuple[Array, ...]
    worst_gains: Array | None = None
    """Without terms that read the occupancy, each role's largest gain from any start."""

    def with_broken_limits(self, objective: Objective, groups: list[int]) -> "RoleResults":
        """Returns the results if the hard limits with these indices among the maxima are broken."""
        assert objective.parts
        is_broken = objective.parts.maxima[:, groups].sum(axis=1) > 0
        return RoleResults(
            np.where(is_broken, -np.inf, self.utilities),
            np.where(is_broken, np.inf, self.gains),
            tuple(
                own * (np.nan if b else 1) for own, b in zip(self.prices, is_broken, strict=True)
            ),
        )


def role_prices(roles: Roles, objective: Objective | None, prices: Array) -> tuple[Array, ...]:
    """Returns the prices of each role's limits, from those of the seat's joint objective."""
    if not (objective and objective.parts):
        return (np.zeros(0),) * len(roles.shares)
    return tuple(own @ prices for own in objective.parts.prices)


def role_utilities(
    roles: Roles, problem: MDP, objective: Objective | None, policy: Array, occupancy: Array
) -> Array:
    """Returns each role's utility under the seat's policy, whose occupancy by choice is given."""
    totals = _smooth_parts(roles, problem, objective, policy, occupancy)
    if objective and objective.parts:
        levels = occupancy @ objective.pieces + objective.offsets
        totals -= objective.parts.maxima @ objective.max_over_pieces(levels)
    return totals / roles.shares


def role_gains(
    roles: Roles,
    problem: MDP,
    objective: Objective,
    played: tuple[Array, Array],
    response: Array,
    mix: Array,
    ceiling: float,
) -> Array:
    """Returns an upper bound on each role's gain under terms that read the occupancy.

    At the multipliers `mix` the Lagrangian is a sum over the roles, and is at most `ceiling`. So no
    role's part can exceed `ceiling` less the others' parts under any policy, such as `response`.

    Args:
        played: The seat's policy and its occupancy.
    """
    assert objective.parts
    occupancy, states = problem.occupancy(response), problem.choices.states
    levels = played[1] @ objective.pieces + objective.offsets
    changes = (
        scale_rows(1.0 * roles.states[:, states].T, occupancy - played[1]).T @ objective.pieces
    )
    lagrangians = _smooth_parts(roles, problem, objective, response, occupancy)
    lagrangians -= (changes + objective.parts.maxima[:, objective.groups] * levels) @ mix
    bounds = (lagrangians + max(ceiling - lagrangians.sum(), 0.0)) / roles.shares
    return np.maximum(bounds - role_utilities(roles, problem, objective, *played), 0.0)


def _smooth_parts(
    roles: Roles, problem: MDP, objective: Objective | None, policy: Array, occupancy: Array
) -> Array:
    """Returns each role's part of the seat's utility, without the maxima of the terms."""
    own, extra = problem.choices, 0.0
    earned = occupancy * (
        problem.tables.rewards[0] - problem.regularization_cost(policy)[own.states]
    )
    if objective and objective.parts:
        earned += objective.entropy_weights * special.entr(occupancy) + objective.slopes * occupancy
        squares = (occupancy @ objective.squares) ** 2
        extra = objective.parts.constants - objective.parts.squares @ squares
    return np.asarray(roles.states @ own.totals(earned) + extra)
