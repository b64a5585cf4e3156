"""`follow`: the branch of equilibria over a range of one parameter."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cmg_spiel.base import checks, clock
from cmg_spiel.base.arrays import Array
from cmg_spiel.base.progress import progress_bar
from cmg_spiel.base.threads import one_blas_thread
from cmg_spiel.errors import InputError
from cmg_spiel.formats import printout
from cmg_spiel.model.profile import PolicyLike
from cmg_spiel.parameters.branches.curve import Range
from cmg_spiel.parameters.branches.tracing import Trace
from cmg_spiel.parameters.model import REFUSALS, Model, ModelFunction
from cmg_spiel.parameters.reporting import IDLE, announce, cut_short, within
from cmg_spiel.solution import Solution

_SHOWN_ROWS = 11


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Branch:
    """Equilibria that join without a jump, in the order in which the branch meets them.

    Attributes:
        name: That of the parameter.
        values: The parameter at each solution. They turn back at a fold.
        solutions: Each has converged, by the exact evaluator.
        folds: The values at which the branch turns back.
        converged: Whether the branch was followed to an end of the range.
        message: Where and why it ends.
    """

    name: str
    values: Array
    solutions: tuple[Solution, ...]
    folds: Array
    converged: bool
    message: str
    _fold_places: tuple[int, ...]

    def __str__(self) -> str:
        if not self.solutions:
            return self.message
        game, first = self.solutions[0].game, self.solutions[0]
        seats = printout.shown_players(game, first.profile, first.utilities)
        at_folds = np.isin(np.arange(len(self.values)), self._fold_places)
        shown = at_folds.copy()
        shown[np.linspace(0, len(shown) - 1, _SHOWN_ROWS).round().astype(int)] = True
        rows = [[self.name, *(f"utility of {label}" for label in seats.values()), ""]]
        for k in np.flatnonzero(shown):
            utilities = printout.without_noise(game, self.solutions[k].utilities)[list(seats)]
            figures = (f"{figure:.6g}" for figure in (self.values[k], *utilities))
            rows.append([*figures, "fold" * int(at_folds[k])])
        return f"{printout.aligned(rows)}\n\n{self.message}"

    def __repr__(self) -> str:
        return (
            f"Branch(name={self.name!r}, solutions={len(self.solutions)}, "
            f"folds={self.folds.tolist()}, converged={self.converged})"
        )


def follow(
    model: ModelFunction,
    name: str,
    between: Sequence[float],
    *,
    fixed: Mapping[str, Any] | None = None,
    start: "PolicyLike | None" = None,
    progress: bool | None = None,
    time_limit: float | None = None,
    symmetric: bool | None = None,
) -> Branch:
    """Traces an equilibrium while one parameter moves, through folds and changes of support.

    >>> follow(lambda d: f"cmg_ipd(discount={d})", "d", (0.5, 0.9)).values[[0, 1, -1]]
    array([0.5  , 0.508, 0.9  ])

    Args:
        model: As for `sensitivity`.
        between: The first value of the parameter `name`, and the last, which may be the lower.
        fixed: The model's other arguments.
        start: A policy near the equilibrium at the first value. If left out, that of `solve`.
        progress: Whether to show a progress bar; by default on a terminal only.
        time_limit: Seconds, after which it returns what it has found.
        symmetric: As for `solve`. If true, the players must be interchangeable at all values.

    Warns:
        ConvergenceWarning: The branch stops short, as after Ctrl-C. It holds what was found.
        UserWarning: The parameter has no effect.
    """
    span, seconds = _read_range(name, between, fixed), clock.seconds_of(time_limit)
    bounds = {name: (min(span), max(span))}
    with one_blas_thread():
        built = Model(
            model, {name: span.first}, "between", bounds=bounds, fixed=fixed, symmetric=symmetric
        )
        built.at(span.values_at(1))
    with within(seconds), one_blas_thread(), progress_bar(100, "%", progress) as bar:
        trace = Trace(built, span, bar)
        try:
            converged, message = trace.run(start, progress)
        except KeyboardInterrupt:
            converged, message = False, f"{trace.stop()} {cut_short()}"
        except REFUSALS as error:
            if not trace.solutions:
                raise
            converged, message = False, f"{trace.stop()} {error}"
    solutions = tuple(trace.solutions)
    values, folds = np.array(trace.values, float), tuple(trace.folds)
    doubts = [*trace.remarks, *([IDLE.format(name)] if converged and _is_still(solutions) else [])]
    announce(converged, message, doubts)
    message = " ".join([message, *doubts])
    return Branch(name, values, solutions, values[list(folds)], converged, message, folds)


def _is_still(solutions: Sequence[Solution]) -> bool:
    """Whether nothing changes along a branch, not even the values where play does not go."""
    first = solutions[0]
    return all(
        np.allclose(getattr(first, field)[player], getattr(each, field)[player], 1e-12, 0)
        for each in solutions
        for field in ("utilities", "profile", "action_values")
        for player in range(first.game.num_players)
    )


def _read_range(name: Any, between: Any, fixed: Any) -> Range:
    if not isinstance(name, str):
        raise InputError(f"name must be that of one of the model's parameters, not {name!r}.")
    if not isinstance(fixed, Mapping | None):
        raise InputError(f"fixed must be a dict of the model's other arguments, not {fixed!r}.")
    if name in (fixed or {}):
        raise InputError(f"{name} is to be followed, so leave it out of fixed.")
    if np.shape(between) != (2,):
        raise InputError("between must be two numbers: the first value and the last.")
    span = Range(*(checks.number("Each value in between", value) for value in between))
    if span.first == span.last:
        raise InputError(f"between must be two different values, not {span.first:g} twice.")
    return span
