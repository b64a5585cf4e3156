"""The slope of a player's terms at a running estimate of the occupancy, as a reward.

Paying that slope turns a convex decision problem into a series of ordinary ones: see Zahavy,
O'Donoghue, Desjardins and Singh, "Reward is enough for convex MDPs", NeurIPS 2021. A kink has no
one slope, so it gets a multiplier under proportional-integral control, as in Stooke, Achiam and
Abbeel, "Responsive safety in reinforcement learning by PID Lagrangian methods", ICML 2020.
"""

import numpy as np

from cmg_spiel.algorithms.engine.responses import onto_the_simplex
from cmg_spiel.algorithms.engine.statistics import Statistics
from cmg_spiel.base.arrays import Array
from cmg_spiel.evaluation import limits
from cmg_spiel.model.tables import Tables
from cmg_spiel.utilities.objective import Objective

_PROPORTIONAL, _INTEGRAL = 1.0, 0.4
"""A unit of excess raises a price by half so many reward ranges: at once, and in each memory."""


class Slopes:
    """Of the game, it uses only which moves there are, and the range of the rewards.

    Attributes:
        by_move: `[R]`: what to add to the player's reward.
        prices: Those of their limits.
    """

    def __init__(self, tables: Tables, objective: Objective, scale: float, memory: int) -> None:
        self._moves, self._scale, self._memory = tables.moves, scale, memory
        self._objective = objective.with_penalty(limits.WEIGHTS[0] * self._scale)
        self._is_per_episode = tables.undiscounted[objective.player]
        self._statistics = Statistics(self._objective, self._scale)
        self._groups = self._statistics.members()
        self._multipliers = np.zeros(len(self._statistics.groups))
        self._multipliers[self._statistics.flattest()] = 1.0
        self._by_move = objective.by_move(self._statistics.features).tocsc()
        self._features = self._by_move.T.tocsr()
        # One imagined step, spread over all moves, keeps every logarithm finite.
        self._prior = 1 / (tables.num_states * tables.moves.counts[tables.moves.states])
        self._time, self._total, self._steps = np.zeros(tables.moves.size), 0.0, 0.0
        self._refresh()

    def learn(self, moves: Array, weights: Array, episodes: int) -> None:
        """Takes in some steps, each with its discount, during which so many episodes began."""
        time = np.bincount(moves, weights, self._moves.size)
        total = episodes if self._is_per_episode else weights.sum()
        kept = np.exp(-len(moves) / self._memory)
        self._time = kept * self._time + time
        self._total, self._steps = kept * self._total + total, kept * self._steps + len(moves)
        own = self._statistics
        # The excess of these very steps, since that of the estimate lags.
        excess = (self._features @ time + own.offsets * total) * self._steps / max(self._total, 1.0)
        self._multipliers = self._raised(_INTEGRAL * excess / self._memory)
        self._refresh()

    def _raised(self, levels: Array) -> Array:
        prices, sizes = self._multipliers.copy(), self._statistics.sizes
        for members in self._groups:
            step = levels[members] / (sizes[members].max() or 1.0) ** 2
            prices[members] = onto_the_simplex((prices[members] + step)[:, None], True)[:, 0]
        return np.asarray(prices)

    def _refresh(self) -> None:
        total = max(self._total, 1.0) if self._is_per_episode else self._total + 1
        occupancy, own = (self._time + self._prior) / total, self._statistics
        levels = self._features @ occupancy + own.offsets
        prices = np.where(own.groups < 0, 2 * levels, self._raised(_PROPORTIONAL * levels))
        self.prices = self._objective.prices(prices[own.groups >= 0])
        by_choice = self._own_slopes(occupancy)[self._moves.parts[self._objective.player]]
        self.by_move = by_choice - self._scale * (self._by_move @ prices)

    def _own_slopes(self, occupancy: Array) -> Array:
        objective, moves = self._objective, self._moves
        choices, time = objective.choices, np.bincount(moves.parts[objective.player], occupancy)
        slopes = objective.slopes - objective.entropies * (np.log(time) + 1)
        if objective.shocks:
            slopes += objective.shocks.slopes(choices, np.log(choices.normalized(time)))[0]
        if objective.functions:
            profile = tuple(
                own.spread(own.normalized(np.bincount(part, occupancy)))
                for own, part in zip(moves.choices, moves.parts, strict=True)
            )
            slopes += choices.pack(objective.custom.tangent(choices.spread(time), profile)[1])
        return np.asarray(slopes)
