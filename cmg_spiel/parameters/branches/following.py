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
from cmg_spiel.parameters.branches.curve import ParameterRange
from cmg_spiel.parameters.branches.tracing import BranchTracer
from cmg_spiel.parameters.model import MODEL_ERRORS, Model, ModelFunction
from cmg_spiel.parameters.reporting import (
    NO_EFFECT,
    interruption_message,
    issue_result_warnings,
    time_limited,
)
from cmg_spiel.solution import Solution

_SHOWN_ROWS = 11


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Branch:
    """A continuous curve of equilibria along one parameter, in the order of the curve.

    Attributes:
        name: The name of the parameter.
        values: The parameter's value at each solution. The values turn back at a fold.
        solutions: The equilibria, each certified by the exact evaluator.
        folds: The values at which the branch turns back.
        converged: Whether the branch was followed to an end of the range.
        message: Where and why the branch ends.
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
        seats = printout.player_labels_to_print(game, first.profile, first.utilities)
        evenly_spaced = np.linspace(0, len(self.values) - 1, _SHOWN_ROWS).round().astype(int)
        rows = [[self.name, *(f"utility of {label}" for label in seats.values()), ""]]
        for k in sorted({*evenly_spaced, *self._fold_places}):
            utilities = printout.zero_small_values(game, self.solutions[k].utilities)[list(seats)]
            figures = (f"{figure:.6g}" for figure in (self.values[k], *utilities))
            rows.append([*figures, "fold" if k in self._fold_places else ""])
        return f"{printout.format_table(rows)}\n\n{self.message}"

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
    span, seconds = _validated_range(name, between, fixed), clock.time_limit_in_seconds(time_limit)
    bounds = {name: (min(span), max(span))}
    with one_blas_thread():
        checked = Model(
            model, {name: span.first}, "between", bounds=bounds, fixed=fixed, symmetric=symmetric
        )
        # A last value that the model rejects is an error now, and not after a long run.
        checked.instance_at(span.values_at(1))
    with time_limited(seconds), one_blas_thread(), progress_bar(100, "%", progress) as bar:
        tracer = BranchTracer(checked, span, bar)
        try:
            converged, message = tracer.run(start, progress)
        except KeyboardInterrupt:
            converged, message = False, f"{tracer.stopped_early_message()} {interruption_message()}"
        except MODEL_ERRORS as error:
            if not tracer.solutions:
                raise
            converged, message = False, f"{tracer.stopped_early_message()} {error}"
    solutions, values, caveats = tuple(tracer.solutions), np.array(tracer.values), tracer.remarks
    if converged and _are_solutions_identical(solutions):
        caveats += (NO_EFFECT.format(name),)
    issue_result_warnings(converged, message, caveats)
    message, folds = " ".join([message, *caveats]), tracer.folds
    return Branch(name, values, solutions, values[folds], converged, message, tuple(folds))


def _are_solutions_identical(solutions: Sequence[Solution]) -> bool:
    """Whether all solutions have the same utilities, policies and action values."""
    first = solutions[0]
    return all(
        np.allclose(getattr(first, field)[player], getattr(each, field)[player], 1e-12, 0)
        for each in solutions
        for field in ("utilities", "profile", "action_values")
        for player in range(first.game.num_players)
    )


def _validated_range(name: Any, between: Any, fixed: Any) -> ParameterRange:
    """Validates the arguments of `follow`, and returns `between` as a `ParameterRange`."""
    if not isinstance(name, str):
        raise InputError(f"name must be that of one of the model's parameters, not {name!r}.")
    if not isinstance(fixed, Mapping | None):
        raise InputError(f"fixed must be a dict of the model's other arguments, not {fixed!r}.")
    if name in (fixed or {}):
        raise InputError(f"{name} is to be followed, so leave it out of fixed.")
    if np.shape(between) != (2,):
        raise InputError("between must be two numbers: the first value and the last.")
    span = ParameterRange(*(checks.number("Each value in between", value) for value in between))
    if span.first == span.last:
        raise InputError(f"between must be two different values, not {span.first:g} twice.")
    return span
