"""Follows the logit path from a prior, and starts anew from wherever a path fails."""

from collections.abc import Callable

import numpy as np

from cmg_spiel.algorithms.continuation.to_zero import LOWEST_PARAMETER
from cmg_spiel.algorithms.history import Event
from cmg_spiel.algorithms.homotopy.polishing import polishing_steps
from cmg_spiel.algorithms.homotopy.reporting import PathReporter
from cmg_spiel.algorithms.homotopy.stages import (
    arclength_then_damped_points,
    cooling_then_damped_points,
)
from cmg_spiel.algorithms.method import ROUNDING_ERROR, Step, Steps, Task
from cmg_spiel.base.arrays import Profile, normalize_rows

_MAX_PATHS, _FINISHED_PATHS = 30, 4
"""If so many paths reach the lowest temperature in vain, rounding error is to blame."""
_RESTART_PATIENCE = 80


def path_steps(
    task: Task, cools: bool = False, symmetrized: Callable[[Profile], Profile] = tuple
) -> Steps:
    """Yields the steps along the logit path, and restarts from a perturbed prior whenever a path
    stalls. If `task.is_near`, it first tries Newton's method from the start.

    Args:
        cools: Whether the first path is followed by its temperature, and not by arclength.
        symmetrized: Applied to the prior of each path.
    """
    game, reporter, prior = task.problem.interface, PathReporter(task), task.start or task.prior
    # The steps for which a path may wind without halving `e`. A small game's steps are cheap.
    patience = max(12, 5000 / game.num_states)
    rng, finished, opening = np.random.default_rng(task.seed), 0, Step()
    if task.is_near:
        yield from polishing_steps(reporter, prior)
        note = "no equilibrium beside the prior; the whole path from it"
        opening = Step(event=Event.RESTART, note=note)
    for _ in range(_MAX_PATHS):
        path = reporter.equations_from_prior(symmetrized(prior))
        start = path.start()
        yield reporter.report_point(path, start)._replace(
            event=opening.event, note=opening.note, counts=False
        )
        if cools:
            moves, cools = cooling_then_damped_points(path, start, reporter.precision), False
        else:
            moves = arclength_then_damped_points(path, start, reporter.precision, patience)
        end = yield from reporter.report_steps(path, start, moves)
        finished += end.parameter <= LOWEST_PARAMETER
        if finished == _FINISHED_PATHS:
            return ROUNDING_ERROR
        prior = tuple(
            normalize_rows((policy + 1e-3) * legal * rng.lognormal(0, 0.1, policy.shape))
            for policy, legal in zip(path.profile(end), game.legal, strict=True)
        )
        opening = Step(event=Event.RESTART, note="restart from a perturbed prior")
        patience = max(1.3 * patience, _RESTART_PATIENCE)
    advice = "Try another seed or prior, or a larger tolerance."
    if any(own.functions for own in task.problem.objectives_or_zero):
        advice = (
            "The Custom function may not be concave, or have a kind of kink that the manual "
            "does not list. Smooth it, or try PGL."
        )
    return f"All {_MAX_PATHS} paths stalled. {advice}"
