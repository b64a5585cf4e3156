"""What all the pictures share: colours, labels, and the check of what is to be drawn."""

from typing import TYPE_CHECKING, Any

import numpy as np

from cmg_spiel.errors import InputError, import_extra
from cmg_spiel.model.arrays import Array
from cmg_spiel.solution import Solution
from cmg_spiel.sweeps.failure import Failure

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Okabe and Ito's palette, which colour-blind readers can tell apart.
_COLOURS = ("#0072B2", "#009E73", "#D55E00", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS = "osD^vP"


def new_figure(width: float, height: float) -> "Figure":
    """A figure of this size in inches, unknown to pyplot."""
    module = import_extra("matplotlib.figure", "plot")
    figure: Figure = module.Figure(figsize=(width, height), layout="constrained")
    return figure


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


def headline(solution: Solution) -> str:
    noise = 1e-12 * np.abs(solution.game.rewards).max()
    shown = np.where(np.abs(solution.utilities) > noise, solution.utilities, 0.0)[:6]
    utilities = ", ".join(f"{value:.4g}" for value in shown)
    temperature = getattr(solution.solver, "temperature", 0)
    kind = f"Logit equilibrium at temperature {temperature:g}" if temperature else "Equilibrium"
    return (
        f"{kind if solution.converged else 'Not converged'}: "
        f"utilities {utilities}{', …' if len(solution.utilities) > 6 else ''}; "
        f"exploitability {solution.exploitability:.2g}"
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
