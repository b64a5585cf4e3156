"""Decides whether a profile counts as converged, and words the reason."""

import dataclasses
from typing import NamedTuple

import numpy as np

from cmg_spiel.base.arrays import Array, Profile
from cmg_spiel.evaluation import limits
from cmg_spiel.evaluation.exploitability import (
    Evaluation,
    ResponseSearch,
    SolverEstimates,
    best_deviations,
    evaluation_from_deviations,
    gain_from_response,
)
from cmg_spiel.evaluation.problem import Problem, Target
from cmg_spiel.evaluation.shared_prices import best_deviations_at_common_prices
from cmg_spiel.model.chains.endings import terminal_states
from cmg_spiel.model.chains.occupancy import occupancies, state_occupancies
from cmg_spiel.model.tables import GameInterface
from cmg_spiel.utilities.objective import any_needs_occupancy

_MIN_OCCUPANCY, _TINY_SPREAD = 1e-12, 1e-3
_MAX_GAIN_IN_PLAY = 1e-3
_COMMON_OCCUPANCY = 1e-3
"""A move is *common* if its occupancy is above this share of the highest occupancy."""
_MIN_COMMON_GAIN = 1e-5
"""A gain below this share of the common moves' reward range is not measured against that range."""
_AT_ONE_PRICE = ", at the best single price for a shared limit,"
_SHOCK_UNIT = 1e-6
"""The least unit of a gain, as a share of the shocks' size, whose rounding error is in the gain."""


class Verdict(NamedTuple):
    """The evaluator's result for one profile. Its gains are shares of the reward range."""

    profile: Profile
    evaluation: Evaluation
    gain: float
    """The largest gain of any player from the start distribution."""
    rank: float
    """The largest gain from any start state if the solver aims at that, and else `gain`."""
    gain_in_play: float
    """The largest gain relative to the rewards that play meets, where those are tiny; else 0."""
    prices: tuple[Array, ...]
    aimed_gain: float
    """The largest gain from the start, with the target's KL penalty, in units of reward."""
    is_priced: bool = False
    """Whether any gain is due only to charging the common price of a shared limit."""

    @property
    def stopping_gain(self) -> float:
        """The relative gain that must be within the tolerance before a solver may stop."""
        return max(self.rank, self.gain_in_play)

    def finding(self, problem: Problem, target: Target) -> tuple[bool, str]:
        """Returns whether the profile has converged to `target`, and a clause for the result's
        message.
        """
        where = f" at temperature {target.temperature:g}" if target.temperature else ""
        if self.is_priced:
            where += _AT_ONE_PRICE
        # With terms, an equilibrium belongs to its start distribution.
        if self.gain <= problem.tolerance < self.rank and not any_needs_occupancy(
            problem.objectives
        ):
            return _describe_gain(
                problem, self.rank, self.gain_in_play, f"{where} from some start states"
            )
        return _describe_gain(problem, self.gain, self.gain_in_play, where)


def compute_verdict(
    problem: Problem,
    target: Target,
    profile: Profile,
    search: ResponseSearch,
    estimates: SolverEstimates | None = None,
) -> Verdict:
    """Evaluates a solver's profile exactly, and returns the `Verdict`.

    If `target` has a temperature, the verdict's gains include its KL penalty.
    """
    game, is_priced = problem.interface, False
    occupancy = occupancies(game, profile)
    objectives = limits.allocate_permits(game, problem.objectives, profile, occupancy)
    found = best_deviations(game, objectives, profile, occupancy, search, estimates=estimates)
    evaluation = evaluation_from_deviations(found, occupancy)
    prices = tuple(each.prices for each in found)
    if target.temperature:
        found = best_deviations(game, objectives, profile, occupancy, search, target)
    if problem.has_shared_limits:
        own_gain = float(np.max([each.gain for each in found] / _gain_normalizers(problem)))
        found = best_deviations_at_common_prices(
            dataclasses.replace(problem, objectives=objectives),
            *(target, profile, occupancy, found, search, estimates),
        )
        prices, is_priced = tuple(each.prices for each in found), own_gain <= problem.tolerance
        evaluation = (
            evaluation if target.temperature else evaluation_from_deviations(found, occupancy)
        )
    gains = np.transpose([(each.gain, each.worst_gain) for each in found])
    gains[np.isnan(gains)] = np.inf
    gain, worst = (gains / _gain_normalizers(problem)).max(axis=1).tolist()
    in_play = _gain_relative_to_played_rewards(game, profile, occupancy, gains[0])
    rank = worst if target.every_start else gain
    return Verdict(profile, evaluation, gain, rank, in_play, prices, gains[0].max(), is_priced)


def is_surely_more_exploitable(
    problem: Problem, target: Target, profile: Profile, other: Verdict
) -> bool:
    """Returns whether `profile` is certainly unconverged and more exploitable than that of `other`.

    It tries only the best responses to the other profile, which costs a fraction of an evaluation.
    """
    game, evaluation = problem.interface, other.evaluation
    if any(own and own.traded_shares for own in problem.objectives):
        return False
    floors = np.maximum(other.aimed_gain, problem.tolerance * _gain_normalizers(problem))
    return any(
        gain_from_response(
            game, problem.objectives[i], profile, i, evaluation.best_responses[i], target
        )
        > floors[i]
        for i in np.argsort(-evaluation.gains).tolist()
    )


def _gain_normalizers(problem: Problem) -> Array:
    """Returns the `[n]` amounts by which gains are divided before they are compared with the
    tolerance.

    Each is the player's reward range, or 1e-6 of the size of their shocks if that is larger.
    """
    scales = [each.shocks.size if each else 0 for each in problem.objectives]
    return np.maximum(problem.interface.reward_ranges, _SHOCK_UNIT * np.array(scales))


def _gain_relative_to_played_rewards(
    game: GameInterface, profile: Profile, occupancy: Profile, gains: Array
) -> float:
    """Returns the largest gain relative to the range of the rewards that occur under the profile.

    A player counts only if that range is tiny beside their whole reward range, so that the
    tolerance alone is too lax. This happens if a huge penalty stands for a forbidden action, or if
    a discount near 1 puts nearly all of the occupancy after the end.
    """
    pairs = zip(game.choices, occupancy, strict=True)
    visited = np.max([own.totals(own.pack(own_occupancy)) for own, own_occupancy in pairs], axis=0)
    spreads, common = played_reward_ranges(game, profile, visited)
    is_patient = game.units < _TINY_SPREAD
    if is_patient.any() and not (is_live := ~terminal_states(game)).all():
        # Play that never ends has much time, and a deviation that ends it would still gain little.
        durations = [own_occupancy[is_live].sum() for own_occupancy in occupancy]
        lifetimes = np.minimum(durations, state_occupancies(game, game.uniform_profile()) @ is_live)
        stakes = np.where(spreads > 0, spreads, game.reward_ranges) * lifetimes
        spreads = np.where(is_patient & (lifetimes < _TINY_SPREAD), stakes, spreads)
    tiny = (spreads > 0) & (spreads < _TINY_SPREAD * game.reward_ranges)
    # Where players mix, play also meets a huge penalty that is too rare to be what is at stake.
    is_dwarfed = (
        (common > 0)
        & (common < _TINY_SPREAD * game.reward_ranges)
        & (gains > _MIN_COMMON_GAIN * common)
    )
    shares = [*(gains[tiny] / spreads[tiny]), *(gains[is_dwarfed] / common[is_dwarfed])]
    return float(np.max(shares, initial=0.0))


def played_reward_ranges(game: GameInterface, profile: Profile, state_occupancy: Array) -> Array:
    """Returns `[2, n]`: each player's range of rewards over the moves that occur under a profile.

    Row 0 covers all such moves. Row 1 covers only those whose occupancy is above
    `_COMMON_OCCUPANCY` times the highest.
    """
    return np.transpose(
        [
            [
                game.range_of_rewards(i, rewards[occupancy > least])
                for least in (_MIN_OCCUPANCY, _COMMON_OCCUPANCY * occupancy.max())
            ]
            for i, (rewards, occupancy) in enumerate(
                game.rewards_with_occupancy(profile, state_occupancy)
            )
        ]
    )


def describe_convergence(problem: Problem, found: Evaluation, where: str) -> tuple[bool, str]:
    """Returns whether an evaluated profile is an equilibrium, and a clause that says why.

    `where` is inserted after "the largest gain from deviating".
    """
    game, profile = problem.interface, problem.profile_by_seat(found.profile)
    occupancy, gains = problem.profile_by_seat(found.occupancy), found.gains
    gains = gains if len(gains) == len(profile) else gains.max(keepdims=True)
    if broken := limits.all_violations(game, problem.objectives, profile, occupancy):
        return (
            False,
            f"a hard limit is broken. {limits.describe_violations(broken, problem.seat_names)}",
        )
    in_play = _gain_relative_to_played_rewards(game, profile, occupancy, gains)
    gain = (gains / _gain_normalizers(problem)).max()
    return _describe_gain(problem, gain, in_play, where + _AT_ONE_PRICE * problem.has_shared_limits)


def _describe_gain(problem: Problem, gain: float, in_play: float, where: str) -> tuple[bool, str]:
    """Returns whether the largest gain counts as converged, and a clause for the result's message.

    `gain` is relative to the reward range, and `in_play` to the range of the rewards that occur in
    play. `where` is inserted after "the largest gain from deviating".
    """
    has_large_shocks = np.any(_gain_normalizers(problem) > problem.interface.reward_ranges)
    note = " or, if more, of a millionth of the shocks' scale" * bool(has_large_shocks)
    return describe_gain(problem.interface, problem.tolerance, gain, in_play, where, note)


def describe_gain(
    game: GameInterface,
    tolerance: float,
    gain: float,
    in_play: float = 0.0,
    where: str = "",
    note: str = "",
) -> tuple[bool, str]:
    """Does the work of `_describe_gain`. `note` follows the unit in which the gain is measured."""
    unit = ("largest reward" if game.undiscounted.all() else "reward range") + note
    figure = f"the largest gain from deviating{where} is {gain:.2g} of the {unit}"
    if not gain <= tolerance:
        return False, f"{figure}, above the tolerance {tolerance:g}."
    if in_play > max(tolerance, _MAX_GAIN_IN_PLAY):
        return False, (
            f"{figure}, but {in_play:.2g} of the range of the rewards that play meets. If huge "
            "penalties stand for forbidden actions, make those illegal, or leave out their rows. "
            "Put a ceiling on a cost that soars. "
            "If the game ends long before its discount tells, use the discount 1."
        )
    return True, f"{figure}, within the tolerance {tolerance:g}."
