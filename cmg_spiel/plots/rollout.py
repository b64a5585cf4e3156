"""`plot_rollout`: the likeliest play on a board, step by step.

For pathfinding this is Figure 2 of Gemp and others, "Convex Markov Games", ICML 2025.
"""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from cmg_spiel.base import checks
from cmg_spiel.base.arrays import Array, to_dense
from cmg_spiel.errors import InputError
from cmg_spiel.games.cells import STEPS
from cmg_spiel.model.game import tables_of
from cmg_spiel.plots import boards, style
from cmg_spiel.plots.files import PlotPath
from cmg_spiel.solution import Solution

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_FRAME_WIDTH, _SMALLEST_CELL, _PAGE_WIDTH = 2.2, 0.42, 12.5
_MAX_COLUMNS = 5


def plot_rollout(
    solution: Solution, path: PlotPath = None, *, max_steps: int = 20, seed: int = 0
) -> "Figure":
    """Draws a frame per step of pathfinding, the coin game, the stag hunt or the harvest.

    Each agent takes its likeliest action, shown as an arrow, or as a ring if it stays or picks. The
    darker the mark, the likelier the action. In pathfinding, walking into a wall counts as staying,
    a collision ends in its likeliest outcome, and the frames end when play repeats itself. In the
    others, chance is drawn with `seed`, and each frame gives the rewards of its step.

    Args:
        solution: A solution of one of those games.
        path: Where to save the picture.
        max_steps: The most steps to draw.
    """
    board = boards.board_of(style.checked_solution("solution", solution).game)
    if board is None:
        raise InputError(
            "A rollout needs a solution of cmg_pathfinding, cmg_coin_game, cmg_stag_hunt or "
            "cmg_harvest. Try plot_solution."
        )
    max_steps = checks.integer("max_steps", max_steps, minimum=1)
    rng = np.random.default_rng(checks.integer("seed", seed, minimum=0))
    states, titles = _greedy_rollout(solution, board, max_steps, rng if board.items else None)
    height, width = board.walls.shape
    cell = max(_FRAME_WIDTH / max(height, width, 4), _SMALLEST_CELL * bool(board.items))
    rows = math.ceil(len(states) / min(_MAX_COLUMNS, int(_PAGE_WIDTH / (cell * width))))
    columns = math.ceil(len(states) / rows)
    figure = style.new_figure(
        max(columns * (cell * width + 0.2), style.MIN_WIDTH), rows * (cell * height + 0.46) + 1.15
    )
    figure.set_layout_engine("constrained", w_pad=0.1)
    for step, (state, title) in enumerate(zip(states, titles, strict=True), 1):
        axes = figure.add_subplot(rows, columns, step)
        # An arrow over the upper edge needs room below the title.
        axes.set_title(title, size=10, pad=11)
        _draw_floor(axes, board, 72 * cell)
        marks = _draw_board_objects(axes, board, state, 72 * cell)
        _draw_agents(axes, solution, board, state, 72 * cell)
    if marks:
        scale = 0.25 / cell
        figure.legend(
            handles=marks, loc="outside lower center", ncols=2, frameon=False, markerscale=scale
        )
    _add_colour_bar(figure, solution.game.action_names[0])
    return style.add_title_and_save(figure, style.solution_title(solution), path)


def _action_probabilities(solution: Solution, board: boards.Board, state: int) -> Array:
    """Returns each agent's action probabilities `[agents, A]` in a state.

    In pathfinding, the probability of walking into a wall is moved to the action "stay".
    """
    names, floor = solution.game.action_names[0], np.pad(~board.walls, 1)
    policies = np.array([policy[state] for policy in solution.profile])
    if "stay" in names:
        for policy, cell in zip(policies, board.agents[state] + 1, strict=True):
            blocked = [name in STEPS and not floor[*(cell + STEPS[name])] for name in names]
            policy[names.index("stay")] += policy[blocked].sum()
            policy[blocked] = 0.0
    return policies


def _greedy_rollout(
    solution: Solution, board: boards.Board, max_steps: int, rng: np.random.Generator | None
) -> tuple[list[int], list[str]]:
    """Plays each agent's likeliest action, and returns the states visited and a frame title for
    each.

    Without `rng`, chance takes its likeliest outcome, and play ends when a state comes again.
    """
    tables, states, titles = tables_of(solution.game), list[int](), list[str]()

    def draw(probabilities: Array) -> int:
        return int(
            rng.choice(len(probabilities), p=probabilities) if rng else probabilities.argmax()
        )

    state = draw(tables.initial)
    while (rng or state not in states) and len(states) < max_steps:
        states.append(state)
        joint = _action_probabilities(solution, board, state).argmax(axis=1)
        row = tables.moves.find(state, joint.tolist())
        rewards = boards.reward_label(tables.rewards[:, row]) if rng else ""
        titles.append(f"step {len(states)}" + f": {rewards}" * bool(rewards))
        state = draw(to_dense(tables.transitions[[row]])[0])
    if not rng:
        then = f"back to step {states.index(state) + 1}" if state in states else "onwards"
        titles[-1] += f", then {then}"
    return states, titles


def _draw_floor(axes: "Axes", board: boards.Board, points: float) -> None:
    """Draws the floor, the walls and any goals. A cell is `points` wide, in typographic points."""
    from matplotlib.colors import to_rgb

    colours = np.where(board.walls[..., None], 0.45, np.full(3, 0.92))
    for agent, (row, column) in enumerate(board.goals):
        colour, letter = style.colour(agent), boards.agent_letter(agent).upper()
        colours[row, column] = 0.75 + 0.25 * np.array(to_rgb(colour))
        axes.text(
            column - 0.46,
            row - 0.44,
            letter,
            va="top",
            size=0.24 * points,
            weight="bold",
            color=colour,
        )
    boards.draw_cells(axes, colours)


def _draw_board_objects(axes: "Axes", board: boards.Board, state: int, points: float) -> list[Any]:
    """Draws the coins, apples or other objects of a state, and returns a legend handle for each
    kind.

    `points` is the width of a cell, in typographic points.

    An object moves to a corner of its cell where an agent or a later object would hide it.
    """
    taken, lines = set(map(tuple, board.agents[state])), []
    for name, marker, size, colour, cells in reversed(board.items):
        places = [np.add(cell, (-0.32, 0.32)) if cell in taken else cell for cell in cells[state]]
        rows, columns = np.array(places).reshape(-1, 2).T
        lines += axes.plot(columns, rows, marker, ms=size * points, color=colour, mew=0, label=name)
        taken.update(cells[state])
    return lines[::-1]


def _draw_agents(
    axes: "Axes", solution: Solution, board: boards.Board, state: int, points: float
) -> None:
    """Draws each agent with its likeliest action: an arrow for a move, a ring for staying or
    picking.

    `points` is the width of a cell, in typographic points.
    """
    cells = board.agents[state]
    for agent, probabilities in enumerate(_action_probabilities(solution, board, state)):
        # Two agents in one cell are drawn smaller, in opposite corners.
        is_shared = (cells == cells[agent]).all(axis=1).sum() > 1
        row, column = cells[agent] + is_shared * (0.42 * agent - 0.21)
        scale = 0.7 if is_shared else 1.0
        action = solution.game.action_names[agent][probabilities.argmax()]
        shade, size = _probability_colour_scale().to_rgba(probabilities.max()), scale * points
        if action in STEPS:
            dy, dx = 0.43 * scale * np.array(STEPS[action])
            shape = {"width": 0.1 * scale, "head_width": 0.32 * scale, "head_length": 0.26 * scale}
            axes.arrow(column, row, dx, dy, color=shade, zorder=2, lw=0, clip_on=False, **shape)
        else:
            axes.plot(column, row, "o", ms=0.7 * size, mfc="none", mec=shade, mew=0.07 * size)
        axes.plot(column, row, "o", ms=0.52 * size, color=style.colour(agent))
        font: Any = {"size": 0.34 * size, "weight": "bold", "color": "white"}
        axes.text(
            column, row, boards.agent_letter(agent), ha="center", va="center_baseline", **font
        )


def _probability_colour_scale() -> Any:
    """Returns the Matplotlib colour scale that draws likelier actions in a darker grey."""
    from matplotlib import cm, colors

    greys = colors.LinearSegmentedColormap.from_list("likelihood", ["0.68", "0.0"])
    # The likeliest of five actions has a fifth at least.
    return cm.ScalarMappable(colors.Normalize(0.2, 1.0), greys)


def _add_colour_bar(figure: "Figure", actions: tuple[str, ...]) -> None:
    """Adds a colour bar for the action probabilities below the frames.

    Its label says which of `actions` are drawn as rings, and not as arrows.
    """
    bar = figure.colorbar(
        _probability_colour_scale(),
        ax=figure.axes,
        location="bottom",
        shrink=3.0 / figure.get_figwidth(),
        aspect=30,
        pad=0.03,
        ticks=np.linspace(0.2, 1, 5),
    )
    bar.ax.tick_params(labelsize=8)
    rings = "".join(f" or of {action}ing (ring)" for action in actions if action not in STEPS)
    bar.set_label(f"probability of the move (arrow){rings}", size=9)
