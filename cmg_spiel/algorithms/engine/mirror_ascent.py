"""Policy mirror ascent: each step evaluates the policy, and takes a proximal step on its Q-values.

Those are of the reward plus the terms' gradient. See Zhang, Koppel, Bedi, Szepesvari and Wang,
"Variational policy gradient method for reinforcement learning with general utilities", NeurIPS
2020, and Xiao, "On the convergence rates of policy gradient methods", JMLR 23, 2022.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from cmg_spiel.algorithms.engine.chains import chain_under_policy
from cmg_spiel.algorithms.engine.estimates import (
    EvaluatedPolicy,
    GainEstimate,
    estimate_largest_gain,
    evaluate_policy,
)
from cmg_spiel.algorithms.engine.lagrangian import Lagrangian
from cmg_spiel.algorithms.engine.prices import proximal_price_update
from cmg_spiel.algorithms.engine.responses import subtract_mean
from cmg_spiel.base.backend import Tensor, array_namespace, dot_along, repeat_while

_FLOOR = 2e-16
"""The least probability of an action without a regularizer. From lower, it would be slow to
return."""

_ACCURACY = 1e-3
_STIFFNESS, _SOFTEST = 30.0, 1e-4
"""A price moves by at most this many reward ranges for a unit of its level."""

_CAUTION, _LONGEST = 0.8, 1e9
_EARLY_STEPS, _EARLY_GROWTH, _GROWTH = 20, 1.5, 1.2

StepRule: TypeAlias = Callable[[Tensor], tuple[Tensor, Tensor]]
"""From Q-values to the next policy, and the rate at which each probability follows its own."""


class AscentState(NamedTuple):
    """The variables of mirror ascent after `count` steps.

    Attributes:
        gradients: `[X, A, N]`: the gradient of each constraint in the policy.
        length: The size of the next exponentiated step.
        anchor: `[A, N]`: under efforts, the moving average of the Q-values that the policy answers.
    """

    at: EvaluatedPolicy
    estimate: GainEstimate
    gradients: Tensor
    stiffness: Tensor
    length: Tensor
    count: Tensor
    anchor: Tensor


def initial_state(game: Lagrangian, policy: Tensor) -> AscentState:
    """Returns the initial state of mirror ascent at a policy, with all prices at 0."""
    xp, prices = array_namespace(policy), game.zero_prices()
    blank = EvaluatedPolicy(policy, prices, None, None, None, prices)
    counts = xp.asarray(_STIFFNESS), xp.asarray(1.0), xp.zeros((), int)
    state = AscentState(blank, None, None, *counts, None)  # type: ignore[arg-type]
    state = with_policy_and_prices(game, state, policy, prices)
    return state._replace(anchor=state.at.q_values[0])


def with_policy_and_prices(
    game: Lagrangian, state: AscentState, policy: Tensor, prices: Tensor
) -> AscentState:
    """Returns `state` moved to a new policy and new prices, with the values, the estimated gain and
    the constraints' gradients computed anew.
    """
    xp, operator, scales = array_namespace(policy), game.operator, game.regularizer.scales
    floor = _FLOOR if scales is None else xp.where(scales > 0, 1e-300, _FLOOR)
    play = operator.against_policy(xp.maximum(policy, floor) * operator.legal)
    chain = chain_under_policy(play, game.may_use_kernels)
    at = evaluate_policy(game, play, chain, state.at._replace(prices=prices), _ACCURACY)
    gradients = prices[:, None, None]
    if (rules := game.rules) is not None:
        weights = rules.by_node(xp.eye(len(prices))) / rules.payers[:, None, None]
        own = at.occupancy * dot_along(
            weights[:, :, None], subtract_mean(at.q_values[1:], at.policy), -3
        )
        by_stream = xp.concatenate([0 * weights[:, :1], weights], 1)
        values = operator.discounts * dot_along(weights, at.values[1:])
        payers = rules.slots.sum(0).T.clip(max=1) @ rules.players
        rivals = play.averages.rival_policy_gradient(
            at.policy * (at.occupancy * payers)[:, None], by_stream, values
        )
        gradients = own * rules.sharers[:, None, None] if rivals is None else own + rivals
    return state._replace(
        at=at, estimate=estimate_largest_gain(game, play, at, 0), gradients=gradients
    )


def primal_dual_step(
    game: Lagrangian, state: AscentState, respond: StepRule
) -> tuple[AscentState, Tensor]:
    """Updates the prices and then the policy, by the rule `respond` from Q-values to a policy.
    Returns the new state, and the Q-values to which the policy responded.

    The prices are chosen to fit the costs after the step, which are predicted to first order.
    """
    at, rules, xp = state.at, game.rules, array_namespace(state.length)
    prices, stiffness = at.prices, state.stiffness

    def q_values_at(prices: Tensor) -> Tensor:
        return game.priced_reward(at.q_values, prices - at.prices)

    def forecast(prices: Tensor) -> tuple[Tensor, Tensor]:
        policy, mobility = respond(q_values_at(prices))
        gradients = state.gradients.reshape(len(prices), -1)
        costs = dot_along(
            weights[:, :, None], mobility * subtract_mean(at.q_values[1:], mobility), -3
        )
        levels = at.levels + gradients @ (policy - at.policy).ravel()
        return levels, gradients @ costs.reshape(gradients.shape).T

    # The softer the prices, the nearer their equations are to the identity.
    def attempt(tried: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
        found, is_solved = proximal_price_update(rules, at.prices, tried[1], forecast)  # type: ignore[arg-type]
        return (
            xp.where(is_solved, found, at.prices),
            tried[1] * xp.where(is_solved, 1.2, 0.25),
            is_solved,
        )

    if rules is not None:
        weights, first = rules.by_node(xp.eye(len(prices))), (prices, stiffness, xp.asarray(False))
        prices, stiffness, _ = repeat_while(lambda t: ~t[2] & (t[1] >= _SOFTEST), attempt, first)
    state = state._replace(
        stiffness=xp.clip(stiffness, _SOFTEST, _STIFFNESS), count=state.count + 1
    )
    q_values = q_values_at(prices)
    return with_policy_and_prices(game, state, respond(q_values)[0], prices), q_values


def exponentiated_step(game: Lagrangian, state: AscentState) -> AscentState:
    """Takes a KL-proximal step, whose size adapts to the local Lipschitz constant of the Q-values.

    A smooth effort takes its own cost as the mirror map, since exponentials are slow at its bounds.
    See Malitsky and Mishchenko, "Adaptive gradient descent without descent", ICML 2020.
    """
    xp, regularizer, before = array_namespace(state.length), game.regularizer, state.at.policy
    logs, temperature, anchor = xp.log(before + 1e-300), 1 / state.length, state.anchor
    curvature = temperature if regularizer.scales is None else temperature + regularizer.scales

    is_averaged = regularizer.efforts and regularizer.is_kinked is None

    def averaged(q_values: Tensor) -> Tensor:
        return q_values + (anchor - q_values) * temperature / curvature

    def respond(q_values: Tensor) -> tuple[Tensor, Tensor]:
        if is_averaged:
            policy = regularizer.best_response(averaged(q_values))[0]
        else:
            policy = regularizer.best_response(q_values + temperature * logs, temperature)[0]
        return policy, policy / curvature

    state, q_values = primal_dual_step(game, state, respond)
    policy = (before + state.at.policy) / 2
    weights = state.at.occupancy if game.needs_occupancy else 1.0

    def squared_length(change: Tensor) -> Tensor:
        return (weights * dot_along(policy, subtract_mean(change, policy) ** 2)).sum()

    if is_averaged:
        state = state._replace(anchor=averaged(q_values))
        moved = squared_length((state.anchor - anchor) / regularizer.scales)
    else:
        moved = squared_length(xp.log(respond(q_values)[0] + 1e-300) - logs)
    safe = _CAUTION * xp.sqrt(moved / squared_length(state.at.q_values[0] - q_values))
    longer = state.length * xp.where(state.count <= _EARLY_STEPS, _EARLY_GROWTH, _GROWTH)
    return state._replace(
        length=xp.fmin(xp.minimum(longer, _LONGEST), xp.where(moved > 0, safe, xp.nan))
    )


def take_steps(game: Lagrangian, state: AscentState, count: int, aim: float) -> AscentState:
    """Takes `count` exponentiated steps, or fewer if the estimated gain falls to `aim`."""
    return repeat_while(
        lambda at: (
            (at.count < state.count + count)
            & ((at.estimate.gain > aim) | (at.count == state.count))
        ),
        lambda at: exponentiated_step(game, at),
        state,
    )
