"""Builds a problem's `FirstOrderProblem` once, for all the first-order methods that work on it."""

import weakref

import numpy as np

from cmg_spiel.algorithms.engine.estimates import GainEstimate
from cmg_spiel.algorithms.engine.formulation import FirstOrderProblem
from cmg_spiel.algorithms.method import Step, Task
from cmg_spiel.algorithms.reductions.symmetry_classes import singleton_classes, symmetry_classes
from cmg_spiel.base.memory import memory_limit
from cmg_spiel.evaluation.exploitability import SolverEstimates
from cmg_spiel.evaluation.problem import Problem
from cmg_spiel.model.operator.nodes import Nodes
from cmg_spiel.utilities.objective import has_two_piece_maxima

MOST_PRICES = 24
"""The most prices per player. Each one costs a method about as much work as the reward does."""

_BYTES_PER_ACTION = 200

_known: weakref.WeakKeyDictionary[Problem, FirstOrderProblem] = weakref.WeakKeyDictionary()


def formulation_of(problem: Problem) -> FirstOrderProblem:
    """Returns the cached `FirstOrderProblem` of a problem, in which equivalent states and actions
    are merged unless that is unsafe.

    It is unsafe if a maximum has more than two pieces, or in a team, whose best plan may be
    unequal.
    """
    if problem not in _known:
        game = problem.interface
        is_reduced = has_two_piece_maxima(problem.objectives) and (
            problem.symmetric or not game.is_team
        )
        classes = symmetry_classes(problem) if is_reduced else singleton_classes(problem)
        nodes, objectives = Nodes(game.choices, classes.partition), problem.objectives_or_zero
        _known[problem] = FirstOrderProblem.from_objectives(
            game, objectives, problem.scales, nodes, classes.statistics
        )
    return _known[problem]


def suits_first_order_methods(task: Task, most_prices: float = MOST_PRICES) -> bool:
    """Whether a task has no temperature, few enough prices, and fits in memory."""
    problem, game = task.problem, task.problem.interface
    given = [own for own in problem.objectives if own]
    prices = max((own.num_statistics - own.num_maxima for own in given), default=0)
    # Only statistics by choice can take turns at having a price.
    if any(own.depends_on_joint_actions for own in given):
        most_prices = min(most_prices, 4 * MOST_PRICES)
    nodes = game.num_players * game.num_states * max(own.counts.max() for own in game.choices)
    size = _BYTES_PER_ACTION * nodes * (1 + min(prices, MOST_PRICES))
    return not task.target.temperature and prices <= most_prices and size < memory_limit()


def step_from_estimate(
    problem: Problem,
    formulation: FirstOrderProblem,
    found: GainEstimate,
    work: float,
    alone: bool = False,
) -> Step:
    """Converts a first-order method's `GainEstimate` to a `Step`. If `alone` is true, the evaluator
    bounds the gains from the estimate's hints only, without a search of its own.
    """
    profile, gain = formulation.nodes.profile(found.policy), float(found.gain)

    def estimates() -> SolverEstimates:
        hints = formulation.evaluator_hints(found)
        values = np.array([hint.values for hint in hints.values()])
        return SolverEstimates(values, hints, problem.tolerance, alone)

    return Step(work, profile, gain, estimates=estimates, loss=gain)
