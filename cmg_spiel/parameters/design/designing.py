"""`design`: the parameters whose equilibrium serves an objective best."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from cmg_spiel.algorithms.homotopy.polishing import NEAR
from cmg_spiel.base import checks, clock
from cmg_spiel.base.arrays import Array
from cmg_spiel.base.progress import progress_bar
from cmg_spiel.base.threads import one_blas_thread
from cmg_spiel.errors import InputError
from cmg_spiel.formats import printout
from cmg_spiel.model.profile import PolicyLike
from cmg_spiel.parameters import equilibria, regularity
from cmg_spiel.parameters.derivatives import derivative_of
from cmg_spiel.parameters.design.ascent import BoundedAscent, Sample
from cmg_spiel.parameters.differences import Differences, NotSmooth
from cmg_spiel.parameters.equilibria import Equilibrium
from cmg_spiel.parameters.model import REFUSALS, Bounds, Model, ModelFunction, check_arguments
from cmg_spiel.parameters.reporting import IDLE, announce, cut_short, listed, within
from cmg_spiel.parameters.tangents import Tangents
from cmg_spiel.solution import Solution
from cmg_spiel.solving import with_caveat

_NO_EFFECT = 1e-15
"""A share of the objective's size by which it may differ through rounding."""
_DWARFED = 1e-3
"""Slopes below this share of its size need longer steps to show."""
_CONSTANT = (
    "Not converged: the objective is the same at all values that were tried, as where nobody "
    "mixes. Widen the bounds, or add a small Logit term."
)
_BLURRED = (
    "Not converged: the objective is {:.3g}, and changes so little beside that size that rounding "
    "hides its slope. Take any constant out of it."
)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Design:
    """The best parameters found.

    Attributes:
        parameters: Their values, by name.
        value: The objective there.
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
        return f"{printout.aligned(rows)}\n\nObjective: {self.value:.6g}\n{self.message}"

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
    seconds = clock.seconds_of(time_limit)
    built = Model(model, initial, "initial", bounds=bounds, symmetric=symmetric)
    if not callable(objective):
        raise InputError(f"objective must be a function of a solution, not {objective!r}.")
    check_arguments("objective", objective, (None,), list(built.names))
    with within(seconds), one_blas_thread(), progress_bar(None, "equilibria", progress) as bar:
        found = equilibria.first_equilibrium(built, start, progress)
        landscape = _Landscape(built, objective, found, bar)
        ascent = BoundedAscent(landscape.sample, landscape.highest, built.lower, built.upper)
        doubts = list(found.remarks)
        try:
            converged = ascent.run()
            message = landscape.finding(converged)
            if converged and ascent.is_blurred:
                converged, message = False, _BLURRED.format(ascent.best.value)
            elif converged and ascent.is_constant:
                converged, message = False, _CONSTANT
            doubts += landscape.doubts()
        except KeyboardInterrupt:
            converged, message = False, f"Not converged. {cut_short()}"
    announce(converged, message, doubts)
    best, solution = landscape.highest, with_caveat(landscape.equilibrium.solution)
    message = " ".join([message, *doubts])
    return Design(built.by_name(best.at), best.value, solution, converged, message)


class _Landscape:
    """The objective and its gradient, at equilibria that are carried on from the best so far."""

    def __init__(
        self, model: Model, objective: Callable[..., float], first: Equilibrium, bar: Any
    ) -> None:
        self._model, self._objective, self._bar = model, objective, bar
        self._differences, self._refusal, self._has_jumped = Differences(model), "", False
        self._matters = np.zeros(len(model.names), bool)
        regularity.regular(first, f"at {model.place(model.first.values)}", at_ties=True)
        self.equilibrium, self.highest = first, self._measured(first)
        values, value, gradient, _ = self.highest
        if np.abs(gradient * np.where(values, values, 1)).max() < _DWARFED * abs(value):
            self._differences = Differences(model, wide=True)
            self.highest = self._measured(first)

    def sample(self, values: Array) -> Sample | None:
        assert self.equilibrium.conditions
        try:
            found = equilibria.carried(self._model, self.equilibrium.conditions, values)
        except REFUSALS as error:
            self._refusal = str(error)
            return None
        try:
            sample = self._measured(found) if found.conditions else None
        except (np.linalg.LinAlgError, NotSmooth):
            return None
        if sample and sample.value > self.highest.value:
            self.equilibrium, self.highest = found, sample
            self._has_jumped |= bool(found.remarks)
        self._bar.set_postfix({"objective": self.highest.value}, refresh=False)
        self._bar.update()
        return sample

    def finding(self, converged: bool) -> str:
        model, (values, _, gradient, _) = self._model, self.highest
        if not converged:
            if self._refusal:
                return f"Not converged. Give bounds within what the model takes. {self._refusal}"
            return (
                "Not converged: the objective still rises, but no step gains. It may have no "
                "maximum within the bounds, or the equilibrium may end or jump there. A small "
                "Logit term smooths a jump, and follow shows a fold."
            )
        sentences = ["Converged to a local optimum; other initial values may lead to a better one."]
        if self._is_flat(values, gradient):
            sentences.append("The objective is flat there, as where nobody mixes.")
        if (at_bound := (values <= model.lower) | (values >= model.upper)).any():
            sentences.append(f"At a bound: {listed(np.array(model.names)[at_bound])}.")
        if self._has_jumped:
            sentences.append("On the way, the equilibrium jumped to another branch.")
        return " ".join(sentences)

    def _is_flat(self, values: Array, gradient: Array) -> bool:
        here = self.equilibrium.conditions
        is_pure = bool(here and len(here.sharp_places))
        return is_pure and not gradient.any() and np.array_equal(values, self._model.first.values)

    def doubts(self) -> list[str]:
        idle = np.array(self._model.names)[~self._matters]
        return [*([IDLE.format(listed(idle))] if len(idle) else []), *self._rival()]

    def _rival(self) -> list[str]:
        here = self.equilibrium.conditions
        assert here
        usual = equilibria.solved(here.instance, None, progress=False).solution
        if not usual.converged or equilibria.is_on_branch(here, usual.profile, NEAR):
            return []
        value = self._value(usual, here.instance.values)
        return [
            f"At these parameters, solve gives another equilibrium, where the objective is "
            f"{value:.6g} and not {self.highest.value:.6g}. Players may settle in either."
        ]

    def _measured(self, found: Equilibrium) -> Sample:
        solution, here, _ = found
        assert here
        values, tangents = here.instance.values, Tangents(here, solution)
        value, (gradient, blur) = self._value(solution, values), np.zeros((2, len(values)))
        for index in range(len(values)):
            quotient = self._differences.central(here, index)
            sides = tangents.along(quotient, derivative_of(here, quotient)).sides
            below, above = (
                self._value(side.as_solution(solution), side.conditions.instance.values)
                for side in sides
            )
            blur[index] = _NO_EFFECT * abs(value) / quotient.width
            if abs(above - below) > _NO_EFFECT * abs(value):
                gradient[index] = (above - below) / quotient.width
            self._matters[index] |= bool(quotient.has_effect or gradient[index])
        return Sample(values, value, gradient, blur)

    def _value(self, solution: Solution, values: Array) -> float:
        value = self._objective(solution, **self._model.by_name(values))
        return checks.number(f"At {self._model.place(values)}, the objective's value", value)
