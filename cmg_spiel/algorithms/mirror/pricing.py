"""The prices of the statistics that terms depend on, such as a capped frequency.

Given their prices, the game is an ordinary one. A step takes the prices that are right for the
statistics as they will be *after* it, to first order: a Schur complement with a row for each. This
is the proximal method of multipliers of Rockafellar, Mathematics of Operations Research 1, 1976.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from cmg_spiel.base.arrays import Array, starts_of
from cmg_spiel.evaluation.majorant import Hint
from cmg_spiel.model.interface import Interplay
from cmg_spiel.model.moves import Choices
from cmg_spiel.utilities.objective import Objective

_CANDIDATES = 4
"""Of a group's pieces without a price, so many of the highest may get one in a step."""
_NEWTON_STEPS, _HALVINGS = 12, 12
_NO_GRADIENT = np.zeros(0)


class Statistics:
    """One player's statistics, the squares first. Their gradient is minus `features @ prices`.

    Attributes:
        groups: -1 for a square.
    """

    def __init__(self, objective: Objective, scale: float) -> None:
        squares, pieces = objective.squares / np.sqrt(scale), objective.pieces / scale
        self._scale, self.objective = scale, objective
        self.features = sparse.hstack([sparse.csc_array(squares), sparse.csc_array(pieces)], "csc")
        self.features.eliminate_zeros()
        self.offsets = np.concatenate([np.zeros(squares.shape[1]), objective.offsets / scale])
        self.groups = np.concatenate([np.full(squares.shape[1], -1), objective.groups])
        self.sizes = np.asarray(abs(self.features).max(axis=0).toarray()).ravel()
        self.prices, self.levels = np.zeros((2, len(self.groups)))
        for members in self.members():
            self.prices[members[self.sizes[members].argmin()]] = 1.0

    def measure(self, play: Interplay, visits: Array, policy: Array) -> None:
        """Sets `levels`, from the player's `[S]` time in each state and their policy."""
        own = self.objective
        time = visits[own.choices.states] * policy
        time = play.time_by_move(own.player, visits) if own.reads_moves else time
        self.levels = time @ self.features + self.offsets

    def members(self) -> list[Array]:
        return [np.flatnonzero(self.groups == g) for g in range(self.groups.max(initial=-1) + 1)]

    def active(self) -> Array:
        """The statistics whose price may change in the next step."""
        is_active = (self.groups < 0) | (self.prices > 0)
        for members in self.members():
            is_active[members[np.argsort(-self.levels[members])[:_CANDIDATES]]] = True
        return np.flatnonzero(is_active)

    def gap(self) -> float:
        """How far the prices' linear function lies above the terms, at the present levels."""
        is_square = self.groups < 0
        gap = np.sum((self.levels - self.prices / 2)[is_square] ** 2)
        for members in self.members():
            gap += self.levels[members].max() - self.levels[members] @ self.prices[members]
        return float(gap)

    def hint(self, policy: Array, log_occupancy: Array, gradient: Array = _NO_GRADIENT) -> Hint:
        is_square = self.groups < 0
        centres = self.prices[is_square] / 2 * np.sqrt(self._scale)
        return Hint(policy, log_occupancy, centres, self.prices[~is_square], gradient)


def tie_prices(statistics: Sequence[Statistics]) -> None:
    """Gives each player of a shared limit the price that its first player has."""
    for own in statistics:
        for group, player, first in own.objective.shares:
            leader = statistics[player]
            own.prices[own.groups == group] = leader.prices[leader.groups == first]


Answer: TypeAlias = Callable[[Array], tuple[Array, Array]]
"""From advantages to the next log policy, and how fast each probability there follows its own."""


class Mover(NamedTuple):
    """One player's part in a step, on their `K` choices.

    Attributes:
        advantages: At the present prices.
        effects: `[K, X]`: the advantage of each choice for each active statistic of any player.
        weights: `[K, X]`: the same, times the time in its state.
        own: Their statistics among those.
    """

    choices: Choices
    policy: Array
    advantages: Array
    answer: Answer
    effects: Array
    weights: Array
    own: slice

    def after(self, change: Array) -> tuple[Array, Array]:
        return self.answer(self.advantages - self.effects[:, self.own] @ change[self.own])


@dataclasses.dataclass(frozen=True)
class PriceStep:
    """One step in the prices of all players' `X` active statistics.

    Attributes:
        groups: The members of each maximum. All others are squares.
        stiffness: `[X]`: how far a piece's price moves for a unit of its level.
    """

    movers: Sequence[Mover]
    prices: Array
    levels: Array
    groups: Sequence[Array]
    stiffness: Array

    @classmethod
    def of(
        cls, movers: Sequence[Mover], each: Sequence[tuple[Statistics, Array]], stiffness: float
    ) -> "PriceStep":
        firsts = starts_of(np.array([len(active) for _, active in each]))
        groups, factors = [], np.ones(firsts[-1])
        for first, (own, active) in zip(firsts, each, strict=False):
            for group, members in enumerate(own.members()):
                groups.append(first + np.flatnonzero(own.groups[active] == group))
                factors[groups[-1]] = stiffness / (own.sizes[members].max() or 1.0) ** 2
        prices, levels = (
            np.concatenate([getattr(own, name)[active] for own, active in each])
            for name in ("prices", "levels")
        )
        return cls(movers, prices, levels, groups, factors)

    def solve(self) -> Array | None:
        """The change of the prices, by a damped semismooth Newton method. None if that fails."""
        change = np.zeros(len(self.prices))
        miss, slope, mobilities = self._miss(change)
        least = max(1e-3 * np.abs(miss).max(), 1e-13)
        for _ in range(_NEWTON_STEPS):
            if np.abs(miss).max() <= least:
                break
            jacobian = np.eye(len(change)) + slope @ self._sensitivity(mobilities)
            if not np.isfinite(jacobian).all():
                break
            step = np.linalg.lstsq(jacobian, -miss)[0]
            for _ in range(_HALVINGS):
                trial = self._miss(change + step)
                if trial[0] @ trial[0] < miss @ miss:
                    break
                step /= 2
            else:
                break
            change, (miss, slope, mobilities) = change + step, trial
        if not np.abs(miss).max() <= 30 * least:
            return None
        prices = self.prices + change
        for members in self.groups:
            prices[members] = on_the_simplex(prices[members])
        return np.asarray(prices - self.prices)

    def _miss(self, change: Array) -> tuple[Array, Array, Sequence[Array]]:
        """How far the prices miss those that the new levels call for, with what its slope needs."""
        logs, mobilities = zip(*(mover.after(change) for mover in self.movers), strict=True)
        levels = self.levels.copy()
        for mover, log_policy in zip(self.movers, logs, strict=True):
            levels += (np.exp(log_policy) - mover.policy) @ mover.weights
        wanted, slope = 2 * levels, 2 * np.eye(len(levels))
        for members in self.groups:
            stiffness = self.stiffness[members[0]]
            wanted[members] = on_the_simplex(self.prices[members] + stiffness * levels[members])
            free = wanted[members] > 0
            slope[np.ix_(members, members)] = stiffness * (
                np.diag(free) - np.outer(free, free) / free.sum()
            )
        return self.prices + change - wanted, slope, mobilities

    def _sensitivity(self, mobilities: Sequence[Array]) -> Array:
        """`[X, X]`: by how much each level falls with each price."""
        falls = np.zeros((len(self.prices),) * 2)
        for mover, mobility in zip(self.movers, mobilities, strict=True):
            own, effects = mover.choices, mover.effects[:, mover.own]
            if effects.size:
                means = own.totals(mobility[:, None] * effects) / own.totals(mobility)[:, None]
                moves = mobility[:, None] * (effects - means[own.states])
                falls[:, mover.own] = mover.weights.T @ moves
        return falls


def act_by_prices(objectives: Sequence[Objective | None]) -> bool:
    """Whether there are terms, and all are squares or maxima of statistics."""
    present = [each for each in objectives if each]
    return bool(present) and not any(o.entropy or o.functions or o.shocks for o in present)


def on_the_simplex(point: Array) -> Array:
    """The distribution that is nearest to a point."""
    point = point - point.max()
    thresholds = (np.cumsum(np.sort(point)[::-1]) - 1) / np.arange(1, len(point) + 1)
    return np.asarray(np.maximum(point - thresholds.max(), 0.0))
