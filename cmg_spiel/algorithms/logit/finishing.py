"""Makes the probabilities under shocks as exact as the tolerance, and not only the gain.

There a gain is the square of an error in the policy, so a run may converge a thousandth away.
"""

import collections
import dataclasses

import numpy as np

from cmg_spiel.algorithms.logit import reporting
from cmg_spiel.algorithms.logit.cooling import Cooling
from cmg_spiel.algorithms.strategy import Task
from cmg_spiel.base.arrays import Profile
from cmg_spiel.evaluation.problem import Problem
from cmg_spiel.evaluation.verdict import Verdict


def finished(problem: Problem, verdict: Verdict) -> Profile | None:
    """Where Newton's method leads from a converged profile, or None if that is needless or vain."""
    parts = zip(problem.objectives, verdict.profile, verdict.evaluation.best_responses, strict=True)
    errors = [np.abs(own - best).max() for each, own, best in parts if each and each.shocks]
    if max(errors, default=0.0) <= problem.tolerance:
        return None
    # The profile may tell apart what is alike.
    task = Task(problem if problem.symmetric else dataclasses.replace(problem, symmetric=False))
    if not reporting.suits(task):
        return None
    reporter = reporting.LogitReporter(task)
    start = reporter.beside(verdict.profile, reporter.lowest)
    ends = collections.deque(Cooling().plunge(reporter.system, start, reporter.lowest), maxlen=1)
    if ends and reporter.system.defect(ends[0]) < reporter.system.defect(start):
        return reporter.game.profile(ends[0].policy)
    return None
