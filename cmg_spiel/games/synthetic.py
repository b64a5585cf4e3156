"""The two-state example of Gemp and others (ICML 2025), made for the `SafeRegion` term."""

import numpy as np

from cmg_spiel.games.ranges import checked_probability
from cmg_spiel.model.game import MarkovGame
from cmg_spiel.spiel.game import register


@register("cmg_synthetic")
def synthetic(noise: float = 0.0, discount: float = 0.95) -> MarkovGame:
    """Two states and no rewards; the state switches when both players take action 0."""
    slip = checked_probability("noise", noise)
    switch = np.array([[1 - slip, slip], [slip, 0.0]])
    from_first = np.stack([1 - switch, switch], axis=-1)
    return MarkovGame([from_first, from_first[..., ::-1]], np.zeros((2, 2, 2, 2)), discount)
