"""Tables of shares as coloured cells, one block of columns per player."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cmg_spiel.base.arrays import Array
from cmg_spiel.model.game import MarkovGame
from cmg_spiel.plots import style

CELL_WIDTH, CELL_HEIGHT = 0.55, 0.27
_MAX_PLAYERS = 5
_MAX_COLUMNS = 24
_VISIBLE = 1e-5


def largest(weights: Array, count: int) -> Array:
    """The indices of the `count` largest weights, in the order in which they stand."""
    return np.sort(np.argsort(-weights, kind="stable")[:count])


def shown_actions(use: Sequence[Array]) -> list[Array]:
    """For each of the first players, the actions that get a column, given their use `[A_i]`."""
    players = use[:_MAX_PLAYERS]
    return [largest(shares, min(10, _MAX_COLUMNS // len(players))) for shares in players]


def draw_heat_maps(
    panels: Sequence[Any],
    game: MarkovGame,
    seats: Mapping[int, str],
    tables: Sequence[Array],
    actions: Sequence[Array],
    colour_map: str,
    top: float,
) -> None:
    """Draws each seat's `[rows, A_i]` table, at the chosen actions. NaN stays blank."""
    for axes, chosen, table, player in zip(panels, actions, tables, seats, strict=False):
        cells = table[:, chosen]
        axes.imshow(cells, cmap=colour_map, vmin=0, vmax=top, aspect="auto")
        for row, column in np.argwhere(np.isfinite(cells)):
            value = cells[row, column]
            ink = "white" if value > 0.6 * top else "0.1" if value >= _VISIBLE else "0.65"
            axes.text(column, row, _share(value), ha="center", va="center", color=ink, size=8)
        names = [style.label(game.action_names[player][action], 14) for action in chosen]
        slant = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"}
        axes.set_xticks(range(len(names)), names, **(slant if max(map(len, names)) > 5 else {}))
        title = style.label(seats[player], 8 + 4 * len(chosen))
        if len(chosen) < game.num_actions[player]:
            title += f"\n{len(chosen)} most used of {game.num_actions[player]:,} actions"
        if axes is panels[-1] and len(actions) < len(seats):
            title += f"\n(and {len(seats) - len(actions)} more)"
        axes.set_title(title, size=10)
        axes.tick_params(length=0, labelsize=9)
        axes.spines[:].set_color("0.8")


def _share(value: float) -> str:
    if _VISIBLE <= value < 5e-4:
        return f"{value:.0e}".replace("e-0", "e-")
    text = f"{value:.3f}"
    return {"0.000": "0", "1.000": "1"}.get(text, text.removeprefix("0"))
