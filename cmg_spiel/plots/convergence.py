"""`plot_convergence`: exploitability against steps."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from cmg_spiel.algorithms.history import Record
from cmg_spiel.algorithms.homotopy.responses import best_response_hints
from cmg_spiel.base.arrays import Array
from cmg_spiel.errors import InputError
from cmg_spiel.evaluation import limits
from cmg_spiel.evaluation.exploitability import evaluate_profile
from cmg_spiel.evaluation.problem import Problem
from cmg_spiel.formats.saved.encoding import UnsavedTerm
from cmg_spiel.learning import Tracker
from cmg_spiel.model.game import interface_of
from cmg_spiel.plots import style
from cmg_spiel.plots.files import PlotPath
from cmg_spiel.solution import Solution
from cmg_spiel.utilities.term import objectives_of, summands_of, terms_by_player

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Runs that differ this much in length are drawn over a logarithmic axis of steps.
_UNEQUAL_LENGTHS = 20
_ROUNDING = 1e-16
# How many unmeasured profiles of a run are evaluated for its curve, in small and in large games.
_SAMPLES, _FEW_SAMPLES, _LARGE_STATES = 30, 8, 1000

Run = Solution | Tracker
Runs = Mapping[str, Run | Sequence[Run]]
_Panel = Mapping[str, list[Run]]
"""The runs of one panel, by label."""


def plot_convergence(solutions: Run | Runs | Mapping[str, Runs], path: PlotPath = None) -> "Figure":
    """Draws exploitability against steps. A run ends in a dot if it converged, else in a cross.

    Args:
        solutions: One solution, `{label: solution}`, or `{title: {label: solution}}` for one
            panel per title. A `learning.Tracker` may stand for any solution. A list of runs under
            one label, as of several seeds, is drawn as their median in a band over their range.
        path: Where to save the picture.
    """
    panels = _runs_by_panel(solutions)
    labels = list(dict.fromkeys(label for panel in panels.values() for label in panel))
    figure, all_axes = style.new_figure_with_panels(len(panels), 3.2)
    lines: dict[str, Any] = {}
    for axes, title in zip(all_axes, panels, strict=True):
        axes.set_title(style.short_label(title, 40))
        lines |= draw_convergence(axes, panels[title], labels)
    figure.legend(
        list(lines.values()),
        list(map(style.legend_label, labels)),
        loc="outside lower center",
        ncols=min(len(labels), 4 * len(panels), 12),
        frameon=False,
    )
    groups = [runs for panel in panels.values() for runs in panel.values()]
    problems = {style.problem_title(run.game, run.utility, 66) for runs in groups for run in runs}
    title = f"{problems.pop()}\n" if len(problems) == 1 else ""
    has_bands = max(map(len, groups)) > 1
    title += "Exploitability against steps" + ": median and range of the runs" * has_bands
    return style.add_title_and_save(figure, title, path)


def _runs_by_panel(solutions: Any) -> dict[str, _Panel]:
    """Returns the argument of `plot_convergence` as `{title: {label: [run, ...]}}`, checked."""
    if not isinstance(solutions, Mapping):
        if isinstance(solutions, list | tuple):
            raise InputError("solutions needs a label for each: pass {label: solution}.")
        (run,) = _checked_runs("solutions", solutions)
        solutions = {"agents" if isinstance(run, Tracker) else type(run.solver).__name__: run}
    is_nested = all(isinstance(panel, Mapping) for panel in solutions.values())
    panels = solutions if is_nested else {"": solutions}
    if not (panels and all(panels.values())):
        raise InputError("solutions is empty, so there is nothing to draw.")
    return {
        title: {label: _checked_runs(f"solutions[{label!r}]", panel[label]) for label in panel}
        for title, panel in panels.items()
    }


def _checked_runs(name: str, given: Any) -> list[Run]:
    """Returns a `Solution` or `Tracker`, or a list of them, as a list.

    Raises InputError for anything else, or if there is nothing to draw. `name` is the argument's
    name in the message.
    """
    runs = list(given) if isinstance(given, list | tuple) else [given]
    if not runs:
        raise InputError(f"{name} is empty, so there is nothing to draw.")
    for run in runs:
        if not isinstance(run, Tracker):
            style.checked_solution(name, run)
        elif not run.history:
            raise InputError(f"{name} is a Tracker that has recorded nothing yet.")
    return runs


def draw_convergence(axes: "Axes", panel: _Panel, labels: list[str]) -> dict[str, Any]:
    """Plots exploitability against steps for `panel`, a dict of lists of runs by label.

    A label's position in `labels` sets its colour. Returns the Matplotlib line of each label.
    """
    lines, lengths = {}, []
    axes.set(xlabel="step", ylabel="exploitability")
    for label, runs in panel.items():
        colour, first = style.colour(labels.index(label)), runs[0]
        steps, values = (
            _exploitability_curve(first)
            if len(runs) == 1
            else _draw_min_max_band(axes, runs, colour)
        )
        (lines[label],) = axes.plot(steps, values, color=colour, linewidth=1.6)
        lengths.append(max(steps[-1], 1))
        if isinstance(first, Tracker):
            broken = np.isin(steps, [r.step for r in first.history if not _has_exploitability(r)])
            if broken.any() and len(runs) == 1:
                axes.plot(steps[broken], values[broken], "x", color=colour, markersize=5)
                axes.set_xlabel("step (a cross: the gain with a penalty for a broken limit)")
        elif _has_unsaved_term(first):
            axes.set_xlabel("step (only those measured: a file keeps no Custom function)")
        # Agents that learn have no end to mark.
        if verdicts := [run.converged for run in runs if isinstance(run, Solution)]:
            end = "o" if all(verdicts) else "X"
            axes.plot(steps[-1], values[-1], end, color=colour, ms=8, mec="white", zorder=3)
    if max(lengths) > _UNEQUAL_LENGTHS * min(lengths):
        axes.set_xscale("symlog", linthresh=1, linscale=0.4)
        axes.set_xlim(-0.2, 1.5 * max(lengths))
    else:
        axes.locator_params(axis="x", integer=True, min_n_ticks=1)
    axes.set_yscale("log")
    style.apply_axes_style(axes)
    return lines


def _draw_min_max_band(axes: "Axes", runs: list[Run], colour: str) -> tuple[Array, Array]:
    """Shades the band from the lowest to the highest exploitability of several runs.

    Returns the steps, and the median exploitability at each.

    A run that has ended keeps its last value, since its result stands.
    """
    curves = list(map(_exploitability_curve, runs))
    steps = np.unique(np.concatenate([own for own, _ in curves]))
    logs = [np.interp(steps, own, np.log(values)) for own, values in curves]
    least, median, greatest = np.exp(np.quantile(logs, [0, 0.5, 1], axis=0))
    axes.fill_between(steps, least, greatest, color=colour, alpha=0.2, linewidth=0)
    return steps, median


def _exploitability_curve(run: Run) -> tuple[Array, Array]:
    """Returns a run's convergence curve: the steps, and the exploitability at each."""
    points = [(r.step, r.exploitability) for r in run.history if _has_exploitability(r)]
    # A restart shares its step with the end of the path before it.
    points = sorted(points + _evaluate_stored_profiles(run), key=lambda point: point[0])
    steps, values = np.array(points or [(0, getattr(run, "exploitability", np.nan))], float).T
    # Zero has no place on a logarithmic axis.
    floor = _ROUNDING * (np.abs(interface_of(run.game).rewards).max() or 1.0)
    return steps, np.maximum(values, floor)


def has_convergence_curve(solution: Solution) -> bool:
    """Returns whether a solution's history has at least two steps whose exploitability is recorded
    or can be computed from a stored profile.
    """
    return len({r.step for r in solution.history if r.profile or _has_exploitability(r)}) > 1


def _has_unsaved_term(solution: Solution) -> bool:
    """Returns whether a solution was loaded from a file that could not keep one of its terms."""
    entries = terms_by_player(solution._terms, solution.game.num_players)
    return any(isinstance(term, UnsavedTerm) for entry in entries for term in summands_of(entry))


def _has_exploitability(record: Record) -> bool:
    """Returns whether a record of a history has a finite exploitability."""
    return record.exploitability is not None and math.isfinite(record.exploitability)


def _evaluate_stored_profiles(run: Run) -> list[tuple[int, float]]:
    """Evaluates a sample of the profiles that a run stored without their exploitability.

    Returns (step, exploitability) pairs.

    The homotopy saves time by measuring only near its end, but keeps the profiles.
    """
    measured = {record.step for record in run.history if _has_exploitability(record)}
    kept = [(r.step, r.profile) for r in run.history if r.profile and r.step not in measured]
    if not kept or (isinstance(run, Solution) and _has_unsaved_term(run)):
        return []
    problem = Problem(run.game, objectives_of(run.game, run._terms), 0.0)
    tables = problem.interface
    # Many of these profiles break a hard limit, and would have no finite gain.
    objectives = limits.penalize_hard_limits(tables, problem.objectives, limits.WEIGHTS[0])
    count = _SAMPLES if tables.num_states <= _LARGE_STATES else _FEW_SAMPLES
    sample = (kept[index] for index in style.evenly_spaced_indices(len(kept), count))
    evaluate = functools.partial(evaluate_profile, tables, objectives, search=best_response_hints)
    return [(step, evaluate(problem.profile_by_seat(own)).exploitability) for step, own in sample]
