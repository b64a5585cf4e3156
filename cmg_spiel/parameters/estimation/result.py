"""The result of `fit`."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from cmg_spiel.base import checks
from cmg_spiel.base.arrays import Array
from cmg_spiel.errors import ConvergenceWarning, InputError, import_extra
from cmg_spiel.formats import printout
from cmg_spiel.parameters.estimation.clusters import Clusters
from cmg_spiel.parameters.estimation.intervals import interval_of, quantile
from cmg_spiel.parameters.model import check_arguments, in_words
from cmg_spiel.solution import Solution

if TYPE_CHECKING:
    import pandas


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """Maximum-likelihood estimates. Printing it shows a table.

    Attributes:
        parameters: The estimates, by name.
        standard_errors: Infinite for a parameter that the data do not determine, and NaN for one
            at a bound, whose estimate is not normal. It still has its interval.
        covariance: That of the estimates, in the order of `parameters`.
        log_likelihood: That of the choices, and of the transitions if those count.
        solution: The equilibrium at `parameters` that explains the play; with `markets`, that of
            the first market.
        converged: Whether this is a local maximum whose equilibria have converged, and unless the
            errors are clustered, whether chance explains how far the play is from those.
        message: What happened, and which parameters the data cannot tell apart.
        solutions: With `markets`, each one's equilibrium by its label. A run that was cut short
            has only the first.
    """

    parameters: dict[str, float]
    standard_errors: dict[str, float]
    covariance: Array
    log_likelihood: float
    solution: Solution
    converged: bool
    message: str
    _bounds: dict[str, tuple[float, float]]
    solutions: dict[Hashable, Solution] = dataclasses.field(default_factory=dict)
    _clusters: Clusters | None = None

    def to_frame(self) -> "pandas.DataFrame":
        """By parameter: `estimate`, `standard_error`, and the 95% interval `lower` to `upper`."""
        pandas = import_extra("pandas", "frames")
        titles = ["estimate", "standard_error", "lower", "upper"]
        index = pandas.Index(list(self.parameters), name="parameter")
        return pandas.DataFrame(self._table(), index, titles)

    def interval(self, statistic: Callable[..., ArrayLike], level: float = 0.95) -> tuple[Any, Any]:
        """`(lower, upper)`: a confidence interval for a statistic, such as a counterfactual.

        Args:
            statistic: A smooth function of all parameters, by name. It may return an array, and
                each entry then has an interval of its own. It is called twice for each parameter,
                and two or three times for each entry.
            level: The chance that the interval holds the true value.

        Warns:
            ConvergenceWarning: The fit is no maximum, so that the interval means little.
        """
        reach_of, names = functools.partial(quantile, level, self._clusters), list(self.parameters)
        reach_of(np.ones(len(names)))
        if not callable(statistic):
            raise InputError(f"statistic must be a function of the parameters, not {statistic!r}.")
        advice = dict.fromkeys(names, "To leave some out, let it take **_ too.")
        check_arguments("statistic", statistic, (), names, advice)
        if not self.converged:
            if np.isnan(self.covariance).all():
                raise InputError(f"This fit has no covariance. {self.message}")
            warnings.warn(self.message, ConvergenceWarning, stacklevel=2)

        def at(values: Array) -> Array:
            given = dict(zip(names, values.tolist(), strict=True))
            try:
                found = checks.float_array("What statistic returns", statistic(**given))
            except Exception as error:
                error.add_note(
                    f"The statistic was called at {in_words(given)}. To keep it from values that "
                    "make no sense, give bounds to fit."
                )
                raise
            if not np.isfinite(found).all():
                raise InputError(f"statistic is not a finite number at {in_words(given)}.")
            return found

        values = np.array([*self.parameters.values()])
        bounds = np.transpose([*self._bounds.values()])
        lower, upper = interval_of(at, values, self.covariance, bounds, reach_of)
        return (lower, upper) if lower.ndim else (float(lower), float(upper))

    def _table(self) -> Array:
        """`[parameters, 4]`: the estimate, its error, and an interval that stops at the bounds."""
        values, errors = (
            np.array([*own.values()]) for own in (self.parameters, self.standard_errors)
        )
        reaches = [quantile(0.95, self._clusters, unit) for unit in np.eye(len(values))]
        ends = values + np.outer([-1, 1], reaches * np.sqrt(self.covariance.diagonal()))
        return np.column_stack(
            [values, errors, *ends.clip(*np.transpose([*self._bounds.values()]))]
        )

    def __str__(self) -> str:
        rows = [["parameter", "estimate", "standard error", "95% interval"]]
        for name, (value, error, *ends) in zip(self.parameters, self._table(), strict=True):
            interval = (
                "{:.4g} to {:.4g}".format(*ends)
                if np.isfinite(ends).all() and error != np.inf
                else ""
            )
            rows.append([name, f"{value:.4g}", "" if np.isnan(error) else f"{error:.2g}", interval])
        return (
            f"{printout.aligned(rows)}\n\nLog likelihood: {self.log_likelihood:.2f}\n{self.message}"
        )

    def __repr__(self) -> str:
        return f"Fit(converged={self.converged}, parameters={self.parameters})"
