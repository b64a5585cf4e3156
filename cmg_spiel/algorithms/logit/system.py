"""The equations of a logit equilibrium with prices.

With `y = log policy`, each choice has the equation

    reward - prices @ costs + P V - V - heat y - temperature (y - log prior) = 0

and each price one on its level, which a barrier of the same temperature keeps inside its limit.
The occupancy is no unknown. It is solved for, so a level's slope in the policy is the time in each
node times the advantage of each choice in the cost. Only `Entropy`, which reads the occupancy
itself, brings the flow equation into the linear system.
"""

from typing import NamedTuple

import numpy as np

from cmg_spiel.algorithms.engine.chains import MatrixChain
from cmg_spiel.algorithms.homotopy import chart
from cmg_spiel.algorithms.logit.blocks import StageBlocks
from cmg_spiel.algorithms.logit.staged_game import StagedGame
from cmg_spiel.base import clock
from cmg_spiel.base.arrays import Array, Matrix, Sparse, sum_runs
from cmg_spiel.utilities.shocks import Shocks

BARRIER = 0.05
"""The weight of a limit's barrier, per unit of the temperature."""
NEGLIGIBLE, ACCURACY = 1e-14, 1e-8


class LogitPoint(NamedTuple):
    """The coordinates are those of the `C` choices, `N` values, `X` prices and the temperature."""

    temperature: float
    coordinates: Array
    policy: Array
    log_policy: Array
    prices: Array
    kernel: Sparse
    """`[C, N]`: where each choice leads, given the opponents."""
    costs: Array
    """`[C, X]`, likewise."""
    chain: MatrixChain
    visits: Array
    leads: Array
    """`[R]`: what each row is worth over its node's value."""
    residual: Array
    """`[C]`."""
    levels: Array
    """`[X]`: by how much each mean cost is over its limit."""
    excess: Array
    """`[X]`: the residuals of the prices."""


class LogitSystem:
    """It counts the `work` that it has done, in about seconds.

    Args:
        compiled: Whether its chains are worth loading Numba for.
    """

    def __init__(self, game: StagedGame, compiled: bool) -> None:
        self.game, self.choices, self.work, self._compiled = game, game.choices, 0.0, compiled
        self.blocks = StageBlocks(game)
        self.row_choices = np.arange(game.choices.size).repeat(np.diff(game.rows.starts))
        self.row_nodes = game.choices.states[self.row_choices]
        self.edges = np.cumsum([game.choices.size, len(game.heats), len(game.prices.offsets)])
        self._heats, self._probits = (
            each[game.choices.states] for each in (game.heats, game.probits)
        )
        self._visits: Array | None = None
        self.cost_values = np.zeros((len(game.prices.offsets), len(game.heats)))
        rows = game.rows
        self.pass_work = 4e-4 + 1e-8 * (
            rows.transitions.nnz + 2 * rows.others.size + 50 * len(game.heats)
        )

    def beside(self, log_policy: Array, prices: Array, temperature: float) -> LogitPoint:
        """The point of a policy and prices, with the values that those truly have."""
        ends = self.game.prices.highest
        inside = np.clip(prices, BARRIER * temperature, ends * (1 - 1e-9))
        with np.errstate(all="ignore"):
            slack = BARRIER * temperature * (1 / inside - 1 / (ends - inside))
        places = np.where(ends < np.inf, inside - slack, prices)
        return self._point(log_policy, None, places, temperature)

    def implied_prices(self, log_policy: Array) -> Array:
        """The prices under which the choices in use come nearest to their equations."""
        own, count = self.choices, len(self.game.prices.offsets)
        if not count:
            return np.zeros(0)
        points = [self.beside(log_policy, each, 1e-15) for each in np.eye(count + 1, count, -1) / 4]
        policy, time = points[0].policy, points[0].visits[own.states]
        misses = [p.residual - own.totals(p.residual * policy)[own.states] for p in points]
        misses = np.sqrt(time * policy) * misses
        prices = np.array([point.prices for point in points])
        weights = np.linalg.lstsq((misses[0] - misses[1:]).T, misses[0])[0]
        return np.asarray(prices[0] + weights @ (prices[1:] - prices[0]))

    @np.errstate(all="ignore")
    def moved(self, point: LogitPoint, step: Array, *, revalued: bool = False) -> LogitPoint | None:
        """The point after a step of the coordinates, or None if that has gone astray."""
        if not np.isfinite(step).all():
            return None
        own, values, places, (temperature,) = np.split(point.coordinates + step, self.edges)
        logs = chart.logarithms(own, self.warmth(temperature))
        moved = self._point(logs, values, places, temperature, revalued)
        return moved if np.isfinite(moved.residual).all() else None

    def chain_of(self, matrix: Matrix) -> MatrixChain:
        return MatrixChain(matrix, np.ones(matrix.shape[0]), self._compiled)

    def warmth(self, temperature: float) -> Array:
        """`[C]`: about the weight of `log policy` in each choice's equation."""
        return np.asarray(temperature + self._heats + self._probits / 2)

    def shocks(self, logs: Array, temperature: float) -> tuple[Array, Array]:
        """`[C]` each: what the policy itself adds to its equations, and its fall with `logs`."""
        warmth = temperature + self._heats
        slopes = temperature * self.game.log_priors - warmth * logs
        if not self._probits.any():
            return slopes, warmth
        own, curvatures = Shocks(probit=1.0).slopes(self.choices, logs)
        return slopes + self._probits * own, warmth + self._probits * curvatures

    def _point(
        self,
        logs: Array,
        values: Array | None,
        places: Array,
        temperature: float,
        revalued: bool = True,
    ) -> LogitPoint:
        clock.current().check()
        game, rows, own, warmth = self.game, self.game.rows, self.choices, self.warmth(temperature)
        logs = logs - np.log(own.totals(chart.exponentials(logs)))[own.states]
        policy, prices = chart.exponentials(logs), self.priced(places, temperature)[0]
        chances = policy[rows.others].prod(axis=0)
        kernel = sum_runs(chances * (chances > NEGLIGIBLE), rows.starts, rows.transitions)
        chain = sum_runs(policy * (policy > NEGLIGIBLE), own.starts, kernel)
        chain = self.chain_of(chain)
        costs = np.add.reduceat(chances[:, None] * rows.costs, rows.starts[:-1])
        if len(places) or self._visits is None or game.entropies.any():
            self._visits = chain.occupancy(game.sources, self._visits, ACCURACY)
        paid = rows.rewards - rows.costs @ prices
        earned = game.bonuses + self.shocks(logs, temperature)[0]
        if game.entropies.any():
            earned -= (game.entropies * np.log(self._visits))[own.states]
        if revalued or values is None:
            rewards = earned + np.add.reduceat(chances * paid, rows.starts[:-1])
            values = chain.values(own.totals(policy * rewards), values, ACCURACY)
        leads = paid + rows.transitions @ values - rows.weights * values[self.row_nodes]
        residual = earned + np.add.reduceat(chances * leads, rows.starts[:-1])
        levels = (
            self._visits[own.states] * policy
        ) @ costs / game.prices.payers + game.prices.offsets
        slack = np.where(game.prices.softness > 0, game.prices.softness * places, places - prices)
        coordinates = np.concatenate([policy + warmth * logs, values, places, [temperature]])
        self.work += self.pass_work * (2 + revalued)
        return LogitPoint(
            temperature, coordinates, policy, logs, prices, kernel, costs, chain, self._visits,
            leads, residual, levels, levels - slack,
        )  # fmt: skip

    def priced(self, places: Array, temperature: float) -> tuple[Array, Array, Array]:
        """The prices at their coordinates, with their slopes in those and in the temperature.

        This is the smoothed projection of Chen and Harker, Kanzow, and Smale.
        """
        is_free, width = self.game.prices.softness > 0, 4 * BARRIER * temperature
        gaps = np.array([places, places - np.where(is_free, 0.0, self.game.prices.highest)])
        roots = np.sqrt(gaps**2 + width)
        parts = np.maximum(gaps, 0) + width / (2 * (roots + np.abs(gaps)))
        price, slope, drift = (low - high for low, high in (parts, parts / roots, BARRIER / roots))
        return np.where(is_free, places, price), np.where(is_free, 1.0, slope), drift

    def mobilities(self, point: LogitPoint) -> Array:
        """`[C]`: the slope of each probability in its coordinate."""
        return np.asarray(point.policy / (point.policy + self.warmth(point.temperature)))

    def defects(self, point: LogitPoint) -> Array:
        """`[N]`: how far the choices that matter miss their equations."""
        own, policy = self.choices, point.policy
        misses = point.residual - own.totals(point.residual * policy)[own.states]
        # A choice out of use counts once its miss would bring it back.
        lead = misses + np.minimum(point.coordinates[: own.size], 0)
        return own.maxima(np.maximum(np.abs(misses) * self.mobilities(point), lead))

    def defect(self, point: LogitPoint) -> float:
        """The largest miss, of the choices that matter and of the prices."""
        return float(np.max([self.defects(point).max(), *np.abs(point.excess)]))
