"""A small panel that stands in for a large one, so that the climb on that has few steps left.

Markets with similar covariates pool their play in the game of the most central one. That also
shows their equilibrium, of which each market alone has seen too little.
"""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from cmg_spiel.base.arrays import Array, Profile
from cmg_spiel.parameters.estimation.market import Market
from cmg_spiel.parameters.estimation.observations import Observed
from cmg_spiel.parameters.estimation.panel import Panel, PanelPoint

_POOLS, _POOLS_PER_COVARIATE, _LEAST_SHRINKING = 6, 2, 3
_MOST_KINDS = 50


class Pooling:
    """The pools of a panel, as a `panel` with one market for each."""

    def __init__(self, whole: Panel, pools: list[Array], centres: list[int]) -> None:
        self._whole, self._pool_of = whole, [0] * len(whole.markets)
        markets = []
        for number, (members, centre) in enumerate(zip(pools, centres, strict=True)):
            own = whole.markets[centre]
            for member in members:
                self._pool_of[member] = number
            observed = Observed.joined([whole.markets[each].observed for each in members])
            markets.append(Market(own.model, observed, own.labels, len(pools)))
        self.panel = Panel(markets)

    @staticmethod
    def of(whole: Panel) -> "Pooling | None":
        """None if the pools would be nearly as many as the markets."""
        points = _standardized([market.model.fixed for market in whole.markets])
        layouts = np.array([market.model.layout for market in whole.markets])
        pools = [np.flatnonzero(layouts == each) for each in np.unique(layouts)]
        wanted = _POOLS * len(pools) + _POOLS_PER_COVARIATE * points.shape[1]
        if not points.shape[1] or _LEAST_SHRINKING * wanted > len(whole.markets):
            return None
        while len(pools) < wanted:
            spreads = np.array([len(pool) * points[pool].var(axis=0) for pool in pools])
            widest, axis = np.unravel_index(spreads.argmax(), spreads.shape)
            members = pools[widest]
            is_low = points[members, axis] < points[members, axis].mean()
            if is_low.all() or not is_low.any():
                break
            pools[widest : widest + 1] = members[is_low], members[~is_low]
        gaps = (np.square(points[pool] - points[pool].mean(axis=0)).sum(axis=1) for pool in pools)
        return Pooling(
            whole, pools, [pool[own.argmin()] for pool, own in zip(pools, gaps, strict=True)]
        )

    def frequencies(self, rng: np.random.Generator | None) -> list[Profile]:
        """For each market, those of its pool."""
        pooled = [market.frequencies(rng) for market in self.panel.markets]
        return [pooled[pool] for pool in self._pool_of]

    def spread(self, here: PanelPoint) -> PanelPoint:
        """In each market, the equilibrium nearest to that of its pool."""
        columns = ([own[pool] for pool in self._pool_of] for own in (here.markets, here.conditions))
        return self._whole.point_of(self._whole.map(Market.like, *columns))


def _standardized(covariates: Sequence[dict[str, Any]]) -> Array:
    """`[markets, columns]`: those that vary. What is no number has a column for each value."""
    columns = [np.zeros((len(covariates), 0))]
    for name in dict.fromkeys(name for own in covariates for name in own):
        given = [own.get(name) for own in covariates]
        try:
            if not all(
                isinstance(each, numbers.Number | np.generic | np.ndarray | list | tuple)
                for each in given
            ):
                raise TypeError
            columns.append(np.array(given, float).reshape(len(given), -1))
        except (TypeError, ValueError):
            codes = np.unique(list(map(repr, given)), return_inverse=True)[1]
            columns.append(1.0 * (codes[:, None] == np.arange(min(codes.max() + 1, _MOST_KINDS))))
    points = np.hstack(columns)
    points = points[:, np.isfinite(points).all(axis=0)]
    points = points[:, np.ptp(points, axis=0) > 0]
    return np.asarray(points / points.std(axis=0))
