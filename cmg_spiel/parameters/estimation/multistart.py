"""Climbs the likelihood from other equilibria, for as long as the play is not explained.

Where states are rare, the observed frequencies may lead to the wrong equilibrium. It then fits
worse than chance allows, which is cheap to see. A large panel does this search on its pools.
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
from cmg_spiel.parameters.differences import NotSmooth
from cmg_spiel.parameters.estimation.market import Market
from cmg_spiel.parameters.estimation.panel import Panel, PanelPoint
from cmg_spiel.parameters.estimation.pooling import Pooling
from cmg_spiel.parameters.estimation.scoring import Scoring
from cmg_spiel.parameters.reporting import cut_short

_SUSPECT, GROSS_MISFIT = 1.0, 6.0
"""In standard deviations of the deviance."""
_HIGHER, _REDRAWS, _SAMPLE, _SAME = 1e-3, 2, 20, 1e-4
_POWERS, _DISTANCES, _FURTHEST = (3.0, 8.0), (0.07, -0.07, 0.2, -0.2), 1.5
"""How many times as far as the play a start strays; or by what probability; and in log chances."""
_SOFT = 3.0
"""An equilibrium whose responses amplify a change so many times may have a neighbour."""

_Start: TypeAlias = Callable[[Scoring], PanelPoint]


def highest_climb(
    panel: Panel,
    values: Array,
    rng: np.random.Generator | None,
    on_step: Callable[[float], None],
    *,
    rough: bool = False,
) -> Scoring:
    """The highest of several climbs. Its `reason` tells of Ctrl-C or the time limit.

    Args:
        rng: Draws what the frequencies might be, for a start other than the observed ones.
        rough: As for `Scoring`.

    Raises:
        InputError: That of the first climb, if none gets under way.
    """
    best: Scoring | None = None
    errors: list[InputError] = []
    pooling = None if rough else Pooling.of(panel)

    def frequencies(rng: np.random.Generator | None) -> list[Profile]:
        return [market.frequencies(rng) for market in panel.markets]

    def is_explained() -> bool:
        least = GROSS_MISFIT if pooling else _SUSPECT
        return bool(best and not best.reason and not best.misfit.exceeds(least))

    def starts() -> Iterator[_Start]:
        if pooling:
            yield functools.partial(_from_pools, pooling, values, rng, on_step)
            if not (best and best.best):
                yield _near(values, None)
            elif best.reason or not (is_explained() or _is_as_solved(best.best)):
                yield _near(best.best.values, None)
            return
        near, redrawing = frequencies(rng), np.random.default_rng(0)
        yield _near(values, near)
        # A model may have a kink at a round first value, and be smooth right beside it.
        is_kinked = any(isinstance(error, NotSmooth) for error in errors)
        first = panel.model.generic.values if is_kinked else values
        if _has_rivals(panel) and best and best.best and not best.reason:
            # A worse equilibrium may fit as well as chance allows, so these wait for no misfit.
            yield _near(best.best.values, None)
            yield from _beside(panel, best.best)
        yield from (_near(first, own) for own in (None, near) if not is_explained())
        for redraw in range(1 + _REDRAWS):
            if best and best.best and not is_explained():
                yield _near(best.best.values, frequencies(redrawing) if redraw else None)

    try:
        for number, start in enumerate(starts()):
            scoring = Scoring(panel, on_step, cautious=number > 0, rough=rough)
            try:
                scoring.run(start(scoring))
            except InputError as error:
                errors.append(error)
                continue
            except KeyboardInterrupt:
                scoring.reason = cut_short()
                best = scoring if scoring.best and (not best or _is_better(scoring, best)) else best
                raise
            if best is None or _is_better(scoring, best):
                best = scoring
    except KeyboardInterrupt:
        if not best:
            raise
        best.was_cut_short, best.reason = True, cut_short()
    if best is None:
        raise errors[0]
    return best


def _near(values: Array, near: list[Profile] | None) -> _Start:
    return lambda scoring: scoring.first_equilibrium(values, near)


def _has_rivals(panel: Panel) -> bool:
    """Whether some market has several players, each with a policy of their own."""
    return any(
        len(own.model.first.problem.objectives) > 1 and not own.plays_alike for own in panel.markets
    )


def _beside(panel: Panel, here: PanelPoint) -> Iterator[_Start]:
    """Starts well to the side of an equilibrium, from where alone a neighbouring branch is reached.

    The first exaggerates how the play strays from it. Near a branching, others follow its mode.
    """
    chances, (surplus, ratios) = (
        here.chances.probabilities,
        panel.likelihood.surprises(here.chances),
    )

    def towards(changes: Array) -> _Start:
        return functools.partial(_strayed, panel, here, changes.clip(-_FURTHEST, _FURTHEST))

    yield towards(_POWERS[0] * ratios)
    with contextlib.suppress(np.linalg.LinAlgError):
        modes, factors = zip(*panel.map(Market.softest_mode, here.conditions), strict=True)
        if max(factors) > _SOFT:
            parts = zip(modes, *map(panel.by_market, (chances, surplus)), strict=True)
            way = np.concatenate(
                [
                    mode / np.copysign(np.abs(p * mode).max() or 1, mode @ more)
                    for mode, p, more in parts
                ]
            )
            yield from (towards(power * ratios) for power in _POWERS[1:])
            yield from (towards(distance * way) for distance in _DISTANCES)


def _strayed(panel: Panel, here: PanelPoint, changes: Array, scoring: Scoring) -> PanelPoint:
    """The equilibrium that play would show if the log chances differed by `changes`."""
    strayed = copy.copy(panel)
    strayed.likelihood = panel.likelihood.strayed(here.chances, changes)
    near = [
        market.frequencies_of(counts)
        for market, counts in zip(
            panel.markets, panel.by_market(strayed.likelihood.counts), strict=True
        )
    ]
    guide = Scoring(strayed, lambda _: clock.current().check(), cautious=True, rough=True)
    scoring.keep_to_the_branch()
    return scoring.explaining(guide.first_equilibrium(here.values, near))


def _from_pools(
    pooling: Pooling,
    values: Array,
    rng: np.random.Generator | None,
    on_step: Callable[[float], None],
    scoring: Scoring,
) -> PanelPoint:
    with contextlib.suppress(InputError):
        rough = highest_climb(pooling.panel, values, rng, lambda _: on_step(-np.inf), rough=True)
        if rough.was_cut_short:
            clock.current().check()
            raise KeyboardInterrupt
        if rough.best and not rough.reason:
            return scoring.explaining(pooling.spread(rough.best))
    return scoring.first_equilibrium(values, pooling.frequencies(rng))


def _is_as_solved(here: PanelPoint) -> bool:
    """Whether `solve` gives the same equilibria in a sample of the markets."""
    pairs = list(zip(here.markets, here.conditions, strict=True))
    with contextlib.suppress(InputError, KeyboardInterrupt):
        for market, own in pairs[:: len(pairs) // _SAMPLE + 1]:
            if not equilibria.is_on_branch(
                market.equilibrium(here.values, None), own.profile, _SAME
            ):
                return False
    return True


def _is_better(new: Scoring, old: Scoring) -> bool:
    lead = new.height - old.height
    return lead > _HIGHER or (lead > -_HIGHER and bool(old.reason) and not new.reason)
