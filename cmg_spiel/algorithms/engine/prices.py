"""The prices, which are the Lagrange multipliers of the terms, and their update.

A maximum of affine pieces is its last piece plus prices times the other pieces' excess over that.
These prices are at least 0, and sum to at most `highest`. A square has an unbounded price. Given
the prices, the game is an ordinary one.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from cmg_spiel.base.backend import Tensor, array_namespace, repeat_while

_MOST_TRIALS, _ACCURACY = 30, 1e-3

Forecast: TypeAlias = Callable[[Tensor], tuple[Tensor, Tensor]]
"""Maps new prices to the predicted levels, and to minus their `[X, X]` Jacobian."""


class PriceConstraints(NamedTuple):
    """The bounds on the `X` prices (Lagrange multipliers), and the tables that say which player
    pays each price on which of the `K` costs.

    A price's *level* is `mean cost / payers + offset`. That of a maximum is 0 in equilibrium unless
    the price is at a bound, and that of a square is `softness * price`.

    Attributes:
        players: `[O, N]`: 1 where a node belongs to a class of players.
        slots: `[K, O, X]`: 1 where such a class pays a price on a stream.
        counted: `[K, O, X]`: how many of a price's `payers` such a class counts as.
        sharers: `[X]`: how many players answer a price by changing one and the same cost.
        same_maximum: `[X, X]`: 1 for prices of one maximum; None if no maximum has more than one.
    """

    players: Tensor
    slots: Tensor
    counted: Tensor
    sharers: Tensor
    payers: Tensor
    offsets: Tensor
    lowest: Tensor
    highest: Tensor
    softness: Tensor
    same_maximum: Tensor | None

    def by_node(self, prices: Tensor) -> Tensor:
        """Spreads `[..., X]` prices to `[..., K, N]`: the price of each cost at each node."""
        return (self.slots * prices[..., None, None, :]).sum(-1) @ self.players

    def mean_per_paying_player(self, amounts: Tensor) -> Tensor:
        """Converts `[K, N]` amounts by cost and node to `[X]` amounts by price: the sum over the
        nodes that pay the price, divided by the number of paying players.
        """
        return ((amounts @ self.players.T)[..., None] * self.counted).sum((0, 1)) / self.payers

    def pairwise_mean_per_paying_player(self, amounts: Tensor) -> Tensor:
        """Converts `[K, K, N]` amounts by pair of costs and node to an `[X, X]` matrix by pair of
        prices. Each row is divided by the number of players who pay that price.
        """
        xp, sums = array_namespace(amounts), amounts @ self.players.T
        found = xp.einsum("kox,koy->xy", self.counted, (sums[..., None] * self.slots).sum(1))
        return found / self.payers[:, None]

    def duality_gaps(self, prices: Tensor, levels: Tensor) -> Tensor:
        """Returns each player's duality gap: the Lagrangian at these prices less the utility."""
        xp, is_square = array_namespace(prices), self.softness > 0
        squares = (levels - self.softness * prices) ** 2 / xp.where(is_square, 2 * self.softness, 1)
        top, count = xp.maximum(levels, 0), 1.0
        if self.same_maximum is not None:
            top, count = (self.same_maximum * top).max(1), self.same_maximum.sum(1)
        maxima = top * xp.where(is_square, 0.0, self.highest) / count - prices * levels
        return self.slots.sum(0) @ xp.where(is_square, squares, maxima)

    def project(self, prices: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the nearest feasible prices, and the `[X, X]` Jacobian of that projection."""
        xp = array_namespace(prices)
        if self.same_maximum is None:
            nearest = xp.minimum(xp.maximum(prices, self.lowest), self.highest)
            return nearest, xp.diag(1.0 * ((prices >= self.lowest) & (prices <= self.highest)))
        above = self.same_maximum * (prices >= prices[:, None])
        cuts = (above @ prices - self.highest) / above.sum(1)
        cut = xp.where(self.same_maximum > 0, cuts, -xp.inf).max(1).clip(min=0.0)
        free = 1.0 * (prices - cut >= self.lowest)
        tied = self.same_maximum * xp.outer(free * (cut > 0), free)
        tied /= xp.maximum(tied.sum(1, keepdims=True), 1)
        return xp.maximum(prices - cut, self.lowest), xp.diag(free) - tied


def proximal_price_update(
    rules: PriceConstraints,
    prices: Tensor,
    stiffness: Tensor,
    forecast: Forecast,
) -> tuple[Tensor, Tensor]:
    """Solves `new = project(prices + stiffness * levels(new))` for the next prices, where
    `forecast` predicts the levels. Returns `new`, and whether the solve converged.

    This is the proximal method of multipliers of Rockafellar (Mathematics of Operations Research 1,
    1976). The equation is solved by a semismooth Newton method that halves a step which fails.
    """
    xp, shrinkage = array_namespace(prices), 1 / (1 + stiffness * rules.softness)

    def trial(state: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
        point, step, error, first, count, before = state
        levels, slopes = forecast(point + step)
        # The secant along the last step corrects a rate that is only roughly known.
        expected = step @ slopes @ step
        secant = step @ (before - levels) / xp.where(expected > 0, expected, 1.0)
        slopes = slopes * xp.where(secant > 0, secant.clip(0.05, 20), 1.0)
        wanted, slope = rules.project((prices + stiffness * levels) * shrinkage)
        residual = point + step - wanted
        jacobian = xp.eye(len(prices)) * (1 + 1e-12) + (slope * (stiffness * shrinkage)) @ slopes
        is_better = (size := xp.sqrt(residual @ residual)) < error
        return (
            xp.where(is_better, point + step, point),
            xp.where(is_better, -_solve_linear(jacobian, residual), step / 2),
            xp.where(is_better, size, error),
            xp.where(count == 0, size, first),
            count + 1,
            xp.where(is_better, levels, before),
        )

    def is_rough(state: tuple[Tensor, ...]) -> Tensor:
        return (state[2] > xp.maximum(_ACCURACY * state[3], 1e-13)) & (state[4] < _MOST_TRIALS)

    start = prices, 0 * prices, xp.asarray(xp.inf), xp.asarray(0.0), 0, 0 * prices
    point, _, error, first, *_ = repeat_while(is_rough, trial, start)
    return rules.project(point)[0], error <= xp.maximum(30 * _ACCURACY * first, 1e-12)


def _solve_linear(matrix: Tensor, right: Tensor) -> Tensor:
    xp = array_namespace(matrix)
    if len(right) == 1:
        return right / matrix[0]
    # NumPy raises where JAX gives NaN, and either way the step then fails.
    return xp.linalg.solve(xp.nan_to_num(matrix) + 1e-14 * xp.diag(xp.diagonal(matrix)), right)
