"""`plot_branch`: a branch of equilibria over its parameter."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from cmg_spiel.base import checks
from cmg_spiel.base.arrays import Array
from cmg_spiel.errors import InputError
from cmg_spiel.parameters.branches.following import Branch
from cmg_spiel.plots import style
from cmg_spiel.plots.files import PlotPath
from cmg_spiel.solution import Solution

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MAX_LINES = 6
_DASHES = ("-", "--", ":", "-.")
_NEGLIGIBLE_CHANGE = 1e-6

Lines = list[tuple[str, Array]]
"""The lines of a panel: each one's label, and its height at every solution of the branch."""


def plot_branch(
    branch: Branch,
    path: PlotPath = None,
    *,
    show: Mapping[str, Callable[[Solution], ArrayLike]] | None = None,
) -> "Figure":
    """Draws a `branch` that `follow` has traced, with a ring at each fold.

    Args:
        path: Where to save the picture.
        show: One panel for each `{label: function}`, where a function takes a solution and gives
            a number or several. If left out, the probabilities that move most, and the utilities.
    """
    if not isinstance(branch, Branch):
        raise InputError(f"branch must be what follow returns, not a {type(branch).__name__}.")
    if not branch.solutions:
        raise InputError(f"The branch is empty, so there is nothing to draw. {branch.message}")
    if show is None:
        panels = {"probability": _most_changing_probability_lines(branch)}
        panels["utility"] = _lines_of_function(
            branch, "utility", lambda solution: solution.utilities
        )
    elif isinstance(show, Mapping) and show and all(map(callable, show.values())):
        panels = {label: _lines_of_function(branch, label, show[label]) for label in show}
    else:
        raise InputError(f"show must be a dict of functions of a solution, by label, not {show!r}.")
    figure, all_axes = style.new_figure_with_panels(len(panels), 4.1)
    for axes, label in zip(all_axes, panels, strict=True):
        _draw_panel(axes, branch, label, panels[label])
    title = f"Equilibria along {style.short_label(branch.name)}"
    if not branch.converged:
        title += f": the branch stops short, at {branch.values[-1]:.6g}"
    return style.add_title_and_save(figure, title, path)


def _draw_panel(axes: "Axes", branch: Branch, label: str, lines: Lines) -> None:
    """Plots each of `lines` against the branch's parameter, and marks every fold with a ring.

    `label` is the label of the y axis.
    """
    for index, (name, heights) in enumerate(lines):
        # Symmetric players' lines coincide, so each has its own dashes.
        dashes, shown = _DASHES[index % len(_DASHES)], name and style.legend_label(name, 44)
        axes.plot(branch.values, heights, dashes, color=style.colour(index), label=shown)
    if folds := list(branch._fold_places):
        heights = np.concatenate([heights[folds] for _, heights in lines])
        places = np.tile(branch.values[folds], len(lines))
        axes.plot(places, heights, "o", color="black", markerfacecolor="white", label="fold")
    axes.set(xlabel=style.short_label(branch.name), ylabel=style.short_label(label, 44))
    if axes.get_legend_handles_labels()[0]:
        style.legend_below(axes, columns=2)
    style.apply_axes_style(axes)


def _lines_of_function(branch: Branch, label: str, function: Callable[[Solution], Any]) -> Lines:
    """Evaluates `function` at every solution of a branch, and returns one (name, values) line for
    each number in its result. The lines are named after players or states if their count matches.

    `label` names the function in error messages.
    """
    rows = [np.ravel(function(solution)) for solution in branch.solutions]
    table = checks.float_array(f"What show[{label!r}] returns", rows).T
    game, numbers = branch.solutions[0].game, tuple(map(str, range(len(table))))
    names = next(n for n in (game.player_names, game.state_names, numbers) if len(n) == len(table))
    return [("", table[0])] if len(table) == 1 else list(zip(names, table, strict=True))


def _most_changing_probability_lines(branch: Branch) -> Lines:
    """Returns (label, values) lines for the action probabilities that change most along a branch.

    Each change is weighted by the occupancy of its state.

    A player has at most one line for a state. Players who play alike share a line.
    """
    game = branch.solutions[0].game
    found: dict[tuple[str, bytes], tuple[float, list[str], Array]] = {}
    for player, name in enumerate(game.player_names):
        policies = np.array([solution.profile[player] for solution in branch.solutions])
        occupancy = np.max([s.occupancy[player].sum(axis=1) for s in branch.solutions], axis=0)
        changes, has_choice = np.ptp(policies, axis=0).round(6), game.legal[player].sum(axis=1) > 1
        scores = (changes.max(axis=1) + _NEGLIGIBLE_CHANGE) * occupancy * has_choice
        for state in np.argsort(-scores)[:_MAX_LINES]:
            action = (changes[state] if changes[state].any() else policies[0, state]).argmax()
            where = f" in {game.state_names[state]}" * (game.num_states > 1)
            heights = policies[:, state, action]
            key = f"{game.action_names[player][action]}{where}", heights.round(4).tobytes()
            found.setdefault(key, (scores[state], [], heights))[1].append(name)
    ranked = sorted(found.items(), key=lambda item: -item[1][0])[:_MAX_LINES]
    return [
        (f"{', '.join(players)}: {choice}", heights)
        for rank, ((choice, _), (score, players, heights)) in enumerate(ranked)
        if rank == 0 or score > _NEGLIGIBLE_CHANGE
    ]
