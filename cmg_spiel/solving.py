"""The public functions `solve` and `evaluate`, for any kind of game."""

import contextlib
import dataclasses
import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from cmg_spiel import fidelity
from cmg_spiel.algorithms import backward, driver, symmetry
from cmg_spiel.algorithms.exact import DefaultSolver
from cmg_spiel.algorithms.homotopy.responses import best_response_hints
from cmg_spiel.algorithms.solver import Solver
from cmg_spiel.base import checks, clock
from cmg_spiel.base.arrays import Profile
from cmg_spiel.base.threads import one_blas_thread
from cmg_spiel.errors import ConvergenceWarning, InputError
from cmg_spiel.evaluation import limits, observed
from cmg_spiel.evaluation.backward import evaluate_backwards, takes_backward_pass
from cmg_spiel.evaluation.exploitability import (
    Deviation,
    Evaluation,
    best_deviations,
    evaluate_profile,
    evaluation_from_deviations,
)
from cmg_spiel.evaluation.problem import Problem, Target
from cmg_spiel.evaluation.seating import (
    build_evaluation_problem,
    build_problem,
    evaluation_of_pass,
    results_by_player,
)
from cmg_spiel.evaluation.shared_prices import best_deviations_at_common_prices
from cmg_spiel.model.chains.occupancy import occupancies
from cmg_spiel.model.game import MarkovGame, interface_of, names_of, with_tables
from cmg_spiel.model.populations.game import PopulationGame
from cmg_spiel.model.profile import PolicyLike
from cmg_spiel.resolving import changed_input_pairs, resolve_solver, resolve_utility
from cmg_spiel.solution import Solution
from cmg_spiel.spiel.loading import as_markov_game, cached_markov_game, default_table_builders
from cmg_spiel.spiel.policies.conversion import to_profile
from cmg_spiel.spiel.strings import GameLike
from cmg_spiel.utilities.objective import any_needs_occupancy
from cmg_spiel.utilities.term import Utility, objectives_of, terms_by_player

_PRICE_TOLERANCE = 1e-10
"""The gain, as a share of the reward range, at which the search for a common price stops."""
_TRIAL_SECONDS = 3.0
"""The time allowed for finding an equilibrium that ignores the game's time limit."""
_LOOSE_SHARE = 0.01
"""`evaluate` warns if a gain's bounds differ by more than this share of the gain."""
_LOOSE_GAIN = 1e-7
"""`evaluate` never warns of a gain's bounds that differ by less than this share of the rewards."""


def solve(
    game: GameLike,
    utility: Utility = None,
    *,
    solver: Solver | None = None,
    tolerance: float = 1e-7,
    progress: bool | None = None,
    time_limit: float | None = None,
    start: "PolicyLike | None" = None,
    symmetric: bool | None = None,
) -> Solution:
    """Finds a Nash equilibrium.

    >>> solve("cmg_ipd").utilities.round(3)
    array([0.333, 0.333])

    Args:
        game: A `pyspiel.Game`, a game string, the path of a game file or a `MarkovGame`. It is
            solved as it is played. Without terms, a solver or a start, the policy has no clock if
            that is an equilibrium under the game's time limit too.
        utility: A term or a sum of terms for every player, a list with one entry per player, or a
            dict by player or by role. It is added to the expected reward.
        solver: If left out, `Homotopy()` and `NashIteration()` take turns.
        tolerance: The largest gain that counts as converged, as a share of a player's reward range.
        progress: Whether to show a progress bar; by default on a terminal only.
        time_limit: Seconds, after which the best profile so far is evaluated and returned. Building
            the game and compiling do not count.
        start: A policy to set out from, under any built-in solver. It never changes the model.
        symmetric: If true, interchangeable players play alike, and a game without any is refused.
            None leaves that open, but under shocks it is true wherever it can be. False keeps the
            solvers from using what is alike. In a `PopulationGame`, None is true unless the terms
            or the start are unequal.

    Warns:
        ConvergenceWarning: The result, which is the best profile found, is above the tolerance.
    """
    settings = {"tolerance": tolerance, "progress": progress, "symmetric": symmetric}
    builders = default_table_builders(game, progress)
    solution, _ = solve_from_builders(builders, utility, solver, start, time_limit, **settings)
    if not solution.converged:
        warnings.warn(solution.message, ConvergenceWarning, stacklevel=2)
    return solution


def solve_from_builders(
    builders: Sequence[Callable[[], MarkovGame]],
    utility: Utility = None,
    solver: Solver | None = None,
    start: "PolicyLike | None" = None,
    time_limit: float | None = None,
    **settings: Any,
) -> tuple[Solution, driver.RunOutcome]:
    """Solves a game as `solve` does, but issues no warning. Returns the solution and the run's
    outcome.

    Args:
        builders: Functions that build the game. The last builds it as it is played. If there are
            two, the first leaves out the time limit and is tried first.
    """
    seconds = clock.time_limit_in_seconds(time_limit)
    if len(builders) > 1 and utility is None and solver is None and start is None:
        trial, game = min(_TRIAL_SECONDS, seconds / 4), builders[0]()
        solution, outcome = solve_silently(game, time_limit=trial, **settings)
        if outcome.interrupted:
            return with_approximation_caveat(solution), outcome
        if solution.converged and (certified := _certify_with_finite_horizon(solution)):
            return certified, outcome
        time_limit = time_limit and seconds - trial
    solution, outcome = solve_silently(
        builders[-1](), utility, solver=solver, time_limit=time_limit, start=start, **settings
    )
    return with_approximation_caveat(solution), outcome


def _certify_with_finite_horizon(solution: Solution) -> Solution | None:
    """Checks that a solution is still an equilibrium when the game's limit on episode length
    applies.

    Returns the solution with its gains under that limit, or None if they exceed the tolerance.

    The solution was found for the game without that limit.
    """
    gains = fidelity.time_limited_gains(solution.game, solution.profile, solution.utilities)
    share = (gains / interface_of(solution.game).reward_ranges).max()
    if not share <= solution.tolerance:
        return None
    message = (
        f"Converged: the largest gain from deviating is {share:.2g} of the largest reward, within "
        f"the tolerance {solution.tolerance:g}. The policy needs no clock, though a deviator may "
        "use one."
    )
    return dataclasses.replace(solution, gains=gains, exploitability=gains.max(), message=message)


def warn_unless_converged(solution: Solution) -> Solution:
    """Issues a `ConvergenceWarning` unless the solution has converged, and returns the solution.

    Its message first gets the note of `with_approximation_caveat`.

    The warning points at the caller of the public function that calls this.
    """
    if not (solution := with_approximation_caveat(solution)).converged:
        warnings.warn(solution.message, ConvergenceWarning, stacklevel=3)
    return solution


def with_approximation_caveat(solution: Solution) -> Solution:
    """Returns the solution with a note in its message if its tables only approximate the OpenSpiel
    game.

    It replaces an earlier caveat, since games with other time limits share their tables.
    """
    has_terms = any(terms_by_player(solution._terms, solution.game.num_players))
    text = fidelity.approximation_caveat(solution.game, solution.profile, has_terms=has_terms)
    message = f"{solution.message.partition(fidelity.OPENING)[0].rstrip()} {text}".rstrip()
    return dataclasses.replace(solution, message=message)


def solve_silently(
    game: GameLike,
    utility: Utility = None,
    *,
    solver: Solver | None = None,
    tolerance: float = 1e-7,
    progress: bool | None = None,
    time_limit: float | None = None,
    start: "PolicyLike | None" = None,
    symmetric: bool | None = None,
) -> tuple[Solution, driver.RunOutcome]:
    """Solves a game, and returns the solution and the run's outcome. The arguments are `solve`'s.

    It issues no warning, and adds no note that the tables only approximate an OpenSpiel game.
    """
    seconds = clock.time_limit_in_seconds(time_limit)
    tolerance = checks.number("tolerance", tolerance, above=0)
    symmetric = checks.optional_bool("symmetric", symmetric)
    if not isinstance(solver, Solver | None):
        raise InputError(f"solver must be a solver such as Homotopy() or PGL(), not {solver!r}.")
    markov_game = as_markov_game(game, progress)
    terms, settings = resolve_utility(utility, markov_game), resolve_solver(solver, markov_game)
    start_profile = None if start is None else to_profile(markov_game, start, "start")
    is_seated = not (symmetric is False and isinstance(markov_game, PopulationGame))
    if solver is None and is_seated and takes_backward_pass(markov_game, terms, start_profile):
        with clock.with_time_limit(seconds):
            given = terms, tolerance, start_profile, symmetric, progress
            outcome, values = backward.solve_backwards(markov_game, *given)
        solution = solution_from_outcome(markov_game, utility, terms, outcome, tolerance)
        return dataclasses.replace(solution, _values=(solution.profile, values)), outcome
    is_custom_solver = isinstance(settings, Solver) and not settings._is_built_in
    is_free = isinstance(markov_game, PopulationGame) and not interface_of(markov_game).roles
    if is_custom_solver and is_free and not symmetric:
        # It may propose any profile, so each player has a seat.
        objectives = objectives_of(markov_game, terms)
        problem = Problem(markov_game, objectives, tolerance, terms, start_profile, symmetric=False)
    else:
        prior = getattr(settings, "prior", None)
        priors = [] if prior is None else [to_profile(markov_game, prior, "prior")]
        problem = build_problem(markov_game, terms, tolerance, start_profile, symmetric, priors)
    # The run leaves time for a rough evaluation, and in a large game for a tighter one.
    roughest = min(problem.quickest_evaluation_work, seconds / 3)
    tighter = min(problem.evaluation_work, seconds / 10)
    with clock.with_time_limit(seconds - roughest - tighter) as deadline:
        deadline.grace += tighter
        outcome = driver.run_solver(problem, settings or DefaultSolver(), progress)
        if problem.symmetric is None and outcome.converged and not outcome.stop:
            with contextlib.suppress(clock.OutOfTime):
                unequal = symmetry.unequal_utility_remarks(problem, outcome.evaluation.utilities)
                outcome = outcome._replace(remarks=(*outcome.remarks, *unequal))
    return solution_from_outcome(markov_game, utility, terms, outcome, tolerance, solver), outcome


def solution_from_outcome(
    game: MarkovGame,
    utility: Utility,
    terms: Utility,
    outcome: driver.RunOutcome,
    tolerance: float,
    solver: Solver | None = None,
) -> Solution:
    """Builds the `Solution` of a run's outcome, with one entry for each player.

    `utility` and `solver` are as the user gave them, and `terms` is the resolved utility.
    """
    players_per_seat = game.num_players // len(outcome.profile)
    history = (
        dataclasses.replace(record, profile=record.profile * players_per_seat)
        if record.profile
        else record
        for record in outcome.history
    )
    evaluation, prices = results_by_player(game, outcome.evaluation, outcome.prices)
    return Solution(
        game=game,
        profile=outcome.profile * players_per_seat,
        utilities=evaluation.utilities,
        gains=evaluation.gains,
        exploitability=evaluation.exploitability,
        converged=outcome.converged,
        message=outcome.message,
        occupancy=evaluation.occupancy,
        prices=prices,
        history=outcome.history if players_per_seat == 1 else tuple(history),
        utility=utility,
        solver=outcome.solver if solver is None else solver,
        tolerance=float(tolerance),
        _resolved=changed_input_pairs((utility, terms), (solver, solver and outcome.solver)),
    )


@one_blas_thread()
@clock.with_time_limit()
def evaluate(
    game: GameLike,
    policy: PolicyLike,
    utility: Utility = None,
    *,
    every_start: bool = False,
    time_limit: float | None = None,
    observations: Any = None,
) -> Evaluation:
    """Measures a policy exactly: each player's utility, best response and gain from it.

    >>> always_cooperate = [[[1, 0]] * 4] * 2
    >>> evaluate("cmg_ipd", always_cooperate).gains.round(3)
    array([0.333, 0.333])

    Args:
        game: As for `solve`.
        policy: An OpenSpiel `Policy`, or one `[S, A_i]` array per player.
        utility: The terms to measure under. A solution's own are not taken over.
        every_start: Report each player's worst gain over all start states, and their best response
            from there. With terms other than shocks, that takes one evaluation per state.
        time_limit: Seconds, after which the gains are the best upper bounds so far. The utilities
            are exact in any case. Building the game does not count.
        observations: One `[S, ...]` array per player, such as `game.observations`. The result then
            has `observed_gains`, for a deviator who sees only those and remembers nothing. None in
            place of an array stands for the whole state.

    Warns:
        UserWarning: A gain may be far above the true one: the time ran out, or no response was
            found that comes near it.
    """
    seconds, markov_game = clock.time_limit_in_seconds(time_limit), cached_markov_game(game)
    profile, terms = to_profile(markov_game, policy), resolve_utility(utility, markov_game)
    given: dict[str, Any] = {"game": markov_game, "profile": profile, "utility": utility}
    given["_resolved"] = changed_input_pairs((utility, terms))
    is_stepwise = observations is None and takes_backward_pass(markov_game, terms, profile)
    if is_stepwise and (passed := evaluate_backwards(markov_game, terms, profile)):
        by_seat = evaluation_of_pass(markov_game, passed, every_start)
        result = results_by_player(markov_game, by_seat, ())[0]
        return dataclasses.replace(result, **given, _values=(profile, passed.values))
    problem = build_evaluation_problem(markov_game, terms, profile)
    classes = (
        []
        if observations is None
        else observed.read_observations(observations, names_of(markov_game))
    )
    if classes and every_start:
        raise InputError("observed_gains are from the game's start. Leave out every_start.")
    tables = problem.interface
    objectives = problem.objectives
    seated = problem.profile_by_seat(profile)
    with clock.with_time_limit(seconds) as deadline:
        occupancy = occupancies(tables, seated)
        objectives = limits.allocate_permits(tables, objectives, seated, occupancy)
        found = best_deviations(tables, objectives, seated, occupancy, best_response_hints)
        if problem.has_shared_limits and all(each.utility > -np.inf for each in found):
            weight = limits.penalty_weight_above_prices(
                tables, objectives, [each.prices for each in found]
            )
            penalized = limits.penalize_hard_limits(tables, objectives, weight)
            priced = dataclasses.replace(problem, objectives=penalized, tolerance=_PRICE_TOLERANCE)
            found = best_deviations_at_common_prices(
                priced, Target(), seated, occupancy, found, best_response_hints, None
            )
        if every_start and any_needs_occupancy(objectives):
            if tables.roles:
                raise InputError(
                    "With roles or fixed types, every_start takes no terms but shocks."
                )
            found = _worst_start_deviations(markov_game, profile, terms, found)

        @functools.cache
        def observed_gain(seat: int, own: bytes) -> float:
            # Each search gets an equal part of the time that is left.
            with clock.with_time_limit(deadline.seconds_left / (len(seated) - seat)) as part:
                faced = tables, objectives[seat], seated, seat, np.frombuffer(own, np.intp)
                gain = observed.observed_gain(*faced, found[seat])
            deadline.was_cut_short |= part.was_cut_short
            return gain

        if classes and tables.roles and tables.roles.names:
            raise InputError("observations takes no population with roles. Use to_markov_game().")
        lower = [observed_gain(i % len(seated), own.tobytes()) for i, own in enumerate(classes)]
    if deadline.was_cut_short:
        more = ", and more time may raise observed_gains" * bool(classes)
        warnings.warn(
            f"The time_limit was reached, so the gains are upper bounds{more}.", stacklevel=4
        )
    for name, own, unit in zip(problem.seat_names, found, tables.reward_ranges, strict=True):
        if own.bound_gap > max(_LOOSE_SHARE * own.gain, _LOOSE_GAIN * unit):
            least = max(own.gain - own.bound_gap, 0.0)
            warnings.warn(
                f"The gain of {name}, {own.gain:.2g}, is only an upper bound: the best response "
                f"that was found gains {least:.2g}.",
                stacklevel=4,
            )
    if every_start:
        found = [each.from_worst_start() for each in found]
    result = results_by_player(markov_game, evaluation_from_deviations(found, occupancy), ())[0]
    return dataclasses.replace(result, **given, observed_gains=np.array(lower) if classes else None)


def _worst_start_deviations(
    game: MarkovGame, profile: Profile, utility: Utility, found: list[Deviation]
) -> list[Deviation]:
    """Evaluates the profile from each start state, and returns `found` with each player's worst
    case.

    Each deviation gets the largest gain over the start states, and the best response from that
    state.
    """
    worst, by_start = list(found), []
    for state in np.flatnonzero(interface_of(game).timed.any(axis=0)).tolist():
        if clock.current().is_past_grace_period():
            return [each._replace(worst_gain=np.inf) for each in found]
        # Terms are built anew, since a reference policy's occupancy depends on the start.
        moved = with_tables(game, initial=np.eye(1, game.num_states, state)[0])
        own = build_evaluation_problem(moved, utility, profile)
        by_start.append(
            evaluate_profile(
                own.interface, own.objectives, profile[: len(found)], best_response_hints
            )
        )
    for player, start in enumerate(np.argmax([each.gains for each in by_start], axis=0)):
        worst[player] = worst[player]._replace(
            worst_gain=max(by_start[start].gains[player], found[player].gain),
            response=by_start[start].best_responses[player],
        )
    return worst
