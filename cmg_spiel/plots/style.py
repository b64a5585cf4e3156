"""What all the pictures share: figures, colours, labels, titles, and the check of a solution."""

import math
import re
import textwrap
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from cmg_spiel import fidelity
from cmg_spiel.base.arrays import Array
from cmg_spiel.errors import InputError, import_extra
from cmg_spiel.formats import printout
from cmg_spiel.model.chains.occupancy import replace_infinite_occupancy
from cmg_spiel.model.game import MarkovGame
from cmg_spiel.plots.files import PlotPath, save_figure
from cmg_spiel.solution import Solution
from cmg_spiel.spiel.tabularizer.source import game_title
from cmg_spiel.sweeps.failure import Failure
from cmg_spiel.utilities.term import Utility

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Okabe and Ito's palette, which colour-blind readers can tell apart.
_COLOURS = ("#0072B2", "#009E73", "#D55E00", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MIN_WIDTH = 7.5
"""The least width of a figure in inches, which leaves room for its title."""
_MAX_UTILITY_LINES, _PANELS_PER_ROW = 3, 3
_TITLE_LINE_INCHES = 0.2
_LABEL_WIDTH = 28
VISIBLE = 1e-5
"""The smallest share that a cell of a table shows as more than 0."""


def new_figure(width: float, height: float) -> "Figure":
    """Returns an empty figure, `width` by `height` inches, that is not registered with pyplot."""
    module = import_extra("matplotlib.figure", "plot")
    figure: Figure = module.Figure(figsize=(width, height), layout="constrained")
    return figure


def new_figure_with_panels(count: int, height: float) -> tuple["Figure", list["Axes"]]:
    """Returns a figure and its `count` panels, three to a row, each `height` inches high."""
    columns, rows = min(count, _PANELS_PER_ROW), math.ceil(count / _PANELS_PER_ROW)
    figure = new_figure(2.2 + 4 * columns, 0.5 + height * rows)
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def add_title_and_save(figure: "Figure", title: str, path: PlotPath) -> "Figure":
    """Adds a title above a figure, saves the figure if there is a path, and returns it."""
    figure.set_figheight(figure.get_figheight() + _TITLE_LINE_INCHES * len(title.splitlines()))
    figure.suptitle(title, size=11)
    if path is not None:
        save_figure(figure, path)
    return figure


def colour(index: int) -> str:
    """Returns the colour of the player or line with this index."""
    return _COLOURS[index % len(_COLOURS)]


def short_label(name: Any, width: int = _LABEL_WIDTH) -> str:
    """Returns a name as a one-line plot label, shortened in the middle to `width` characters.

    Dollar signs are escaped, since Matplotlib would read them as a formula.
    """
    text = " ".join(str(name).split())
    if len(text) > width:
        text = f"{text[: width // 2]}…{text[-(width - 1 - width // 2) :]}"
    return text.replace("$", r"\$")


def distinctive_labels(names: Sequence[str]) -> list[str]:
    """Returns a short plot label for each name. If the names are long, the words that all have in
    common are replaced by "…", so that the parts that differ remain.
    """
    words = [name.split() for name in names]
    if len(names) > 1 and max(map(len, names)) > _LABEL_WIDTH:
        shared = {k for k, own in enumerate(zip(*words, strict=False)) if len(set(own)) == 1}
        marked = (" ".join("…" if k in shared else w for k, w in enumerate(own)) for own in words)
        names = [re.sub(r" ?…( …)* ?", "…", name) for name in marked]
    return list(map(short_label, names))


def legend_label(name: Any, width: int = _LABEL_WIDTH) -> str:
    """Returns a name as a legend label, cut to `width`, with a leading space: Matplotlib hides
    labels that start with `_`.
    """
    return f" {short_label(name, width)}"


def problem_title(game: MarkovGame, utility: Utility, width: int = 80) -> str:
    """Returns a title of several lines: the game's name and size, and then the utility terms.

    `width` is the longest line in characters.
    """
    name, terms = game_title(game), printout.utility_lines(game, utility)
    size = printout.describe_size(game)
    # A long name, with its parameters, gets a line of its own.
    gap = "\n" if len(name or "") > width // 2 else " "
    lines = [
        f"{short_label(name, width)}:{gap}{size}" if name else size,
        *terms[:_MAX_UTILITY_LINES],
    ]
    if len(terms) > _MAX_UTILITY_LINES:
        lines[-1] = f"and terms for {len(terms) - _MAX_UTILITY_LINES + 1} more players"
    wrapped = (part for line in lines[1:] for part in textwrap.wrap(line, width, max_lines=2))
    return "\n".join([lines[0], *(short_label(part, width) for part in wrapped)])


def solution_title(solution: Solution) -> str:
    """Returns the title of a solution's plot: the game, the utility terms, whether it converged,
    the players' utilities or returns, and the exploitability.
    """
    game = solution.game

    def format_values(values: Array) -> str:
        shown = ", ".join(f"{value:.4g}" for value in printout.zero_small_values(game, values)[:6])
        return shown + ", …" * (len(values) > 6)

    figures = [f"utilities {format_values(solution.utilities)}"]
    if (returns := fidelity.episode_returns_or_none(game, solution.profile)) is not None:
        differ = format_values(returns) != format_values(solution.utilities)
        figures = [f"returns {format_values(returns)}", *figures * differ]
    temperature = getattr(solution.solver, "temperature", 0)
    kind = f"Logit equilibrium at temperature {temperature:g}" if temperature else "Equilibrium"
    return (
        f"{problem_title(game, solution.utility)}\n"
        f"{kind if solution.converged else 'Not converged'}: "
        f"{'; '.join(figures)}; exploitability {solution.exploitability:.2g}"
    )


def evenly_spaced_indices(length: int, count: int) -> Array:
    """Returns up to `count` evenly spaced indices from 0 to `length - 1`, both ends included."""
    return np.unique(np.linspace(0, length - 1, count).round().astype(int))


def state_occupancy(solution: Solution) -> Array:
    """Returns the first player's occupancy `[S]`, with any infinite entry made large but finite."""
    return replace_infinite_occupancy(solution.occupancy[0]).sum(axis=1)


def annotate_cells(
    axes: "Axes", values: Array, shown: Array, top: float, text_of: Callable[[float], str]
) -> None:
    """Writes `text_of(value)` in each cell of a heat map where the mask `shown` is true.

    `top` is the value with the darkest shade. Text on dark cells is white.
    """
    for row, column in np.argwhere(shown):
        value = values[row, column]
        ink = "white" if value > 0.6 * top else "0.1" if value >= VISIBLE else "0.65"
        axes.text(column, row, text_of(value), ha="center", va="center", color=ink, size=8)


def legend_below(axes: "Axes", columns: int) -> None:
    """Puts a panel's legend under it."""
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.2), ncols=columns, frameon=False)


def apply_axes_style(axes: "Axes") -> None:
    """Gives a panel a light grid, and removes its top and right border."""
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="0.92", linewidth=0.8)
    axes.set_axisbelow(True)


def checked_solution(name: str, given: Any) -> Solution:
    """Returns `given` if it is a `Solution`, or raises InputError about the argument `name`."""
    if isinstance(given, Failure):
        raise InputError(f"{name} is a Failure, which has nothing to draw: {given.message}")
    if not isinstance(given, Solution):
        raise InputError(
            f"{name} must be a Solution, as solve returns it, not a {type(given).__name__}."
        )
    return given
