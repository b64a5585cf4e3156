"""`Fit`, the result of `fit`: estimates with their standard errors and intervals."""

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
from cmg_spiel.parameters.estimation.clusters import ClusterCorrection
from cmg_spiel.parameters.estimation.intervals import confidence_interval, critical_value
from cmg_spiel.parameters.model import check_signature, format_parameters
from cmg_spiel.solution import Solution

if TYPE_CHECKING:
    import pandas


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """Maximum-likelihood estimates. Printing it shows a table.

    Attributes:
        parameters: The estimates, by name.
        standard_errors: The standard errors, by name. One is infinite if the data do not determine
            its parameter, and NaN at a bound, where an estimate has an interval but is not normal.
        covariance: The covariance of the estimates, in the order of `parameters`.
        log_likelihood: The log likelihood of the choices, and of the transitions if those count.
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
    _bounds: Array
    solutions: dict[Hashable, Solution] = dataclasses.field(default_factory=dict)
    _correction: ClusterCorrection | None = None

    def to_frame(self) -> "pandas.DataFrame":
        """Returns a frame of `estimate`, `standard_error` and the 95% bounds `lower`, `upper`."""
        pandas = import_extra("pandas", "frames")
        titles = ["estimate", "standard_error", "lower", "upper"]
        index = pandas.Index(list(self.parameters), name="parameter")
        return pandas.DataFrame(self._estimates_table(), index, titles)

    def interval(self, statistic: Callable[..., ArrayLike], level: float = 0.95) -> tuple[Any, Any]:
        """Returns a confidence interval `(lower, upper)` for a statistic, such as a counterfactual.

        Args:
            statistic: A smooth function of all parameters, by name. It may return an array, and
                each entry then has an interval of its own. It is called twice for each parameter,
                and two or three times for each entry.
            level: The probability that the interval holds the true value.

        Warns:
            ConvergenceWarning: The fit is no maximum, so that the interval means little.
        """
        names = list(self.parameters)
        critical_value_of = functools.partial(critical_value, level, self._correction)
        # A bad level is an error even if the statistic turns out to be constant.
        critical_value_of(np.ones(len(names)))
        check_signature(
            "statistic", statistic, names, advice="To leave some out, let it take **_ too."
        )
        if not self.converged:
            if np.isnan(self.covariance).all():
                raise InputError(f"This fit has no covariance. {self.message}")
            warnings.warn(self.message, ConvergenceWarning, stacklevel=2)

        def checked_statistic(values: Array) -> Array:
            given = dict(zip(names, values.tolist(), strict=True))
            try:
                result = checks.float_array("What statistic returns", statistic(**given))
            except Exception as error:
                error.add_note(
                    f"The statistic was called at {format_parameters(given)}. To keep it from "
                    "values that make no sense, give bounds to fit."
                )
                raise
            if not np.isfinite(result).all():
                raise InputError(f"statistic is not a finite number at {format_parameters(given)}.")
            return result

        estimates = np.array([*self.parameters.values()])
        lower, upper = confidence_interval(
            checked_statistic, estimates, self.covariance, self._bounds, critical_value_of
        )
        return (lower, upper) if lower.ndim else (float(lower), float(upper))

    def _estimates_table(self) -> Array:
        """Returns a row per parameter: estimate, standard error, and the two ends of a 95%
        interval.

        The interval is clipped to the parameter's bounds.
        """
        values, errors = [*self.parameters.values()], [*self.standard_errors.values()]
        factors = [critical_value(0.95, self._correction, axis) for axis in np.eye(len(values))]
        ends = values + np.outer([-1, 1], factors * np.sqrt(self.covariance.diagonal()))
        return np.column_stack([values, errors, *ends.clip(*self._bounds)])

    def __str__(self) -> str:
        rows = [["parameter", "estimate", "standard error", "95% interval"]]
        for name, (value, error, lower, upper) in zip(
            self.parameters, self._estimates_table(), strict=True
        ):
            has_interval = np.isfinite(upper - lower) and error != np.inf
            interval = f"{lower:.4g} to {upper:.4g}" if has_interval else ""
            rows.append([name, f"{value:.4g}", "" if np.isnan(error) else f"{error:.2g}", interval])
        table = printout.format_table(rows)
        return f"{table}\n\nLog likelihood: {self.log_likelihood:.2f}\n{self.message}"

    def __repr__(self) -> str:
        return f"Fit(converged={self.converged}, parameters={self.parameters})"
