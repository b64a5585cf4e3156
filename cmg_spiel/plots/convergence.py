"""Exploitability against steps."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from cmg_spiel.algorithms.history import Record
from cmg_spiel.algorithms.homotopy.responses import response_hints
from cmg_spiel.base.arrays import Array
from cmg_spiel.errors import InputError
from cmg_spiel.evaluation import limits
from cmg_spiel.evaluation.exploitability import measure
from cmg_spiel.formats.saved.encoding import UnsavedTerm
from cmg_spiel.learning import Tracker
from cmg_spiel.model.game import interface_of
from cmg_spiel.plots import style
from cmg_spiel.plots.files import PlotPath, saved
from cmg_spiel.solution import Solution
from cmg_spiel.utilities.term import objectives_of, parts_of, per_player

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_PANELS_PER_ROW = 3
# Runs that differ this much in length are drawn over a logarithmic axis of steps.
_UNEQUAL_LENGTHS = 20
_ROUNDING = 1e-16
# How many unmeasured profiles of a run are evaluated for its curve, in small and in large games.
_SAMPLES, _FEW_SAMPLES, _LARGE_STATES = 30, 8, 1000

Run = Solution | Tracker
Runs = Mapping[str, Run | Sequence[Run]]
_Seeds = Mapping[str, list[Run]]


def plot_convergence(solutions: Run | Runs | Mapping[str, Runs], path: PlotPath = None) -> "Figure":
    """Exploitability against steps, with a dot at the end of a run that converged, else a cross.

    Args:
        solutions: One solution, `{label: solution}`, or `{title: {label: solution}}` for one
            panel per title. A `learning.Tracker` may stand for any solution. A list of runs under
            one label, as of several seeds, is drawn as their median in a band over their range.
        path: Where to save the picture.
    """
    panels = _panels(solutions)
    labels = list(dict.fromkeys(name for runs in panels.values() for name in runs))
    columns = min(len(panels), _PANELS_PER_ROW)
    rows = math.ceil(len(panels) / columns)
    figure = style.new_figure(2.4 + 3.8 * columns, 0.6 + 3.2 * rows)
    lines: dict[str, Any] = {}
    for index, (title, runs) in enumerate(panels.items()):
        axes = figure.add_subplot(rows, columns, index + 1, title=style.label(title, 40))
        lines |= draw_convergence(axes, runs, labels)
    subjects = {
        style.subject(s.game, s.utility, 66)
        for runs in panels.values()
        for seeds in runs.values()
        for s in seeds
    }
    shared = [*subjects] if len(subjects) == 1 else []
    has_bands = any(len(seeds) > 1 for runs in panels.values() for seeds in runs.values())
    heading = "Exploitability against steps" + ": median and range of the runs" * has_bands
    style.add_title(figure, "\n".join([*shared, heading]))
    figure.legend(
        [lines[name] for name in labels],
        [style.legend_label(name) for name in labels],
        loc="outside lower center",
        ncols=min(len(labels), 4 * columns),
        frameon=False,
    )
    return saved(figure, path)


def _panels(solutions: Any) -> dict[str, _Seeds]:
    if not isinstance(solutions, Mapping):
        if isinstance(solutions, list | tuple):
            raise InputError("solutions needs a label for each: pass {label: solution}.")
        run = _checked("solutions", solutions)
        solutions = {"agents" if isinstance(run, Tracker) else type(run.solver).__name__: run}
    nested = all(isinstance(runs, Mapping) for runs in solutions.values())
    panels = dict(solutions) if nested else {"": solutions}
    if not (panels and all(panels.values())):
        raise InputError("solutions is empty, so there is nothing to draw.")
    return {
        title: {name: _seeds(name, given) for name, given in runs.items()}
        for title, runs in panels.items()
    }


def _seeds(name: str, given: Any) -> list[Run]:
    listed = list(given) if isinstance(given, list | tuple) else [given]
    if not listed:
        raise InputError(f"solutions[{name!r}] is empty, so there is nothing to draw.")
    return [_checked(f"solutions[{name!r}]", run) for run in listed]


def _checked(name: str, run: Any) -> Run:
    if not isinstance(run, Tracker):
        return style.checked(name, run)
    if not run.history:
        raise InputError(f"{name} is a Tracker that has recorded nothing yet.")
    return run


def draw_convergence(axes: "Axes", runs: _Seeds, labels: list[str]) -> dict[str, Any]:
    """Draws each run in the colour of its place in `labels`, and returns the lines."""
    lines, lengths = {}, []
    for name, seeds in runs.items():
        colour, solution = style.colour(labels.index(name)), seeds[0]
        if len(seeds) > 1:
            lines[name] = _draw_band(axes, seeds, colour)
            lengths.append(max(lines[name].get_xdata()[-1], 1))
            continue
        steps, values = _curve(solution)
        (lines[name],) = axes.plot(steps, values, color=colour, linewidth=1.6)
        if isinstance(solution, Tracker):
            broken = np.isin(steps, [r.step for r in solution.history if not _is_measured(r)])
            if broken.any():
                axes.plot(steps[broken], values[broken], "x", color=colour, markersize=5)
                axes.set_xlabel("step (a cross: the gain with a penalty for a broken limit)")
        elif _lacks_its_code(solution):
            axes.set_xlabel("step (only those measured: a file keeps no Custom function)")
        _mark_end(axes, seeds, steps[-1], values[-1], colour)
        lengths.append(max(steps[-1], 1))
    if max(lengths) > _UNEQUAL_LENGTHS * min(lengths):
        axes.set_xscale("symlog", linthresh=1, linscale=0.4)
        axes.set_xlim(-0.2, 1.5 * max(lengths))
    else:
        axes.locator_params(axis="x", integer=True, min_n_ticks=1)
    axes.set(yscale="log", xlabel=axes.get_xlabel() or "step", ylabel="exploitability")
    style.tidy(axes)
    return lines


def _draw_band(axes: "Axes", seeds: list[Run], colour: str) -> Any:
    """A run that has ended keeps its last value, since its result stands."""
    curves = list(map(_curve, seeds))
    steps = np.unique(np.concatenate([own[0] for own in curves]))
    logs = [np.interp(steps, own[0], np.log(own[1])) for own in curves]
    least, median, greatest = np.exp(np.quantile(logs, [0, 0.5, 1], axis=0))
    axes.fill_between(steps, least, greatest, color=colour, alpha=0.2, linewidth=0)
    _mark_end(axes, seeds, steps[-1], median[-1], colour)
    return axes.plot(steps, median, color=colour, linewidth=1.6)[0]


def _mark_end(axes: "Axes", seeds: list[Run], step: float, value: float, colour: str) -> None:
    """A dot if all runs have converged, and else a cross. Agents that learn have no end."""
    if solutions := [run for run in seeds if isinstance(run, Solution)]:
        end = "o" if all(run.converged for run in solutions) else "X"
        axes.plot(step, value, end, color=colour, markersize=8, markeredgecolor="white", zorder=3)


def _curve(solution: Run) -> Array:
    """`[2, K]`: steps, and the exact exploitability at each."""
    points = [(r.step, r.exploitability) for r in solution.history if _is_measured(r)]
    # A restart shares its step with the end of the path before it.
    points = sorted(points + _filled_in(solution), key=lambda point: point[0])
    curve = np.array(points or [(0, getattr(solution, "exploitability", np.nan))], dtype=float).T
    # Zero has no place on a logarithmic axis.
    floor = _ROUNDING * (np.abs(interface_of(solution.game).rewards).max() or 1.0)
    return np.array([curve[0], np.maximum(curve[1], floor)])


def has_a_curve(solution: Solution) -> bool:
    """Whether more than one step was measured, or can be."""
    return len({r.step for r in solution.history if r.profile or _is_measured(r)}) > 1


def _lacks_its_code(solution: Solution) -> bool:
    entries = per_player(solution.utility, solution.game.num_players)
    return any(isinstance(term, UnsavedTerm) for entry in entries for term in parts_of(entry))


def _is_measured(record: Record) -> bool:
    return record.exploitability is not None and math.isfinite(record.exploitability)


def _filled_in(solution: Run) -> list[tuple[int, float]]:
    """The homotopy saves time by measuring only near its end, but keeps the profiles."""
    measured = {record.step for record in solution.history if _is_measured(record)}
    kept = [(r.step, r.profile) for r in solution.history if r.profile and r.step not in measured]
    if not kept or (isinstance(solution, Solution) and _lacks_its_code(solution)):
        return []
    objectives = objectives_of(solution.game, solution._terms)
    # Many of these profiles break a hard limit, and would have no finite gain.
    objectives = limits.penalized(interface_of(solution.game), objectives, limits.WEIGHTS[0])
    count = _SAMPLES if solution.game.num_states <= _LARGE_STATES else _FEW_SAMPLES
    return [
        (
            step,
            measure(
                interface_of(solution.game), objectives, profile, response_hints
            ).exploitability,
        )
        for step, profile in (kept[index] for index in style.evenly_spread(len(kept), count))
    ]
