"""The product market of Pakes and McGuire, RAND Journal of Economics 25, 1994."""

import numpy as np
from scipy import special

from cmg_spiel.base.arrays import Array

_MARKET_SIZE, _MARGINAL_COST = 5.0, 5.0


def bertrand_profits(qualities: Array) -> Array:
    """Returns the firms' profits `[firms, S]` in the Bertrand price equilibrium under logit demand.

    Args:
        qualities: `[firms, S]`. A firm with the quality -inf sells nothing.
    """
    saturated = 12 + np.log(2 - np.exp(np.minimum(16 - 3 * qualities, 0)))
    surplus = np.where(qualities <= 5, 3 * qualities - 4, saturated) - _MARGINAL_COST
    markups, previous = np.ones(surplus.shape), np.zeros(surplus.shape)
    while np.abs(markups - previous).max() > 1e-13:
        demand = np.exp(surplus - markups)
        rivals = np.log1p(demand.sum(axis=0) - demand)
        previous, markups = markups, 1 + special.wrightomega(surplus - rivals - 1)
    return np.asarray(_MARKET_SIZE * (markups - 1))
