"""The gradient of any function of an equilibrium in all rewards, by the adjoint method.

With `g` the function's gradient in the unknowns, one solve gives the multipliers `w = -F_x^-T g`,
and the gradient in the rewards `r` is `w F_r`.
"""

import numpy as np

from cmg_spiel.algorithms.engine.chains import MatrixChain
from cmg_spiel.base.arrays import Array, Profile
from cmg_spiel.model.game import with_tables
from cmg_spiel.parameters.conditions import EquilibriumConditions
from cmg_spiel.parameters.equilibria import Equilibrium
from cmg_spiel.parameters.model import make_instance
from cmg_spiel.parameters.regularity import (
    BREAKS_A_TIE,
    no_derivative_error,
    require_regular_conditions,
)
from cmg_spiel.utilities.term import summands_of, terms_by_player
from cmg_spiel.utilities.terms import InequityAversion

_WHERE = "in the rewards"


def reward_gradient(
    equilibrium: Equilibrium, profile_gradient: Profile, occupancy_gradient: Profile
) -> Array:
    """Backpropagates through an equilibrium, and returns a loss's `[n, R]` gradient in the rewards.

    `profile_gradient` and `occupancy_gradient` are the loss's partial derivatives in the
    equilibrium's profile and occupancy.

    Raises:
        InputError: The equilibrium has no derivative.
    """
    conditions = require_regular_conditions(equilibrium, _WHERE)
    equations = conditions.equations
    occupancy = np.array([own.sum(axis=1) for own in equilibrium.solution.occupancy])
    gradient = _log_policy_gradient(conditions, occupancy, profile_gradient, occupancy_gradient)
    weights, exists = conditions.solver.multipliers(np.pad(gradient, (equations.first_policy, 0)))
    if not exists:
        raise no_derivative_error(_WHERE, BREAKS_A_TIE.format("a reward"))
    of_choices, of_terms = np.split(weights, [equations.stack.size])
    # A move's reward enters the equation of its player's choice, times the others' probability.
    direct = of_choices[equations.stack.parts] * conditions.point.opponents
    direct /= equations.scales[:, None]
    return np.asarray(direct + _gradient_through_inequity_aversion(conditions, direct, of_terms))


def _log_policy_gradient(
    conditions: EquilibriumConditions,
    occupancy: Array,
    profile_gradient: Profile,
    occupancy_gradient: Profile,
) -> Array:
    """Returns a loss's total `[C]` gradient in the log policy, from its partial derivatives.

    Those are `profile_gradient` and `occupancy_gradient`; `occupancy` is the `[n, S]` time in each
    state.

    By the policy gradient theorem, the gradient in the occupancy acts as a reward.
    """
    equations, policy = conditions.equations, conditions.point.policy
    tables, stack = equations.tables, equations.stack
    rewards = equations.stack_profile(occupancy_gradient)
    joint_policy = policy[stack.parts].prod(axis=0)
    chain = MatrixChain(tables.chain_from_move_probabilities(joint_policy), tables.continuation)
    values = chain.values(stack.policy_totals(rewards * policy).reshape(tables.num_states, -1).T)
    next_values = (values * tables.continuation) @ tables.transitions.T
    by_move = joint_policy * (occupancy[:, tables.moves.states] * next_values).sum(axis=0)
    immediate = (
        equations.stack_profile(profile_gradient) + rewards * occupancy[stack.owners, stack.states]
    )
    future = stack.sum_by_choice(np.tile(by_move, (tables.num_players, 1)))
    return np.asarray(policy * immediate + future)


def _gradient_through_inequity_aversion(
    conditions: EquilibriumConditions, direct: Array, weights: Array
) -> Array | float:
    """Returns the part of a loss's `[n, R]` gradient in the rewards due to `InequityAversion`.

    That term is itself a function of the rewards. Without it the result is 0.

    Args:
        direct: `[n, R]`: the gradient in the rewards with the terms held fixed.
        weights: `[X]`: the multipliers of the terms' equations.
    """
    problem, point = conditions.instance.problem, conditions.point.terms
    parts = (
        part for own in terms_by_player(problem.utility, len(direct)) for part in summands_of(own)
    )
    if not (point and any(isinstance(part, InequityAversion) for part in parts)):
        return 0.0
    gradient, tables = np.zeros_like(direct), problem.tables
    # The term's pieces are linear in each move's rewards, so one difference per player is exact.
    for payee, size in enumerate(tables.reward_ranges):
        rewards = tables.rewards + size * (np.arange(len(direct)) == payee)[:, None]
        game = with_tables(problem.game, rewards=rewards)
        raised = make_instance(game, problem.utility, conditions.instance.values).problem
        for player in conditions.term_equations_by_player:
            old, new = problem.objectives[player.number], raised.objectives[player.number]
            if old and new:
                jacobian = old.by_move(new.pieces - old.pieces) / size
                mix = player.piece_weights(point.unknowns)[0]
                occupancy = (
                    np.exp(point.unknowns[player.log_occupancy])[tables.moves.states] * point.joint
                )
                through_pieces = occupancy * (jacobian @ weights[player.mix][: len(mix)])
                through_choices = direct[player.number] * (jacobian @ mix)
                gradient[payee] += through_pieces / player.scale - through_choices
    return gradient
