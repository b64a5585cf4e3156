"""Hints at a best response under any terms, from mirror ascent in the one-player game."""

from collections.abc import Iterator

import numpy as np

from cmg_spiel.algorithms.mirror.ascent import Ascent
from cmg_spiel.algorithms.mirror.steps import StepRules
from cmg_spiel.base import clock
from cmg_spiel.evaluation.bracket import Bracket
from cmg_spiel.evaluation.majorant import Hint


def ascent_hints(bracket: Bracket) -> Iterator[Hint]:
    """Yields the hints that may close the bracket, and at the end the best of the rest."""
    problem, aim = bracket.problem, bracket.precision / bracket.scale / 3
    start = (problem.choices.spread(bracket.response),)
    with np.errstate(all="ignore"):
        ascent = Ascent(problem.tables, [bracket.objective], start, np.array([bracket.scale]))
    least, best = np.inf, None
    for gap in StepRules(patience=40).gaps(ascent):
        if gap < least:
            least, best = gap, ascent.hints()[0]
        if best and gap <= aim:
            yield best
            aim, best = gap / 10, None
        clock.current().check()
    if best:
        yield best
