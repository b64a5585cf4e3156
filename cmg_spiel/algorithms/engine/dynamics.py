"""Optimistic projected gradient dynamics, with a price on each limit.

A projected step, unlike an exponentiated one, brings an action back as soon as it pays, and near an
equilibrium converges at a linear rate: Wei, Lee, Zhang and Luo, "Linear last-iterate convergence in
constrained saddle-point optimization", ICLR 2021. A player with shocks or entropy instead responds
to a moving average of the action values. Conflict between states leaves slow cycles, which shrink
when the steps restart from their average, as in Applegate, Hinder, Lu and Lubin, "Faster
first-order primal-dual methods for linear programming using restarts and sharpness", 2023.

Values and the occupancy are not solved for. They take a few sweeps in each step.
"""

from typing import NamedTuple

from cmg_spiel.algorithms.engine.chains import Chain
from cmg_spiel.algorithms.engine.estimates import (
    EvaluatedPolicy,
    GainEstimate,
    estimate_largest_gain,
)
from cmg_spiel.algorithms.engine.lagrangian import Lagrangian
from cmg_spiel.algorithms.engine.prices import proximal_price_update
from cmg_spiel.algorithms.engine.responses import project_onto_simplex, subtract_mean
from cmg_spiel.base.backend import (
    Tensor,
    array_namespace,
    dot_along,
    max_along,
    optimization_barrier,
    repeat,
    tree_map,
)
from cmg_spiel.model.operator.interplay import FixedRivals

_SHRINKAGE, _SHORTEST, _CATCHING_UP = 0.8, 3e-3, 10
_SETTLING, _LONGER, _LESS_AHEAD = 0.008, 8.0, 0.5
"""Under a regularizer, these multiply a price's effect, which does not add up over the steps there,
the step size, and the optimism."""

_STEADY, _RELAXATION, _STRETCHES = 0.7, 0.95, (0.03, 1e4)


class DynamicsSettings(NamedTuple):
    """The step sizes and other settings of one run of the optimistic gradient dynamics.

    Attributes:
        optimism: How many steps the policy runs ahead.
        window: The steps after which all is set back to its average over them.
        sweeps: The sweeps of policy evaluation in each step.
        growth: The rate at which a node's step size grows, until its policy reverses.
        longest: The largest step size, before its stretch.
        rise, fall: What a `DriftTracker` multiplies its stretches by.
        closing: The share of a level that a price aims to take away in one step.
        stiffness: The most that a price moves for a unit of its level.
    """

    optimism: float = 1.0
    window: int = 40
    sweeps: int = 1
    growth: float = 0.035
    longest: float = 2.5
    rise: float = 1.5
    fall: float = 0.7
    closing: float = 0.05
    stiffness: float = 2.0


class PrimalDualVariables(NamedTuple):
    """The primal and dual variables, which are averaged over each window of steps.

    Attributes:
        anchor: `[A, N]`: the iterate that accumulates the gradient steps. It is projected onto
            the simplex at nodes without a regularizer, and holds action values at the others.
        values: `[1 + K, N]`: the values of the reward and of each cost.
    """

    anchor: Tensor
    values: Tensor
    occupancy: Tensor
    prices: Tensor


class DriftTracker(NamedTuple):
    """Tracks how some `[A, N]` variables move from one averaging window to the next. Their step
    sizes grow while they keep their direction, and shrink when they reverse.

    Attributes:
        last, drift: Where they stood after the last window, and their change over it.
        stretches: `[N]`: factors on their steps, which rise while they drift on, and fall if they
            turn.
    """

    last: Tensor
    drift: Tensor
    stretches: Tensor

    @classmethod
    def starting_at(cls, first: Tensor) -> "DriftTracker":
        return cls(first, 0 * first, 1 + 0 * first[0])

    def after_window(self, now: Tensor, tuning: DynamicsSettings) -> "DriftTracker":
        xp, drift, before = array_namespace(now), now - self.last, dot_along(self.drift, self.drift)
        along = dot_along(drift, self.drift)
        is_straight = (dot_along(drift, drift) * before < 1.2 * along**2) & (before > 1e-20)
        factors = xp.where(is_straight & (along > _STEADY * before), tuning.rise, 1.0)
        stretches = self.stretches * xp.where(along < -1e-20, tuning.fall, factors)
        return DriftTracker(now, drift, (stretches**_RELAXATION).clip(*_STRETCHES))


class DynamicsState(NamedTuple):
    """The variables that the dynamics carry from one step to the next.

    Attributes:
        policy: It runs ahead of the anchor. `move` is its last change.
        lengths: `[N]`: each node's step size.
        total: The sum of the iterates in this window.
        trend, price_trend: The drift of the policy, and that of the prices.
    """

    at: PrimalDualVariables
    policy: Tensor
    move: Tensor
    lengths: Tensor
    total: PrimalDualVariables
    trend: DriftTracker
    price_trend: DriftTracker


def initial_state(game: Lagrangian, policy: Tensor) -> DynamicsState:
    """Returns the initial state of the dynamics at a policy, with zero values and prices."""
    xp, operator = array_namespace(policy), game.operator
    anchor, ones = policy, xp.ones(len(operator.sources))
    if (scales := game.regularizer.scales) is not None:
        anchor = xp.where(scales > 0, scales * xp.log(policy + 1e-12), policy)
    at = PrimalDualVariables(
        anchor, 0 * operator.own_streams[:, 0], operator.sources, game.zero_prices()
    )
    return DynamicsState(
        at,
        policy,
        0 * policy,
        0.3 * ones,
        _zeros_like(at),
        DriftTracker.starting_at(policy),
        DriftTracker.starting_at(at.prices[None]),
    )


def take_steps(
    game: Lagrangian,
    state: DynamicsState,
    count: int,
    tuning: DynamicsSettings,
    temperature: float,
    margin: float,
) -> DynamicsState:
    """Takes `count` steps of the optimistic gradient dynamics, regularized towards the uniform
    policy with the weight `temperature`.

    Args:
        margin: The utility that a player gives up to stay inside a limit.
    """
    return repeat(
        count, lambda old: _optimistic_step(game, old, tuning, temperature, margin), state
    )


def restart_from_average(
    game: Lagrangian, state: DynamicsState, tuning: DynamicsSettings
) -> DynamicsState:
    """Sets the variables to their average over the last window, and adapts the step sizes."""
    at = tree_map(lambda total: total / tuning.window, state.total)
    policy = _regularized_or_plain_policy(game, at.anchor, at.anchor)
    trends = (
        state.trend.after_window(policy, tuning),
        state.price_trend.after_window(at.prices[None], tuning),
    )
    return DynamicsState(at, policy, state.move, state.lengths, _zeros_like(at), *trends)


def estimate_gain(game: Lagrangian, state: DynamicsState, look_ahead: int) -> GainEstimate:
    """Estimates the largest gain from deviating from the current policy, by at most `look_ahead`
    sweeps of value iteration.
    """
    play = game.operator.against_policy(state.policy)
    at = _evaluation_sweeps(game, play, state.at, _CATCHING_UP)
    q_values, _, levels = _bellman_backup(game, play, at)
    values = game.priced_reward(at.values, at.prices)
    priced = game.priced_reward(q_values, at.prices)
    found = EvaluatedPolicy(
        state.policy, at.prices, at.occupancy, values[None], priced[None], levels
    )
    return estimate_largest_gain(game, play, found, look_ahead)


def _bellman_backup(
    game: Lagrangian, play: FixedRivals, at: PrimalDualVariables
) -> tuple[Tensor, ...]:
    """Returns the Q-values of the reward and of each cost, their state values after one Bellman
    backup, and the level of each priced statistic.
    """
    q_values = optimization_barrier(play.streams + play.next_values(at.values))
    values = dot_along(play.policy, q_values) + game.regularizer_rewards(play.policy, at.occupancy)
    if (rules := game.rules) is None:
        return q_values, values, at.prices
    # Values and the occupancy both lag, and this estimate errs only by the product of the lags.
    costs = game.operator.sources * at.values[1:] + at.occupancy * (values[1:] - at.values[1:])
    return q_values, values, rules.mean_per_paying_player(costs) + rules.offsets


def _evaluation_sweeps(
    game: Lagrangian, play: FixedRivals, at: PrimalDualVariables, count: int
) -> PrimalDualVariables:
    """Applies `count` sweeps of policy evaluation to the values and the occupancy."""
    chain = Chain(play.averages.chain(play.policy), game.operator.discounts)
    rewards = dot_along(play.policy, play.streams) + game.regularizer_rewards(
        play.policy, at.occupancy
    )

    def sweep(old: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        occupancy = game.operator.sources + chain.inflow(old[1]) if game.needs_occupancy else old[1]
        return rewards + chain.next_values(old[0]), occupancy

    values, occupancy = repeat(count, sweep, (at.values, at.occupancy))
    return at._replace(values=values, occupancy=occupancy)


def _optimistic_step(
    game: Lagrangian,
    state: DynamicsState,
    tuning: DynamicsSettings,
    temperature: float,
    margin: float,
) -> DynamicsState:
    """Takes one step of the dynamics: it updates the prices, and then moves the policy along the
    Q-values of `reward - prices . costs`.
    """
    (anchor, _, occupancy, prices), policy, lengths = state.at, state.policy, state.lengths
    xp, operator, scales = array_namespace(policy), game.operator, game.regularizer.scales
    play = operator.against_policy(policy)
    q_values, values, levels = _bellman_backup(game, play, state.at)
    pull, mobility, rates = temperature * (policy - game.prior), lengths * (policy > 0), lengths
    optimism = tuning.optimism
    if scales is not None:
        damped = 1 / (1 / (_LONGER * lengths) + scales)
        optimism = xp.where(scales > 0, _LESS_AHEAD * optimism, optimism)
        pull = xp.where(scales > 0, anchor, pull)
        mobility = xp.where(scales > 0, _SETTLING * damped * policy, mobility)
        rates = xp.where(scales > 0, damped * scales, lengths)
    direction = game.priced_reward(q_values, prices) - pull
    if (rules := game.rules) is not None:
        levels += xp.where(rules.softness > 0, 0.0, margin / xp.maximum(prices, 0.01))
        effects = optimization_barrier(occupancy * mobility * subtract_mean(q_values[1:], mobility))
        reach = rules.sharers / tuning.closing
        levels += reach * rules.mean_per_paying_player(dot_along(effects, direction))
        slopes = rules.pairwise_mean_per_paying_player(dot_along(effects[:, None], q_values[1:]))
        slopes *= (1 + tuning.optimism) * reach[:, None]
        # A high price is that of a cost in small units, and its stiffness has their square.
        stiffness = tuning.stiffness * state.price_trend.stretches * xp.maximum(prices, 1) ** 2
        prices, _ = proximal_price_update(
            rules,
            prices,
            stiffness,
            lambda new: (levels - slopes @ (new - state.at.prices), slopes),
        )
        direction -= dot_along(rules.by_node(prices - state.at.prices)[:, None], q_values[1:], -3)
    direction -= max_along(xp.where(operator.legal, direction, -xp.inf))
    step = optimization_barrier(rates * direction * operator.legal)
    at = PrimalDualVariables(
        _project_unregularized_nodes(game, anchor + step), values, occupancy, prices
    )
    at = _evaluation_sweeps(game, play, at, tuning.sweeps)
    ahead = at.anchor + optimism * step
    move = (
        new := _regularized_or_plain_policy(game, ahead, _project_unregularized_nodes(game, ahead))
    ) - policy
    lengths = lengths * xp.where(
        dot_along(move, state.move) < -1e-24, _SHRINKAGE, 1 + tuning.growth
    )
    lengths = xp.minimum(xp.maximum(lengths, _SHORTEST), tuning.longest * state.trend.stretches)
    total = tree_map(xp.add, state.total, at)
    return state._replace(at=at, policy=new, move=move, lengths=lengths, total=total)


def _project_unregularized_nodes(game: Lagrangian, anchor: Tensor) -> Tensor:
    """Projects `anchor`, the running sum of the gradient steps, onto the probability simplex. Nodes
    with a regularizer are left unchanged.
    """
    if (is_plain := game.regularizer.is_plain) is None:
        return anchor
    return array_namespace(anchor).where(
        is_plain, project_onto_simplex(anchor, game.operator.legal), anchor
    )


def _regularized_or_plain_policy(game: Lagrangian, q_values: Tensor, plain: Tensor) -> Tensor:
    """Returns the regularized best response to `q_values` at the nodes that have a regularizer, and
    the policy `plain` at all other nodes.
    """
    if (scales := game.regularizer.scales) is None:
        return plain
    return array_namespace(plain).where(
        scales > 0, game.regularizer.best_response(q_values)[0], plain
    )


def _zeros_like(like: PrimalDualVariables) -> PrimalDualVariables:
    return tree_map(lambda each: 0 * each, like)
