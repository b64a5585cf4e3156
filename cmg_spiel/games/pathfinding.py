"""Agents that must all stand on their goals at once, and then start again."""

import functools
import itertools
import re
from typing import NamedTuple

import numpy as np

from cmg_spiel.base.arrays import Array
from cmg_spiel.games.boards import with_boards
from cmg_spiel.games.cells import cell_name
from cmg_spiel.games.grid import read_grid, wall_mask
from cmg_spiel.games.walking import ACTIONS, build_grid_transitions
from cmg_spiel.model.building.validation import read_tables
from cmg_spiel.model.game import MarkovGame, game_from_tables
from cmg_spiel.model.moves import Moves
from cmg_spiel.model.naming.names import Names
from cmg_spiel.spiel.game import register
from cmg_spiel.spiel.tabularizer.source import SourcedGame, source_of


class Layout(NamedTuple):
    """The grid of a `cmg_pathfinding` game, with the goals and the agents' positions.

    Attributes:
        rows: The grid, one string per row.
        goals: `[agents, 2]`: each agent's goal, as a row and a column.
        positions: `[S, agents, 2]`: where the agents stand in each state.
    """

    rows: tuple[str, ...]
    goals: Array
    positions: Array


@register("cmg_pathfinding")
def pathfinding(
    grid: str = "A...B/...../**.**/b...a",
    goal_reward: float = 100.0,
    step_reward: float = -0.01,
    discount: float = 0.99,
) -> MarkovGame:
    """Agents cross a grid to their goals, and start again once all are there."""
    positions, transitions, arriving = build_grid_transitions(grid)
    states, agents, _ = positions.shape
    moves = Moves.from_legal_masks([np.ones((states, len(ACTIONS)), bool)] * agents)
    rewards = np.full((agents, moves.size), float(step_reward))
    (paid,) = np.nonzero(arriving)
    rewards[:, paid] = arriving[paid] * goal_reward + (1 - arriving[paid]) * step_reward
    height, width = positions.max(axis=(0, 1)) + 1
    cells = np.array(
        [cell_name(cell) for cell in itertools.product(range(height), range(width))], object
    )
    names = Names(
        tuple(map("/".join, zip(*cells[(positions @ [width, 1]).T], strict=True))),
        (tuple(ACTIONS),) * agents,
        tuple(f"p{agent}" for agent in range(agents)),
    )
    # Unlike `MarkovGame`, this copies no table.
    start = np.arange(states) == 0
    tables = read_tables(names, moves, transitions, rewards, discount, initial=start)
    rows, _, goals = read_grid(grid)
    planes = functools.partial(_planes, goals, np.argwhere(walls := wall_mask(rows)))
    return with_boards(game_from_tables(tables, names), walls.shape, planes, positions)


def _planes(goals: Array, walls: Array, positions: Array, player: int) -> list[Array]:
    """Returns the cells of the player, of each other agent in turn, of the goals in that same
    order, and of the walls.
    """
    cells = (np.roll(each, -player, axis=0)[:, None] for each in (positions, goals))
    return [*itertools.chain(*cells), walls]


def layout_of(game: MarkovGame) -> Layout | None:
    """Returns the `Layout` of `game` if that is a tabularized `cmg_pathfinding`, and else None."""
    origin = source_of(game).game if isinstance(game, SourcedGame) else None
    if origin is None or origin.get_type().short_name != "cmg_pathfinding":
        return None
    rows, _, goals = read_grid(origin.get_parameters()["grid"])
    cells = [re.findall(r"r(\d+)c(\d+)", name) for name in game.state_names]
    if any(len(found) != game.num_players for found in cells):
        return None
    return Layout(rows, goals, np.array(cells, dtype=int))
