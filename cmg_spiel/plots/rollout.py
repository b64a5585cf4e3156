"""The likeliest play on a board, step by step. For pathfinding it is the paper's Figure 2."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from cmg_spiel.base import checks
from cmg_spiel.base.arrays import Array, to_dense
from cmg_spiel.errors import InputError
from cmg_spiel.model.game import tables_of
from cmg_spiel.plots import boards, style
from cmg_spiel.plots.files import PlotPath, saved
from cmg_spiel.solution import Solution

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_DIRECTIONS = {"left": (-1, 0), "up": (0, -1), "right": (1, 0), "down": (0, 1)}
_FRAME_WIDTH, _SMALLEST_CELL, _PAGE_WIDTH = 2.2, 0.42, 12.5
_MAX_COLUMNS = 5


def plot_rollout(
    solution: Solution, path: PlotPath = None, *, max_steps: int = 20, seed: int = 0
) -> "Figure":
    """One frame per step of pathfinding, the coin game, the stag hunt or the harvest.

    Each agent takes its likeliest action, shown as an arrow, or as a ring if it stays or picks. The
    darker the mark, the likelier the action. In pathfinding, walking into a wall counts as staying,
    a collision ends in its likeliest outcome, and the frames end when play repeats itself. In the
    others, chance is drawn with `seed`, and each frame gives the rewards of its step.

    Args:
        solution: A solution of one of those games.
        path: Where to save the picture.
        max_steps: The most steps to draw.
    """
    board = boards.board_of(style.checked("solution", solution).game)
    if board is None:
        raise InputError(
            "A rollout needs a solution of cmg_pathfinding, cmg_coin_game, cmg_stag_hunt or "
            "cmg_harvest. Try plot_solution."
        )
    max_steps = checks.integer("max_steps", max_steps, minimum=1)
    rng = np.random.default_rng(checks.integer("seed", seed, minimum=0))
    states, titles = _played(solution, board, max_steps, rng if board.things else None)
    height, width = board.walls.shape
    cell = max(_FRAME_WIDTH / max(height, width, 4), _SMALLEST_CELL * bool(board.things))
    rows = math.ceil(len(states) / min(_MAX_COLUMNS, int(_PAGE_WIDTH / (cell * width))))
    columns = math.ceil(len(states) / rows)
    size = max(columns * (cell * width + 0.2), 7.5), rows * (cell * height + 0.35) + 0.85
    # In points. An arrow over the upper edge needs room below the title.
    pad = 11 if board.things and height > 1 else 3
    figure = style.new_figure(size[0], size[1] + 0.3 * bool(board.things) + rows * (pad - 3) / 72)
    figure.set_layout_engine("constrained", w_pad=0.1)
    panels = [figure.add_subplot(rows, columns, step + 1) for step in range(len(states))]
    for axes, state, title in zip(panels, states, titles, strict=True):
        _draw_floor(axes, board, 72 * cell)
        marks = [_draw_thing(axes, board, thing, state, 72 * cell) for thing in board.things]
        _draw_agents(axes, solution, board, state, 72 * cell)
        axes.set_title(title, size=10, pad=pad)
    if marks:
        settings: Any = {"ncols": len(marks), "frameon": False, "markerscale": 0.2 / cell / 0.8}
        figure.legend(handles=marks, loc="outside lower center", **settings)
    style.add_title(figure, style.headline(solution))
    _add_colour_bar(
        figure,
        panels,
        "picking" if height == 1 and board.things else "staying" * (not board.things),
    )
    return saved(figure, path)


def _moves(solution: Solution, board: boards.Board, state: int) -> Array:
    """`[agents, A]`: the policies in a state. In pathfinding, hitting a wall is staying."""
    names, floor = solution.game.action_names[0], np.pad(~board.walls, 1)
    moves = np.array([policy[state] for policy in solution.profile])
    for own, (row, column) in zip(moves, board.agents[state] + 1, strict=True):
        for name, (dx, dy) in _DIRECTIONS.items() if "stay" in names else ():
            if not floor[row + dy, column + dx]:
                own[names.index("stay")] += own[names.index(name)]
                own[names.index(name)] = 0.0
    return moves


def _played(
    solution: Solution, board: boards.Board, max_steps: int, rng: np.random.Generator | None
) -> tuple[list[int], list[str]]:
    """The states and their titles. Without `rng`, chance takes its likeliest way until a repeat."""
    tables, states, titles = tables_of(solution.game), list[int](), list[str]()

    def drawn(chances: Array) -> int:
        return int(rng.choice(len(chances), p=chances) if rng else chances.argmax())

    state = drawn(tables.initial)
    while (rng or state not in states) and len(states) < max_steps:
        states.append(state)
        row = tables.moves.find(state, _moves(solution, board, state).argmax(axis=1).tolist())
        paid = boards.payment_label(tables.rewards[:, row]) if rng else ""
        titles.append(f"step {len(states)}" + f": {paid}" * bool(paid))
        state = drawn(to_dense(tables.transitions[[row]])[0])
    if not rng:
        titles[-1] += (
            f", then back to step {states.index(state) + 1}"
            if state in states
            else ", then onwards"
        )
    return states, titles


def _draw_floor(axes: "Axes", board: boards.Board, points: float) -> None:
    """`points` is the size of a cell, in the unit of fonts and markers."""
    from matplotlib.colors import to_rgb

    colours = np.where(board.walls[..., None], 0.45, np.full(3, 0.91 if board.things else 0.95))
    for agent, (row, column) in enumerate(board.goals):
        colours[row, column] = 0.75 + 0.25 * np.array(to_rgb(style.colour(agent)))
        letter: Any = {"size": 0.24 * points, "weight": "bold", "color": style.colour(agent)}
        axes.text(column - 0.46, row - 0.44, boards.letter(agent).upper(), va="top", **letter)
    boards.frame(axes, board.walls, colours)


def _draw_thing(
    axes: "Axes", board: boards.Board, thing: boards.Thing, state: int, points: float
) -> Any:
    """It moves to a corner of its cell where an agent or a later thing would hide it."""
    cells = np.argwhere(thing.present[state])
    later = board.things[[each.name for each in board.things].index(thing.name) + 1 :]
    others = np.vstack([board.agents[state], *(np.argwhere(each.present[state]) for each in later)])
    is_hidden = (cells[:, None] == others).all(axis=2).any(axis=1)
    rows, columns = (cells + is_hidden[:, None] * [-0.32, 0.32]).T
    size = {"*": 0.5, "D": 0.28}.get(thing.marker, 0.34) * points
    settings: Any = {"ms": size, "color": thing.colour, "mew": 0, "label": thing.name}
    above_agents = (cells[:, None] == board.agents[state]).all(axis=2).any()
    return axes.plot(columns, rows, thing.marker, zorder=3 if above_agents else 1.5, **settings)[0]


def _draw_agents(
    axes: "Axes", solution: Solution, board: boards.Board, state: int, points: float
) -> None:
    places = board.agents[state]
    for agent, probabilities in enumerate(_moves(solution, board, state)):
        (row, column), size = places[agent], points
        if (places == places[agent]).all(axis=1).sum() > 1:
            row, column, size = (
                row + 0.42 * agent - 0.21,
                column + 0.42 * agent - 0.21,
                0.7 * points,
            )
        action = solution.game.action_names[agent][probabilities.argmax()]
        shade, scale = _shades().to_rgba(probabilities.max()), size / points
        if action in _DIRECTIONS:
            dx, dy = (0.43 * scale * np.array(_DIRECTIONS[action])).tolist()
            shape = {"width": 0.1 * scale, "head_width": 0.32 * scale, "head_length": 0.26 * scale}
            axes.arrow(
                column, row, dx, dy, color=shade, zorder=2, linewidth=0, clip_on=False, **shape
            )
        else:
            axes.plot(column, row, "o", ms=0.7 * size, mfc="none", mec=shade, mew=0.07 * size)
        axes.plot(column, row, "o", ms=0.52 * size, color=style.colour(agent))
        letter: Any = {"size": 0.34 * size, "weight": "bold", "color": "white", "ha": "center"}
        axes.text(column, row, boards.letter(agent), va="center_baseline", **letter)


def _shades() -> Any:
    from matplotlib import cm, colors

    greys = colors.LinearSegmentedColormap.from_list("likelihood", ["0.68", "0.0"])
    # The likeliest of five actions has a fifth at least.
    return cm.ScalarMappable(colors.Normalize(0.2, 1.0), greys)


def _add_colour_bar(figure: "Figure", panels: list["Axes"], ring: str) -> None:
    """`ring` is what that mark stands for, if there is one."""
    shrink = 3.0 / figure.get_figwidth()
    bar = figure.colorbar(
        _shades(), ax=panels, location="bottom", shrink=shrink, aspect=30, pad=0.03
    )
    bar.set_ticks([0.2, 0.4, 0.6, 0.8, 1.0])
    bar.ax.tick_params(labelsize=8)
    bar.set_label("probability of the move (arrow)" + f" or of {ring} (ring)" * bool(ring), size=9)
