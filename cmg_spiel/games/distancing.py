"""A congestion game in which crowds bring social distancing.

From Leonardos, Overman, Panageas and Piliouras, "Global convergence of multi-agent policy gradient
in Markov potential games", ICLR 2022. The weights and the penalty are those of later authors' code.
"""

from collections import Counter

from cmg_spiel.games.ranges import checked_in_range
from cmg_spiel.model.populations.game import PopulationGame
from cmg_spiel.spiel.game import register

_WEIGHTS = {"A": 1, "B": 2, "C": 4, "D": 6}


@register("cmg_distancing")
def distancing(players: int = 8, penalty: float = 100.0, discount: float = 0.99) -> PopulationGame:
    """Players gain by meeting, but a large crowd brings costly distancing for all."""

    def reward(action: str, world: str, crowd: Counter[str]) -> float:
        return _WEIGHTS[action] * crowd[action] - penalty * (world == "distancing")

    def world_move(world: str, crowd: Counter[str]) -> dict[str, float]:
        is_crowded = max(crowd.values()) > players / (2 if world == "safe" else 4)
        return {"distancing" if is_crowded else "safe": 1}

    return PopulationGame(
        checked_in_range("players", players, 1, 1000),
        list(_WEIGHTS),
        reward,
        discount,
        world_move=world_move,
        world_start={"safe": 0.5, "distancing": 0.5},
    )
