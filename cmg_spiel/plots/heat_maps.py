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


def most_used_actions(usage: Sequence[Array]) -> list[Array]:
    """Returns for each player the sorted indices of the most used actions, to show as columns.

    `usage` says how much each player uses each action, as `[A_i]`. At most five players are kept.
    """
    players = usage[:_MAX_PLAYERS]
    count = min(10, _MAX_COLUMNS // len(players))
    return [np.sort(np.argsort(-shares, kind="stable")[:count]) for shares in players]


def draw_heat_maps(
    panels: Sequence[Any],
    game: MarkovGame,
    players: Mapping[int, str],
    tables: Sequence[Array],
    actions: Sequence[Array],
    colour_map: str,
    top: float,
) -> None:
    """Draws one heat map per player: the columns `actions[i]` of `tables[i]`, on the axes
    `panels[i]`.

    Cells that hold NaN stay blank.

    Args:
        players: The title of each player who has a table, by index.
        top: The value that has the darkest shade.
    """
    for axes, chosen, table, player in zip(panels, actions, tables, players, strict=False):
        cells = table[:, chosen]
        axes.imshow(cells, cmap=colour_map, vmin=0, vmax=top, aspect="auto")
        style.annotate_cells(axes, cells, np.isfinite(cells), top, _format_share)
        names = [style.short_label(game.action_names[player][action], 14) for action in chosen]
        slant = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"}
        axes.set_xticks(range(len(names)), names, **(slant if max(map(len, names)) > 5 else {}))
        title = style.short_label(players[player], 8 + 4 * len(chosen))
        if len(chosen) < game.num_actions[player]:
            title += f"\n{len(chosen)} most used of {game.num_actions[player]:,} actions"
        if axes is panels[-1] and len(actions) < len(players):
            title += f"\n(and {len(players) - len(actions)} more)"
        axes.set_title(title, size=10)
        axes.tick_params(length=0, labelsize=9)
        axes.spines[:].set_color("0.8")


def _format_share(value: float) -> str:
    """Returns a share in at most four characters, such as `.446`, `1` or `3e-5`."""
    if style.VISIBLE <= value < 5e-4:
        return f"{value:.0e}".replace("e-0", "e-")
    text = f"{value:.3f}"
    return {"0.000": "0", "1.000": "1"}.get(text, text.removeprefix("0"))
