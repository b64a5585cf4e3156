"""Approximate best responses for the evaluator, by mirror ascent in the one-player game."""

import contextlib
from collections.abc import Iterator

import numpy as np

from cmg_spiel.algorithms.engine.ascent import MirrorAscentRun
from cmg_spiel.algorithms.engine.formulation import FirstOrderProblem
from cmg_spiel.base import clock
from cmg_spiel.evaluation.bracket import BestResponseBounds
from cmg_spiel.evaluation.majorant import Hint
from cmg_spiel.model.operator.nodes import Nodes

_PATIENCE, _ROUNDING = 40, 1e-13


def mirror_ascent_hints(bracket: BestResponseBounds) -> Iterator[Hint]:
    """Runs mirror ascent towards a best response, and yields its results for the evaluator.

    It yields whenever the estimated gain has fallen far, and the best result when the run ends.
    """
    problem, objective = bracket.problem, bracket.objective
    aim = bracket.precision / bracket.scale / 3
    scales, classes = np.array([bracket.scale]), [np.arange(objective.num_statistics)]
    nodes = Nodes(problem.tables.choices)
    formulation = FirstOrderProblem.from_objectives(
        problem.tables, [objective], scales, nodes, classes
    )
    ascent = MirrorAscentRun(formulation, (problem.choices.spread(bracket.response),), False)
    least, best = np.inf, None
    with contextlib.suppress(clock.OutOfTime):
        for found in ascent.iterate_estimates(_PATIENCE, aim):
            if found.gain < least:
                least, best = found.gain, ascent.formulation.evaluator_hints(found)[0]
            if best and least <= max(aim, bracket.gap / bracket.scale / 30):
                yield best
                aim, best = min(aim, least / 10), None
                if least < _ROUNDING:
                    break
    if best:
        yield best
    clock.current().check()
