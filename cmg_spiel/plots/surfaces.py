"""Draws policies, values and occupancy as coloured surfaces, where a state is two numbers."""

import re
from collections.abc import Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from cmg_spiel.base.arrays import Array
from cmg_spiel.formats.printout import player_labels_to_print
from cmg_spiel.model.game import MarkovGame, names_of
from cmg_spiel.model.populations.game import PopulationGame
from cmg_spiel.plots import style
from cmg_spiel.solution import Solution
from cmg_spiel.spiel.tabularizer.source import game_title

_NUMBER = re.compile(r"(?<![\d.])-?\d+\.?\d*(?:e[-+]?\d+)?")
_MAX_PLAYERS = 3
_MIN_COVERAGE = 0.3
"""The share of a plane's grid points that must be states."""
_PANEL_WIDTH, _PANEL_HEIGHT = 3.25, 2.75


class StateGrid(NamedTuple):
    """A game's states as points of a two-dimensional grid.

    Attributes:
        titles: The labels of the two axes.
        ticks: For each axis, its distinct values in rising order.
        indices: For each axis, every state's index into its ticks.
    """

    titles: Sequence[str]
    ticks: Sequence[Array]
    indices: Sequence[Array]


def state_grid(game: MarkovGame) -> StateGrid | None:
    """Returns a game's states as points of a two-dimensional grid.

    Returns None unless every state is a distinct pair of numbers, and the states fill at least 30%
    of the grid.
    """
    titles, states = _axis_labels_and_coordinates(game)
    points = list(map(_extract_numbers, states))
    if len(titles) != 2 or set(map(len, points)) != {2}:
        return None
    axes = (np.unique(values, return_inverse=True) for values in np.transpose(points))
    ticks, indices = zip(*axes, strict=True)
    columns, rows = map(len, ticks)
    is_covered = _MIN_COVERAGE * columns * rows <= len(points) == len(set(points))
    return StateGrid(titles, ticks, indices) if is_covered and min(columns, rows) > 1 else None


def _axis_labels_and_coordinates(game: MarkovGame) -> tuple[Sequence[str], Sequence[Any]]:
    """Returns the axis labels of a plot over states, and for each state the name or tuple from
    which its two coordinates can be read. Both are empty for a population with no such coordinates.
    """
    states, first = game.states, game.states[0]
    if (game_title(game) or "").startswith("cmg_quality_ladder"):
        return [f"rung of {player}" for player in game.player_names], states
    if not isinstance(game, PopulationGame):
        unnamed = "first number of the state", "second number of the state"
        return getattr(first, "_fields", unnamed), states
    if first.own is None:
        return ("first number of the world", "second"), [view.world for view in states]
    if game.num_players == 1:
        return ("world", "own state"), [view[:2] for view in states]
    if game.num_players == 2 and first.world is None:
        return ("own state", "rival's state"), [(view.own, *view.rivals) for view in states]
    return (), ()


def _extract_numbers(value: Any) -> tuple[float, ...]:
    """Returns the numbers in a name such as `q3/q5`, in a tuple of numbers, or in one number."""
    if isinstance(value, str):
        return tuple(map(float, _NUMBER.findall(value)))
    parts = value if isinstance(value, tuple) else (value,)
    return tuple(map(float, parts)) if all(isinstance(part, Real) for part in parts) else ()


def draw_surfaces(part: Any, solution: Solution, plane: StateGrid) -> tuple[float, float]:
    """Draws the policies and values of up to three players, and the state occupancy, as heat maps
    over a two-dimensional grid of states. `part` is the Matplotlib subfigure to draw in.

    Returns:
        The width and height in inches that the part of the figure needs.
    """
    game = solution.game
    players = list(player_labels_to_print(game, solution.profile, solution.utilities).items())[
        :_MAX_PLAYERS
    ]
    # Each player has a column, with the policy above the value; a single player has one row.
    rows, columns = (1, 3) if len(players) == 1 else (2, len(players) + 1)

    def draw_surface(position: int, values: Array, title: str, shades: str) -> None:
        """Draws one value per state as a surface, in the panel at `position`, counted from 1."""
        table = np.full(list(map(len, plane.ticks)), np.nan)
        table[plane.indices] = values
        axes = part.add_subplot(rows, columns, position)
        mesh = axes.pcolormesh(
            *plane.ticks, table.T, cmap=shades, shading="nearest", rasterized=True
        )
        part.colorbar(mesh, ax=axes).ax.tick_params(labelsize=8)
        axes.set_title(title, size=10)
        axes.set_xlabel(style.short_label(plane.titles[0]), size=9)
        axes.set_ylabel(style.short_label(plane.titles[1]), size=9)
        axes.locator_params(integer=not np.any(np.concatenate(plane.ticks) % 1), nbins=6)

    for position, (player, label) in enumerate(players, 1):
        policy, title = _scalar_policy_summary(solution, player)
        name = style.short_label(label, 16)
        draw_surface(
            position, np.where(game.acting[player], policy, np.nan), f"{name}: {title}", "Blues"
        )
        below = position + (columns if rows == 2 else 1)
        draw_surface(below, solution.values[player], f"{name}: value", "Greens")
    unit = "visits" if game.discounts[0] == 1 else "share of all time"
    draw_surface(columns, style.state_occupancy(solution), unit, "Oranges")
    return _PANEL_WIDTH * columns, _PANEL_HEIGHT * rows


def _scalar_policy_summary(solution: Solution, player: int) -> tuple[Array, str]:
    """Returns one number per state for a player's policy, and a title for it.

    That is the mean action if actions are numbers, and else the probability that varies most.
    """
    names, policy = names_of(solution.game), solution.profile[player]
    actions = (names.action_values or names.actions)[player]
    amounts = list(map(_extract_numbers, actions))
    if len(actions) > 2 and set(map(len, amounts)) == {1}:
        is_numbered = actions == tuple(f"a{k}" for k in range(len(actions)))
        title = "mean index of the action" if is_numbered else "mean action"
        return policy @ np.ravel(amounts), title
    # Of two actions, which vary equally, the second is shown.
    action = len(actions) - 1 - int(policy.var(axis=0).round(12)[::-1].argmax())
    return policy[:, action], f"chance of {style.short_label(names.actions[player][action], 14)}"
