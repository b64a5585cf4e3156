"""`design`: the parameter values whose equilibrium maximizes an objective."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from cmg_spiel.algorithms.homotopy.polishing import NEAR
from cmg_spiel.base import checks, clock
from cmg_spiel.base.arrays import Array
from cmg_spiel.base.progress import progress_bar
from cmg_spiel.base.threads import one_blas_thread
from cmg_spiel.formats import printout
from cmg_spiel.model.profile import PolicyLike
from cmg_spiel.parameters import equilibria
from cmg_spiel.parameters.conditions import EquilibriumConditions
from cmg_spiel.parameters.derivatives import SolutionExtrapolator, implicit_derivative
from cmg_spiel.parameters.design.ascent import BoundedAscent, ObjectiveSample
from cmg_spiel.parameters.differences import FiniteDifferences, NotSmoothError
from cmg_spiel.parameters.equilibria import Equilibrium
from cmg_spiel.parameters.model import MODEL_ERRORS, Bounds, Model, ModelFunction, check_signature
from cmg_spiel.parameters.regularity import require_regular_conditions
from cmg_spiel.parameters.reporting import (
    NO_EFFECT,
    interruption_message,
    issue_result_warnings,
    join_names,
    time_limited,
)
from cmg_spiel.solution import Solution
from cmg_spiel.solving import with_approximation_caveat

_ROUNDING = 1e-15
"""The relative rounding error of the objective's value."""
_SMALL_GRADIENT = 1e-3
"""A gradient below this share of the objective's value calls for longer difference steps."""


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Design:
    """The result of `design`: the best parameter values found, with their equilibrium.

    Attributes:
        parameters: The values of the parameters, by name.
        value: The objective at those values.
        solution: The equilibrium there, on the branch that the search has kept to.
        converged: Whether no small change within the bounds does better, to first order, and
            `solution` has converged. The optimum is local.
        message: What happened, and why it did not converge if so.
    """

    parameters: dict[str, float]
    value: float
    solution: Solution
    converged: bool
    message: str

    def __str__(self) -> str:
        rows = [["parameter", "value"], *([n, f"{x:.6g}"] for n, x in self.parameters.items())]
        return f"{printout.format_table(rows)}\n\nObjective: {self.value:.6g}\n{self.message}"

    def __repr__(self) -> str:
        return f"Design(converged={self.converged}, parameters={self.parameters})"


def design(
    model: ModelFunction,
    objective: Callable[..., float],
    initial: Mapping[str, float],
    *,
    bounds: Bounds | None = None,
    start: "PolicyLike | None" = None,
    progress: bool | None = None,
    time_limit: float | None = None,
    symmetric: bool | None = None,
) -> Design:
    """Maximizes a function of the equilibrium over a model's parameters.

    Ctrl-C returns the best so far.

    Args:
        model: As for `sensitivity`.
        objective: Any function `objective(solution, **parameters)` that returns a number.
        initial: The parameters to choose, each with a first value.
        bounds: `(lowest, highest)` by name, with None for no bound.
        start: A policy near the equilibrium at `initial`. If left out, that of `solve`.
        progress: Whether to show a progress bar; by default on a terminal only.
        time_limit: Seconds, after which it returns what it has found.
        symmetric: As for `solve`. If true, the players must be interchangeable at all values.

    Raises:
        InputError: There is no derivative at `initial`.

    Warns:
        ConvergenceWarning: The result is not a local optimum.
        UserWarning: At the result, `solve` gives another equilibrium; or a parameter has no effect.
    """
    seconds = clock.time_limit_in_seconds(time_limit)
    checked = Model(model, initial, "initial", bounds=bounds, symmetric=symmetric)
    check_signature("objective", objective, list(checked.names), positional=1)
    with (
        time_limited(seconds),
        one_blas_thread(),
        progress_bar(None, "equilibria", progress) as bar,
    ):
        first = equilibria.initial_equilibrium(checked, start, progress)
        function, caveats = _EquilibriumObjective(checked, objective, first, bar), first.remarks
        ascent = BoundedAscent(function.sample_at, function.best, checked.lower, checked.upper)
        try:
            converged, message = function.convergence_and_message(ascent, ascent.run())
            caveats += tuple(function.caveats())
        except KeyboardInterrupt:
            converged, message = False, f"Not converged. {interruption_message()}"
    issue_result_warnings(converged, message, caveats)
    best, solution = function.best, with_approximation_caveat(function.solution)
    message = " ".join([message, *caveats])
    return Design(checked.values_by_name(best.x), best.value, solution, converged, message)


class _EquilibriumObjective:
    """The designer's objective at the model's equilibrium, as a function of the parameters.

    Each equilibrium is found by continuation from the best so far.

    Attributes:
        best: The highest sample so far.
        solution: The equilibrium at `best`.
    """

    def __init__(
        self, model: Model, objective: Callable[..., float], first: Equilibrium, bar: Any
    ) -> None:
        self._model, self._objective, self._bar = model, objective, bar
        self._differences, self._model_error, self._has_jumped = FiniteDifferences(model), "", False
        self._has_effect = np.zeros(len(model.names), bool)
        where = f"at {model.describe(model.initial.values)}"
        self._conditions = require_regular_conditions(first, where, allow_ties=True)
        self.solution, self.best = (
            first.solution,
            self._value_and_gradient(self._conditions, first.solution),
        )
        values, value, gradient, _ = self.best
        if np.abs(gradient * np.where(values, values, 1)).max() < _SMALL_GRADIENT * abs(value):
            self._differences = FiniteDifferences(model, wide=True)
            self.best = self._value_and_gradient(self._conditions, first.solution)

    def sample_at(self, values: Array) -> ObjectiveSample | None:
        """Returns the objective and its gradient at these parameter values; None if either is
        undefined.
        """
        try:
            solution, conditions, remarks, _ = equilibria.continue_equilibrium_to(
                self._model, self._conditions, values
            )
        except MODEL_ERRORS as error:
            self._model_error = str(error)
            return None
        if conditions is None:
            return None
        try:
            sample = self._value_and_gradient(conditions, solution)
        except (np.linalg.LinAlgError, NotSmoothError):
            return None
        if sample.value > self.best.value:
            self._conditions, self.solution, self.best = conditions, solution, sample
            self._has_jumped |= bool(remarks)
        self._bar.set_postfix({"objective": self.best.value}, refresh=False)
        self._bar.update()
        return sample

    def convergence_and_message(
        self, ascent: BoundedAscent, is_stationary: bool
    ) -> tuple[bool, str]:
        """Returns whether a finished ascent has reached a local optimum, and a message for the
        user.
        """
        model, (values, value, gradient, _) = self._model, self.best
        if not is_stationary and self._model_error:
            return (
                False,
                f"Not converged. Give bounds within what the model takes. {self._model_error}",
            )
        if not is_stationary:
            return False, (
                "Not converged: the objective still rises, but no step gains. It may have no "
                "maximum within the bounds, or the equilibrium may end or jump there. A small "
                "Logit term smooths a jump, and follow shows a fold."
            )
        if ascent.is_gradient_lost_in_rounding:
            return False, (
                f"Not converged: the objective is {value:.3g}, and changes so little beside that "
                "size that rounding hides its slope. Take any constant out of it."
            )
        if ascent.is_objective_constant:
            return False, (
                "Not converged: the objective is the same at all values that were tried, as where "
                "nobody mixes. Widen the bounds, or add a small Logit term."
            )
        message = "Converged to a local optimum; other initial values may lead to a better one."
        is_at_start = np.array_equal(values, model.initial.values)
        if (
            is_at_start
            and len(self._conditions.unsmoothed_probability_indices)
            and not gradient.any()
        ):
            message += " The objective is flat there, as where nobody mixes."
        if (at_bound := (values <= model.lower) | (values >= model.upper)).any():
            message += f" At a bound: {join_names(np.array(model.names)[at_bound])}."
        if self._has_jumped:
            message += " On the way, the equilibrium jumped to another branch."
        return True, message

    def caveats(self) -> Iterator[str]:
        """Yields a warning if a parameter has no effect, or `solve` finds another equilibrium."""
        if not self._has_effect.all():
            yield NO_EFFECT.format(join_names(np.array(self._model.names)[~self._has_effect]))
        default = equilibria.run_solver(self._conditions.instance).solution
        if default.converged and not equilibria.is_near_profile(
            self._conditions, default.profile, NEAR
        ):
            yield (
                f"At these parameters, solve gives another equilibrium, where the objective is "
                f"{self._call_objective(default, self.best.x):.6g} and not "
                f"{self.best.value:.6g}. Players may settle in either."
            )

    def _value_and_gradient(
        self, conditions: EquilibriumConditions, solution: Solution
    ) -> ObjectiveSample:
        """Returns the objective at an equilibrium, with its gradient by central differences."""
        values, solutions = conditions.instance.values, SolutionExtrapolator(conditions, solution)
        value = self._call_objective(solution, values)
        gradient, noise = np.zeros((2, len(values)))
        for index in range(len(values)):
            quotient = self._differences.central_quotient(conditions, index)
            derivative = implicit_derivative(conditions, quotient)
            below, above = (
                self._call_objective(solutions.extrapolate_to(end, derivative), end.instance.values)
                for end in quotient[:2]
            )
            noise[index] = _ROUNDING * abs(value) / quotient.width
            if abs(above - below) > _ROUNDING * abs(value):
                gradient[index] = (above - below) / quotient.width
            self._has_effect[index] |= bool(quotient.has_effect or gradient[index])
        return ObjectiveSample(values, value, gradient, noise)

    def _call_objective(self, solution: Solution, values: Array) -> float:
        value = self._objective(solution, **self._model.values_by_name(values))
        return checks.number(f"At {self._model.describe(values)}, the objective's value", value)
