"""One solution on one page."""

from typing import TYPE_CHECKING, Any

import numpy as np

from cmg_spiel.model.arrays import Array
from cmg_spiel.plots import heat_maps, style
from cmg_spiel.plots.convergence import draw_convergence
from cmg_spiel.plots.files import PlotPath, saved
from cmg_spiel.solution import Solution
from cmg_spiel.sweeps.comparison import choices

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_STATES = 16
_NEGLIGIBLE_TIME = 1e-6
_SIDE_BY_SIDE_COLUMNS = 10
_CONVERGENCE_HEIGHT = 2.4


def plot_solution(solution: Solution, path: PlotPath = None) -> "Figure":
    """Heat maps of the policy and the occupancy, above the exploitability against steps.

    A large game is cut down to its most visited states and most used actions, and says so.
    """
    game = style.checked("solution", solution).game
    deciding = np.array([choices(solution, player) for player in range(game.num_players)])
    states, caption = _shown_states(solution, deciding.max(axis=0))
    drawn = [
        legal[states] & rows[states, None] for legal, rows in zip(game.legal, deciding, strict=True)
    ]
    actions = heat_maps.shown_actions(
        [
            (mu[states] * mask).sum(axis=0)
            for mu, mask in zip(solution.occupancy, drawn, strict=True)
        ]
    )
    names = _state_labels(solution, states)
    columns = sum(map(len, actions))
    across, down = (2, 1) if columns <= _SIDE_BY_SIDE_COLUMNS else (1, 2)
    width = across * (0.6 + 0.08 * max(map(len, names)) + heat_maps.CELL_WIDTH * columns)
    height = down * (1.5 + heat_maps.CELL_HEIGHT * len(states))
    figure = style.new_figure(max(width, 7.5), height + _CONVERGENCE_HEIGHT + 0.7)
    figure.suptitle(style.headline(solution) + caption, size=11)
    parts: Any = figure.subfigures(2, height_ratios=[height, _CONVERGENCE_HEIGHT])
    upper, lower = parts
    for part, title, tables, colour_map in zip(
        upper.subfigures(down, across),
        ("Policy: probability of each action", "Occupancy: share of all time"),
        (solution.profile, solution.occupancy),
        ("Blues", "Oranges"),
        strict=True,
    ):
        part.suptitle(title, size=11, weight="bold")
        ratios = [len(chosen) for chosen in actions]
        panels = part.subplots(1, len(actions), sharey=True, squeeze=False, width_ratios=ratios)[0]
        cells = [np.where(drawn[i], table[states], np.nan) for i, table in enumerate(tables)]
        top = (
            1.0
            if tables is solution.profile
            else max(np.nanmax(table, initial=0) for table in cells) or 1.0
        )
        heat_maps.draw_heat_maps(panels, game, cells, actions, colour_map, top)
        panels[0].set_yticks(range(len(states)), names)
    draw_convergence(lower.subplots(), {"": solution}, [""])
    return saved(figure, path)


def _shown_states(solution: Solution, deciding: Array) -> tuple[Array, str]:
    """The states that get a row, and a line that says what is left out."""
    visits: Any = np.mean([mu.sum(axis=1) for mu in solution.occupancy], axis=0)
    if len(visits) <= _MAX_STATES:
        return np.arange(len(visits)), ""
    # The end of a game takes most of the discounted time, and has nothing to show.
    relevant = visits * deciding if visits[deciding].any() else visits
    states = np.argsort(-relevant, kind="stable")[:_MAX_STATES]
    states = states[relevant[states] > _NEGLIGIBLE_TIME * relevant.max()]
    kind = "" if deciding.all() else " with a choice"
    return states, (
        f"\nOf {len(visits):,} states, the {len(states)} most visited{kind}: "
        f"{visits[states].sum():.1%} of the time"
    )


def _state_labels(solution: Solution, states: Array) -> list[str]:
    labels = [style.label(solution.game.state_names[state]) for state in states]
    if len(set(labels)) == len(labels):
        return labels
    return [f"{text} (#{state})" for text, state in zip(labels, states, strict=True)]
