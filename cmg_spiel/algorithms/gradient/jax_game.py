"""A problem as JAX arrays, and the way from logits to policies, occupancies and utilities.

Every number is traced, so that another problem of the same shape runs the same compiled code. For
that, tables here have a place for each of the `J` joint actions, legal or not.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import linalg, special, stats
from scipy import sparse

from cmg_spiel.algorithms.gradient.flow import (
    STATIC,
    DenseDynamics,
    Flow,
    SparseDynamics,
    add_up,
    dynamics_of,
    take,
)
from cmg_spiel.algorithms.gradient.padding import padded
from cmg_spiel.algorithms.gradient.solver import free_actions
from cmg_spiel.base.arrays import Matrix, Profile, outer_product
from cmg_spiel.evaluation.problem import Problem
from cmg_spiel.model.building.padded import padded_matrix, padded_rewards
from cmg_spiel.model.tables import Tables
from cmg_spiel.utilities.cost_curve import CostCurve
from cmg_spiel.utilities.custom import autodiff
from cmg_spiel.utilities.objective import Objective
from cmg_spiel.utilities.shocks import Shocks

# Stands in for a smaller occupancy, so that its logarithm and that one's derivative are finite.
FLOOR = 1e-150


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class JaxStatistics:
    """`count` linear functions of the joint occupancy, by their nonzero coefficients."""

    rows: Any
    columns: Any
    values: Any
    count: int = dataclasses.field(metadata=STATIC)

    @classmethod
    def of(cls, matrix: Matrix) -> "JaxStatistics | None":
        cells, count = matrix.shape
        found = sparse.coo_array(matrix)
        rows, columns, values = padded(
            matrix.shape, found.row, found.col, found.data, at_least=cells
        )
        return cls(rows, columns, values.astype(float), count) if count else None

    def at(self, joint: Any) -> Any:
        return add_up(self.values * take(joint, self.rows), self.columns, self.count)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Terms:
    """An `Objective` in JAX, but for its constant. `entropy` is `[S, 1]`."""

    entropy: Any
    linear: Any
    squares: JaxStatistics | None
    pieces: JaxStatistics | None
    offsets: Any
    groups: Any
    num_groups: int = dataclasses.field(metadata=STATIC)
    functions: autodiff.Functions = dataclasses.field(metadata=STATIC)

    def without_entropy(self, player: int, own: Any, profile: Profile) -> Any:
        """The value at the occupancy `own`. Entropy is left to callers, who have exact logs."""
        joint = joint_with(player, own, profile)
        value = (self.linear * own).sum()
        if self.squares is not None:
            value -= (self.squares.at(joint) ** 2).sum()
        if self.pieces is not None:
            heights = self.pieces.at(joint) + self.offsets
            value -= jax.ops.segment_max(heights, self.groups, self.num_groups).sum()
        if self.functions:
            value += autodiff.total(self.functions, player, own, profile)
        return value


@dataclasses.dataclass(frozen=True)
class _MeanShocks:
    """`Shocks.means`, as a `Custom` function."""

    shocks: Shocks

    def __call__(self, time: autodiff.Occupancies) -> Any:
        shares = time.own / time.states[:, None]
        value = -self.shocks.logit * jnp.sum(time.own * jnp.log(shares))
        if self.shocks.probit and shares.shape[1] > 1:
            cutoffs = special.ndtri(jnp.sort(shares, axis=1)[:, -2])
            value += self.shocks.probit * time.states @ stats.norm.pdf(cutoffs)
        if nests := self.shocks.nests:
            if nests.scale:
                masses = time.own @ (np.array(nests.groups)[:, None] == np.unique(nests.groups))
                value -= nests.scale * jnp.sum(masses * jnp.log(masses / time.states[:, None]))
            for success, failure, curve in nests.pairs:
                mass = time.own[:, success] + time.own[:, failure]
                value -= mass @ _cost_of(curve, time.own[:, success] / mass)
        return value


def _cost_of(curve: CostCurve, chances: Any) -> Any:
    """The cost from its table, and its slope from that of the marginal cost."""

    @jax.custom_jvp
    def cost(chances: Any) -> Any:
        return jnp.interp(chances, curve.points, curve.costs)

    cost.defjvps(lambda change, _, chances: change * jnp.interp(chances, *curve.marginals))
    return cost(chances)


def terms_of(tables: Tables, objectives: Sequence[Objective | None]) -> tuple[Terms, ...]:
    filled = (given or Objective.zero(tables, player) for player, given in enumerate(objectives))
    return tuple(
        Terms(
            objective.entropy * objective.acting[:, None],
            objective.linear,
            JaxStatistics.of(padded_matrix(tables.moves, objective.by_move(objective.squares))),
            JaxStatistics.of(padded_matrix(tables.moves, objective.by_move(objective.pieces))),
            objective.offsets,
            objective.groups,
            objective.num_groups,
            objective.functions + (_MeanShocks(objective.shocks),) * bool(objective.shocks),
        )
        for objective in filled
    )


def joint_with(player: int, own: Any, profile: Profile) -> Any:
    """`[S, J]`: the product of `own` and the other players' policies."""
    return outer_product((*profile[:player], own, *profile[player + 1 :]))


class JaxSeat(NamedTuple):
    """What one player faces and does under a profile.

    Attributes:
        own: The occupancy `[S, A_i]`.
        log_own: Its logarithm; 0 in cells that are not live.
    """

    flow: Flow
    own: Any
    log_own: Any


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class JaxGame:
    """A game with its utilities.

    Attributes:
        rewards: `[n, S, J]`, counted from each player's lowest, so a shift costs no precision.
        scales: `[n]`, the power of ten nearest to each reward range. It divides the utility.
        legal: Boolean `[S, A_i]` per player.
        free: The legal actions but each state's last, whose logit is held at 0.
        live: 1 in the legal cells of the states that can have any occupancy, else 0.
        leaders: For each player the first with the same discount, whose state occupancy it shares.
    """

    dynamics: DenseDynamics | SparseDynamics
    rewards: Any
    scales: Any
    discounts: Any
    sources: Any
    legal: tuple[Any, ...]
    free: tuple[Any, ...]
    live: tuple[Any, ...]
    terms: tuple[Terms, ...]
    leaders: tuple[int, ...] = dataclasses.field(metadata=STATIC)

    @classmethod
    def of(cls, problem: Problem) -> "JaxGame":
        tables = problem.tables
        discounts = tables.discounts.tolist()
        visited = tables.timed & [tables.reachable if g else tables.initial > 0 for g in discounts]
        rewards = padded_rewards(tables) - tables.reward_origins[:, None]
        return cls(
            dynamics=dynamics_of(tables),
            rewards=rewards.reshape(len(rewards), tables.num_states, -1)
            * outer_product(tables.legal),
            scales=10.0 ** np.round(np.log10(tables.reward_ranges)),
            discounts=tables.discounts,
            sources=tables.sources,
            legal=tables.legal,
            free=tuple(map(free_actions, tables.legal)),
            live=tuple(1.0 * m * v[:, None] for m, v in zip(tables.legal, visited, strict=True)),
            terms=terms_of(tables, problem.objectives),
            leaders=tuple(tables.leaders),
        )

    def log_policies(self, logits: Profile) -> tuple[Any, ...]:
        return tuple(
            jax.nn.log_softmax(jnp.where(legal, values * free, -jnp.inf))
            for values, legal, free in zip(logits, self.legal, self.free, strict=True)
        )

    def policies(self, logits: Profile) -> tuple[Any, ...]:
        return tuple(map(jnp.exp, self.log_policies(logits)))

    def seats(
        self, logits: Profile, solve: Callable[[int, Flow, Any, Any], Any] | None = None
    ) -> tuple[Profile, list[JaxSeat]]:
        """The policies, and each player's view of them.

        Args:
            solve: Takes a player and the arguments of `solve_flow`, and stands in for that.
        """
        logs = self.log_policies(logits)
        profile: tuple[Any, ...] = tuple(map(jnp.exp, logs))
        return profile, self.seats_at(profile, logs, solve)

    def seats_at(
        self,
        profile: Profile,
        logs: Profile,
        solve: Callable[[int, Flow, Any, Any], Any] | None = None,
    ) -> list[JaxSeat]:
        """The same from policies and their logarithms."""
        seats, visits = [], {}
        for player, (policy, live) in enumerate(zip(profile, self.live, strict=True)):
            opponents = joint_with(player, jnp.ones_like(policy), profile)
            discounts = self.discounts[player] * live
            flow = self.dynamics.flow(player, opponents, self.legal[player], discounts)
            if self.leaders[player] == player:
                system = flow, policy, self.sources[player]
                visits[player] = solve(player, *system) if solve else solve_flow(*system)
            states = visits[self.leaders[player]][:, None]
            log_own = jnp.where(live > 0, jnp.log(floored(states)) + logs[player], 0.0)
            seats.append(JaxSeat(flow, states * policy * live, log_own))
        return seats

    def without_entropy(self, player: int, own: Any, profile: Profile) -> Any:
        """The player's expected reward and terms but entropy, before scaling."""
        reward = (joint_with(player, own, profile) * self.rewards[player]).sum()
        return reward + self.terms[player].without_entropy(player, own, profile)

    def utility(self, player: int, own: Any, log_own: Any, profile: Profile) -> Any:
        """The scaled utility, up to a constant."""
        entropy = -(self.terms[player].entropy * own * log_own).sum()
        return (self.without_entropy(player, own, profile) + entropy) / self.scales[player]


def in_turn(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function that `vmap` runs in a loop.

    A batched LAPACK call waits for XLA's thread pool from within it. As many such calls at once
    as there are cores then wait for ever.
    """
    return jax.custom_batching.sequential_vmap(lambda *arguments: function(*arguments))


def _solve_transposed(factors: Any, right: Any) -> Any:
    return linalg.lu_solve(factors, right, trans=1)


def solve_flow(flow: Flow, policy: Any, source: Any) -> Any:
    """`[S]`: the state occupancy. Its derivative reuses the factors and stays sparse."""
    factors = in_turn(linalg.lu_factor)(jax.lax.stop_gradient(flow.under(policy)).T)
    visits = jax.lax.custom_linear_solve(
        lambda states: flow.push(states[:, None] * policy),
        source,
        solve=lambda _, right: in_turn(linalg.lu_solve)(factors, right),
        transpose_solve=lambda _, right: in_turn(_solve_transposed)(factors, right),
    )
    # A state that a pure policy avoids has no time, but that time still has a slope.
    return visits + jax.lax.stop_gradient(floored(visits) - visits)


def floored(time: Any) -> Any:
    """At least `FLOOR`, or in single precision what serves as well."""
    return jnp.maximum(time, max(FLOOR, float(jnp.finfo(time.dtype).tiny) ** 0.5))
