"""The players' entropies and `Custom` functions, as one function of the planner's occupancy."""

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
from cmg_spiel.planner.plans import Plans
from cmg_spiel.utilities.custom.autodiff import FLOOR, Occupancies
from cmg_spiel.utilities.objective import Objective


@dataclasses.dataclass(frozen=True)
class _Correlated(Occupancies):
    """Time whose `joint` is no product. Its one factor is the planner's own."""

    _spread: Callable[[Any], Any] = dataclasses.field(repr=False)

    @functools.cached_property
    def joint(self) -> Any:
        return self._spread(self._factors[0])


def summed(
    game: MarkovGame, plans: Plans, objectives: Sequence[Objective], weights: Array
) -> Callable[[Occupancies], Any]:
    """The weighted sum, as a `Custom` function of the planner's game."""
    tables, cells = interface_of(game), plans.choices.cells
    shares = [sparse.coo_array(plans.shares(seat)) for seat in range(plans.seats)]

    def spread(time: Any) -> Any:
        table = jnp.zeros(tables.moves.shape).ravel().at[tables.moves.padded_rows()].add(time)
        return table.reshape(tables.moves.shape) + FLOOR

    def welfare(given: Occupancies) -> Any:
        time, players, total = given.own.ravel()[cells], [], 0.0
        for choices, share in zip(tables.choices, shares, strict=False):
            table = (
                jnp.zeros(choices.legal.size)
                .at[choices.cells[share.col]]
                .add(share.data * time[share.row])
            )
            players.append(table.reshape(choices.legal.shape) + FLOOR)
        for each in objectives:
            own, weight = players[each.player], weights[each.player]
            seen = _Correlated(own, own.sum(axis=1), tuple(players), each.player, (time,), spread)
            total += weight * sum(jnp.reshape(function(seen), ()) for function in each.functions)
            if each.entropy:
                total -= weight * each.entropy * jnp.sum(each.acting[:, None] * own * jnp.log(own))
                total += weight * jnp.sum(each.linear * own)
        return total

    return welfare


def value(game: MarkovGame, plans: Plans, objective: Objective, time: Array) -> float:
    """One player's part, at a `[P]` occupancy."""
    own = plans.choices.spread(time)
    with jax.enable_x64():
        function = summed(game, plans, [objective], np.ones(plans.seats))
        return float(function(Occupancies(jnp.asarray(own), own.sum(axis=1), (own,), 0, (own,))))
