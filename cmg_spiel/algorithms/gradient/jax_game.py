"""A problem as JAX arrays, with the functions that compute utilities from policies and occupancies.

Every number is traced, so that another problem of the same shape runs the same compiled code.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from cmg_spiel.algorithms.engine.formulation import build_regularizer
from cmg_spiel.algorithms.engine.responses import Regularizer
from cmg_spiel.algorithms.gradient.solver import free_logit_mask
from cmg_spiel.base import device, memory
from cmg_spiel.base.arrays import Array, Profile, segment_starts, to_dense
from cmg_spiel.base.backend import Tensor, dot_along, sum_along
from cmg_spiel.base.device import STATIC
from cmg_spiel.base.linear_maps import GatherMap, SparseMatrixMap
from cmg_spiel.model.operator.interplay import FixedRivals, Operator
from cmg_spiel.model.operator.nodes import Nodes
from cmg_spiel.model.tables import GameInterface
from cmg_spiel.utilities.custom import autodiff
from cmg_spiel.utilities.objective import Objective
from cmg_spiel.utilities.sharing import refuse_traded_limits

_BYTES_PER_ENTRY = 100


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class JaxTerms:
    """All players' `Objective`s as JAX arrays, in the game's units and without their constants.

    Attributes:
        entropy, linear: `[N]` and `[A, N]`.
        statistics: Gives those that are squared or are pieces, from the occupancy and the `[K, n]`
            totals of the streams, end to end.
        groups: Each statistic's maximum. A square is one by itself.
        owners: `[n, groups]`: 1 for the player whose term that is.
    """

    entropy: Tensor
    linear: Tensor
    shocks: Regularizer
    statistics: SparseMatrixMap | None
    is_square: Tensor
    offsets: Tensor
    groups: Tensor
    owners: Tensor
    functions: tuple[autodiff.Functions, ...] = dataclasses.field(metadata=STATIC)

    @classmethod
    def from_objectives(
        cls,
        game: GameInterface,
        nodes: Nodes,
        objectives: Sequence[Objective],
        first: int,
        last: int,
    ) -> "JaxTerms":
        """Builds the JAX form of the objectives. The operator has `last` streams in all, and the
        statistics that depend on the joint action begin at stream `first`.
        """
        refuse_traded_limits(objectives, "A gradient method")
        players, cells = game.num_players, nodes.legal.size
        rows, owners, groups = [], list[int](), []
        for i, own in enumerate(objectives):
            features = sparse.hstack([own.squares, own.pieces], "csr").T
            columns = nodes.places[i]
            if own.depends_on_joint_actions:
                features = sparse.eye_array(own.num_statistics)
                columns = cells + (first + np.arange(own.num_statistics)) * players + i
            rows.append(features @ GatherMap(columns, cells + last * players).matrix)
            squares = own.squares.shape[1]
            groups.append(len(owners) + np.append(np.arange(squares), squares + own.groups))
            owners += [i] * (squares + own.num_maxima)
        is_square = [np.arange(own.num_statistics) < own.squares.shape[1] for own in objectives]
        offsets = [np.append(np.zeros(own.squares.shape[1]), own.offsets) for own in objectives]
        shocks, rewards = build_regularizer(game, nodes, objectives, np.ones(players), 0.0)
        return cls(
            entropy=nodes.from_state_arrays([own.entropy * own.acting for own in objectives]),
            linear=rewards + nodes.from_choice_arrays([own.slopes for own in objectives]),
            shocks=shocks,
            statistics=SparseMatrixMap(sparse.vstack(rows)) if owners else None,
            is_square=np.concatenate(is_square),
            offsets=np.concatenate(offsets),
            groups=np.concatenate(groups),
            owners=1.0 * (np.arange(players)[:, None] == owners),
            functions=tuple(own.functions for own in objectives),
        )

    def statistics_at(self, game: "JaxGame", play: FixedRivals, occupancy: Tensor) -> Tensor:
        totals = game.sum_by_player(dot_along(occupancy, play.streams))
        inputs = jnp.concatenate([occupancy.ravel(), totals.ravel()])
        return jnp.zeros(0) if self.statistics is None else self.statistics(inputs)

    def without_entropy(
        self, game: "JaxGame", play: FixedRivals, occupancy: Tensor, mix: Tensor = None
    ) -> Tensor:
        """Returns the `[n]` values of the terms at an `[A, N]` occupancy, without the entropy.

        With a `mix` of weights for the statistics, each maximum becomes the mean of its pieces.
        """
        earned = dot_along(self.linear, occupancy)
        if self.shocks.scales is not None:
            floored = occupancy + autodiff.occupancy_floor(occupancy) * game.operator.legal
            earned += sum_along(floored) * self.shocks.value(floored / sum_along(floored))
        values = game.sum_by_player(earned)
        if self.statistics is not None:
            levels = self.statistics_at(game, play, occupancy) + self.offsets
            levels = jnp.where(self.is_square, levels**2, levels)
            reduce = jax.ops.segment_max if mix is None else jax.ops.segment_sum
            levels = levels if mix is None else mix * levels
            values -= self.owners @ reduce(levels, self.groups, self.owners.shape[1])
        if any(self.functions):
            profile, own = game.tables(play.policy), game.tables(occupancy)
            total_of = (
                autodiff.total if values.dtype == np.float64 else autodiff.float32_function_sum
            )
            found = (total_of(f, i, own[i], profile) for i, f in enumerate(self.functions))
            values += jnp.stack([jnp.asarray(each, values.dtype) for each in found])
        return values


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class JaxGame:
    """A game and its utilities as JAX arrays, with one node for each pair of a player and a state.

    Attributes:
        scales: `[n]`: what the utilities are divided by.
        live: `[A, N]`: 1 at the legal actions of the nodes that can have any occupancy.
        legal: Boolean `[S, A_i]` per player. `free` lacks each state's last, whose logit stays 0.
        cells: Gathers an `[A, N]` array from all players' `[S, A_i]`, flattened and end to end.
        regularizers: The terms that a temperature weighs.
    """

    operator: Operator
    scales: Tensor
    live: Tensor
    legal: tuple[Tensor, ...]
    free: tuple[Tensor, ...]
    cells: GatherMap
    terms: JaxTerms
    regularizers: JaxTerms
    has_one_discount: bool = dataclasses.field(metadata=STATIC)

    @classmethod
    def from_game(
        cls,
        game: GameInterface,
        objectives: Sequence[Objective | None],
        regularizers: Sequence[Objective | None],
        scales: Array,
        precision: Any = np.float64,
    ) -> "JaxGame":
        """Builds the game on JAX's default device, or on the CPU if it does not fit there."""
        nodes, players = Nodes(game.choices), game.num_players
        both = [
            [o or Objective.zero(game, i) for i, o in enumerate(each)]
            for each in (objectives, regularizers)
        ]
        counts = [
            max(own.num_statistics * own.depends_on_joint_actions for own in each) for each in both
        ]
        size = (
            players * (game.num_transitions + (1 + sum(counts)) * game.num_moves) * _BYTES_PER_ENTRY
        )
        memory.check_fits_in_memory(
            size / 2, "In JAX, this game", "Leave out solver=, or use a smaller one."
        )
        costs = [
            [_statistic_coefficients_by_move(own, k) for own in each]
            for each, n in zip(both, counts, strict=True)
            for k in range(n)
        ]
        if costs:
            costs.insert(0, [np.broadcast_to(0.0, each.shape) for each in costs[0]])
        operator = game.operator(nodes, np.ones(players), costs)
        own_streams = np.pad(operator.own_streams, [(0, sum(counts)), (0, 0), (0, 0)])
        visited = game.timed & [game.reachable if g else game.initial > 0 for g in game.discounts]
        firsts = segment_starts(np.array([own.legal.size for own in game.choices]))
        cells = nodes.from_choice_arrays(
            [own.cells + first for own, first in zip(game.choices, firsts, strict=False)]
        )
        built = cls(
            operator._replace(own_streams=own_streams),
            scales,
            1.0 * nodes.legal * visited.ravel(),
            game.legal,
            tuple(map(free_logit_mask, game.legal)),
            GatherMap(cells, int(firsts[-1]), nodes.legal),
            JaxTerms.from_objectives(game, nodes, both[0], 1, len(own_streams)),
            JaxTerms.from_objectives(game, nodes, both[1], 1 + counts[0], len(own_streams)),
            not np.ptp(game.discounts),
        )
        return device.put_on_device(built, device.device_with_memory(size), precision)  # type: ignore[no-any-return]

    def by_node(self, tables: Sequence[Tensor]) -> Tensor:
        """Gathers one `[S, A_i]` array per player into one `[A, N]` array."""
        found = self.cells(jnp.concatenate([own.ravel() for own in tables]))
        return jnp.where(self.operator.legal, found, 0.0)

    def tables(self, by_node: Tensor) -> tuple[Tensor, ...]:
        """Splits an `[A, N]` array into one `[S, A_i]` array per player."""
        ends = np.cumsum([own.size for own in self.legal])[:-1]
        parts = jnp.split(self.cells.transposed(by_node), ends)
        return tuple(part.reshape(own.shape) for part, own in zip(parts, self.legal, strict=True))

    def sum_by_player(self, by_node: Tensor) -> Tensor:
        """Sums `[..., N]` numbers over each player's nodes, which gives `[..., n]`."""
        return by_node.reshape(*by_node.shape[:-1], len(self.legal), -1).sum(-1)

    def log_policy(self, logits: Sequence[Tensor]) -> Tensor:
        """Returns the `[A, N]` log-softmax of the logits, with -inf at the illegal actions."""
        free = self.by_node([own * mask for own, mask in zip(logits, self.free, strict=True)])
        return jax.nn.log_softmax(jnp.where(self.operator.legal, free, -jnp.inf), axis=0)

    def profile(self, logits: Profile) -> Profile:
        return self.tables(jnp.exp(self.log_policy(logits)))

    def log_occupancy(self, visits: Tensor, log_policy: Tensor) -> Tensor:
        """Returns the `[A, N]` log state-action occupancy, `log(visits) + log_policy`, where
        `visits` is the state occupancy. Unreachable entries are 0.
        """
        return jnp.where(self.live > 0, jnp.log(floor_occupancy(visits)) + log_policy, 0.0)

    def without_entropy(self, play: FixedRivals, occupancy: Tensor, mix: Tensor = None) -> Tensor:
        """Returns the `[n]` utilities without their entropy, divided by the scales."""
        rewards = self.sum_by_player(dot_along(occupancy, play.streams[0]))
        return (rewards + self.terms.without_entropy(self, play, occupancy, mix)) / self.scales

    def utilities(
        self, play: FixedRivals, occupancy: Tensor, logs: Tensor, mix: Tensor = None
    ) -> Tensor:
        """Returns the `[n]` utilities, divided by the scales and up to a constant.

        `logs` is the logarithm of the occupancy, and `mix` is as for `JaxTerms.without_entropy`.
        """
        entropies = self.sum_by_player(-self.terms.entropy * dot_along(occupancy, logs))
        return self.without_entropy(play, occupancy, mix) + entropies / self.scales


def _statistic_coefficients_by_move(objective: Objective, column: int) -> Array:
    """Returns the `[R]` coefficients of the objective's statistic number `column`. They are zeros
    if there is no such statistic, or the terms do not depend on the joint action.
    """
    if not (objective.depends_on_joint_actions and column < objective.num_statistics):
        return np.broadcast_to(0.0, objective.moves.size)
    return to_dense(
        sparse.hstack([objective.squares, objective.pieces], "csc")[:, [column]]
    ).ravel()


def floor_occupancy(occupancy: Tensor) -> Tensor:
    """Clips an occupancy from below at a tiny positive number, so that its logarithm has finite
    derivatives.
    """
    return jnp.maximum(occupancy, float(jnp.finfo(occupancy.dtype).tiny) ** 0.48)
