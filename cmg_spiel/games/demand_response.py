"""A population that draws energy from one grid.

From Jordan, Barakat and He, "Independent learning in constrained Markov potential games",
AISTATS 2024, with the numbers of their code, which are the same for any number of players.

Their shared limit is `Limit(load, 2.456544, shared=True)`.
"""

from collections import Counter

from cmg_spiel.games.ranges import checked_in_range
from cmg_spiel.model.populations.game import PopulationGame
from cmg_spiel.spiel.game import register

_LEVELS = range(5)


def load(crowd: Counter[int]) -> int:
    """Returns the total energy that all players draw, given how many draw each amount."""
    return sum(use * count for use, count in crowd.items())


@register("cmg_demand_response")
def demand_response(players: int = 8, discount: float = 0.9) -> PopulationGame:
    """Users draw energy, whose price rises with the load on the grid."""

    def reward(action: int, world: int, crowd: Counter[int]) -> float:
        return action**2 * (2 - load(crowd) / 4) - action * 1.25**world

    def world_move(crowd: Counter[int]) -> list[tuple[int, float]]:
        levels = (min(round(2 * load(crowd) / players + shock), 4) for shock in _LEVELS)
        return [*((level, 0.02) for level in _LEVELS), *((level, 0.18) for level in levels)]

    return PopulationGame(
        checked_in_range("players", players, 1, 1000),
        _LEVELS,
        reward,
        discount,
        world_move=world_move,
        world_start=dict.fromkeys(_LEVELS, 0.2),
    )
