"""`optimum`: solves the planner's problem, and looks for a profile that plays the same plan."""

import contextlib
import dataclasses
import functools
import re
import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from open_spiel.python.policy import TabularPolicy

from cmg_spiel import fidelity
from cmg_spiel.algorithms import driver
from cmg_spiel.algorithms.exact import DefaultSolver
from cmg_spiel.base import checks, clock
from cmg_spiel.base.arrays import Array, Profile, make_read_only
from cmg_spiel.base.threads import one_blas_thread
from cmg_spiel.errors import ConvergenceWarning, InputError
from cmg_spiel.evaluation import limits
from cmg_spiel.evaluation.decision_problem import SolvableMDP
from cmg_spiel.evaluation.exploitability import utilities_of
from cmg_spiel.evaluation.problem import Problem
from cmg_spiel.evaluation.verdict import played_reward_ranges
from cmg_spiel.formats import printout
from cmg_spiel.model.chains.occupancy import finite_part, occupancies
from cmg_spiel.model.game import MarkovGame, interface_of, names_of, with_tables
from cmg_spiel.model.naming import labelled
from cmg_spiel.model.populations.game import PopulationGame
from cmg_spiel.planner.plans import CrowdChoices, JointActionChoices, PlannerChoices
from cmg_spiel.planner.welfare import Welfare
from cmg_spiel.resolving import resolve_utility
from cmg_spiel.spiel.loading import as_markov_game
from cmg_spiel.spiel.policies.conversion import to_tabular_policy
from cmg_spiel.spiel.strings import GameLike
from cmg_spiel.spiel.tabularizer.source import approximation_of
from cmg_spiel.utilities.equality import all_terms_equal
from cmg_spiel.utilities.sharing import traded_limits_as_shared
from cmg_spiel.utilities.term import Utility, objectives_of, terms_by_player

_TIE_BREAK = 1e-5
"""The size of the noise in the rewards that picks one of many optima, as a share of the stake."""
_TIE_BREAK_TOLERANCE = 1e-3
"""The tolerance of the solve with that noise, as a share of the user's."""
_MAX_STAKE, _LEAST_STAKE = 100.0, 1e-7
"""The stake's bounds: a multiple of the rewards in play, and a share of the reward range."""
_SHOWN_STATES, _SHOWN_PLANS, _VISIBLE = 16, 4, 5e-4


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Optimum:
    """The result of `optimum`: the plan with the highest welfare. Printing it shows a table.

    Attributes:
        game: The game as arrays.
        welfare: The weighted sum of the `utilities`, per step or with discount 1 per episode.
        utilities: `[n]`: each player's utility under the plan.
        profile: One `[S, A_i]` per player, or None where they must randomize together.
        converged: Whether no plan does better, by more than the tolerance.
        message: What happened, and whether the players must randomize together.
    """

    game: MarkovGame
    welfare: float
    utilities: Array
    profile: Profile | None
    converged: bool
    message: str
    _planner: PlannerChoices
    _problem: Problem
    _outcome: driver.RunOutcome

    @functools.cached_property
    def joint(self) -> Any:
        """The plan's probability of each joint action in each state, as `[S, A_1..A_n]`.

        In a population it is one dict per state, from each crowd to its probability.
        """
        return self._planner.joint_policy_table(
            self._planner.choices.pack(self._outcome.profile[0])
        )

    @functools.cached_property
    def policy(self) -> TabularPolicy | None:
        """The `profile` as an OpenSpiel `TabularPolicy`, or None if there is no profile."""
        return self.profile and to_tabular_policy(self.game, self.profile)

    @functools.cached_property
    def values(self) -> Array:
        """Each state's `[S]` value under the plan: the discounted total of weighted rewards."""
        tables, plan = self._problem.tables, self._planner.choices.pack(self._outcome.profile[0])
        return make_read_only(SolvableMDP(tables, plan).values(plan, tables.rewards[0]))

    def __str__(self) -> str:
        game, occupancy = self.game, self._outcome.evaluation.occupancy[0].sum(axis=1)
        rows = [["state", "time", "plan"]]
        for state in np.sort(np.argsort(-occupancy.round(12), kind="stable")[:_SHOWN_STATES]):
            plan, first = self._outcome.profile[0][state], self._planner.choices.starts[state]
            likeliest = np.argsort(-plan.round(9), kind="stable")[:_SHOWN_PLANS]
            shown = (
                f"{self._planner.choice_label(first + k)} {plan[k]:.3f}"
                for k in likeliest
                if plan[k] > _VISIBLE
            )
            name = printout.shorten_name_for_cell(names_of(game).states[state])
            rows.append([name, f"{occupancy[state]:.4f}", "  ".join(shown)])
        states = printout.format_table(rows)
        if len(occupancy) > _SHOWN_STATES:
            states += f"\nThe {_SHOWN_STATES} most visited of {len(occupancy):,} states."
        profile = self.profile or (np.zeros(0),) * game.num_players
        seats = printout.player_labels_to_print(game, profile, self.utilities)
        unit = printout.utility_unit_text(game)
        utilities = printout.zero_small_values(game, self.utilities)
        players = [[label, f"{utilities[i]:.6g}"] for i, label in seats.items()]
        return (
            f"{printout.describe_size(game)}\n\n{states}\n\n"
            f"{printout.format_table([['player', f'utility {unit}'], *players])}\n\n"
            f"Welfare: {self.welfare:.6g} {unit}\n{self.message}"
        )

    def __repr__(self) -> str:
        return (
            f"Optimum(converged={self.converged}, welfare={self.welfare:.6g}, game={self.game!r})"
        )


def optimum(
    game: GameLike,
    utility: Utility = None,
    *,
    weights: ArrayLike | None = None,
    tolerance: float = 1e-7,
    progress: bool | None = None,
    time_limit: float | None = None,
) -> Optimum:
    """Returns the plan with the highest weighted sum of utilities, if a planner picks all actions.

    >>> round(optimum("cmg_bach_stravinsky").welfare, 6)
    5.0

    Args:
        game: As for `solve`.
        utility: As for `solve`, without shocks or effort. All hard limits must hold.
        weights: `[n]`, not negative; 1 each if left out.
        tolerance: The most by which a plan may do better, as a share of the range of the weighted
            rewards.
        progress: Whether to show a progress bar; by default on a terminal only.
        time_limit: Seconds, after which the best plan so far is evaluated and returned.

    Warns:
        ConvergenceWarning: The result is above the tolerance, or breaks a hard limit.
    """
    seconds = clock.time_limit_in_seconds(time_limit)
    tolerance, game = checks.number("tolerance", tolerance, above=0), as_markov_game(game, progress)
    result = solve_planner_problem(
        game, resolve_utility(utility, game), weights, tolerance, progress, seconds
    )
    if not result.converged:
        warnings.warn(result.message, ConvergenceWarning, stacklevel=2)
    return result


@one_blas_thread()
def solve_planner_problem(
    game: MarkovGame,
    terms: Utility,
    weights: Any,
    tolerance: float,
    progress: bool | None,
    seconds: float,
) -> Optimum:
    """Computes `optimum` for a game and terms that are already validated, and issues no warning.

    `seconds` is the time limit.
    """
    weights, players = _validated_weights(weights, game, terms), game.num_players
    planner = CrowdChoices(game) if isinstance(game, PopulationGame) else JointActionChoices(game)
    seats, tables = len(planner.rewards), interface_of(game)
    objectives = objectives_of(game, terms, seats=seats)
    welfare = Welfare(
        game, planner, traded_limits_as_shared(objectives), players // seats * weights[:seats]
    )
    problem = welfare.problem(tolerance)
    each_objective = objectives if seats == players else objectives_of(game, terms)

    def weighted_sum(utilities: Array) -> float:
        # A player without weight counts for nothing, even with an endless loss.
        return float(weights[weights > 0] @ utilities[weights > 0])

    def matching_profile(
        plan: driver.RunOutcome, min_welfare: float
    ) -> tuple[Profile, Array] | None:
        """Returns independent policies that reproduce a plan, with their utilities; or None.

        They must keep the hard limits, and have a welfare of at least `min_welfare`.
        """
        unpenalized = [each and each.with_hard_limits_as_penalties(0) for each in each_objective]
        for profile in planner.candidate_profiles(planner.choices.pack(plan.profile[0])):
            utilities = utilities_of(tables, unpenalized, profile)
            if weighted_sum(utilities) >= min_welfare and not limits.all_violations(
                tables, each_objective, profile, occupancies(tables, profile)
            ):
                return profile, utilities
        return None

    with clock.with_time_limit(seconds):
        outcome = shown = driver.run_solver(problem, DefaultSolver(), progress)
        plan = planner.choices.pack(outcome.profile[0])
        occupancy = planner.choices.pack(outcome.evaluation.occupancy[0])
        utilities = welfare.utilities(occupancy).repeat(players // seats)
        reached, gain = weighted_sum(utilities), outcome.evaluation.gains[0]
        welfare_scale, match = _welfare_scale(problem, outcome, reached), None
        min_welfare = reached - min(tolerance * welfare_scale, tolerance * problem.scales[0] - gain)
        is_pure = np.count_nonzero(plan) == tables.num_states and not any(objectives)
        if is_pure and seats == players:
            match = planner.candidate_profiles(plan)[0], utilities
        elif is_pure or outcome.converged:
            match = matching_profile(outcome, -np.inf if is_pure else min_welfare)
            with contextlib.suppress(clock.OutOfTime):
                if not (match or outcome.stop):
                    other = driver.run_solver(
                        _with_ties_broken(problem, planner, welfare_scale), DefaultSolver(), False
                    )
                    shown = other if (match := matching_profile(other, min_welfare)) else outcome
    profile, utilities = match or (None, utilities)
    total, message = weighted_sum(utilities), _optimum_message(game, outcome, profile is not None)
    if outcome.converged and total < reached:
        share = (gain + reached - total) / problem.interface.reward_ranges[0]
        message = re.sub(r"(?<=plan gains is )\S+", f"{share:.2g}", message)
    return Optimum(
        game, total, utilities, profile, outcome.converged, message, planner, problem, shown
    )


def _welfare_scale(problem: Problem, outcome: driver.RunOutcome, welfare: float) -> float:
    """Returns the scale against which small differences in welfare are measured.

    It is the reward range, reduced if that is inflated by a huge penalty that the plan never pays.
    """
    occupancy, scale = finite_part(outcome.evaluation.occupancy[0]).sum(axis=1), problem.scales[0]
    in_play = played_reward_ranges(problem.interface, outcome.profile, occupancy)[1, 0]
    return float(np.clip(_MAX_STAKE * max(in_play, abs(welfare)), _LEAST_STAKE * scale, scale))


def _with_ties_broken(problem: Problem, planner: PlannerChoices, welfare_scale: float) -> Problem:
    """Returns the planner's problem with tiny random costs, which single out one optimal plan.

    Each player's choices get their own costs, in proportion to the welfare scale `welfare_scale`.

    A mixture of optimal plans may need correlated play, while a single plan does not.
    """
    tables, rng = problem.tables, np.random.default_rng(0)
    marginalizers = map(planner.marginalization_matrix, range(len(planner.rewards)))
    noise = sum(own @ rng.random(own.shape[1]) for own in marginalizers)
    noise *= _TIE_BREAK * welfare_scale * tables.timed[0][planner.choices.states]
    game = with_tables(problem.game, rewards=tables.rewards - noise)
    return dataclasses.replace(
        problem, game=game, tolerance=_TIE_BREAK_TOLERANCE * problem.tolerance
    )


def _validated_weights(given: Any, game: MarkovGame, terms: Utility) -> Array:
    """Returns the `[n]` welfare weights, or raises InputError if they are not valid."""
    players = game.num_players
    given = labelled.read_list_by_player("weights", given, names_of(game))
    weights = np.ones(players) if given is None else checks.float_array("weights", given)
    if weights.shape != (players,) or not (
        np.all((weights >= 0) & (weights < np.inf)) and weights.any()
    ):
        raise InputError(
            f"weights must hold a number for each of the {players} players, none negative and not "
            f"all 0, and not {given!r:.200}."
        )
    if isinstance(game, PopulationGame) and (
        np.ptp(weights) or not all_terms_equal(terms_by_player(terms, players))
    ):
        raise InputError(
            "optimum takes a population only with equal weights and terms. Use its "
            "to_markov_game()."
        )
    return weights


def _optimum_message(game: MarkovGame, outcome: driver.RunOutcome, has_profile: bool) -> str:
    """Returns the message of an `Optimum`: the evaluator's, reworded for a single planner."""
    text = outcome.finding.replace(
        "the largest gain from deviating", "the most that another plan gains"
    )
    text = text.replace("Against the others' play, the planner", "The planner")
    text = text.replace(
        "The hard limits hold, and a deviation must keep within them.", "The hard limits hold."
    )
    if outcome.converged and not has_profile:
        text += " For this plan the players must randomize together, so it has no profile."
    if departure := approximation_of(game):
        text += f" {fidelity.OPENING}, {' and '.join(departure.changes)}."
    return text
