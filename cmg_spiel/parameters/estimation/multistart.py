"""Climbs the likelihood from other equilibria, for as long as the play is not explained.

Where states are rare, the observed frequencies may lead to the wrong equilibrium. It then fits
worse than chance allows, which is cheap to see.
"""

from collections.abc import Callable, Iterator

import numpy as np

from cmg_spiel.base.arrays import Array, Profile
from cmg_spiel.errors import InputError
from cmg_spiel.parameters.estimation.likelihood import Likelihood
from cmg_spiel.parameters.estimation.scoring import Scoring
from cmg_spiel.parameters.model import Model
from cmg_spiel.parameters.reporting import cut_short

_SUSPECT = 1.0
"""In standard deviations of the deviance."""
_HIGHER, _REDRAWS = 1e-3, 2


def highest_climb(
    model: Model,
    likelihood: Likelihood,
    values: Array,
    near: Profile,
    on_step: Callable[[float], None],
) -> Scoring:
    """The highest of several climbs. Its `reason` tells of Ctrl-C or the time limit.

    Raises:
        InputError: That of the first climb, if none gets under way.
    """
    best: Scoring | None = None
    errors: list[InputError] = []

    def starts() -> Iterator[tuple[Array, Profile | None]]:
        yield from ((values, near), (values, None), (values, near))
        rng = np.random.default_rng(0)
        for redraw in range(1 + _REDRAWS):
            if best and best.best:
                yield best.best.instance.values, likelihood.frequencies(rng) if redraw else None

    for number, start in enumerate(starts()):
        scoring, is_interrupted = Scoring(model, likelihood, on_step, cautious=number > 0), False
        try:
            scoring.run(*start)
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
        if best.best and not (best.reason or likelihood.misfit(best.best).exceeds(_SUSPECT)):
            break
    if best is None:
        raise errors[0]
    return best


def _is_better(new: Scoring, old: Scoring) -> bool:
    lead = new.height - old.height
    return lead > _HIGHER or (lead > -_HIGHER and bool(old.reason) and not new.reason)
