"""Hints at a best response under any terms, from mirror ascent in the one-player game."""

import itertools
from collections.abc import Callable, Iterator

import numpy as np

from cmg_spiel.algorithms.mirror.ascent import Ascent
from cmg_spiel.algorithms.mirror.steps import ascend
from cmg_spiel.evaluation.bracket import Bracket
from cmg_spiel.evaluation.majorant import Hint

_PATIENCE = 40


def ascent_hints(
    bracket: Bracket, max_steps: int | None, on_step: Callable[[], None]
) -> Iterator[Hint]:
    """Those that may close the bracket, and the best of the rest."""
    problem, aim = bracket.problem, bracket.precision / bracket.scale / 3
    start = (problem.choices.spread(bracket.response),)
    with np.errstate(all="ignore"):
        ascent = Ascent(problem.tables, [bracket.objective], start, np.array([bracket.scale]))
    least, best = np.inf, None
    for gap in itertools.islice(ascend(ascent, _PATIENCE), max_steps):
        on_step()
        if gap < least:
            least, best = gap, ascent.hints()[0]
        if best and gap <= aim:
            yield best
            aim, best = gap / 10, None
    if best:
        yield best
