"""`plot_equilibria`: the equilibria that a search found, side by side."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from cmg_spiel import fidelity
from cmg_spiel.errors import InputError
from cmg_spiel.formats.printout import utility_unit_text
from cmg_spiel.plots import heat_maps, style
from cmg_spiel.plots.files import PlotPath
from cmg_spiel.solution import Solution
from cmg_spiel.sweeps.comparison import action_shares, group_by_outcome

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MAX_ROWS = 20
_MARKERS = "osD^vP"


def plot_equilibria(solutions: Iterable[Solution], path: PlotPath = None) -> "Figure":
    """Draws a row per outcome: each player's utility, and how often each takes each action.

    Of a long list, rows are spread evenly from the first to the last.

    Args:
        solutions: Solutions of one game, such as `find_equilibria` gives.
        path: Where to save the picture.
    """
    given = _checked_solutions(solutions)
    found = [given[group[0]] for group in group_by_outcome(given)]
    game = found[0].game
    ranks = style.evenly_spaced_indices(len(found), _MAX_ROWS)
    shares = [
        np.array([action_shares(found[rank], player) for rank in ranks])
        for player in range(game.num_players)
    ]
    actions = heat_maps.most_used_actions([table.sum(axis=0) for table in shares])
    widths = [4.5, *(max(1.0, heat_maps.CELL_WIDTH * len(chosen)) for chosen in actions)]
    figure = style.new_figure(
        max(1.2 + sum(widths), style.MIN_WIDTH), 2.0 + heat_maps.CELL_HEIGHT * len(ranks)
    )
    left, *right = figure.subplots(1, len(widths), sharey=True, width_ratios=widths)
    _draw_utilities(left, [found[rank] for rank in ranks])
    heat_maps.draw_heat_maps(
        right, game, dict(enumerate(game.player_names)), shares, actions, "Oranges", 1.0
    )
    left.set_yticks(range(len(ranks)), [str(rank + 1) for rank in ranks])
    count = f"{len(given)} equilibri{'um' if len(given) == 1 else 'a'}"
    if len(found) < len(given):
        count = f"{len(found)} outcome{'s' * (len(found) > 1)} of {count}"
    shown = f"{len(ranks)} of " if len(ranks) < len(found) else ""
    figure.legend(loc="outside lower left", ncols=min(game.num_players, 5), frameon=False)
    problem = style.problem_title(game, found[0].utility)
    return style.add_title_and_save(
        figure, f"{problem}\n{shown}{count}: utilities, and each action's share", path
    )


def _checked_solutions(solutions: Iterable[Solution]) -> list[Solution]:
    """Returns the solutions as a list, and raises InputError unless they can be drawn together."""
    if not isinstance(solutions, Iterable):
        raise InputError("solutions must be a list of solutions, as find_equilibria returns it.")
    found = [style.checked_solution(f"solutions[{i}]", item) for i, item in enumerate(solutions)]
    if not found:
        raise InputError("solutions is empty, so there is nothing to draw.")
    if len({solution.game.action_names for solution in found}) > 1:
        raise InputError("The solutions are of games with different players or actions.")
    return found


def _draw_utilities(axes: "Axes", solutions: list[Solution]) -> None:
    """Draws a row for each solution, with a marker at each player's utility or return."""
    game = solutions[0].game
    returns = [fidelity.episode_returns_or_none(each.game, each.profile) for each in solutions]
    ends = all(each is not None for each in returns)
    utilities = np.array(returns if ends else [each.utilities for each in solutions])
    # Players with equal utilities would hide each other on one line.
    offsets = np.linspace(-0.5, 0.5, game.num_players + 2)[1:-1]
    for player, name in enumerate(game.player_names):
        axes.plot(
            utilities[:, player],
            np.arange(len(utilities)) + offsets[player],
            _MARKERS[player % len(_MARKERS)],
            color=style.colour(player),
            markeredgecolor="white",
            markersize=6.5,
            label=style.legend_label(name),
        )
    axes.set(xlabel="return" if ends else f"utility {utility_unit_text(game)}", ylabel="rank")
    style.apply_axes_style(axes)
