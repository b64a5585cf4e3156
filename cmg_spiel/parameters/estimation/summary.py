"""Turns a finished run of scoring into a `Fit`, with certificates and standard errors."""

from typing import NamedTuple

import numpy as np

from cmg_spiel.base.arrays import Array
from cmg_spiel.parameters.estimation.likelihood import Covariance, StandardErrorKind
from cmg_spiel.parameters.estimation.market import Market
from cmg_spiel.parameters.estimation.multistart import GROSS_MISFIT
from cmg_spiel.parameters.estimation.panel import Panel, PanelPoint
from cmg_spiel.parameters.estimation.result import Fit
from cmg_spiel.parameters.estimation.scoring import FisherScoring
from cmg_spiel.parameters.reporting import join_names

_AT_BOUND = 1e-3
"""An estimate within so many standard errors of a bound counts as at the bound."""
_CLEAR_MISFIT = 3.0
"""The excess of the deviance, in standard deviations, that casts doubt on symmetric play."""


class StartResult(NamedTuple):
    """The result of `fit` from one vector of initial values.

    Attributes:
        caveats: The warnings about parameters that the data do not identify.
        is_misfit: Whether the play is clearly further from the equilibrium than chance explains.
    """

    fit: Fit
    caveats: list[str]
    was_interrupted: bool
    is_misfit: bool


def summarize_scoring_run(scoring: FisherScoring, errors: StandardErrorKind) -> StartResult:
    """Certifies the equilibria of a finished run, and returns its fit with standard errors."""
    panel, point, failure = scoring.panel, scoring.best, scoring.failure
    assert point
    model, names = panel.model, np.array(panel.model.names)
    markets = panel.markets[: 1 if scoring.was_interrupted else None]
    solutions = dict(zip(markets, map(Market.solution, markets, point.conditions), strict=True))
    for market, solution in solutions.items():
        if not (failure or solution.converged):
            where = f"in the market {market.labels[0]!r}" if market.labels else "there"
            advice = "Give bounds, or other initial values."
            failure = f"The evaluator certifies no equilibrium {where}. {advice}"
    # The bootstrap of the deviance takes choices as independent, which in clusters they are not.
    if not failure and errors != "clustered" and scoring.deviance.exceeds_mean_by(GROSS_MISFIT):
        failure = (
            f"The play is further from this equilibrium than chance explains: its deviance is "
            f"{scoring.deviance.observed:.1f}, where {scoring.deviance.mean:.1f} is usual. More "
            "starts may find a higher maximum. If the model is only an approximation, or choices "
            'depend on each other, pass errors="clustered".'
        )
    (covariance, confounded, correction), is_interior = _covariance_and_interior_mask(
        scoring, point, errors
    )
    caveats = [_unidentified_message(names[group]) for group in confounded if not failure]
    sentences = [f"Not converged. {failure}" if failure else _success_message(panel), *caveats]
    if not is_interior.all():
        at_bound = join_names(names[~is_interior])
        sentences.append(f"At a bound, and so without a standard error: {at_bound}.")
    if errors == "clustered":
        sentences.append(f"The errors are those of {panel.likelihood.num_clusters:,} clusters.")
    fit = Fit(
        model.values_by_name(point.values),
        model.values_by_name(np.where(is_interior, np.sqrt(covariance.diagonal()), np.nan)),
        covariance,
        scoring.log_likelihood,
        solutions[markets[0]],
        not failure,
        " ".join(sentences),
        np.array([model.lower, model.upper]),
        {label: solution for market, solution in solutions.items() for label in market.labels},
        correction,
    )
    is_misfit = not scoring.was_interrupted and scoring.deviance.exceeds_mean_by(_CLEAR_MISFIT)
    return StartResult(fit, caveats, scoring.was_interrupted, is_misfit)


def _covariance_and_interior_mask(
    scoring: FisherScoring, point: PanelPoint, errors: StandardErrorKind
) -> tuple[Covariance, Array]:
    """Returns the covariance of the estimates, and a mask of those that are not at a bound."""
    jacobians, likelihood, model = scoring.jacobians, scoring.panel.likelihood, scoring.panel.model
    gaps = np.minimum(point.values - model.lower, model.upper - point.values)
    if not jacobians:
        return Covariance(np.full((len(gaps),) * 2, np.nan), []), gaps > 0
    # Scoring ends just short of a bound that the model itself rejects.
    variances = likelihood.covariance(point, jacobians).matrix.diagonal()
    is_interior = (gaps > 0) & (~(gaps < _AT_BOUND * np.sqrt(variances)) | np.isinf(variances))
    # A parameter that only its bound identifies is held there.
    is_held = ~is_interior & np.isinf(variances)
    jacobians = jacobians._replace(log_probabilities=jacobians.log_probabilities * ~is_held)
    matrix, confounded, correction = likelihood.covariance(point, jacobians, errors)
    matrix[is_held, is_held] = np.nan
    confounded = [group for group in confounded if not is_held[group].all()]
    return Covariance(matrix, confounded, correction), is_interior


def _success_message(panel: Panel) -> str:
    counts = {
        "choices": panel.likelihood.num_choices,
        "transitions": panel.likelihood.num_transitions,
    }
    seen = (
        " and ".join(f"{count:,.0f} {noun}" for noun, count in counts.items() if count)
        or "0 choices"
    )
    text = f"Converged to a local maximum, on {seen}"
    if markets := sum(len(market.labels) for market in panel.markets):
        text += f" in {markets:,} market{'s' * (markets > 1)}"
        if panel.model.symmetric is None and panel.markets[0].is_symmetric:
            text += ". Interchangeable players were taken to play alike"
    return f"{text}."


def _unidentified_message(names: Array) -> str:
    if len(names) == 1:
        return f"The data say nothing of {names[0]}: near this value it changes no observed play."
    return (
        f"The data cannot tell {join_names(names)} apart: fix one of them, or centre their "
        "variables."
    )
