"""The coin game.

After Lerer and Peysakhovich, "Maintaining cooperation in complex social dilemmas using deep
reinforcement learning", 2017, in the small form of Foerster and others, AAMAS 2018.
"""

import functools
import itertools
from typing import Any, NamedTuple

from cmg_spiel.base import checks
from cmg_spiel.games.boards import check_board_fits, with_boards
from cmg_spiel.games.cells import STEPS, Cell, all_cells, cell_name
from cmg_spiel.model.game import MarkovGame
from cmg_spiel.spiel.game import register


class CoinState(NamedTuple):
    """A state of the coin game: the agents' cells, the coin's cell, and which agent owns it."""

    agents: tuple[Cell, ...]
    coin: Cell
    owner: int

    def __str__(self) -> str:
        return f"{'/'.join(map(cell_name, self.agents))}/coin{self.owner}@{cell_name(self.coin)}"


@register("cmg_coin_game")
@functools.lru_cache(maxsize=1)
def coin_game(
    side: int = 3, reward: float = 1.0, theft_cost: float = 2.0, discount: float = 0.96
) -> MarkovGame:
    """Two agents pick up coins on a torus, and a coin costs its owner if the other takes it."""
    states = check_board_fits(2 * checks.integer("side", side, minimum=2) ** 6, len(STEPS) ** 2)
    cells = all_cells(side)

    def step(state: CoinState, joint: tuple[str, ...]) -> tuple[Any, Any]:
        agents = tuple(
            ((row + STEPS[action][0]) % side, (column + STEPS[action][1]) % side)
            for (row, column), action in zip(state.agents, joint, strict=True)
        )
        rewards = [reward * (cell == state.coin) for cell in agents]
        rewards[state.owner] -= theft_cost * (agents[1 - state.owner] == state.coin)
        if state.coin not in agents:
            return rewards, {state._replace(agents=agents): 1.0}
        free = [cell for cell in cells if cell not in agents]
        return rewards, {CoinState(agents, cell, 1 - state.owner): 1 / len(free) for cell in free}

    placements = itertools.product(itertools.permutations(cells, 3), (0, 1))
    start = [CoinState(places[:2], places[2], owner) for places, owner in placements]
    game = MarkovGame.from_functions(step, start, [STEPS] * 2, discount, max_states=states)
    return with_boards(game, (side, side), _planes)


def _planes(state: CoinState, player: int) -> list[list[Cell]]:
    """Returns the cells of the player, of the other, of the player's coin and of the other's."""
    coins = [[state.coin] * (state.owner == owner) for owner in (player, 1 - player)]
    return [[state.agents[player]], [state.agents[1 - player]], *coins]
