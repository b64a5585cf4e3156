"""Turns a climb into a `Fit`: the certificates, the standard errors, and what must be said."""

import numpy as np

from cmg_spiel.base.arrays import Array
from cmg_spiel.parameters.estimation.likelihood import Errors, Precision
from cmg_spiel.parameters.estimation.market import Market
from cmg_spiel.parameters.estimation.multistart import GROSS_MISFIT
from cmg_spiel.parameters.estimation.panel import Panel
from cmg_spiel.parameters.estimation.result import Fit
from cmg_spiel.parameters.estimation.scoring import Scoring
from cmg_spiel.parameters.reporting import listed
from cmg_spiel.solution import Solution

_AT_BOUND = 1e-3
"""In standard errors."""


def summary_of(panel: Panel, scoring: Scoring, errors: Errors) -> tuple[Fit, list[str]]:
    """The fit, and the doubts about it that deserve a warning."""
    here, model, names = scoring.best, panel.model, np.array(panel.model.names)
    assert here
    if scoring.was_cut_short:
        solutions = [panel.markets[0].solution(here.conditions[0])]
    else:
        solutions = panel.map(Market.solution, here.conditions)
    reason = scoring.reason or _without_certificate(panel, solutions)
    # Chance is reckoned for independent choices, which clusters are not taken to hold.
    if not reason and errors != "clustered" and (misfit := scoring.misfit).exceeds(GROSS_MISFIT):
        reason = (
            f"The play is further from this equilibrium than chance explains: its deviance is "
            f"{misfit.deviance:.1f}, where {misfit.usual:.1f} is usual. More starts may find a "
            "higher maximum. If the model is only an approximation, or choices depend on each "
            'other, pass errors="clustered".'
        )
    (covariance, groups, clusters), is_free = _precision(panel, scoring, errors)
    doubts = [_doubt(names[group].tolist()) for group in groups if not reason]
    sentences = [f"Not converged. {reason}" if reason else _converged(panel), *doubts]
    if not is_free.all():
        sentences.append(f"At a bound, and so without a standard error: {listed(names[~is_free])}.")
    if errors == "clustered":
        sentences.append(f"The errors are those of {panel.likelihood.num_clusters:,} clusters.")
    pairs = zip(panel.markets, solutions, strict=False)
    found = Fit(
        model.by_name(here.values),
        model.by_name(np.where(is_free, np.sqrt(covariance.diagonal()), np.nan)),
        covariance,
        scoring.height,
        solutions[0],
        not reason,
        " ".join(sentences),
        dict(zip(model.names, zip(model.lower, model.upper, strict=True), strict=True)),
        {label: solution for market, solution in pairs for label in market.labels},
        clusters,
    )
    return found, doubts


def _precision(panel: Panel, scoring: Scoring, errors: Errors) -> tuple[Precision, Array]:
    """With a mask of the parameters that are not at a bound."""
    here, slopes, likelihood = scoring.best, scoring.slopes, panel.likelihood
    assert here
    gaps = np.minimum(here.values - panel.model.lower, panel.model.upper - here.values)
    if not slopes:
        return Precision(np.full((len(gaps),) * 2, np.nan), []), gaps > 0
    # A climb ends just short of a bound that the model itself refuses.
    variances = likelihood.precision(here.chances, slopes).covariance.diagonal()
    is_free = (gaps > 0) & (~(gaps < _AT_BOUND * np.sqrt(variances)) | np.isinf(variances))
    # One that only its bound determines is held there.
    is_held = ~is_free & np.isinf(variances)
    slopes = slopes._replace(log_chances=slopes.log_chances * ~is_held)
    covariance, groups, clusters = likelihood.precision(here.chances, slopes, errors)
    covariance[is_held, is_held] = np.nan
    return Precision(covariance, [g for g in groups if not is_held[g].all()], clusters), is_free


def _without_certificate(panel: Panel, solutions: list[Solution]) -> str:
    for market, solution in zip(panel.markets, solutions, strict=False):
        if not solution.converged:
            where = f"in the market {market.labels[0]!r}" if market.labels else "there"
            advice = "Give bounds, or other initial values."
            return f"The evaluator certifies no equilibrium {where}. {advice}"
    return ""


def _converged(panel: Panel) -> str:
    (choices, transitions), first = panel.likelihood.sizes, panel.markets[0]
    markets = sum(len(market.labels) for market in panel.markets)
    text = f"Converged to a local maximum, on {choices:,.0f} choices"
    text += f" and {transitions:,.0f} transitions" * bool(transitions)
    text += f" in {markets:,} market{'s' * (markets > 1)}" * bool(markets)
    if markets and first.model.symmetric is None and first.plays_alike:
        text += ". Interchangeable players were taken to play alike"
    return f"{text}."


def _doubt(names: list[str]) -> str:
    if len(names) == 1:
        return f"The data say nothing of {names[0]}: near this value it changes no observed play."
    return (
        f"The data cannot tell {listed(names)} apart: fix one of them, or centre their variables."
    )
