"""`optimum`, and its result."""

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
from cmg_spiel.algorithms.exact import Default
from cmg_spiel.base import checks, clock
from cmg_spiel.base.arrays import Array, Profile, frozen
from cmg_spiel.base.threads import one_blas_thread
from cmg_spiel.errors import ConvergenceWarning, InputError
from cmg_spiel.evaluation import limits
from cmg_spiel.evaluation.decision_problem import DecisionProblem
from cmg_spiel.evaluation.exploitability import utilities_of
from cmg_spiel.evaluation.problem import Problem
from cmg_spiel.evaluation.verdict import stakes_in_play
from cmg_spiel.formats import printout
from cmg_spiel.model.chains.occupancy import finite, occupancies
from cmg_spiel.model.game import MarkovGame, interface_of, names_of, with_tables
from cmg_spiel.model.naming import labelled
from cmg_spiel.model.populations.game import PopulationGame
from cmg_spiel.planner.plans import Plans
from cmg_spiel.planner.welfare import Welfare, check_concave
from cmg_spiel.resolving import resolved
from cmg_spiel.spiel.loading import as_markov_game
from cmg_spiel.spiel.policies.conversion import to_tabular_policy
from cmg_spiel.spiel.strings import GameLike
from cmg_spiel.spiel.tabularizer.source import departure_of
from cmg_spiel.utilities.equality import are_equal
from cmg_spiel.utilities.objective import Objective
from cmg_spiel.utilities.term import Utility, objectives_of, per_player

_TIE_BREAK, _SHARPER = 1e-5, 1e-3
"""The noise that picks one of many optima, in reward ranges; and its tolerance over the usual."""
_DWARFED, _STAKES = 100.0, np.array([1e-7, 1.0])
"""The most that a stake exceeds the rewards in play by; and its bounds, in reward ranges."""
_SHOWN_STATES, _SHOWN_PLANS, _VISIBLE = 16, 4, 5e-4


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Optimum:
    """The best that a planner can do. Printing it shows a table.

    Attributes:
        game: The game as arrays.
        welfare: The weighted sum of the `utilities`, per step or with discount 1 per episode.
        utilities: `[n]`: each player's, under the plan.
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
    _plans: Plans
    _problem: Problem
    _chances: Array
    _time: Array

    @functools.cached_property
    def joint(self) -> Any:
        """The chance of each joint action, as `[S, A_1..A_n]`; in a population, dicts by crowd."""
        return self._plans.shown(self._chances)

    @functools.cached_property
    def policy(self) -> TabularPolicy | None:
        """The `profile` as an OpenSpiel `TabularPolicy`, or None if there is no profile."""
        return self.profile and to_tabular_policy(self.game, self.profile)

    @functools.cached_property
    def values(self) -> Array:
        """From each state, the discounted total of the weighted rewards, as `[S]`."""
        tables = self._problem.tables
        return frozen(
            DecisionProblem(tables, self._chances).values(self._chances, tables.rewards[0])
        )

    def __str__(self) -> str:
        game, own = self.game, self._plans.choices
        time, rows = own.totals(self._time), [["state", "time", "plan"]]
        for state in np.sort(np.argsort(-time.round(12), kind="stable")[:_SHOWN_STATES]):
            chances = self._chances[own.starts[state] : own.starts[state + 1]]
            likeliest = (
                k
                for k in np.argsort(-chances.round(9), kind="stable")[:_SHOWN_PLANS]
                if chances[k] > _VISIBLE
            )
            plan = "  ".join(
                f"{self._plans.label(own.starts[state] + k)} {chances[k]:.3f}" for k in likeliest
            )
            rows.append(
                [printout.one_line(names_of(game).states[state]), f"{time[state]:.4f}", plan]
            )
        footer = f"\nThe {_SHOWN_STATES} most visited of {len(time):,} states." * (
            len(time) > _SHOWN_STATES
        )
        seats = printout.shown_players(
            game, self.profile or (np.zeros(0),) * game.num_players, self.utilities
        )
        unit, utilities = printout.time_unit(game), printout.without_noise(game, self.utilities)
        figures = [
            ["player", f"utility {unit}"],
            *([s, f"{utilities[i]:.6g}"] for i, s in seats.items()),
        ]
        parts = printout.size_of(game), printout.aligned(rows) + footer, printout.aligned(figures)
        return "\n\n".join([*parts, f"Welfare: {self.welfare:.6g} {unit}\n{self.message}"])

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
    """The highest weighted sum of utilities that a planner can reach, who picks all actions.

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
    seconds, tolerance = (
        clock.seconds_of(time_limit),
        checks.number("tolerance", tolerance, above=0),
    )
    markov = as_markov_game(game, progress)
    found = optimum_of(markov, resolved(utility, markov), weights, tolerance, progress, seconds)
    if not found.converged:
        warnings.warn(found.message, ConvergenceWarning, stacklevel=2)
    return found


@one_blas_thread()
def optimum_of(
    game: MarkovGame,
    terms: Utility,
    weights: Any,
    tolerance: float,
    progress: bool | None,
    seconds: float,
) -> Optimum:
    """`optimum` of resolved terms, without its warning."""
    weights, plans = _read_weights(weights, game, terms), Plans.of(game)
    objectives = objectives_of(game, terms, seats=plans.seats)
    check_concave(game, objectives)
    each = game.num_players // plans.seats
    welfare = Welfare(game, plans, objectives, each * weights[: plans.seats])
    problem = welfare.problem(tolerance)
    with clock.limited(seconds):
        outcome = driver.run(problem, Default(), progress)
        best = _Plan(plans, outcome)
        utilities = welfare.utilities(best.time).repeat(each)
        reached, scale = _weighted_sum(weights, utilities), problem.scales[0]
        gain, stake = outcome.evaluation.gains[0], _stake(problem, outcome, reached)
        slack = min(tolerance * stake, tolerance * scale - gain)
        search = _ProfileSearch(game, terms, weights, reached - slack)
        profile = plans.profiles(best.chances)[0] if best.is_pure and not any(objectives) else None
        if profile is None and outcome.converged:
            profile = search.among(plans.profiles(best.chances))
            with contextlib.suppress(clock.OutOfTime):
                if profile is None and not outcome.stop:
                    tied = _with_ties_broken(problem, plans, stake)
                    other = _Plan(plans, driver.run(tied, Default(), False))
                    profile = search.among(plans.profiles(other.chances))
                    best = other if profile else best
    if profile and (plans.seats < game.num_players or any(objectives)):
        utilities = search.utilities(profile)
    total = _weighted_sum(weights, utilities)
    message = _message(game, outcome, profile is not None)
    if outcome.converged and total < reached:
        share = (gain + reached - total) / problem.interface.reward_ranges[0]
        message = re.sub(r"(?<=plan gains is )\S+", f"{share:.2g}", message)
    results = total, utilities, profile, outcome.converged, message
    return Optimum(game, *results, plans, problem, best.chances, best.time)


def _weighted_sum(weights: Array, utilities: Array) -> float:
    """A player without weight counts for nothing, even with an endless loss."""
    return float(weights[weights > 0] @ utilities[weights > 0])


def _stake(problem: Problem, outcome: driver.Outcome, welfare: float) -> float:
    """The reward range, or less if a huge penalty that the plan avoids has stretched it."""
    visits = finite(outcome.evaluation.occupancy[0]).sum(axis=1)
    met = stakes_in_play(problem.interface, outcome.profile, visits)[1, 0]
    return float(np.clip(_DWARFED * max(met, abs(welfare)), *problem.scales[0] * _STAKES))


class _Plan:
    """The planner's policy and occupancy, by choice."""

    def __init__(self, plans: Plans, outcome: driver.Outcome) -> None:
        own = plans.choices
        self.chances, self.time = (
            own.pack(outcome.profile[0]),
            own.pack(outcome.evaluation.occupancy[0]),
        )
        self.is_pure = np.count_nonzero(self.chances) == len(own.counts)


class _ProfileSearch:
    """Tells whether players who randomize apart reach `enough` welfare within all hard limits."""

    def __init__(self, game: MarkovGame, terms: Utility, weights: Array, enough: float) -> None:
        self._game, self._terms, self._weights, self._enough = game, terms, weights, enough

    @functools.cached_property
    def _objectives(self) -> tuple[Objective | None, ...]:
        return objectives_of(self._game, self._terms)

    def utilities(self, profile: Profile) -> Array:
        free = [each and each.with_penalty(0) for each in self._objectives]
        return utilities_of(interface_of(self._game), free, profile)

    def among(self, profiles: list[Profile]) -> Profile | None:
        game = interface_of(self._game)
        for profile in profiles:
            if _weighted_sum(self._weights, self.utilities(profile)) >= self._enough:
                time = occupancies(game, profile)
                if not limits.all_breaches(game, self._objectives, profile, time):
                    return profile
        return None


def _with_ties_broken(problem: Problem, plans: Plans, stake: float) -> Problem:
    """A mix of optimal plans may need players to randomize together, where one alone does not."""
    tables, rng = problem.tables, np.random.default_rng(0)
    noise = sum(own @ rng.random(own.shape[1]) for own in map(plans.shares, range(plans.seats)))
    noise *= _TIE_BREAK * stake * tables.timed[0][plans.choices.states]
    game = with_tables(problem.game, rewards=tables.rewards - noise)
    return dataclasses.replace(problem, game=game, tolerance=_SHARPER * problem.tolerance)


def _read_weights(given: Any, game: MarkovGame, terms: Utility) -> Array:
    players = game.num_players
    given = labelled.by_player("weights", given, names_of(game))
    weights = np.ones(players) if given is None else checks.float_array("weights", given)
    if weights.shape != (players,) or not (
        np.all((weights >= 0) & (weights < np.inf)) and weights.any()
    ):
        raise InputError(
            f"weights must hold a number for each of the {players} players, none negative and not "
            f"all 0, and not {given!r:.200}."
        )
    if isinstance(game, PopulationGame) and (
        np.ptp(weights) or not are_equal(per_player(terms, players))
    ):
        raise InputError(
            "optimum takes a population only with equal weights and terms. Use its "
            "to_markov_game()."
        )
    return weights


def _message(game: MarkovGame, outcome: driver.Outcome, has_profile: bool) -> str:
    """The evaluator's words, for a player who has no others."""
    text = outcome.finding.replace(
        "the largest gain from deviating", "the most that another plan gains"
    )
    text = text.replace("Against the others' play, the planner", "The planner")
    text = text.replace(
        "The hard limits hold, and a deviation must keep within them.", "The hard limits hold."
    )
    if outcome.converged and not has_profile:
        text += " For this plan the players must randomize together, so it has no profile."
    if departure := departure_of(game):
        text += f" {fidelity.OPENING}, {' and '.join(departure.changes)}."
    return text
