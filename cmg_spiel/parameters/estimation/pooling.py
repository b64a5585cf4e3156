"""A small panel that approximates a large one, so that few scoring steps on the large one remain.

Markets with similar covariates pool their play in the game of the most central one. The pooled play
also shows which equilibrium is played, of which each market alone has seen too little.
"""

import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from cmg_spiel.base.arrays import Array, Profile
from cmg_spiel.parameters.estimation.market import Market
from cmg_spiel.parameters.estimation.observations import Observations
from cmg_spiel.parameters.estimation.panel import Panel, PanelPoint

_POOLS_PER_LAYOUT, _POOLS_PER_COVARIATE, _LEAST_MARKETS_PER_POOL = 6, 2, 3
_MAX_CATEGORIES = 50
_NUMERIC = numbers.Number | np.generic | np.ndarray | list | tuple


class PooledPanel(NamedTuple):
    """A panel with one market for each pool of similar markets in a larger panel.

    Attributes:
        pool_of: The pool of each market of the larger panel.
    """

    panel: Panel
    pool_of: Array

    def empirical_profiles(self, rng: np.random.Generator | None) -> list[Profile]:
        """Returns a profile for each original market: the observed action frequencies of its pool.

        With `rng`, each pool's profile is a draw from its Dirichlet posterior.
        """
        by_pool = [market.empirical_profile(rng) for market in self.panel.markets]
        return [by_pool[pool] for pool in self.pool_of]

    def expand_to_full_panel(self, point: PanelPoint, full_panel: Panel) -> PanelPoint:
        """Returns an equilibrium for each market of `full_panel`, near its pool's in `point`."""
        return full_panel.point(
            market.equilibrium_from_similar_market(self.panel.markets[pool], point.conditions[pool])
            for market, pool in zip(full_panel.markets, self.pool_of, strict=True)
        )


def pool_markets(full_panel: Panel) -> PooledPanel | None:
    """Merges markets with similar covariates into a smaller panel; None if there are too few.

    Each layout starts as one pool, and the pool with the widest spread is then split in turn.
    """
    points = _standardized_covariates([market.model.fixed for market in full_panel.markets])
    layouts: dict[Any, int] = {}
    pool_of = np.array(
        [layouts.setdefault(own.model.layout, len(layouts)) for own in full_panel.markets]
    )
    wanted = _POOLS_PER_LAYOUT * len(layouts) + _POOLS_PER_COVARIATE * points.shape[1]
    if not points.shape[1] or _LEAST_MARKETS_PER_POOL * wanted > len(points):
        return None

    def squared_deviations(pool: int) -> Array:
        return np.square(points[pool_of == pool] - points[pool_of == pool].mean(axis=0))

    for count in range(len(layouts), wanted):
        spreads = np.array([squared_deviations(pool).sum(axis=0) for pool in range(count)])
        widest, axis = np.unravel_index(spreads.argmax(), spreads.shape)
        (members,) = np.nonzero(pool_of == widest)
        is_low = points[members, axis] < points[members, axis].mean()
        if is_low.all() or not is_low.any():
            break
        pool_of[members[is_low]] = count
    pooled, count = [], pool_of.max() + 1
    for pool in range(count):
        markets = [full_panel.markets[k] for k in np.flatnonzero(pool_of == pool).tolist()]
        centre = markets[squared_deviations(pool).sum(axis=1).argmin()]
        observations = Observations.concatenate(market.observations for market in markets)
        pooled.append(Market(centre.model, observations, centre.labels, count))
    return PooledPanel(Panel(pooled), pool_of)


def _standardized_covariates(covariates: Sequence[dict[str, Any]]) -> Array:
    """Returns the covariates that vary as `[markets, columns]` numbers of variance 1.

    A covariate that is not numeric gets an indicator column for each of its values.
    """
    columns = [np.zeros((len(covariates), 0))]
    for name in covariates[0]:
        values = [own[name] for own in covariates]
        try:
            if not all(isinstance(value, _NUMERIC) for value in values):
                raise TypeError
            columns.append(np.array(values, float).reshape(len(values), -1))
        except (TypeError, ValueError):
            codes = np.unique(list(map(repr, values)), return_inverse=True)[1]
            columns.append(1.0 * (codes[:, None] == np.arange(_MAX_CATEGORIES)))
    points = np.hstack(columns)
    points = points[:, np.isfinite(points).all(axis=0)]
    points = points[:, np.ptp(points, axis=0) > 0]
    return np.asarray(points / points.std(axis=0))
