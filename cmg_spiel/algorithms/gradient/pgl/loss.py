"""The projected-gradient loss."""

from typing import Any

import jax
import jax.numpy as jnp

from cmg_spiel.algorithms.gradient.jax_game import JaxGame, JaxSeat, Terms
from cmg_spiel.algorithms.gradient.pgl.recycling import Recycler, fit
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
    return loss_at(*seated, temperature, game, regularizers, recycler)


def loss_at(
    profile: Profile,
    seats: list[JaxSeat],
    temperature: Any,
    game: JaxGame,
    regularizers: tuple[Terms, ...],
    recycler: Recycler | None = None,
) -> Any:
    """The same from a profile and its seats."""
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
        # The multipliers minimize the loss, so it has no slope in them.
        flow, fixed = jax.lax.stop_gradient((seat.flow, gradient))
        multipliers = (
            recycler.multipliers(player, flow, fixed) if recycler else fit(flow, flow.push(fixed))
        )
        total += ((gradient - seat.flow.pull(multipliers)) ** 2).sum()
    return total
