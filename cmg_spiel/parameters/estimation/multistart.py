"""Restarts Fisher scoring from other equilibria, for as long as the play is not explained.

Where states are rare, the observed frequencies may lead to the wrong equilibrium. Its deviance is
then higher than chance allows, which is cheap to see. A large panel does this search on its pools.
"""

import contextlib
import copy
import functools
from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np

from cmg_spiel.base import clock
from cmg_spiel.base.arrays import Array, Profile
from cmg_spiel.errors import InputError
from cmg_spiel.parameters import equilibria
from cmg_spiel.parameters.differences import NotSmoothError
from cmg_spiel.parameters.estimation.market import Market
from cmg_spiel.parameters.estimation.panel import Panel, PanelPoint
from cmg_spiel.parameters.estimation.pooling import PooledPanel, pool_markets
from cmg_spiel.parameters.estimation.scoring import FisherScoring
from cmg_spiel.parameters.reporting import interruption_message

_SLIGHT_MISFIT, GROSS_MISFIT = 1.0, 6.0
"""The excess deviance, in standard deviations, that is worth a restart, and that fails a fit."""
SAME_LIKELIHOOD = 1e-3
"""Two maxima whose log likelihoods differ by less than this count as equal."""
_REDRAWS, _SAMPLED_MARKETS, _SAME_PROBABILITY = 2, 20, 1e-4
_RESIDUAL_FACTORS = (3.0, 8.0)
"""The factors by which a restart exaggerates the log ratios of observed to expected counts."""
_MODE_STEPS = (0.07, -0.07, 0.2, -0.2)
"""The largest changes of a probability in the restarts along the softest mode."""
_MAX_LOG_CHANGE = 1.5
_SOFT_EIGENVALUE = 3.0
"""An equilibrium whose softest mode has a larger eigenvalue may have a neighbouring branch."""

_StartFinder: TypeAlias = Callable[[FisherScoring], PanelPoint]
"""A function that finds the equilibria from which a run of scoring starts."""


def maximize_likelihood(
    panel: Panel,
    values: Array,
    rng: np.random.Generator | None,
    on_step: Callable[[float], None],
    *,
    rough: bool = False,
) -> FisherScoring:
    """Returns the best of several runs of scoring that start from different equilibria.

    Args:
        values: The initial values of the parameters.
        rng: If given, it perturbs the observed frequencies from which the first run starts.
        on_step, rough: As for `FisherScoring`.

    Raises:
        InputError: The error of the first run, if no run could start.
    """
    best: FisherScoring | None = None
    errors: list[InputError] = []
    pooled = None if rough else pool_markets(panel)

    def empirical_profiles(rng: np.random.Generator | None) -> list[Profile]:
        return [market.empirical_profile(rng) for market in panel.markets]

    def is_fit_adequate() -> bool:
        threshold = GROSS_MISFIT if pooled else _SLIGHT_MISFIT
        return bool(best and not best.failure and not best.deviance.exceeds_mean_by(threshold))

    def starts() -> Iterator[_StartFinder]:
        if pooled:
            yield functools.partial(_start_from_pools, pooled, values, rng)
            if not (best and best.best):
                yield _start_from_profiles(values, None)
            elif best.failure or not (is_fit_adequate() or _agrees_with_solve(panel, best.best)):
                yield _start_from_profiles(best.best.values, None)
            return
        observed, redraw_rng = empirical_profiles(rng), np.random.default_rng(0)
        # Frequencies with wide gaps are far from any equilibrium, and a slow way to one.
        has_gaps = len(panel.markets) == 1 and panel.markets[0].is_mostly_unseen
        yield _start_from_profiles(values, None if has_gaps else observed)
        # A model may have a kink at a round initial value, and be smooth right beside it.
        has_kink = any(isinstance(error, NotSmoothError) for error in errors)
        smooth_values = panel.model.perturbed_instance.values if has_kink else values
        if _allows_asymmetry(panel) and best and best.best and not best.failure:
            # A worse equilibrium may fit as well as chance allows, so these are always tried.
            yield _start_from_profiles(best.best.values, None)
            yield from _starts_towards_other_equilibria(panel, best.best)
        yield from (
            _start_from_profiles(smooth_values, own)
            for own in ((observed,) if has_gaps and not has_kink else (None, observed))
            if not is_fit_adequate()
        )
        for redraw in range(1 + _REDRAWS):
            if best and best.best and not is_fit_adequate():
                yield _start_from_profiles(
                    best.best.values, empirical_profiles(redraw_rng) if redraw else None
                )

    try:
        for number, start in enumerate(starts()):
            scoring = FisherScoring(panel, on_step, cautious=number > 0, rough=rough)
            try:
                scoring.run(start(scoring))
            except InputError as error:
                errors.append(error)
            except KeyboardInterrupt:
                scoring.failure = interruption_message()
                best = _better_run(best, scoring) if scoring.best else best
                raise
            else:
                best = _better_run(best, scoring)
    except KeyboardInterrupt:
        if not best:
            raise
        best.was_interrupted, best.failure = True, interruption_message()
    if best is None:
        raise errors[0]
    return best


def _better_run(old: FisherScoring | None, new: FisherScoring) -> FisherScoring:
    """Returns the run with the higher likelihood. A tie goes to a converged run, else `old`."""
    margin = -SAME_LIKELIHOOD if old and old.failure and not new.failure else SAME_LIKELIHOOD
    return new if old is None or new.log_likelihood - old.log_likelihood > margin else old


def _start_from_profiles(values: Array, profiles: list[Profile] | None) -> _StartFinder:
    return lambda scoring: scoring.starting_equilibria(values, profiles)


def _allows_asymmetry(panel: Panel) -> bool:
    """Returns whether some market has several players who are not required to play alike."""
    return any(
        len(market.model.initial.problem.objectives) > 1 and not market.is_symmetric
        for market in panel.markets
    )


def _starts_towards_other_equilibria(panel: Panel, point: PanelPoint) -> Iterator[_StartFinder]:
    """Yields starts for scoring that are perturbed enough from `point` to reach another
    equilibrium.

    The first exaggerates the residuals of the play. Near a bifurcation, others follow its mode.
    """
    counts, expected = panel.likelihood.counts, panel.likelihood.expected_counts(point)
    log_ratios = np.log((counts + 1) / (expected + 1))

    def start_along(changes: Array) -> _StartFinder:
        changes = changes.clip(-_MAX_LOG_CHANGE, _MAX_LOG_CHANGE)
        return functools.partial(_perturbed_start, point, changes)

    yield start_along(_RESIDUAL_FACTORS[0] * log_ratios)
    with contextlib.suppress(np.linalg.LinAlgError):
        modes, eigenvalues = zip(
            *map(Market.bifurcation_eigenpair, panel.markets, point.conditions), strict=True
        )
        if max(eigenvalues) > _SOFT_EIGENVALUE:
            # Each market's mode is scaled to move a probability by 1, towards its observed play.
            by_market = map(panel.split_by_market, (point.probabilities, counts - expected))
            scaled = [
                mode / np.copysign(np.abs(probabilities * mode).max() or 1, mode @ residuals)
                for mode, probabilities, residuals in zip(modes, *by_market, strict=True)
            ]
            yield start_along(_RESIDUAL_FACTORS[1] * log_ratios)
            yield from (start_along(step * np.concatenate(scaled)) for step in _MODE_STEPS)


def _perturbed_start(point: PanelPoint, changes: Array, scoring: FisherScoring) -> PanelPoint:
    """Returns the equilibria that fit synthetic play: that of `point`, with perturbed
    probabilities.

    `changes` is added to each cell's log probability. `scoring` is told to keep to the new branch.
    """
    panel = copy.copy(scoring.panel)
    panel.likelihood = panel.likelihood.with_perturbed_counts(point, changes)
    pairs = zip(panel.markets, panel.split_by_market(panel.likelihood.counts), strict=True)
    profiles = [market.empirical_profile(counts=counts) for market, counts in pairs]
    guide = FisherScoring(panel, lambda _: clock.current().check(), cautious=True, rough=True)
    scoring.keeps_branch = True
    return scoring.check_play_is_possible(guide.starting_equilibria(point.values, profiles))


def _start_from_pools(
    pooled: PooledPanel, values: Array, rng: np.random.Generator | None, scoring: FisherScoring
) -> PanelPoint:
    """Returns starting equilibria for all markets, from a rough fit of the smaller pooled panel.

    If that fit fails, they are found from the observed frequencies of each market's pool.
    """
    with contextlib.suppress(InputError):
        rough = maximize_likelihood(
            pooled.panel, values, rng, lambda _: scoring.on_step(-np.inf), rough=True
        )
        if rough.was_interrupted:
            clock.current().check()
            raise KeyboardInterrupt
        if rough.best and not rough.failure:
            return scoring.check_play_is_possible(
                pooled.expand_to_full_panel(rough.best, scoring.panel)
            )
    return scoring.starting_equilibria(values, pooled.empirical_profiles(rng))


def _agrees_with_solve(panel: Panel, point: PanelPoint) -> bool:
    """Returns whether `solve` finds the equilibria of `point`, in a sample of the markets."""
    pairs = list(zip(panel.markets, point.conditions, strict=True))
    with contextlib.suppress(InputError, KeyboardInterrupt):
        return all(
            equilibria.is_near_profile(
                market.equilibrium(point.values, None), own.profile, _SAME_PROBABILITY
            )
            for market, own in pairs[:: len(pairs) // _SAMPLED_MARKETS + 1]
        )
    return True
