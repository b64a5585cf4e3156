"""A game with terms: price iteration and mirror ascent, and the homotopy where those stall."""

import numpy as np

from cmg_spiel.algorithms.homotopy.restriction import can_restrict, has_few_prices
from cmg_spiel.algorithms.homotopy.run import HomotopyRun
from cmg_spiel.algorithms.homotopy.solver import MAX_STEPS, floored
from cmg_spiel.algorithms.mirror.ascent import Ascent
from cmg_spiel.algorithms.mirror.play import DENSE_STATES, ChainSolver, scipy_chain_solver
from cmg_spiel.algorithms.mirror.run import MirrorRun
from cmg_spiel.algorithms.monitor import Monitor
from cmg_spiel.evaluation.problem import Problem

_PRICE_STEPS = 1000
"""Before the homotopy has its first turn."""


def solve_with_terms(problem: Problem, monitor: Monitor, max_passes: int, seed: int) -> str:
    tables, prices = problem.tables, None
    solver: ChainSolver = scipy_chain_solver
    if tables.num_states > DENSE_STATES:
        from cmg_spiel.algorithms.iteration.board import solve_chain
        from cmg_spiel.algorithms.iteration.loading import load_kernels_aside

        load_kernels_aside(monitor)
        solver = solve_chain
    # A player alone meets no conflict, so mirror ascent serves.
    if can_restrict(problem) and tables.num_players > 1:
        from cmg_spiel.algorithms.iteration.priced import PriceIteration

        prices = PriceIteration(problem, monitor, seed)
    monitor.start(None)
    if prices and prices.straight_ahead(max_passes):
        return ""
    with np.errstate(all="ignore"):
        ascent = Ascent(
            tables, problem.objectives, tables.uniform_profile(), tables.reward_ranges, solver
        )
    run = MirrorRun(problem, monitor, ascent)
    search = prices.search if prices and has_few_prices(problem) else None
    # For a team, the ascent is worth waiting for, since it leads to a better equilibrium.
    if run.solve(max_passes, None if tables.is_team else search):
        return ""
    if run.steps >= max_passes:
        return f"It reached max_passes={max_passes}. Raise that, or try Homotopy."
    if search and search(_PRICE_STEPS):
        return ""
    monitor.record(monitor.last_step, note="the homotopy takes over")
    homotopy = HomotopyRun(problem, monitor, 0.0, MAX_STEPS)
    return homotopy.finish(floored(tables, run.best), seed, search)
