"""The projected-gradient loss."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from cmg_spiel.algorithms.gradient.flow import FlowConstraints
from cmg_spiel.base.backend import Tensor


def loss(flow: FlowConstraints, log_policy: Tensor, temperature: Tensor) -> Tensor:
    """Returns each player's squared projected gradient `min over x of |g - A.T @ x| ** 2`.

    `g` is the gradient in the player's occupancy of the scaled utility plus `temperature` times
    the regularizer.
    """
    return loss_given_occupancy(flow, log_policy, temperature, flow.occupancy(), flow.multipliers)


def loss_given_occupancy(
    flow: FlowConstraints,
    log_policy: Tensor,
    temperature: Tensor,
    state_occupancy: Tensor,
    multipliers: Callable[[Tensor], Tensor],
) -> Tensor:
    """Returns each player's projected-gradient loss, given the state occupancy and a function
    `multipliers` that solves `min over x of |g - A.T @ x|` for a gradient `g`.
    """
    game, play = flow.game, flow.play

    def without_entropy(occupancy: Tensor) -> Tensor:
        regularizers = game.regularizers.without_entropy(game, play, occupancy)
        return (game.without_entropy(play, occupancy) + temperature * regularizers).sum()

    entropy = game.terms.entropy / game.scales.repeat(flow.size)
    entropy += temperature * game.regularizers.entropy
    gradient = jax.grad(without_entropy)(state_occupancy * flow.policy * game.live)
    gradient -= entropy * (game.log_occupancy(state_occupancy, log_policy) + 1)
    gradient = jnp.where(game.live > 0, gradient, 0.0)
    return game.sum_by_player(((gradient - flow.rmatvec(multipliers(gradient))) ** 2).sum(0))
