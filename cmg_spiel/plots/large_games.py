"""Pictures of all of a large game's play: time on its board, or surfaces over its states."""

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from cmg_spiel.base.arrays import Array
from cmg_spiel.formats.printout import shown_players
from cmg_spiel.model.chains.occupancy import comparable
from cmg_spiel.model.game import MarkovGame, names_of, tables_of
from cmg_spiel.model.populations.game import PopulationGame
from cmg_spiel.plots import boards, style
from cmg_spiel.solution import Solution
from cmg_spiel.spiel.tabularizer.source import title_of
from cmg_spiel.sweeps.comparison import action_shares

if TYPE_CHECKING:
    from matplotlib.figure import SubFigure

_NUMBER = re.compile(r"(?<![\d.])-?\d+\.?\d*(?:e[-+]?\d+)?")
_MOST_PLAYERS, _LABELLED_CELLS, _LEAST_FILLED = 3, 64, 0.3
_PAYMENTS = 6
_PANEL = 2.5
"""In inches."""


class Summary(NamedTuple):
    """A picture's size in inches, and a function that draws it on a part of a figure."""

    width: float
    height: float
    draw: Any


def summary_of(solution: Solution) -> Summary | None:
    """None for a game that has neither a board nor two numbers for a state."""
    if board := boards.board_of(solution.game):
        times = boards.time_by_cell(board, _time_of(solution))
        aspect = np.clip(np.divide(*board.walls.shape), 0.25, 1.5)
        size = _PANEL * (1.5 if aspect < 0.5 else 1.0)
        height = 0.9 * size * aspect + 2.85
        return Summary(
            size * len(times), height, lambda part: _on_the_board(part, solution, board, times)
        )
    if plane := _plane_of(solution.game):
        seats = list(shown_players(solution.game, solution.profile, solution.utilities).items())[
            :_MOST_PLAYERS
        ]
        rows = 1 if len(seats) == 1 else 2
        columns = 3 if rows == 1 else len(seats) + 1
        return Summary(
            1.3 * _PANEL * columns,
            1.1 * _PANEL * rows,
            lambda part: _surfaces(part, solution, plane, seats),
        )
    return None


def _time_of(solution: Solution) -> Array:
    return comparable(solution.occupancy[0]).sum(axis=1)


def _on_the_board(
    part: Any, solution: Solution, board: boards.Board, times: dict[str, Array]
) -> None:
    from matplotlib import colormaps

    upper, lower = part.subfigures(2, height_ratios=[part.bbox.height / part.dpi - 2.3, 1.9])
    upper.suptitle("Share of all time in each cell", size=11, weight="bold")
    top = max(shares.max() for shares in times.values()) or 1.0
    shades = colormaps["Oranges"].with_extremes(bad="0.45")
    for axes, (name, shares) in zip(
        upper.subplots(1, len(times), squeeze=False, gridspec_kw={"wspace": 0.1})[0],
        times.items(),
        strict=True,
    ):
        mesh = boards.frame(
            axes, board.walls, np.where(board.walls, np.nan, shares), cmap=shades, vmin=0, vmax=top
        )
        axes.set_title(name, size=10)
        if shares.size > _LABELLED_CELLS:
            upper.colorbar(mesh, ax=axes, shrink=0.7)
            continue
        for row, column in np.argwhere(shares >= 0.005):
            ink: Any = {"color": "white" if shares[row, column] > 0.6 * top else "0.1", "size": 8}
            axes.text(column, row, f"{shares[row, column]:.0%}", ha="center", va="center", **ink)
    axes, *paid = lower.subplots(1, 1 + bool(board.things), squeeze=False)[0]
    game = solution.game
    if paid:
        _draw_payments(paid[0], solution)
    width, places = 0.8 / game.num_players, np.arange(game.num_actions[0])
    for agent in range(game.num_players):
        shifted, label = places + width * (agent + 0.5) - 0.4, f"agent {boards.letter(agent)}"
        axes.bar(
            shifted, action_shares(solution, agent), width, color=style.colour(agent), label=label
        )
    axes.set_xticks(places, game.action_names[0])
    axes.set_ylabel("share of decisions")
    axes.legend(frameon=False, loc="upper center", bbox_to_anchor=(0.5, -0.2), ncols=4)
    style.tidy(axes)


def _draw_payments(axes: Any, solution: Solution) -> None:
    """Draws how often each joint reward comes, which tells a theft from a find."""
    tables = tables_of(solution.game)
    time = _time_of(solution) @ tables.moves.played(solution.profile)
    payments, kinds = np.unique(tables.rewards.T, axis=0, return_inverse=True)
    shares = np.bincount(kinds.ravel(), time / time.sum()) * payments.any(axis=1)
    shown = [k for k in np.argsort(-shares.round(9), kind="stable")[:_PAYMENTS] if shares[k] > 5e-4]
    axes.barh([boards.payment_label(payments[k]) for k in shown], shares[shown], color="0.55")
    axes.invert_yaxis()
    axes.set_xlabel("share of steps with these rewards")
    style.tidy(axes)


class Plane(NamedTuple):
    """States as points: the two axes' names and rising values, and `[2, S]` each state's places."""

    names: Sequence[str]
    ticks: list[Array]
    places: Array


def _plane_of(game: MarkovGame) -> Plane | None:
    names = names_of(game)
    states: Sequence[Any] = names.state_values or names.states
    titles = getattr(
        states[0], "_fields", ("first number of the state", "second number of the state")
    )
    if (title_of(game) or "").startswith("cmg_quality_ladder"):
        titles = [f"rung of {player}" for player in game.player_names]
    if isinstance(game, PopulationGame):
        titles, states = _of_views(game)
    points = [_numbers_in(state) for state in states]
    if len(titles) != 2 or any(len(point) != 2 for point in points):
        return None
    ticks, places = zip(
        *(np.unique(axis, return_inverse=True) for axis in np.transpose(points)), strict=True
    )
    is_filled = _LEAST_FILLED * len(ticks[0]) * len(ticks[1]) <= len(points) == len(set(points))
    return (
        Plane(titles, list(ticks), np.array(places))
        if is_filled and min(map(len, ticks)) > 1
        else None
    )


def _of_views(game: MarkovGame) -> tuple[Sequence[str], Sequence[Any]]:
    if game.num_players == 2 and game.states[0].own is not None and game.states[0].world is None:
        return ("own state", "rival's state"), [(view.own, *view.rivals) for view in game.states]
    if game.num_players == 1 and game.states[0].own is not None:
        return ("world", "own state"), [view[:2] for view in game.states]
    is_plain = game.states[0].own is None
    return ("first number of the world", "second"), [
        view.world for view in game.states
    ] if is_plain else [()]


def _numbers_in(value: Any) -> tuple[float, ...]:
    """Those of a name such as `q3/q5`, of a tuple of numbers, or of one number."""
    parts = (
        _NUMBER.findall(value)
        if isinstance(value, str)
        else value
        if isinstance(value, tuple)
        else [value]
    )
    is_numeric = isinstance(value, str) or all(
        isinstance(x, int | float | np.number) for x in parts
    )
    return tuple(map(float, parts)) if is_numeric else ()


def _surfaces(
    part: "SubFigure", solution: Solution, plane: Plane, seats: list[tuple[int, str]]
) -> None:
    def draw(axes: Any, values: Array, title: str, shades: str) -> None:
        table = np.full((len(plane.ticks[1]), len(plane.ticks[0])), np.nan)
        table[plane.places[1], plane.places[0]] = np.where(np.isfinite(values), values, np.nan)
        mesh = axes.pcolormesh(*plane.ticks, table, cmap=shades, shading="nearest", rasterized=True)
        part.colorbar(mesh, ax=axes).ax.tick_params(labelsize=8)
        axes.set_title(title, size=10)
        axes.set_xlabel(style.label(plane.names[0]), size=9)
        axes.set_ylabel(style.label(plane.names[1]), size=9)
        axes.locator_params(integer=all(np.all(own % 1 == 0) for own in plane.ticks), nbins=6)

    if len(seats) == 1:
        policies, values, (time,) = part.subplots(1, 3)[:, None]
    else:
        (*policies, time), (*values, unused) = part.subplots(2, len(seats) + 1)
        unused.set_axis_off()
    for (player, label), upper, lower in zip(seats, policies, values, strict=True):
        figure, title = _policy_surface(solution, player)
        draw(
            upper,
            np.where(solution.game.acting[player], figure, np.nan),
            f"{style.label(label, 16)}: {title}",
            "Blues",
        )
        draw(lower, solution.values[player], f"{style.label(label, 16)}: value", "Greens")
    draw(
        time,
        _time_of(solution),
        "visits" if solution.game.discounts[0] == 1 else "share of all time",
        "Oranges",
    )


def _policy_surface(solution: Solution, player: int) -> tuple[Array, str]:
    """The mean action where those are numbers, and else the chance of the one that varies most."""
    names, policy = names_of(solution.game), solution.profile[player]
    labels = (names.action_values or names.actions)[player]
    amounts = [_numbers_in(each) for each in labels]
    is_counted = labels == tuple(f"a{k}" for k in range(len(labels)))
    if len(labels) > 2 and all(len(each) == 1 for each in amounts):
        return policy @ np.ravel(
            amounts
        ), "mean index of the action" if is_counted else "mean action"
    action = len(labels) - 1 - int(policy.var(axis=0).round(12)[::-1].argmax())
    return policy[:, action], f"chance of {style.label(names.actions[player][action], 14)}"
