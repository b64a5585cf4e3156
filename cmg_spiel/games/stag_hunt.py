"""Our own grid game, on Rousseau's stag hunt."""

import functools
from typing import Any, NamedTuple

from cmg_spiel.games.cells import STEPS, Cell, all_cells, cell_name
from cmg_spiel.games.ranges import probability, size
from cmg_spiel.model.game import MarkovGame
from cmg_spiel.spiel.game import register


class State(NamedTuple):
    hunters: tuple[Cell, ...]
    stag: Cell

    def __str__(self) -> str:
        return f"{'/'.join(map(cell_name, self.hunters))}/stag@{cell_name(self.stag)}"


def plants_of(side: int) -> list[Cell]:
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
    cells, last = all_cells(size("side", side, 2, 6)), side - 1
    plants, rests = plants_of(side), 1 - probability("wandering", wandering)

    @functools.cache
    def walked(cell: Cell, action: str) -> Cell:
        target = cell[0] + STEPS[action][0], cell[1] + STEPS[action][1]
        return target if target in cells else cell

    def step(state: State, joint: tuple[str, ...]) -> tuple[Any, Any]:
        hunters, stag = tuple(map(walked, state.hunters, joint)), state.stag
        if hunters == (stag, stag):
            others = [cell for cell in cells if cell != stag]
            return [together] * 2, {State(hunters, cell): 1 / len(others) for cell in others}
        rewards = [
            alone if now == stag else plant * (now in plants and now != was) / hunters.count(now)
            for was, now in zip(state.hunters, hunters, strict=True)
        ]
        strolls = [(State(hunters, walked(stag, way)), wandering / 4) for way in STEPS]
        return rewards, [(State(hunters, stag), rests), *strolls]

    start = State(((0, 0), (last, last)), (side // 2, side // 2))
    return MarkovGame.from_functions(step, [start], [STEPS] * 2, discount)
