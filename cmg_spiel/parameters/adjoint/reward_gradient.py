"""The gradient of any function of an equilibrium in all rewards, by the adjoint method."""

import numpy as np

from cmg_spiel.base.arrays import Array, Profile
from cmg_spiel.model.chains.occupancy import state_values
from cmg_spiel.model.game import with_tables
from cmg_spiel.parameters import regularity
from cmg_spiel.parameters.conditions import Conditions
from cmg_spiel.parameters.equilibria import Equilibrium
from cmg_spiel.parameters.model import instance_of
from cmg_spiel.utilities.term import parts_of, per_player
from cmg_spiel.utilities.terms import InequityAversion

_PLACE = "in the rewards"


def reward_gradient(found: Equilibrium, in_profile: Profile, in_occupancy: Profile) -> Array:
    """`[n, R]`: a function's gradient in the rewards, from those in profile and occupancy.

    Raises:
        InputError: There is none.
    """
    here = regularity.regular(found, _PLACE, transposed=True)
    equations, gradient = here.equations, np.zeros(len(here.point.unknowns) - 1)
    visits = np.array([time.sum(axis=1) for time in found.solution.occupancy])
    gradient[here.policy_places] = _in_log_policy(here, visits, in_profile, in_occupancy)
    weights, exists = here.solver.multipliers(gradient)
    if not exists:
        raise regularity.no_derivative(_PLACE, regularity.torn_by("a reward"))
    local, extra = np.split(weights, [equations.stack.size])
    # A move's reward stands in the equation of its player's choice, by the others' chance of it.
    by_move = local[equations.stack.parts] * here.point.opponents / equations.scales[:, None]
    return np.asarray(by_move + _through_terms(here, by_move, extra))


def _in_log_policy(
    here: Conditions, visits: Array, in_profile: Profile, in_occupancy: Profile
) -> Array:
    """`[C]`: the gradient in the log policy, which moves the occupancy through the flow too."""
    equations, policy = here.equations, here.point.policy
    tables, stack = equations.tables, equations.stack
    in_time = equations.stacked(in_occupancy)
    gradient = policy * (
        equations.stacked(in_profile) + in_time * visits[stack.owners, stack.states]
    )
    earned = stack.policy_totals(in_time * policy).reshape(tables.num_states, -1).T
    if earned.any():
        chances = here.point.opponents[0] * policy[stack.parts[0]]
        chain, by_move = tables.chain_of(chances), np.zeros(tables.moves.size)
        for discount in np.unique(tables.discounts):
            players = tables.discounts == discount
            first, source = players.argmax(), earned[players].sum(axis=0)
            values = state_values(chain, tables.continuation[first], source)
            future = tables.transitions @ (tables.continuation[first] * values)
            by_move += visits[first, tables.moves.states] * chances * future
        gradient += stack.sum_by_choice(np.tile(by_move, (tables.num_players, 1)))
    return np.asarray(gradient)


def _through_terms(here: Conditions, by_move: Array, extra: Array) -> Array | float:
    """The part of the gradient that passes through `InequityAversion`, which reads rewards."""
    instance, terms, point = here.instance, here.equations.terms, here.point.terms
    problem, tables = instance.problem, instance.problem.tables
    parts = (part for own in per_player(problem.utility, len(by_move)) for part in parts_of(own))
    if not (terms and point and any(isinstance(part, InequityAversion) for part in parts)):
        return 0.0
    gradient = np.zeros_like(by_move)
    for payee, size in enumerate(tables.reward_ranges):
        raised = tables.rewards + size * (np.arange(len(by_move)) == payee)[:, None]
        beside = instance_of(
            with_tables(problem.game, rewards=raised), problem.utility, instance.values
        )
        for player in terms.players:
            old, new = problem.objectives[player.number], beside.problem.objectives[player.number]
            if old and new:
                slopes = old.by_move(new.pieces - old.pieces) / size
                mix = player.mixes(point.unknowns)[0]
                time = np.exp(point.unknowns[player.visits])[tables.moves.states] * point.joint
                in_own_equations = slopes @ extra[player.mix][: len(mix)] / player.scale
                gradient[payee] += time * in_own_equations - by_move[player.number] * (slopes @ mix)
    return gradient
