"""The whole plan: which strategies there are, and when each takes turns.

To add a strategy, write its file in `strategies/`, and give it a row here.
"""

import math

from cmg_spiel.algorithms.logit.reporting import has_simple_terms
from cmg_spiel.algorithms.schedule import Row, Schedule, Wait
from cmg_spiel.algorithms.strategies.annealed_dynamics import AnnealedDynamics
from cmg_spiel.algorithms.strategies.bordered_newton import BorderedNewton
from cmg_spiel.algorithms.strategies.mirror_ascent import MirrorAscent
from cmg_spiel.algorithms.strategies.path import Path
from cmg_spiel.algorithms.strategies.polishing import Polishing
from cmg_spiel.algorithms.strategies.price_search import PriceSearch
from cmg_spiel.algorithms.strategies.reseating import Reseating
from cmg_spiel.algorithms.strategies.response_iteration import ResponseIteration
from cmg_spiel.algorithms.strategies.responses_in_turn import ResponsesInTurn
from cmg_spiel.algorithms.strategies.slack_limits import SlackLimits
from cmg_spiel.algorithms.strategies.value_iteration import ValueIteration
from cmg_spiel.evaluation.problem import Problem
from cmg_spiel.utilities.objective import act_by_prices, has_nests

STALL, END = Wait.STALL, Wait.END
FEW_STATES = 250
_SLACK_LIMITS = Row("slack limits", SlackLimits(), patience=2)
_DYNAMICS = Row("dynamics", AnnealedDynamics(), "Newton", STALL, 8, latest_entry=100)


def homotopy(problem: Problem, max_steps: int, symmetric: bool | None = None) -> Schedule:
    """The schedule of `Homotopy()`. A path that starts anew would lose a symmetry."""
    advice = f"It reached max_steps={max_steps}. Raise that, or try another prior."
    if _has_unequal_players(problem):
        return Schedule((Row("reseating", Reseating(), reduced_by=FOR_A_PART),), max_steps, advice)
    newton = [Row("Newton", BorderedNewton(), "path", STALL, 5)] if symmetric else []
    return Schedule((*FOR_A_PART.rows, *newton), max_steps, advice)


def nash_iteration(problem: Problem, max_passes: int) -> Schedule:
    """The schedule of `NashIteration()`."""
    advice = f"It reached max_passes={max_passes}. Raise that, or try Homotopy."
    if _has_unequal_players(problem):
        return Schedule(_for_unequal_players(), max_passes, advice)
    if problem.is_population or has_nests(problem.objectives):
        return Schedule(_by_responses(), max_passes, advice)
    if problem.symmetric:
        return Schedule(_in_symmetry(problem), max_passes, advice)
    if not any(problem.objectives):
        return Schedule(_without_terms(problem, max_passes))
    if problem.interface.is_team:
        return Schedule(_for_a_team(), max_passes, advice)
    if act_by_prices(problem.objectives) and has_simple_terms(problem):
        return Schedule(_under_prices(), max_passes, advice)
    return Schedule(_under_other_terms(), max_passes, advice)


def _without_terms(problem: Problem, max_passes: int) -> tuple[Row, ...]:
    iteration = Row("value iteration", ValueIteration(max_passes), reduced_by=FOR_A_PART)
    newton = BorderedNewton(attempts=3)
    # It waits for passes that cost more than its classes do, which can take a second to build.
    helper = Row("Newton", newton, iteration.name, END, 0.5, latest_entry=40, only_helps=True)
    return (iteration,) if problem.interface.is_team else (iteration, helper)


def _for_a_team() -> tuple[Row, ...]:
    """Past its best joint plan a team would take any equilibrium, so the ascent is awaited."""
    return (
        _SLACK_LIMITS,
        Row("mirror ascent", MirrorAscent(), "slack limits", is_routine=True),
        Row("dynamics", AnnealedDynamics(), "mirror ascent", share=3),
        Row("path", Path(in_haste=True), "mirror ascent"),
    )


def _under_prices() -> tuple[Row, ...]:
    return (
        _SLACK_LIMITS,
        Row("Newton", BorderedNewton(), "slack limits", STALL, 2, is_routine=True),
        _DYNAMICS,
        Row("mirror ascent", MirrorAscent(), "Newton", STALL, 0.5, is_routine=True),
        Row("price search", PriceSearch(), "Newton", STALL, 3, only_helps=True),
        Row("path", Path(in_haste=True), "mirror ascent", share=0.5),
    )


def _under_other_terms() -> tuple[Row, ...]:
    return (
        _SLACK_LIMITS,
        Row("mirror ascent", MirrorAscent(), "slack limits", STALL, patience=20, is_routine=True),
        Row("Newton", BorderedNewton(), "mirror ascent", STALL, 2),
        Row("dynamics", AnnealedDynamics(), "mirror ascent", STALL, 8, latest_entry=20),
        Row("path", Path(in_haste=True), "mirror ascent"),
    )


def _by_responses() -> tuple[Row, ...]:
    """Rows that need no table of joint actions, but for the last."""
    return (
        Row("responses", ResponseIteration()),
        Row("mirror ascent", MirrorAscent(), "responses", patience=20, is_routine=True),
        Row("dynamics", AnnealedDynamics(), "mirror ascent", STALL, 8, latest_entry=20),
        Row("path", Path(in_haste=True), "mirror ascent", latest_entry=30, is_routine=True),
    )


def _for_unequal_players() -> tuple[Row, ...]:
    return (
        Row("responses in turn", ResponsesInTurn()),
        Row("reseating", Reseating(), "responses in turn", is_routine=True, reduced_by=FOR_A_PART),
        Row("mirror ascent", MirrorAscent(), "responses in turn", is_routine=True),
        Row("dynamics", AnnealedDynamics(), "mirror ascent"),
    )


def _has_unequal_players(problem: Problem) -> bool:
    """Whether it is a population with a seat for each."""
    return problem.is_population and len(problem.objectives) > 1


def _in_symmetry(problem: Problem) -> tuple[Row, ...]:
    """Rows that keep alike players alike, or for the most part do."""
    ascent = Row("mirror ascent", MirrorAscent(), "Newton", STALL, 0.5)
    return (
        Row("Newton", BorderedNewton(), share=2),
        _DYNAMICS,
        *([ascent] if any(problem.objectives) else []),
        Row("path", Path(in_haste=True), "Newton"),
    )


def default(problem: Problem, path: Schedule, iteration: Schedule) -> Schedule:
    """Both solvers, of which each takes the steps that it would take alone."""
    if is_small(problem):
        return Schedule((Row("Homotopy", path), Row("NashIteration", iteration, "Homotopy", STALL)))
    if problem.is_population or has_nests(problem.objectives):
        return Schedule((Row("NashIteration", iteration),))
    # Under most terms, Nash iteration has the path on the classes among its own rows.
    entry, share = (200.0, 0.2) if has_simple_terms(problem) else (20.0, 1.0)
    entry = math.inf if problem.interface.is_team else entry
    second = Row("Homotopy", path, "NashIteration", share=share, latest_entry=entry)
    return Schedule((Row("NashIteration", iteration), second))


def is_small(problem: Problem) -> bool:
    """Whether the homotopy's path takes about as long as loading the compiled solver does."""
    if _has_unequal_players(problem):
        return False
    tables, choices = problem.interface, problem.stage_sizes
    has_few_states = tables.num_states <= (100 if any(problem.objectives) else FEW_STATES)
    # A population's other strategies must average over its crowds too, and take more steps.
    is_quick = problem.is_population or Path().step_work(problem) < 0.25
    return bool(has_few_states and (choices**3).sum() <= 3e6 and is_quick)


FOR_A_PART = Schedule(
    (Row("polishing", Polishing()), Row("path", Path(), "polishing", is_routine=True))
)
