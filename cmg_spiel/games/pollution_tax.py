"""A population of factories under a pollution tax.

From Jordan, Barakat and He, "Independent learning in constrained Markov potential games", AISTATS
2024, with the numbers of their code. Its tax is 4, 8 and 32 for 2, 4 and 8 players. The tax for
other numbers is our own: straight lines between those, and 4 for each player beyond.

Their shared limit is `Limit(lambda crowd: 2 * crowd["clean"] / players, 1.842408, shared=True)`.
"""

from collections import Counter

import numpy as np

from cmg_spiel.games.ranges import checked_in_range
from cmg_spiel.model.populations.game import PopulationGame
from cmg_spiel.spiel.game import register

_PROFITS = {"clean": 2, "dirty": 4}


@register("cmg_pollution_tax")
def pollution_tax(players: int = 8, tax: float = -1.0, discount: float = 0.9) -> PopulationGame:
    """Dirty production pays more, but one dirty factory brings a tax on all.

    A negative `tax` stands for the default, which depends on the number of players.
    """
    if tax < 0:
        tax = float(np.interp(players, [2, 4, 8], [4, 8, 32], right=4 * players))

    def world_move(crowd: Counter[str]) -> dict[str, float]:
        return {"polluted" if crowd["dirty"] else "free": 1}

    return PopulationGame(
        checked_in_range("players", players, 1, 100_000),
        list(_PROFITS),
        lambda action, world: _PROFITS[action] - tax * (world == "polluted"),
        discount,
        world_move=world_move,
        world_start={"free": 0.5, "polluted": 0.5},
    )
