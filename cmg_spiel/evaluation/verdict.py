"""What counts as converged, and how that is put into words."""

from typing import NamedTuple

import numpy as np

from cmg_spiel.base.arrays import Array, Profile
from cmg_spiel.evaluation import limits
from cmg_spiel.evaluation.exploitability import (
    Clues,
    Evaluation,
    ResponseSearch,
    deviations,
    evaluation_of,
    gain_from,
)
from cmg_spiel.evaluation.problem import Problem, Target
from cmg_spiel.evaluation.shared_prices import at_one_price
from cmg_spiel.model.chains.endings import final_states
from cmg_spiel.model.chains.occupancy import occupancies, visits
from cmg_spiel.model.interface import GameInterface
from cmg_spiel.utilities.objective import need_occupancy

_PLAYED, _TINY_SPREAD = 1e-12, 1e-3
_NOTABLE_SHARE = 1e-3
_COMMON, _BLURRED = 1e-3, 1e-5
"""A common move's time over the commonest's; and the gain that counts, over their spread."""
_AT_ONE_PRICE = ", at the best single price for a shared limit,"
_OF_SHOCKS = 1e-6
"""A gain has the rounding error of the shocks' value, however small the rewards are."""


class Verdict(NamedTuple):
    """What the evaluator says of a profile. Gains are shares of each player's reward range."""

    profile: Profile
    evaluation: Evaluation
    gain: float
    """The largest, from the start distribution."""
    rank: float
    """The same, or over every start state if the solver aims at that."""
    gain_in_play: float
    """See `_gain_in_play`."""
    prices: tuple[Array, ...]
    aimed_gain: float
    """The largest from the start distribution in the game that the solver aims at, in its units."""
    is_priced: bool = False
    """Whether nobody gains within the limits, so that `gain` is that at a shared limit's price."""

    @property
    def shortfall(self) -> float:
        """What must be within the tolerance before a solver may stop."""
        return max(self.rank, self.gain_in_play)

    def finding(self, problem: Problem, target: Target) -> tuple[bool, str]:
        """Whether the profile is all that the solver promises, and a clause that says why."""
        where = f" at temperature {target.temperature:g}" if target.temperature else ""
        if self.is_priced:
            where += _AT_ONE_PRICE
        # With terms, an equilibrium belongs to its start distribution.
        if self.gain <= problem.tolerance < self.rank and not need_occupancy(problem.objectives):
            return _finding(
                problem, self.rank, self.gain_in_play, f"{where} from some start states"
            )
        return _finding(problem, self.gain, self.gain_in_play, where)


def judge(
    problem: Problem,
    target: Target,
    profile: Profile,
    search: ResponseSearch,
    clues: Clues | None = None,
) -> Verdict:
    game, objectives = problem.interface, problem.objectives
    occupancy, is_priced = occupancies(game, profile), False
    found = deviations(game, objectives, profile, occupancy, search, clues=clues)
    evaluation, prices = evaluation_of(found, occupancy), tuple(each.prices for each in found)
    if target.temperature:
        found = deviations(game, objectives, profile, occupancy, search, target)
    if problem.has_shared_limits:
        own_gain = float(np.max([each.gain for each in found] / _gain_units(problem)))
        found = at_one_price(problem, target, profile, occupancy, found, search, clues)
        prices, is_priced = tuple(each.prices for each in found), own_gain <= problem.tolerance
        evaluation = evaluation if target.temperature else evaluation_of(found, occupancy)
    gains = np.transpose([(each.gain, each.worst_gain) for each in found])
    gains[np.isnan(gains)] = np.inf
    gain, worst = (gains / _gain_units(problem)).max(axis=1).tolist()
    in_play = _gain_in_play(game, profile, occupancy, gains[0])
    rank = worst if target.every_start else gain
    return Verdict(profile, evaluation, gain, rank, in_play, prices, gains[0].max(), is_priced)


def gains_more(problem: Problem, target: Target, profile: Profile, other: Verdict) -> bool:
    """Whether a profile is surely worse than a judged one, and not within the tolerance either.

    That is shown by the responses to the other profile, at a fraction of an evaluation's cost.
    """
    game, evaluation = problem.interface, other.evaluation
    floors = np.maximum(other.aimed_gain, problem.tolerance * _gain_units(problem))
    return any(
        gain_from(game, problem.objectives[i], profile, i, evaluation.best_responses[i], target)
        > floors[i]
        for i in np.argsort(-evaluation.gains).tolist()
    )


def _gain_units(problem: Problem) -> Array:
    scales = [each.shocks.size if each else 0 for each in problem.objectives]
    return np.maximum(problem.interface.reward_ranges, _OF_SHOCKS * np.array(scales))


def _gain_in_play(game: GameInterface, profile: Profile, occupancy: Profile, gains: Array) -> float:
    """The largest gain as a share of what is at stake where play goes.

    Only players count to whom that is tiny beside their reward range. So it is if a huge penalty
    stands for a forbidden action, or if a discount near 1 puts nearly all time after the end. The
    tolerance alone is too lax for them.
    """
    pairs = zip(game.choices, occupancy, strict=True)
    visited = np.max([own.totals(own.pack(time)) for own, time in pairs], axis=0)
    spreads, common = stakes_in_play(game, profile, visited)
    is_patient = game.units < _TINY_SPREAD
    if is_patient.any() and not (goes_on := ~final_states(game)).all():
        # Play that never ends has much time, and a deviation that ends it would still gain little.
        played_times = [time[goes_on].sum() for time in occupancy]
        lives = np.minimum(played_times, visits(game, game.uniform_profile()) @ goes_on)
        stakes = np.where(spreads > 0, spreads, game.reward_ranges) * lives
        spreads = np.where(is_patient & (lives < _TINY_SPREAD), stakes, spreads)
    tiny = (spreads > 0) & (spreads < _TINY_SPREAD * game.reward_ranges)
    # Where players mix, play also meets a huge penalty that is too rare to be what is at stake.
    is_dwarfed = (
        (common > 0) & (common < _TINY_SPREAD * game.reward_ranges) & (gains > _BLURRED * common)
    )
    shares = [*(gains[tiny] / spreads[tiny]), *(gains[is_dwarfed] / common[is_dwarfed])]
    return float(np.max(shares, initial=0.0))


def stakes_in_play(game: GameInterface, profile: Profile, visits: Array) -> Array:
    """`[2, n]`: the spread of the rewards that play meets, and of those that it commonly meets."""
    return np.transpose(
        [
            [game.spread_of(i, rewards[time > least]) for least in (_PLAYED, _COMMON * time.max())]
            for i, (rewards, time) in enumerate(game.rewards_in_play(profile, visits))
        ]
    )


def finding_of(problem: Problem, found: Evaluation, where: str) -> tuple[bool, str]:
    """As `Verdict.finding`, for a profile that no solver has proposed."""
    game, profile = problem.interface, found.profile
    if broken := limits.all_breaches(game, problem.objectives, profile, found.occupancy):
        return False, f"a hard limit is broken. {limits.in_words(broken, problem.seat_names)}"
    in_play = _gain_in_play(game, profile, found.occupancy, found.gains)
    gain = (found.gains / _gain_units(problem)).max()
    return _finding(problem, gain, in_play, where + _AT_ONE_PRICE * problem.has_shared_limits)


def _finding(problem: Problem, gain: float, in_play: float, where: str) -> tuple[bool, str]:
    """Whether these gains are those of an equilibrium, and the rest of a sentence that says so."""
    game, tolerance = problem.interface, problem.tolerance
    unit = "largest reward" if game.undiscounted.all() else "reward range"
    if np.any(_gain_units(problem) > game.reward_ranges):
        unit += " or, if more, of a millionth of the shocks' scale"
    figure = f"the largest gain from deviating{where} is {gain:.2g} of the {unit}"
    if not gain <= tolerance:
        return False, f"{figure}, above the tolerance {tolerance:g}."
    if in_play > max(tolerance, _NOTABLE_SHARE):
        return False, (
            f"{figure}, but {in_play:.2g} of the range of the rewards that play meets. If huge "
            "penalties stand for forbidden actions, make those illegal, or leave out their rows. "
            "Put a ceiling on a cost that soars. "
            "If the game ends long before its discount tells, use the discount 1."
        )
    return True, f"{figure}, within the tolerance {tolerance:g}."
