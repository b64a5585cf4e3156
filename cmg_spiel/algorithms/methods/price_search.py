"""Searches for the prices of the terms, and solves the ordinary game at each guess.

At fixed prices Nash value iteration needs few passes, even under a conflict that stalls gradient
steps. Each price moves with the sign of its constraint's excess, as in Uzawa's method, by a step
that shrinks at each reversal, as in Riedmiller and Braun's RPROP (ICNN 1993). This cannot converge
where two equilibria would have to be mixed. But a game has many, and each attempt meets others.
"""

import contextlib
import dataclasses
import itertools

import numpy as np

from cmg_spiel.algorithms.engine.statistics import OccupancyStatistics, PriceAssignment
from cmg_spiel.algorithms.method import FEW_STATES, Method, Step, Steps, Task
from cmg_spiel.algorithms.methods.slack_limits import (
    AIM,
    PRECISION,
    ROUNDS,
    prices_can_replace_terms,
)
from cmg_spiel.algorithms.reductions.formulating import suits_first_order_methods
from cmg_spiel.algorithms.reductions.symmetry_classes import singleton_classes
from cmg_spiel.base import clock
from cmg_spiel.evaluation.problem import Problem
from cmg_spiel.model.chains.occupancy import state_occupancies
from cmg_spiel.model.operator.nodes import Nodes
from cmg_spiel.utilities.objective import has_two_piece_maxima

_ATTEMPTS = 100
_FIRST_LENGTH, _GROWTH, _SHRINKAGE = 0.3, 1.2, 0.6
"""A price's median first step, as a share of its range, and the factors on a step while the price
keeps its direction and when it turns."""


class PriceSearch(Method):
    """Uzawa's method for small games: it solves the ordinary game at fixed prices, moves each price
    by the sign of its constraint's excess, and repeats.
    """

    def accepts(self, task: Task) -> bool:
        problem, game = task.problem, task.problem.interface
        is_small = game.num_states <= FEW_STATES and has_two_piece_maxima(problem.objectives)
        # It cannot set out from a profile, so it would undo a restart from within a shared limit.
        is_free = task.start is None and not game.is_team
        return (
            is_small
            and is_free
            and prices_can_replace_terms(problem)
            and suits_first_order_methods(task)
        )

    def step_work(self, problem: Problem) -> float:
        return 40 * problem.pass_work

    def steps(self, task: Task) -> Steps:
        with clock.paused():
            from cmg_spiel.algorithms.iteration.solver import NashValueIteration

        problem, tables = task.problem, task.problem.tables
        statistics = list(map(OccupancyStatistics, problem.objectives_or_zero, problem.scales))
        pricing = PriceAssignment(
            Nodes(tables.choices), statistics, singleton_classes(problem).statistics, 1
        )
        rules, rng = pricing.rules, np.random.default_rng([task.seed, 1])
        features = [own.objective.by_move(own.features) for own in statistics]
        units = problem.scales[:, None] * tables.timed[:, tables.moves.states]
        prices = np.zeros(len(pricing.keys))
        solver = NashValueIteration(tables, PRECISION * problem.tolerance, rng)
        with contextlib.closing(solver):
            for _, count in itertools.product(range(_ATTEMPTS), range(ROUNDS)):
                if not count:
                    lengths, move = _FIRST_LENGTH * rng.lognormal(size=len(prices)), 0 * prices
                    solver.restart()
                parts = zip(features, pricing.bases, pricing.charges, strict=True)
                costs = units * [own @ (base + charges @ prices) for own, base, charges in parts]
                solver.change_rewards(dataclasses.replace(tables, rewards=tables.rewards - costs))
                work, has_converged = solver.run_round(is_warm=count > 0)
                profile = solver.iterate.profile()
                each = zip(
                    statistics, state_occupancies(tables, profile), pricing.charges, strict=True
                )
                levels = sum(own.levels(profile, d) @ paid for own, d, paid in each) / rules.payers
                gap = float(rules.duality_gaps(prices, levels).max())
                is_ready = has_converged and gap <= AIM * problem.tolerance
                work += 1e-3 + 2 * problem.pass_work
                yield Step(work, profile if has_converged else None, gap, is_ready, loss=gap)
                with np.errstate(all="ignore"):
                    wanted = levels / rules.softness - prices, rules.highest * np.sign(levels) / 2
                step = lengths.clip(max=1) * np.where(rules.softness > 0, *wanted)
                last, move = move, rules.project(prices + step)[0] - prices
                factors = np.select([move * last > 0, move * last < 0], [_GROWTH, _SHRINKAGE], 1.0)
                lengths, prices = lengths.clip(max=1) * factors, prices + move
        return ""
