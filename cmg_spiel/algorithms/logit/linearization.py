"""The Newton step of a `LogitSystem`."""

import functools

import numpy as np
from scipy import sparse

from cmg_spiel.algorithms.homotopy import chart
from cmg_spiel.algorithms.homotopy.linear.reduced import DenseSolver
from cmg_spiel.algorithms.krylov import gmres
from cmg_spiel.algorithms.logit.system import ACCURACY, NEGLIGIBLE, LogitPoint, LogitSystem
from cmg_spiel.base.arrays import Array, Sparse
from cmg_spiel.model.moves import opponents_chances

_DENSE_NODES = 400


@np.errstate(all="ignore")
def linearized(
    system: LogitSystem,
    point: LogitPoint,
    damping: Array | None = None,
    price_damping: float = 0.0,
    accuracy: float = 1e-2,
) -> "LogitLinearization | None":
    """The Jacobian at a point, or None if that is singular.

    Args:
        damping: `[G]`: a cost per unit of probability that is moved in each stage.
        price_damping: The same for the prices, per unit of their levels.
        accuracy: The share of a residual that a Krylov solve may leave.
    """
    try:
        return LogitLinearization(system, point, damping, price_damping, accuracy)
    except np.linalg.LinAlgError:
        return None


class LogitLinearization:
    """Eliminates each stage's policies, which leaves the values, bordered by the prices."""

    def __init__(
        self,
        system: LogitSystem,
        point: LogitPoint,
        damping: Array | None,
        price_damping: float,
        accuracy: float,
    ) -> None:
        self._system, self.point, self._accuracy = system, point, accuracy
        game, size = system.game, system.choices.size
        warmth = system.warmth(point.temperature)
        self._mobility = system.mobilities(point)
        self._others = (
            opponents_chances(point.policy[game.rows.others])
            if len(game.rows.others)
            else np.zeros((0, len(point.leads)))
        )
        stiffness = system.shocks(point.log_policy, point.temperature)[1] / (point.policy + warmth)
        if damping is not None:
            stiffness += damping[system.blocks.of_choice] * self._mobility
        inverse = self._inverted_blocks(stiffness)
        self._of_policy, self._of_values = inverse[:size], inverse[size:]
        self._of_values.data *= np.abs(self._of_values.data) > NEGLIGIBLE
        self._of_values.eliminate_zeros()
        _, self._slopes, self._drifts = system.priced(
            point.coordinates[system.edges[1] : -1], point.temperature
        )
        self._of_levels = self._level_slopes() @ self._of_policy
        self._charges = point.costs * self._slopes
        softness = game.prices.softness
        self._own = own = (
            np.where(softness > 0, softness, 1 - self._slopes) + price_damping * self._slopes
        )
        corner = np.diag(own) + self._of_levels @ self._charges
        rows = -self._of_levels @ point.kernel
        # Rows of like size suit the Krylov method.
        self._weights = 1 / np.sqrt(
            (rows**2).sum(axis=1) + (corner**2).sum(axis=1) / len(game.heats)
        )
        self._top = self._of_values @ self._charges
        self._bottom = np.hstack([rows, corner]) * self._weights[:, None]
        system.work += 2 * system.pass_work + system.blocks.work
        self._factors: DenseSolver | None = None
        self._has_flows = bool(game.entropies.any())
        if (nodes := len(game.heats)) <= _DENSE_NODES and not self._has_flows:
            core = np.eye(nodes) - self._of_values @ point.kernel.toarray()
            self._factors = DenseSolver(np.block([[core, self._top], [self._bottom]]))
            system.work += 6e-11 * nodes**3

    def _times(self, change: Array) -> Array:
        """The product with the matrix that is left: values, prices, and any log visits."""
        if self._has_flows:
            (values, places, _), push = self._parts(change), self._push(change)
            levels = (self._own * places - self._of_levels @ push) * self._weights
            flows = self._flows(change[-len(values) :], self._of_policy @ push)
            return np.concatenate([values - self._of_values @ push, levels, flows])
        values, places = change[: len(self._top)], change[len(self._top) :]
        core = values - self._of_values @ (self.point.kernel @ values) + self._top @ places
        return np.concatenate([core, self._bottom @ change])

    def _parts(self, change: Array) -> list[Array]:
        return np.split(change, [len(self._top), len(self._top) + len(self._weights)])

    def _push(self, change: Array) -> Array:
        """`[C]`: what those unknowns do to the equations of the choices."""
        values, places, logs = self._parts(change)
        push = self.point.kernel @ values - self._charges @ places
        if self._has_flows:
            push -= (self._system.game.entropies * logs)[self._system.choices.states]
        return np.asarray(push)

    def _flows(self, logs: Array, coordinates: Array) -> Array:
        """`[N]`: how far changes of the log visits and of the policy miss the flow equation."""
        system, point = self._system, self.point
        rows, states, moves = system.game.rows, system.choices.states, self._mobility * coordinates
        time = point.visits[states]
        of_others = (self._others * moves[rows.others]).sum(axis=0)
        arriving = self._inward[0] @ (time * (moves + point.policy * logs[states]))
        arriving += self._inward[1] @ ((time * point.policy)[system.row_choices] * of_others)
        return np.asarray(logs - arriving / point.visits)

    @functools.cached_property
    def _inward(self) -> tuple[Sparse, Sparse]:
        return self.point.kernel.T, self._system.game.rows.transitions.T

    @np.errstate(all="ignore")
    def step(self, point: LogitPoint | None, cooling: float) -> Array:
        """The move that cancels a point's residuals, and changes the temperature by `cooling`."""
        here, logs = self.point, np.maximum(self.point.log_policy, chart.LOG_FLOOR)
        push = cooling * (self._system.game.log_priors - logs - here.costs @ self._drifts)
        excess = cooling * self._drifts
        if point is not None:
            push, excess = push + point.residual, excess + point.excess
        levels = (excess + self._of_levels @ push) * self._weights
        right = [self._of_values @ push, levels]
        if self._has_flows:
            right.append(-self._flows(0 * here.visits, self._of_policy @ push))
        change = self._solved(np.concatenate(right))
        policy = self._of_policy @ (push + self._push(change)) + cooling * logs
        return np.concatenate([policy, *self._parts(change)[:2], [cooling]])

    def _solved(self, right: Array) -> Array:
        self._system.work += self._system.pass_work / 4
        if self._factors:
            return self._factors.solve(right)
        found, count, _ = gmres(self._times, right, self._accuracy)
        product = (
            5e-5 + 1.5e-9 * self.point.kernel.nnz + self._has_flows * self._system.pass_work / 4
        )
        self._system.work += count * (product + 8e-10 * count * len(right))
        return found

    def _inverted_blocks(self, stiffness: Array) -> Sparse:
        blocks, others = self._system.blocks, self._system.game.rows.others
        slopes = self._others * self.point.leads * self._mobility[others]
        entries = -np.bincount(blocks.crossings, slopes.ravel(), blocks.size).astype(float)
        entries[blocks.diagonal] += stiffness
        entries[blocks.of_values], entries[blocks.sums] = 1.0, self._mobility
        batches = [entries[part].reshape(-1, side, side) for part, side in blocks.batches]
        inverse = np.concatenate(list(map(np.linalg.inv, batches)), axis=None)
        return sparse.csr_array((inverse[blocks.entries], blocks.targets, blocks.starts))

    def _level_slopes(self) -> Array:
        """`[X, C]`: how each level moves with the coordinate of each choice."""
        system, point = self._system, self.point
        rows, own = system.game.rows, system.choices
        time, slopes = point.visits[own.states], np.empty(point.costs.T.shape)
        for k, (by_row, by_choice) in enumerate(zip(rows.costs.T, point.costs.T, strict=True)):
            values = point.chain.values(
                own.totals(point.policy * by_choice), system.cost_values[k], ACCURACY
            )
            system.cost_values[k] = values
            leads = by_row + rows.transitions @ values - rows.weights * values[system.row_nodes]
            leads *= (time * point.policy)[system.row_choices]
            slopes[k] = np.bincount(rows.others.ravel(), (self._others * leads).ravel(), own.size)
            slopes[k] += time * (by_choice + point.kernel @ values - values[own.states])
        return np.asarray(slopes * self._mobility / system.game.prices.payers[:, None])
