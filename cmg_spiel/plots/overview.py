"""One solution on one page."""

import contextlib
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from cmg_spiel import fidelity
from cmg_spiel.base.arrays import Array, Profile
from cmg_spiel.formats.printout import shown_players
from cmg_spiel.model.chains.occupancy import comparable
from cmg_spiel.plots import heat_maps, style
from cmg_spiel.plots.convergence import draw_convergence, has_a_curve
from cmg_spiel.plots.files import PlotPath, saved
from cmg_spiel.plots.large_games import summary_of
from cmg_spiel.solution import Solution
from cmg_spiel.sweeps.comparison import choices

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_STATES = 16
_NEGLIGIBLE_TIME = 1e-6
_SIDE_BY_SIDE_COLUMNS = 10
_CONVERGENCE_HEIGHT, _CHARACTER_WIDTH = 2.4, 0.08


def plot_solution(solution: Solution, path: PlotPath = None) -> "Figure":
    """Heat maps of the policy and the occupancy, above the exploitability against steps.

    A large game shows the time in each cell of its board, or surfaces where a state is two numbers.
    Any other is cut down to its most visited states and most used actions, and says so.

    Args:
        solution: What `solve` returns.
        path: Where to save the picture.
    """
    game = style.checked("solution", solution).game
    if game.num_states > _MAX_STATES and (summary := summary_of(solution)):
        size = summary.width, summary.height
        with _page(solution, *size, with_steps=has_a_curve(solution)) as (figure, upper):
            summary.draw(upper)
        return saved(figure, path)
    seats = shown_players(game, solution.profile, solution.utilities)
    deciding = np.array([choices(solution, player) for player in seats])
    rows, caption = _shown_states(solution, deciding)
    drawn = [
        game.legal[player][states] & own[states, None]
        for player, own, states in zip(seats, deciding, rows, strict=True)
    ]

    def cut_down(tables: Profile) -> list[Array]:
        cuts = zip((tables[player] for player in seats), rows, drawn, strict=True)
        return [np.where(mask, table[states], np.nan) for table, states, mask in cuts]

    actions = heat_maps.shown_actions(
        [np.nansum(mu, axis=0) for mu in cut_down(_time_of(solution))]
    )
    share_rows = all(np.array_equal(states, rows[0]) for states in rows)
    labels = [
        _state_labels(solution, states) for states in rows[: 1 if share_rows else len(actions)]
    ]
    columns = sum(map(len, actions))
    across, down = (2, 1) if columns <= _SIDE_BY_SIDE_COLUMNS and share_rows else (1, 2)
    margins = sum(0.6 + _CHARACTER_WIDTH * max(map(len, names)) for names in labels)
    width = across * (margins + heat_maps.CELL_WIDTH * columns)
    height = down * (1.5 + heat_maps.CELL_HEIGHT * max(map(len, rows)))
    unit = "visits per episode" if game.discounts[0] == 1 else "share of all time"
    with _page(solution, width, height, caption) as (figure, upper):
        for part, title, tables, colour_map in zip(
            upper.subfigures(down, across),
            ("Policy: probability of each action", f"Occupancy: {unit}"),
            (solution.profile, _time_of(solution)),
            ("Blues", "Oranges"),
            strict=True,
        ):
            part.suptitle(title, size=11, weight="bold")
            ratios = [len(chosen) for chosen in actions]
            panels = part.subplots(
                1, len(actions), sharey=share_rows, squeeze=False, width_ratios=ratios
            )[0]
            cells = cut_down(tables)
            top = (
                1.0
                if tables is solution.profile
                else max(np.nanmax(table, initial=0) for table in cells) or 1.0
            )
            heat_maps.draw_heat_maps(panels, game, seats, cells, actions, colour_map, top)
            for axes, names in zip(panels, labels, strict=False):
                # The name of a state is often a drawing of a board.
                axes.set_yticks(range(len(names)), names, family="monospace")
    return saved(figure, path)


@contextlib.contextmanager
def _page(
    solution: Solution, width: float, height: float, caption: str = "", *, with_steps: bool = True
) -> Iterator[tuple["Figure", Any]]:
    """A figure with its title and the convergence below, and its free part of this size."""
    figure = style.new_figure(max(width, 7.5), height + _CONVERGENCE_HEIGHT * with_steps + 0.4)
    style.add_title(figure, style.headline(solution) + caption)
    if not with_steps:
        yield figure, figure.subfigures()
        return
    parts: Any = figure.subfigures(2, height_ratios=[height, _CONVERGENCE_HEIGHT])
    yield figure, parts[0]
    draw_convergence(parts[1].subplots(), {"": [solution]}, [""])


def _shown_states(solution: Solution, deciding: Array) -> tuple[list[Array], str]:
    """For each player the states that get a row; and a line that says what is left out."""
    visits: Any = np.mean([mu.sum(axis=1) for mu in _time_of(solution)], axis=0)
    playing = ~fidelity.terminal_states(solution.game)

    def most_visited(choosing: Array) -> Array:
        states = np.flatnonzero(choosing) if choosing.any() else np.flatnonzero(playing)
        if len(visits) <= _MAX_STATES:
            return states
        states = states[np.argsort(-visits[states], kind="stable")[:_MAX_STATES]]
        return np.asarray(states[visits[states] >= _NEGLIGIBLE_TIME * visits[states[0]]])

    rows = list(map(most_visited, deciding))
    if len(visits) <= _MAX_STATES:
        return rows, ""
    shown = np.unique(np.concatenate(rows))
    kind = "" if deciding[:, playing].all() else " with a choice"
    each = f"the {len(shown)}" if len(shown) == len(rows[0]) else "each player's"
    return rows, (
        f"\nOf {playing.sum():,} states, {each} most visited{kind}: "
        f"{visits[shown].sum() / visits[playing].sum():.1%} of the time"
    )


def _state_labels(solution: Solution, states: Array) -> list[str]:
    labels = style.distinctive_labels([solution.game.state_names[state] for state in states])
    if len(set(labels)) == len(labels):
        return labels
    return [f"{text} (#{state})" for text, state in zip(labels, states, strict=True)]


def _time_of(solution: Solution) -> Profile:
    """The occupancy. Play that never ends has no shade, so it is drawn as very long."""
    return tuple(map(comparable, solution.occupancy))
