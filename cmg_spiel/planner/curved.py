"""Writes the players' entropies and `Custom` terms as a JAX function of the planner's occupancy."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from cmg_spiel.base.arrays import Array
from cmg_spiel.model.game import MarkovGame, interface_of
from cmg_spiel.planner.plans import PlannerChoices
from cmg_spiel.utilities.custom.autodiff import FLOOR, Occupancies
from cmg_spiel.utilities.objective import Objective


@dataclasses.dataclass(frozen=True)
class _CorrelatedOccupancies(Occupancies):
    """The `Occupancies` that a `Custom` term receives when a planner correlates the players.

    The joint occupancy comes from the planner's own, and is not a product of the players' policies.
    """

    _to_joint: Callable[[Any], Any] = dataclasses.field(repr=False)

    @functools.cached_property
    def joint(self) -> Any:
        return self._to_joint(self._factors[0])


def weighted_terms_function(
    game: MarkovGame, planner: PlannerChoices, objectives: Sequence[Objective], weights: Array
) -> Callable[[Any], Any]:
    """Returns a JAX function from the planner's occupancy to the players' weighted nonlinear terms.

    Those terms are the entropies and `Custom` functions of `objectives`, with one weight per
    player.
    """
    tables = interface_of(game)
    marginalizers = [
        sparse.coo_array(planner.marginalization_matrix(seat)) for seat in range(len(weights))
    ]

    def scatter(shape: tuple[int, ...], cells: Array, values: Any) -> Any:
        return jnp.zeros(shape).ravel().at[cells].add(values).reshape(shape) + FLOOR

    def to_joint(occupancy: Any) -> Any:
        return scatter(tables.moves.shape, tables.moves.indices_in_dense_table(), occupancy)

    def welfare(occupancy: Any) -> Any:
        total = 0.0
        players = tuple(
            scatter(own.legal.shape, own.cells[matrix.col], matrix.data * occupancy[matrix.row])
            for own, matrix in zip(tables.choices, marginalizers, strict=False)
        )
        for each in objectives:
            own, weight = players[each.player], weights[each.player]
            seen = _CorrelatedOccupancies(
                own, own.sum(axis=1), players, each.player, (occupancy,), to_joint
            )
            total += weight * sum(jnp.reshape(function(seen), ()) for function in each.functions)
            if each.entropy:
                total -= weight * each.entropy * jnp.sum(each.acting[:, None] * own * jnp.log(own))
                total += weight * jnp.sum(each.linear * own)
        return total

    return welfare


def terms_value(
    game: MarkovGame, planner: PlannerChoices, objective: Objective, occupancy: Array
) -> float:
    """Returns the sum of one player's entropy and `Custom` terms, given the planner's occupancy."""
    with jax.enable_x64():
        function = weighted_terms_function(
            game, planner, [objective], np.ones(len(planner.rewards))
        )
        return float(function(jnp.asarray(occupancy)))
