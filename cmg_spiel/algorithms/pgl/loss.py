"""The projected-gradient loss."""

from typing import Any

import jax
import jax.numpy as jnp

from cmg_spiel.algorithms.descent.flow import Flow
from cmg_spiel.algorithms.descent.model import Model, Terms
from cmg_spiel.model.arrays import Profile


def loss(logits: Profile, temperature: Any, model: Model, regularizers: tuple[Terms, ...]) -> Any:
    """The sum over players of `|g - A.T @ multipliers| ** 2`, at the best multipliers.

    `g` is the gradient in the player's occupancy of the scaled utility plus `temperature` times
    the regularizer. Constants in `g` are left out, since `A.T` spans them.
    """
    profile, seats = model.seats(logits)
    total = 0.0
    for player, (seat, regularizer) in enumerate(zip(seats, regularizers, strict=True)):
        gradient: Any = 0.0
        for part, entropy, weight in (
            (model, model.terms[player].entropy, 1 / model.scales[player]),
            (regularizer, regularizer.entropy, temperature),
        ):
            slope = jax.grad(part.without_entropy, argnums=1)(player, seat.own, profile)
            gradient += weight * (slope - entropy * seat.log_own)
        gradient = jnp.where(model.live[player] > 0, gradient, 0.0)
        multipliers = _fit(seat.flow, jax.lax.stop_gradient(gradient))
        total += ((gradient - seat.flow.pull(multipliers)) ** 2).sum()
    return total


def _fit(flow: Flow, gradient: Any) -> Any:
    """`[S]`: least-squares multipliers. They minimize the loss, so it has no slope in them."""
    gram, moments = jax.lax.stop_gradient((flow.gram(), flow.push(gradient)))
    factor = jax.lax.linalg.cholesky(gram.T, symmetrize_input=False)
    return jax.scipy.linalg.cho_solve((factor, True), moments)
