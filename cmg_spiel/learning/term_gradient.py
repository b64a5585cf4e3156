"""The gradient of a player's terms at a running estimate of the occupancy, paid as a reward.

Paying that gradient turns a convex decision problem into a series of ordinary ones: see Zahavy,
O'Donoghue, Desjardins and Singh, "Reward is enough for convex MDPs", NeurIPS 2021. A kink has no
gradient, so it gets a multiplier under proportional-integral control, as in Stooke, Achiam and
Abbeel, "Responsive safety in reinforcement learning by PID Lagrangian methods", ICML 2020.
"""

import numpy as np

from cmg_spiel.algorithms.engine.responses import project_onto_simplex
from cmg_spiel.algorithms.engine.statistics import OccupancyStatistics
from cmg_spiel.base.arrays import Array
from cmg_spiel.evaluation import limits
from cmg_spiel.model.tables import Tables
from cmg_spiel.utilities.objective import Objective

_PROPORTIONAL_GAIN, _INTEGRAL_GAIN = 1.0, 0.4
"""A unit of excess over a limit raises its price by half so many reward ranges: by the first at
once, and by the second in each span of `memory` steps."""


class TermGradient:
    """The gradient of one player's terms, which is paid to a learning agent as an extra reward.

    It is taken at an occupancy that is estimated from play alone, without the transition table.

    Attributes:
        by_move: `[R]`: what is added to the player's reward for each state and joint action.
        prices: The multipliers of the player's limits.
    """

    def __init__(self, tables: Tables, objective: Objective, scale: float, memory: int) -> None:
        self._moves, self._scale, self._memory = tables.moves, scale, memory
        self._objective = objective.with_hard_limits_as_penalties(limits.WEIGHTS[0] * scale)
        self._is_per_episode = tables.undiscounted[objective.player]
        self._statistics = statistics = OccupancyStatistics(self._objective, scale)
        self._multipliers = np.zeros(len(statistics.groups))
        self._multipliers[statistics.flattest_pieces()] = 1.0
        self._features = objective.by_move(statistics.features).tocsc()
        # One imagined step, spread over all moves, keeps every logarithm finite.
        self._prior = 1 / (tables.num_states * tables.moves.counts[tables.moves.states])
        self._counts, self._total, self._steps = np.zeros(tables.moves.size), 0.0, 0.0
        self._recompute_rewards_and_prices()

    def update_from_play(self, counts: Array, steps: int, episodes: int) -> None:
        """Updates the estimate of the occupancy, the multipliers and the rewards from new play.

        Args:
            counts: `[R]`: the discounted number of times that each move was made.
            steps, episodes: How many steps were played, and how many episodes began in them.
        """
        total = episodes if self._is_per_episode else counts.sum()
        decay = np.exp(-steps / self._memory)
        self._counts = decay * self._counts + counts
        self._total, self._steps = decay * self._total + total, decay * self._steps + steps
        # The integral takes the excess of the new steps alone, since that of the estimate lags.
        excess = self._features.T @ counts + self._statistics.offsets * total
        excess *= self._steps / max(self._total, 1.0)
        self._multipliers = self._projected_ascent_step(_INTEGRAL_GAIN * excess / self._memory)
        self._recompute_rewards_and_prices()

    def _projected_ascent_step(self, direction: Array) -> Array:
        """Returns the multipliers after one step of projected gradient ascent along `direction`.

        The multipliers of the pieces of each maximum are projected onto a probability simplex.
        """
        multipliers, sizes = self._multipliers.copy(), self._statistics.sizes
        for pieces in self._statistics.pieces_by_maximum():
            moved = multipliers[pieces] + direction[pieces] / (sizes[pieces].max() or 1.0) ** 2
            multipliers[pieces] = project_onto_simplex(moved[:, None], True)[:, 0]
        return multipliers

    def _recompute_rewards_and_prices(self) -> None:
        """Recomputes the extra rewards `by_move` and the `prices` from the estimated occupancy."""
        total = max(self._total, 1.0) if self._is_per_episode else self._total + 1
        occupancy, is_square = (self._counts + self._prior) / total, self._statistics.groups < 0
        values = self._features.T @ occupancy + self._statistics.offsets
        multipliers = np.where(
            is_square, 2 * values, self._projected_ascent_step(_PROPORTIONAL_GAIN * values)
        )
        self.prices = self._objective.prices(multipliers[~is_square])
        self.by_move = self._smooth_terms_gradient(occupancy) - self._scale * (
            self._features @ multipliers
        )

    def _smooth_terms_gradient(self, occupancy: Array) -> Array:
        """Returns the `[R]` gradient of the linear, entropy, shock and custom terms."""
        objective, moves = self._objective, self._moves
        choices, choice_of_move = objective.choices, moves.parts[objective.player]
        by_choice = np.bincount(choice_of_move, occupancy)
        gradient = objective.slopes - objective.entropy_weights * (np.log(by_choice) + 1)
        if objective.shocks:
            gradient += objective.shocks.slopes(choices, np.log(choices.normalized(by_choice)))[0]
        if objective.functions:
            profile = tuple(
                own.spread(own.normalized(np.bincount(part, occupancy)))
                for own, part in zip(moves.choices, moves.parts, strict=True)
            )
            gradient += choices.pack(
                objective.custom.value_and_supergradient(choices.spread(by_choice), profile)[1]
            )
        return np.asarray(gradient[choice_of_move])
