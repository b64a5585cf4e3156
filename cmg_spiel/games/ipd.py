"""The iterated prisoner's dilemma."""

import numpy as np

from cmg_spiel.games.iterated import repeat
from cmg_spiel.model.game import MarkovGame
from cmg_spiel.spiel.game import register


@register("cmg_ipd")
def ipd(
    reward: float = 2 / 3,
    sucker: float = 0.0,
    temptation: float = 1.0,
    punishment: float = 1 / 3,
    discount: float = 0.99,
) -> MarkovGame:
    """The iterated prisoner's dilemma."""
    payoffs = np.array([[reward, sucker], [temptation, punishment]])
    return repeat([payoffs, payoffs.T], [("C", "D")] * 2, discount)
