"""The boards of the registered grid games, and plots of the time spent in each cell."""

from collections import defaultdict
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from cmg_spiel.base.arrays import Array
from cmg_spiel.games.cells import Cell
from cmg_spiel.games.coin_game import CoinState
from cmg_spiel.games.grid import wall_mask
from cmg_spiel.games.harvest import HarvestState
from cmg_spiel.games.pathfinding import layout_of
from cmg_spiel.games.stag_hunt import HuntState, plant_cells
from cmg_spiel.model.game import MarkovGame, tables_of
from cmg_spiel.plots import style
from cmg_spiel.solution import Solution
from cmg_spiel.sweeps.comparison import action_shares

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_LABELLED_CELLS, _MAX_REWARD_BARS = 64, 6
_PANEL_INCHES = 2.5


class BoardObject(NamedTuple):
    """A kind of object on a board, such as the apples.

    Attributes:
        size: The size of its marker, as a share of a cell.
        cells: For each state, the cells that hold such an object.
    """

    name: str
    marker: str
    size: float
    colour: str
    cells: list[list[Cell]]


class Board(NamedTuple):
    """A grid, with the positions of agents and objects in every state.

    Attributes:
        walls: Boolean `[rows, columns]`.
        agents: `[S, n, 2]`: each agent's row and column.
        items: The kinds of objects. Only pathfinding has none.
        goals: `[n, 2]`: each agent's goal in pathfinding; empty in the other games.
    """

    walls: Array
    agents: Array
    items: list[BoardObject]
    goals: Any = ()


def board_of(game: MarkovGame) -> Board | None:
    """Returns the board of pathfinding, the coin game, the stag hunt or the harvest; else None."""
    if layout := layout_of(game):
        return Board(wall_mask(layout.rows), layout.positions, [], layout.goals)
    states = game.states
    if isinstance(states[0], HarvestState):
        agents = np.array([[(0, place) for place in state.agents] for state in states])
        apples = [[(0, tree) for tree in state.apples] for state in states]
        items = [BoardObject("apple", "h", 0.34, "#D55E00", apples)]
    elif isinstance(states[0], HuntState):
        agents = np.array([state.hunters for state in states])
        items = [
            BoardObject(
                "plant", "^", 0.34, "#B5CF6B", [plant_cells(agents.max() + 1)] * len(states)
            ),
            BoardObject("stag", "*", 0.5, "#8C510A", [[state.stag] for state in states]),
        ]
    elif isinstance(states[0], CoinState):
        agents, items = np.array([state.agents for state in states]), []
        for agent in range(2):
            coins = [[state.coin] if state.owner == agent else [] for state in states]
            items.append(
                BoardObject(f"coin of {agent_letter(agent)}", "D", 0.28, style.colour(agent), coins)
            )
    else:
        return None
    return Board(np.zeros(agents.max(axis=(0, 1)) + 1, bool), agents, items)


def agent_letter(agent: int) -> str:
    """Returns the letter that marks an agent on a board: `a` for the first."""
    return chr(ord("a") + agent)


def reward_label(rewards: Array) -> str:
    """Returns a text such as `a +1, b -2`, without the agents whose reward is 0."""
    return ", ".join(
        f"{agent_letter(i)} {reward:+.2g}" for i, reward in enumerate(rewards) if reward
    )


def draw_cells(axes: "Axes", colours: Array, **settings: Any) -> Any:
    """Draws a grid of square cells, given a colour or a number for each, and returns the mesh.

    `settings` go to Matplotlib's `pcolormesh`.
    """
    y, x = (np.arange(count + 1) - 0.5 for count in colours.shape[:2])
    axes.set(aspect="equal", xlim=(x[0], x[-1]), ylim=(y[-1], y[0]))
    axes.set_axis_off()
    return axes.pcolormesh(x, y, colours, edgecolors="white", linewidth=1, **settings)


def draw_board_summary(part: Any, solution: Solution, board: Board) -> tuple[float, float]:
    """Draws the time that agents and objects spend in each cell, and below it bar charts of the
    frequencies of actions and rewards. `part` is the Matplotlib subfigure to draw in.

    Returns:
        The width and height in inches that the part of the figure needs.
    """
    from matplotlib import colormaps

    occupancy = style.state_occupancy(solution)
    tables = _occupancy_by_cell(board, occupancy / (occupancy.sum() or 1.0))
    aspect = np.clip(np.divide(*board.walls.shape), 0.25, 1.5)
    width = _PANEL_INCHES * (1.5 if aspect < 0.5 else 1.0)
    height = 0.9 * width * aspect + 0.7
    upper, lower = part.subfigures(2, height_ratios=[height, 1.9])
    upper.suptitle("Share of all time in each cell", size=11, weight="bold")
    top = np.max(list(tables.values())) or 1.0
    shades = colormaps["Oranges"].with_extremes(bad="0.45")
    panels = upper.subplots(1, len(tables), squeeze=False, gridspec_kw={"wspace": 0.1})[0]
    for axes, (name, shares) in zip(panels, tables.items(), strict=True):
        mesh = draw_cells(
            axes, np.where(board.walls, np.nan, shares), cmap=shades, vmin=0, vmax=top
        )
        axes.set_title(name, size=10)
        if shares.size > _MAX_LABELLED_CELLS:
            upper.colorbar(mesh, ax=axes, shrink=0.7)
        else:
            style.annotate_cells(axes, shares, shares >= 0.005, top, "{:.0%}".format)
    left, *right = lower.subplots(1, 1 + bool(board.items), squeeze=False)[0]
    _draw_action_frequencies(left, solution)
    if right:
        _draw_reward_frequencies(right[0], solution, occupancy)
    return width * len(tables), height + 2.15


def _occupancy_by_cell(board: Board, occupancy: Array) -> dict[str, Array]:
    """Sums the state occupancy `[S]` by board cell, for each agent and each moving kind of object.

    Returns `{name: [rows, columns] array}`.
    """
    tables: dict[str, Array] = defaultdict(lambda: np.zeros(board.walls.shape))
    for agent, cells in enumerate(board.agents.transpose(1, 2, 0)):
        np.add.at(tables[f"agent {agent_letter(agent)}"], tuple(cells), occupancy)
    for item in board.items:
        if item.cells.count(item.cells[0]) < len(occupancy):
            for cells, share in zip(item.cells, occupancy, strict=True):
                for cell in cells:
                    tables[item.name][cell] += share
    return tables


def _draw_action_frequencies(axes: "Axes", solution: Solution) -> None:
    """Draws a bar for each agent and action, with its share of the agent's decisions."""
    game = solution.game
    width, places = 0.8 / game.num_players, np.arange(game.num_actions[0])
    for agent in range(game.num_players):
        shifted, shares = places + width * (agent + 0.5) - 0.4, action_shares(solution, agent)
        axes.bar(
            shifted, shares, width, color=style.colour(agent), label=f"agent {agent_letter(agent)}"
        )
    axes.set(xticks=places, xticklabels=game.action_names[0], ylabel="share of decisions")
    style.legend_below(axes, columns=4)
    style.apply_axes_style(axes)


def _draw_reward_frequencies(axes: "Axes", solution: Solution, occupancy: Array) -> None:
    """Draws a bar for each of the most frequent nonzero reward vectors, with its share of all
    steps.

    `occupancy` is the state occupancy `[S]`.
    """
    tables = tables_of(solution.game)
    by_move = occupancy @ tables.moves.probability_matrix(solution.profile)
    rewards, kinds = np.unique(tables.rewards.T, axis=0, return_inverse=True)
    shares = np.bincount(kinds.ravel(), by_move / by_move.sum()) * rewards.any(axis=1)
    shown = np.argsort(-shares.round(9), kind="stable")[:_MAX_REWARD_BARS]
    shown = shown[shares[shown] > 5e-4]
    axes.barh(list(map(reward_label, rewards[shown])), shares[shown], color="0.55")
    axes.invert_yaxis()
    axes.set_xlabel("share of steps with these rewards")
    style.apply_axes_style(axes)
