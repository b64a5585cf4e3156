"""A grid game of our own, after Rousseau's stag hunt."""

import functools
from typing import Any, NamedTuple

from cmg_spiel.base import checks
from cmg_spiel.games.boards import check_board_fits, with_boards
from cmg_spiel.games.cells import STEPS, Cell, all_cells, cell_name
from cmg_spiel.games.ranges import checked_probability
from cmg_spiel.model.game import MarkovGame
from cmg_spiel.spiel.game import register


class HuntState(NamedTuple):
    """A state of the stag hunt: the hunters' cells and the stag's."""

    hunters: tuple[Cell, ...]
    stag: Cell

    def __str__(self) -> str:
        return f"{'/'.join(map(cell_name, self.hunters))}/stag@{cell_name(self.stag)}"


def plant_cells(side: int) -> list[Cell]:
    """Returns the two corners of the grid in which plants grow."""
    return [(0, side - 1), (side - 1, 0)]


@register("cmg_stag_hunt")
@functools.lru_cache(maxsize=1)
def stag_hunt(
    side: int = 4,
    together: float = 5.0,
    alone: float = -2.0,
    plant: float = 0.6,
    wandering: float = 0.4,
    discount: float = 0.95,
) -> MarkovGame:
    """Two hunters can catch a wandering stag together, or gather plants alone."""
    states = check_board_fits(checks.integer("side", side, minimum=2) ** 6, len(STEPS) ** 2)
    cells, last = all_cells(side), side - 1
    plants, resting = plant_cells(side), 1 - checked_probability("wandering", wandering)

    @functools.cache
    def neighbour(cell: Cell, action: str) -> Cell:
        target = cell[0] + STEPS[action][0], cell[1] + STEPS[action][1]
        return target if target in cells else cell

    def step(state: HuntState, joint: tuple[str, ...]) -> tuple[Any, Any]:
        hunters, stag = tuple(map(neighbour, state.hunters, joint)), state.stag
        if hunters == (stag, stag):
            others = [cell for cell in cells if cell != stag]
            return [together] * 2, {HuntState(hunters, cell): 1 / len(others) for cell in others}
        rewards = [
            alone if now == stag else plant * (now in plants and now != was) / hunters.count(now)
            for was, now in zip(state.hunters, hunters, strict=True)
        ]
        stag_moves = [(HuntState(hunters, neighbour(stag, way)), wandering / 4) for way in STEPS]
        return rewards, [(HuntState(hunters, stag), resting), *stag_moves]

    start = HuntState(((0, 0), (last, last)), (side // 2, side // 2))
    game = MarkovGame.from_functions(step, [start], [STEPS] * 2, discount, max_states=states)
    return with_boards(game, (side, side), functools.partial(_planes, plants))


def _planes(plants: list[Cell], state: HuntState, player: int) -> list[list[Cell]]:
    """Returns the cells of the player, of the other hunter, of the stag and of the plants."""
    return [[state.hunters[player]], [state.hunters[1 - player]], [state.stag], plants]
