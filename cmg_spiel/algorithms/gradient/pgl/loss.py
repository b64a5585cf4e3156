"""The projected-gradient loss."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy import linalg

from cmg_spiel.algorithms.gradient.flow import Flow
from cmg_spiel.algorithms.gradient.jax_game import JaxGame, JaxSeat, Terms, in_turn
from cmg_spiel.algorithms.gradient.pgl.recycling import Recycler, fit, gram_factor
from cmg_spiel.base.arrays import Profile


def loss(
    logits: Profile,
    temperature: Any,
    game: JaxGame,
    regularizers: tuple[Terms, ...],
    recycler: Recycler | None = None,
) -> Any:
    """The sum over players of `|g - A.T @ multipliers| ** 2`, at the best multipliers.

    `g` is the gradient in the player's occupancy of the scaled utility plus `temperature` times
    the regularizer.
    """
    seated = game.seats(logits, recycler.visits if recycler else None)

    def multipliers(player: int, flow: Flow, gradient: Any) -> Any:
        # They minimize the loss, so it has no slope in them.
        flow, fixed = jax.lax.stop_gradient((flow, gradient))
        if recycler:
            return recycler.multipliers(player, flow, fixed)
        return fit(flow, flow.push(fixed))

    return loss_at(*seated, temperature, game, regularizers, multipliers)


def moving_multipliers(player: int, flow: Flow, gradient: Any) -> Any:
    """The best multipliers with their slopes, which the loss's second derivatives need."""
    factor = in_turn(gram_factor)(jax.lax.stop_gradient(flow))
    solve = in_turn(lambda lower, right: linalg.cho_solve((lower, True), right))
    return jax.lax.custom_linear_solve(
        lambda weights: flow.push(flow.pull(weights)),
        flow.push(gradient),
        lambda _, right: solve(factor, right),
        symmetric=True,
    )


def loss_at(
    profile: Profile,
    seats: list[JaxSeat],
    temperature: Any,
    game: JaxGame,
    regularizers: tuple[Terms, ...],
    multipliers: Callable[[int, Flow, Any], Any] = moving_multipliers,
) -> Any:
    """The loss from a profile and its seats."""
    total = 0.0
    for player, (seat, regularizer) in enumerate(zip(seats, regularizers, strict=True)):
        gradient: Any = 0.0
        for part, entropy, weight in (
            (game, game.terms[player].entropy, 1 / game.scales[player]),
            (regularizer, regularizer.entropy, temperature),
        ):
            slope = jax.grad(part.without_entropy, argnums=1)(player, seat.own, profile)
            gradient += weight * (slope - entropy * (seat.log_own + 1))
        gradient = jnp.where(game.live[player] > 0, gradient, 0.0)
        best = multipliers(player, seat.flow, gradient)
        total += ((gradient - seat.flow.pull(best)) ** 2).sum()
    return total
