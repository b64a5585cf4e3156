"""The likeliest way through a pathfinding grid, step by step: the paper's Figure 2."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from cmg_spiel.base import checks
from cmg_spiel.base.arrays import Array, to_dense
from cmg_spiel.errors import InputError
from cmg_spiel.games.pathfinding import Layout, layout_of
from cmg_spiel.model.game import tables_of
from cmg_spiel.plots import style
from cmg_spiel.plots.files import PlotPath, saved
from cmg_spiel.solution import Solution

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_DIRECTIONS = {"left": (-1, 0), "up": (0, -1), "right": (1, 0), "down": (0, 1)}
_FRAME_WIDTH = 2.2
_MAX_COLUMNS = 5


def plot_rollout(solution: Solution, path: PlotPath = None, *, max_steps: int = 20) -> "Figure":
    """One frame per step of a `cmg_pathfinding` solution, until play repeats itself.

    Each agent takes its likeliest action, shown as an arrow, or as a ring if it stays. The darker
    the mark, the likelier the action. Walking into a wall counts as staying, and a collision ends
    in its likeliest outcome.
    """
    layout = layout_of(style.checked("solution", solution).game)
    if layout is None:
        raise InputError("A rollout needs a solution of cmg_pathfinding. Try plot_solution.")
    max_steps = checks.integer("max_steps", max_steps, minimum=1)
    states, following = _likeliest_path(solution, layout, max_steps)
    rows = math.ceil(len(states) / _MAX_COLUMNS)
    columns = math.ceil(len(states) / rows)
    cell = _FRAME_WIDTH / max(len(layout.rows), len(layout.rows[0]), 4)
    width = max(columns * (cell * len(layout.rows[0]) + 0.2), 7.5)
    figure = style.new_figure(width, rows * (cell * len(layout.rows) + 0.35) + 0.85)
    figure.set_layout_engine("constrained", w_pad=0.1)
    panels = [figure.add_subplot(rows, columns, step + 1) for step in range(len(states))]
    for step, (axes, state) in enumerate(zip(panels, states, strict=True)):
        _draw_floor(axes, layout, 72 * cell)
        _draw_agents(axes, solution, layout, state, 72 * cell)
        axes.set_title(f"step {step + 1}", size=10, pad=3)
    ending = f"back to step {states.index(following) + 1}" if following in states else "onwards"
    panels[-1].set_title(f"step {len(states)}, then {ending}", size=10, pad=3)
    style.add_title(figure, style.headline(solution))
    _add_colour_bar(figure, panels)
    return saved(figure, path)


def _moves(solution: Solution, layout: Layout, state: int) -> Array:
    """`[agents, A]`: the policies in a state, with steps into a wall counted as staying."""
    names = solution.game.action_names[0]
    floor = np.pad(np.array([list(row) for row in layout.rows]) != "*", 1)
    moves = np.array([policy[state] for policy in solution.profile])
    for own, (row, column) in zip(moves, layout.positions[state] + 1, strict=True):
        for name, (dx, dy) in _DIRECTIONS.items():
            if not floor[row + dy, column + dx]:
                own[names.index("stay")] += own[names.index(name)]
                own[names.index(name)] = 0.0
    return moves


def _likeliest_path(solution: Solution, layout: Layout, max_steps: int) -> tuple[list[int], int]:
    """The states up to the first repeat, and the one that follows them."""
    game = solution.game
    states: list[int] = []
    state = int(game.initial.argmax())
    while state not in states and len(states) < max_steps:
        states.append(state)
        actions = _moves(solution, layout, state).argmax(axis=1)
        row = tables_of(game, "This plot").moves.find(state, actions.tolist())
        state = int(to_dense(tables_of(game).transitions[[row]]).argmax())
    return states, state


def _draw_floor(axes: "Axes", layout: Layout, points: float) -> None:
    """`points` is the size of a cell, in the unit of fonts and markers."""
    from matplotlib.colors import to_rgb

    walls = np.array([list(row) for row in layout.rows]) == "*"
    colours = np.where(walls[..., None], 0.45, np.full(3, 0.95))
    for agent, (row, column) in enumerate(layout.goals):
        colours[row, column] = 0.75 + 0.25 * np.array(to_rgb(style.colour(agent)))
        letter: Any = {"size": 0.24 * points, "weight": "bold", "color": style.colour(agent)}
        axes.text(column - 0.46, row - 0.44, chr(ord("A") + agent), va="top", **letter)
    y, x = (np.arange(count + 1) - 0.5 for count in walls.shape)
    axes.pcolormesh(x, y, colours, edgecolors="white", linewidth=1)
    axes.set(aspect="equal", xlim=(x[0], x[-1]), ylim=(y[-1], y[0]))
    axes.set_axis_off()


def _draw_agents(
    axes: "Axes", solution: Solution, layout: Layout, state: int, points: float
) -> None:
    for agent, probabilities in enumerate(_moves(solution, layout, state)):
        row, column = layout.positions[state, agent]
        action = solution.game.action_names[agent][probabilities.argmax()]
        shade = _shades().to_rgba(probabilities.max())
        if action in _DIRECTIONS:
            dx, dy = _DIRECTIONS[action]
            shape = {"width": 0.1, "head_width": 0.32, "head_length": 0.26, "linewidth": 0}
            axes.arrow(column, row, 0.43 * dx, 0.43 * dy, color=shade, zorder=2, **shape)
        else:
            axes.plot(column, row, "o", ms=0.7 * points, mfc="none", mec=shade, mew=0.07 * points)
        axes.plot(column, row, "o", ms=0.52 * points, color=style.colour(agent))
        letter: Any = {"size": 0.34 * points, "weight": "bold", "color": "white", "ha": "center"}
        axes.text(column, row, chr(ord("a") + agent), va="center_baseline", **letter)


def _shades() -> Any:
    from matplotlib import cm, colors

    greys = colors.LinearSegmentedColormap.from_list("likelihood", ["0.78", "0.0"])
    # The likeliest of five actions has a fifth at least.
    return cm.ScalarMappable(colors.Normalize(0.2, 1.0), greys)


def _add_colour_bar(figure: "Figure", panels: list["Axes"]) -> None:
    shrink = 3.0 / figure.get_figwidth()
    bar = figure.colorbar(
        _shades(), ax=panels, location="bottom", shrink=shrink, aspect=30, pad=0.03
    )
    bar.set_ticks([0.2, 0.4, 0.6, 0.8, 1.0])
    bar.ax.tick_params(labelsize=8)
    bar.set_label("probability of the move (arrow) or of staying (ring)", size=9)
