"""Climbs the likelihood from other equilibria, for as long as the play is not explained.

Where states are rare, the observed frequencies may lead to the wrong equilibrium. It then fits
worse than chance allows, which is cheap to see. A large panel does this search on its pools.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np

from cmg_spiel.base import clock
from cmg_spiel.base.arrays import Array, Profile
from cmg_spiel.errors import InputError
from cmg_spiel.parameters import equilibria
from cmg_spiel.parameters.estimation.panel import Panel, PanelPoint
from cmg_spiel.parameters.estimation.pooling import Pooling
from cmg_spiel.parameters.estimation.scoring import Scoring
from cmg_spiel.parameters.reporting import cut_short

_SUSPECT, GROSS_MISFIT = 1.0, 6.0
"""In standard deviations of the deviance."""
_HIGHER, _REDRAWS, _SAMPLE, _SAME = 1e-3, 2, 20, 1e-4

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

    def starts() -> Iterator[_Start]:
        if pooling:
            yield functools.partial(_from_pools, pooling, values, rng, on_step)
            if not (best and best.best):
                yield _near(values, None)
            elif best.reason or not _is_as_solved(best.best):
                yield _near(best.best.values, None)
            return
        near, redrawing = frequencies(rng), np.random.default_rng(0)
        yield from (_near(values, near), _near(values, None), _near(values, near))
        for redraw in range(1 + _REDRAWS):
            if best and best.best:
                yield _near(best.best.values, frequencies(redrawing) if redraw else None)

    for number, start in enumerate(starts()):
        scoring, is_interrupted = Scoring(panel, on_step, cautious=number > 0, rough=rough), False
        try:
            scoring.run(start(scoring))
        except InputError as error:
            errors.append(error)
            continue
        except KeyboardInterrupt:
            if not (best or scoring.best):
                raise
            is_interrupted, scoring.reason = True, cut_short()
        if best is None or _is_better(scoring, best):
            best = scoring
        if is_interrupted:
            best.was_cut_short, best.reason = True, cut_short()
            break
        if not (best.reason or best.misfit.exceeds(GROSS_MISFIT if pooling else _SUSPECT)):
            break
    if best is None:
        raise errors[0]
    return best


def _near(values: Array, near: list[Profile] | None) -> _Start:
    return lambda scoring: scoring.first_equilibrium(values, near)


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
