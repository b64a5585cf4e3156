"""Where the agents and the things of a registered grid game stand in each state."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from cmg_spiel.base.arrays import Array
from cmg_spiel.games import coin_game, harvest, stag_hunt
from cmg_spiel.games.pathfinding import layout_of
from cmg_spiel.model.game import MarkovGame, names_of
from cmg_spiel.plots import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Thing(NamedTuple):
    """Something on the board. `present` is boolean `[S, rows, columns]`."""

    name: str
    marker: str
    colour: str
    present: Array


class Board(NamedTuple):
    """A grid with what is on it.

    Attributes:
        walls: Boolean `[rows, columns]`.
        agents: `[S, n, 2]`: each one's row and column.
        goals: `[n, 2]` in pathfinding, and else empty.
    """

    walls: Array
    agents: Array
    things: tuple[Thing, ...] = ()
    goals: Any = ()


def board_of(game: MarkovGame) -> Board | None:
    if layout := layout_of(game):
        walls = np.array([list(row) for row in layout.rows]) == "*"
        return Board(walls, layout.positions, goals=layout.goals)
    states = names_of(game).state_values
    kind = type(states[0]) if len(states) else None
    if kind is harvest.State:
        agents = np.array([[(0, place) for place in state.agents] for state in states])
    elif kind in (coin_game.State, stag_hunt.State):
        agents = np.array([state[0] for state in states])
    else:
        return None
    shape = tuple(agents.max(axis=(0, 1)) + 1)

    def thing(name: str, marker: str, colour: str, cells_in: Any) -> Thing:
        present = np.zeros((len(states), *shape), bool)
        for own, state in zip(present, states, strict=True):
            for cell in cells_in(state):
                own[cell] = True
        return Thing(name, marker, colour, present)

    if kind is harvest.State:
        things = [thing("apple", "h", "#D55E00", lambda s: ((0, tree) for tree in s.apples))]
    elif kind is stag_hunt.State:
        plants = stag_hunt.plants_of(shape[0])
        things = [thing("plant", "^", "#B5CF6B", lambda _: plants)]
        things.append(thing("stag", "*", "#8C510A", lambda s: [s.stag]))
    else:
        things = [
            thing(
                f"coin of {letter(i)}",
                "D",
                style.colour(i),
                lambda s, i=i: [s.coin] * (s.owner == i),
            )
            for i in range(2)
        ]
    return Board(np.zeros(shape, bool), agents, tuple(things))


def letter(agent: int) -> str:
    return chr(ord("a") + agent)


def payment_label(rewards: Array) -> str:
    """Such as `a +1, b -2`, without the agents who get nothing."""
    return ", ".join(f"{letter(i)} {reward:+.2g}" for i, reward in enumerate(rewards) if reward)


def frame(axes: "Axes", walls: Array, colours: Array, **settings: Any) -> Any:
    """Draws a cell for each colour or number."""
    y, x = (np.arange(count + 1) - 0.5 for count in walls.shape)
    mesh = axes.pcolormesh(x, y, colours, edgecolors="white", linewidth=1, **settings)
    axes.set(aspect="equal", xlim=(x[0], x[-1]), ylim=(y[-1], y[0]))
    axes.set_axis_off()
    return mesh


def time_by_cell(board: Board, time: Array) -> dict[str, Array]:
    """For each agent and each thing that moves, the share of the `[S]` time in each cell."""
    found, shares = {}, time / (time.sum() or 1.0)
    for agent, places in enumerate(board.agents.swapaxes(0, 1)):
        cells = np.ravel_multi_index(tuple(places.T), board.walls.shape)
        found[f"agent {letter(agent)}"] = np.bincount(cells, shares, board.walls.size).reshape(
            board.walls.shape
        )
    moving = (each for each in board.things if (each.present != each.present[0]).any())
    return found | {each.name: np.tensordot(shares, each.present, 1) for each in moving}
