"""The iterated El Farol bar problem."""

import numpy as np

from cmg_spiel.base import checks
from cmg_spiel.games.iterated import binary_joint_actions, repeat
from cmg_spiel.model.game import MarkovGame
from cmg_spiel.spiel.game import register


@register("cmg_el_farol")
def el_farol(
    players: int = 3,
    crowd: int = 3,
    uncrowded: float = 2.0,
    home: float = 1.0,
    crowded: float = 0.0,
    discount: float = 0.99,
) -> MarkovGame:
    """Iterated El Farol: the bar beats staying home unless it is crowded."""
    going = binary_joint_actions(players)
    at_bar = np.where(
        going.sum(axis=0) < checks.integer("crowd", crowd, minimum=1), uncrowded, crowded
    )
    return repeat(np.where(going, at_bar, home), [("home", "bar")] * players, discount)
