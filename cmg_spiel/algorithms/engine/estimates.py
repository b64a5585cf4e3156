"""Evaluates a policy in a `Lagrangian`, and estimates what players could gain by deviating from it.

These steer the methods and give the evaluator its hints. Only the evaluator's bound counts.
"""

from typing import NamedTuple

from cmg_spiel.algorithms.engine.chains import Chain
from cmg_spiel.algorithms.engine.lagrangian import Lagrangian
from cmg_spiel.base.backend import (
    Tensor,
    array_namespace,
    dot_along,
    max_along,
    optimization_barrier,
    repeat_while,
)
from cmg_spiel.model.operator.interplay import FixedRivals


class GainEstimate(NamedTuple):
    """A policy, with a method's cheap and uncertified estimate of the largest gain from deviating.

    Attributes:
        values: `[N]`: about the values of a best response at these prices.
        log_occupancy: `[A, N]`: where the entropy's tangent gives the least bound. It may be None
            if no term is touched there.
        gain: The estimated largest gain, in units of the players' scales.
        penalty: The part of that which a broken limit costs beyond its price plus 1. A price needs
            far less than the whole penalty to mend a violation.
    """

    policy: Tensor
    prices: Tensor
    values: Tensor
    log_occupancy: Tensor
    gain: Tensor
    penalty: Tensor


class EvaluatedPolicy(NamedTuple):
    """A policy with its occupancy, values and Q-values at given prices.

    Attributes:
        values, q_values: `[1 + K, N]` and `[1 + K, A, N]`: for the priced reward, and for each
            cost.
        levels: `[X]`: the excess of each constraint that has a price.
    """

    policy: Tensor
    prices: Tensor
    occupancy: Tensor
    values: Tensor
    q_values: Tensor
    levels: Tensor


def evaluate_policy(
    game: Lagrangian, play: FixedRivals, chain: Chain, guess: EvaluatedPolicy, accuracy: float
) -> EvaluatedPolicy:
    """Computes the occupancy, values and Q-values of the policy of `play`.

    `guess` gives the prices, and warm-starts the linear solves.
    """
    xp, policy, levels = array_namespace(play.policy), play.policy, guess.levels
    occupancy = game.operator.sources
    if game.needs_occupancy:
        occupancy = chain.occupancy(occupancy, guess.occupancy, accuracy)
    priced = game.priced_reward(play.streams, guess.prices) + game.custom_gradient(
        policy, occupancy
    )
    streams = optimization_barrier(xp.concatenate([priced[None], play.streams[1:]]))
    means = dot_along(policy, streams)
    if game.rules is not None:
        levels = game.rules.mean_per_paying_player(occupancy * means[1:]) + game.rules.offsets
    values = chain.values(
        means + game.regularizer_rewards(policy, occupancy), guess.values, accuracy
    )
    q_values = optimization_barrier(streams + play.next_values(values))
    return EvaluatedPolicy(policy, guess.prices, occupancy, values, q_values, levels)


def estimate_largest_gain(
    game: Lagrangian, play: FixedRivals, at: EvaluatedPolicy, sweeps: Tensor
) -> GainEstimate:
    """Estimates the largest gain from deviating from the evaluated policy `at`, by up to `sweeps`
    sweeps of value iteration on its one-step regrets.

    With 0 sweeps, a player's largest regret at one node stands for the gain beyond the first order.
    """
    xp, regularizer, rules = array_namespace(at.policy), game.regularizer, game.rules
    own = dot_along(at.policy, at.q_values[0]) + regularizer.value(at.policy)
    response, best = at.policy, regularizer.optimal_value(at.q_values[0])
    has_closed_form = game.entropy is not None and game.custom is None
    if has_closed_form:
        response, best = regularizer.best_response(at.q_values[0])
    elif game.entropy is not None:
        # A `Custom` term fixes where the entropy is touched, so the bound is of the first order.
        gradient = at.q_values[0] - regularizer.logit * xp.log(at.policy + 1e-300)
        best = max_along(xp.where(regularizer.legal, gradient, -xp.inf))
    regrets = xp.maximum(best - own, 0.0)
    logs = xp.log(at.occupancy) + xp.log(response + 1e-300)
    if not game.needs_occupancy:
        return GainEstimate(at.policy, at.prices, at.values[0], logs, regrets.max(), xp.zeros(()))
    is_plain, gains = xp.ones(len(regrets), bool), 0.0
    if has_closed_form:
        is_plain = game.entropy == 0
        shifts = xp.minimum(regrets / xp.where(is_plain, xp.inf, game.entropy), 100.0)
        logs, gains = logs + shifts, at.occupancy * game.entropy * xp.expm1(shifts)

    def sweep(state: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
        ahead = (
            regularizer.optimal_value(at.q_values[0] + play.next_values(state[0])) - own
        ) * is_plain
        return ahead, (ahead - state[0]).max(), state[2] + 1

    def gain_of(improvements: Tensor) -> Tensor:
        return xp.maximum(game.players @ (game.operator.sources * improvements), local).max()

    local = game.players @ (at.occupancy * regrets * is_plain)
    start = regrets * is_plain, max_along(regrets * is_plain, -1), 0
    improvements, residual, _ = repeat_while(
        lambda state: (state[2] < sweeps) & (state[1] > 0.2 * gain_of(state[0])), sweep, start
    )
    gain = gain_of(improvements) + residual + (game.players @ (gains + 0 * improvements)).max()
    gaps = mild = xp.zeros(())
    if rules is not None:
        capped = rules._replace(highest=xp.minimum(rules.highest, at.prices + 1))
        gaps, mild = (each.duality_gaps(at.prices, at.levels).max() for each in (rules, capped))
    return GainEstimate(
        at.policy, at.prices, at.values[0] + improvements, logs, gain + gaps, gaps - mild
    )
