"""What all the pictures share: colours, labels, and the check of what is to be drawn."""

import re
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from cmg_spiel import fidelity
from cmg_spiel.base.arrays import Array
from cmg_spiel.errors import InputError, import_extra
from cmg_spiel.formats import printout
from cmg_spiel.model.game import MarkovGame
from cmg_spiel.solution import Solution
from cmg_spiel.spiel.tabularizer.source import title_of
from cmg_spiel.sweeps.failure import Failure
from cmg_spiel.utilities.term import Utility

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Okabe and Ito's palette, which colour-blind readers can tell apart.
_COLOURS = ("#0072B2", "#009E73", "#D55E00", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS = "osD^vP"
_MAX_UTILITY_LINES = 3
_LINE_HEIGHT = 0.2
"""Of a title, in inches."""


def new_figure(width: float, height: float) -> "Figure":
    """A figure of this size in inches, unknown to pyplot."""
    module = import_extra("matplotlib.figure", "plot")
    figure: Figure = module.Figure(figsize=(width, height), layout="constrained")
    return figure


def add_title(figure: "Figure", text: str) -> None:
    """The figure grows by the title's lines."""
    figure.set_figheight(figure.get_figheight() + _LINE_HEIGHT * len(text.splitlines()))
    figure.suptitle(text, size=11)


def colour(index: int) -> str:
    return _COLOURS[index % len(_COLOURS)]


def marker(index: int) -> str:
    return _MARKERS[index % len(_MARKERS)]


def label(name: Any, width: int = 28) -> str:
    """A name on one short line, with no dollar sign left for matplotlib to read as a formula."""
    text = " ".join(str(name).split())
    if len(text) > width:
        text = f"{text[: width // 2]}…{text[-(width - 1 - width // 2) :]}"
    return text.replace("$", r"\$")


def distinctive_labels(names: Sequence[str], width: int = 28) -> list[str]:
    """If some are too long, the words that all have in the same place are the first to go."""
    words = [name.split() for name in names]
    if len(names) > 1 and max(map(len, names)) > width:
        shared = {k for k, own in enumerate(zip(*words, strict=False)) if len(set(own)) == 1}
        marked = (" ".join("…" if k in shared else w for k, w in enumerate(own)) for own in words)
        names = [re.sub(r" ?…( …)* ?", "…", name) for name in marked]
    return [label(name, width) for name in names]


def legend_label(name: Any, width: int = 28) -> str:
    """Matplotlib leaves out of a legend what begins with an underscore."""
    return f" {label(name, width)}"


def subject(game: MarkovGame, utility: Utility, width: int = 80) -> str:
    """A line for the game, and one for each utility that has terms."""
    name, terms = title_of(game), printout.utility_lines(game, utility)
    size = printout.size_of(game)
    # A long name, with its parameters, gets a line of its own.
    gap = "\n" if len(name or "") > width // 2 else " "
    lines = [f"{label(name, width)}:{gap}{size}" if name else size, *terms[:_MAX_UTILITY_LINES]]
    if len(terms) > _MAX_UTILITY_LINES:
        lines[-1] = f"and terms for {len(terms) - _MAX_UTILITY_LINES + 1} more players"
    wrapped = (part for line in lines[1:] for part in textwrap.wrap(line, width, max_lines=2))
    return "\n".join([lines[0], *(label(part, width) for part in wrapped)])


def headline(solution: Solution) -> str:
    """What was solved, and how it came out."""
    game = solution.game

    def listed(values: Array) -> str:
        shown = ", ".join(f"{value:.4g}" for value in printout.without_noise(game, values)[:6])
        return shown + ", …" * (len(values) > 6)

    figures = [f"utilities {listed(solution.utilities)}"]
    if (returns := fidelity.returns_of(game, solution.profile)) is not None:
        differ = listed(returns) != listed(solution.utilities)
        figures = [f"returns {listed(returns)}", *figures * differ]
    temperature = getattr(solution.solver, "temperature", 0)
    kind = f"Logit equilibrium at temperature {temperature:g}" if temperature else "Equilibrium"
    return (
        f"{subject(solution.game, solution.utility)}\n"
        f"{kind if solution.converged else 'Not converged'}: "
        f"{'; '.join(figures)}; exploitability {solution.exploitability:.2g}"
    )


def evenly_spread(length: int, count: int) -> Array:
    """At most `count` indices into a list, its first and last among them."""
    return np.unique(np.linspace(0, length - 1, count).round().astype(int))


def tidy(axes: "Axes") -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="0.92", linewidth=0.8)
    axes.set_axisbelow(True)


def checked(name: str, given: Any) -> Solution:
    if isinstance(given, Failure):
        raise InputError(f"{name} is a Failure, which has nothing to draw: {given.message}")
    if not isinstance(given, Solution):
        raise InputError(
            f"{name} must be a Solution, as solve returns it, not a {type(given).__name__}."
        )
    return given
