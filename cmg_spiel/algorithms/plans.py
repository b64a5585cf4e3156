"""The whole plan: which strategies there are, and when each takes turns.

To add a strategy, write its file in `strategies/`, and give it a row here.
"""

import math

from cmg_spiel.algorithms.schedule import Row, Schedule, Wait
from cmg_spiel.algorithms.strategies.mirror_ascent import MirrorAscent
from cmg_spiel.algorithms.strategies.path import Path
from cmg_spiel.algorithms.strategies.polishing import Polishing
from cmg_spiel.algorithms.strategies.price_iteration import PriceIteration
from cmg_spiel.algorithms.strategies.value_iteration import ValueIteration
from cmg_spiel.evaluation.problem import Problem

STALL = Wait.STALL


def homotopy(max_steps: int) -> Schedule:
    """The schedule of `Homotopy()`."""
    advice = f"It reached max_steps={max_steps}. Raise that, or try another prior."
    return Schedule(FOR_A_PART.rows, max_steps, advice)


def nash_iteration(problem: Problem, max_passes: int) -> Schedule:
    """The schedule of `NashIteration()`."""
    if not any(problem.objectives):
        return Schedule(
            (Row("value iteration", ValueIteration(max_passes), reduced_by=FOR_A_PART),)
        )
    # Past its best joint plan a team would settle for any equilibrium, so the ascent is awaited.
    slow = Wait.END if problem.tables.is_team else STALL
    return Schedule(
        (
            Row("first prices", PriceIteration(searches=False)),
            Row("mirror ascent", MirrorAscent(), "first prices", patience=50, is_routine=True),
            Row("price search", PriceIteration(), "mirror ascent", slow, 3, only_helps=True),
            Row("path", Path(in_haste=True), "mirror ascent"),
        ),
        max_passes,
        f"It reached max_passes={max_passes}. Raise that, or try Homotopy.",
    )


def default(problem: Problem, path: Schedule, iteration: Schedule) -> Schedule:
    """Both solvers, of which each takes the steps that it would take alone."""
    if is_small(problem):
        return Schedule((Row("Homotopy", path), Row("NashIteration", iteration, "Homotopy", STALL)))
    # Without terms, Nash iteration hands the homotopy whatever does not settle.
    has_terms = any(problem.objectives)
    entry, share = (20.0, 1.0) if has_terms else (200.0, 0.2)
    entry = math.inf if problem.tables.is_team else entry
    second = Row("Homotopy", path, "NashIteration", share=share, latest_entry=entry)
    return Schedule((Row("NashIteration", iteration), second))


def is_small(problem: Problem) -> bool:
    """Whether the homotopy's path takes about as long as loading the compiled solver does."""
    tables, choices = problem.tables, problem.stage_sizes
    has_few_states = tables.num_states <= (100 if any(problem.objectives) else 250)
    return bool(has_few_states and (choices**3).sum() <= 3e6 and Path().step_work(problem) < 0.25)


FOR_A_PART = Schedule(
    (Row("polishing", Polishing()), Row("path", Path(), "polishing", is_routine=True))
)
