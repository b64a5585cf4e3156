"""One solution on one page."""

from typing import TYPE_CHECKING, Any

import numpy as np

from cmg_spiel.model.arrays import Array
from cmg_spiel.plots import heat_maps, style
from cmg_spiel.plots.convergence import draw_convergence
from cmg_spiel.plots.files import PlotPath, saved
from cmg_spiel.solution import Solution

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
    states, caption = _shown_states(solution)
    actions = heat_maps.shown_actions([mu[states].sum(axis=0) for mu in solution.occupancy])
    names = _state_labels(solution, states)
    columns = sum(map(len, actions))
    across, down = (2, 1) if columns <= _SIDE_BY_SIDE_COLUMNS else (1, 2)
    width = across * (0.6 + 0.08 * max(map(len, names)) + heat_maps.CELL_WIDTH * columns)
    height = down * (1.5 + heat_maps.CELL_HEIGHT * len(states))
    figure = style.new_figure(max(width, 7.5), height + _CONVERGENCE_HEIGHT + 0.7)
    figure.suptitle(style.headline(solution) + caption, size=11)
    upper, lower = figure.subfigures(2, height_ratios=[height, _CONVERGENCE_HEIGHT])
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
        cells = [np.where(game.legal[i], table, np.nan)[states] for i, table in enumerate(tables)]
        top = 1.0 if tables is solution.profile else max(map(np.nanmax, cells))
        heat_maps.draw_heat_maps(panels, game, cells, actions, colour_map, top)
        panels[0].set_yticks(range(len(states)), names)
    draw_convergence(lower.subplots(), {"": solution}, [""])
    return saved(figure, path)


def _shown_states(solution: Solution) -> tuple[Array, str]:
    """The states that get a row, and a line that says what is left out."""
    visits: Any = np.mean([mu.sum(axis=1) for mu in solution.occupancy], axis=0)
    if len(visits) <= _MAX_STATES:
        return np.arange(len(visits)), ""
    states = np.argsort(-visits, kind="stable")[:_MAX_STATES]
    states = states[visits[states] > _NEGLIGIBLE_TIME * visits.max()]
    return states, (
        f"\nThe {len(states)} most visited of {len(visits):,} states, "
        f"with {visits[states].sum():.1%} of the time"
    )


def _state_labels(solution: Solution, states: Array) -> list[str]:
    labels = [style.label(solution.game.state_names[state]) for state in states]
    if len(set(labels)) == len(labels):
        return labels
    return [f"{text} (#{state})" for text, state in zip(labels, states, strict=True)]
