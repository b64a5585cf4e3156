"""Turns a game and its objectives into a `Lagrangian`, and results into the evaluator's hints."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from cmg_spiel.algorithms.engine.chains import LEAK
from cmg_spiel.algorithms.engine.estimates import GainEstimate
from cmg_spiel.algorithms.engine.lagrangian import Lagrangian
from cmg_spiel.algorithms.engine.responses import EffortCostTable, Regularizer
from cmg_spiel.algorithms.engine.statistics import OccupancyStatistics, PriceAssignment
from cmg_spiel.base.arrays import Array
from cmg_spiel.base.placement import BackendRunner
from cmg_spiel.evaluation.majorant import Hint
from cmg_spiel.model.operator.interplay import Operator
from cmg_spiel.model.operator.nodes import Nodes
from cmg_spiel.model.tables import GameInterface
from cmg_spiel.utilities.objective import Objective

_BYTES_PER_ENTRY = 100


@dataclasses.dataclass(frozen=True, eq=False)
class FirstOrderProblem:
    """A game and its objectives, laid out by node for the first-order methods.

    Each utility is divided by its player's scale.
    """

    game: GameInterface
    objectives: Sequence[Objective]
    scales: Array
    nodes: Nodes
    pricing: PriceAssignment

    @classmethod
    def from_objectives(
        cls,
        game: GameInterface,
        objectives: Sequence[Objective],
        scales: Array,
        nodes: Nodes,
        classes: Sequence[Array],
    ) -> "FirstOrderProblem":
        """Builds the formulation. Statistics with the same number in `classes` share a price."""
        statistics = list(map(OccupancyStatistics, objectives, scales))
        return cls(
            game,
            objectives,
            scales,
            nodes,
            PriceAssignment(nodes, statistics, classes, game.players_per_seat),
        )

    @functools.cached_property
    def entropy(self) -> Array:
        """The `[N]` weight of the occupancy's entropy at each node."""
        weights = [own.entropy * own.acting for own in self.objectives] / self.scales[:, None]
        return self.nodes.from_state_arrays(weights * self.game.timed)

    def joint_action_costs(self) -> list[list[Array]]:
        """Returns the terms' costs that depend on the joint action: for each stream, one `[R]`
        array per player. The list is empty if no term reads the joint action.
        """
        if not any(own.depends_on_joint_actions for own in self.objectives):
            return []
        costs, game = self.pricing.costs(by_move=True), self.game
        if not game.timed.all():
            costs = list(costs * game.timed[:, None, game.moves.states])
        return [list(stream) for stream in zip(*costs, strict=True)]

    def own_streams(self) -> Array:
        """Returns `[1 + K, A, N]`: the parts of the terms' reward and of the `K` priced costs that
        do not depend on the rivals' actions.
        """
        nodes = self.nodes
        streams = self.nodes.from_choice_arrays(self.pricing.costs(by_move=False))
        slopes = (
            nodes.from_choice_arrays([own.slopes for own in self.objectives])
            / self.scales[nodes.owners]
        )
        # The gradient of -x log x is -log x - 1, in each of the states of a class.
        crowding = self.entropy * (np.log(nodes.sizes) - 1)
        streams[0] = self._regularizer_and_rewards[1] + slopes + crowding - streams[0]
        return np.asarray(streams * nodes.from_state_arrays(self.game.timed) * nodes.legal)

    @property
    def regularizer(self) -> Regularizer:
        return self._regularizer_and_rewards[0]

    @property
    def occupancy_floor_sources(self) -> Array:
        return np.asarray(LEAK * self.game.units[self.nodes.owners] * self.nodes.sizes)

    @functools.cached_property
    def _operator(self) -> Operator:
        return self.game.operator(self.nodes, self.scales, self.joint_action_costs())

    @functools.cached_property
    def lagrangian(self) -> Lagrangian:
        operator, streams, rules = self._operator, self.own_streams(), self.pricing.rules
        streams[0] += operator.own_streams[0]
        return Lagrangian(
            operator._replace(
                own_streams=streams, sources=operator.sources + self.occupancy_floor_sources
            ),
            *(self.nodes.uniform(), self.regularizer, _none_if_zero(self.entropy), rules.players),
            rules if len(self.pricing.keys) else None,
            self._custom_gradient if any(own.functions for own in self.objectives) else None,
        )

    def with_prices_for(self, active: Sequence[Array]) -> "FirstOrderProblem":
        """Returns a copy in which only the statistics that `active` marks have a price."""
        changed = dataclasses.replace(self, pricing=self.pricing.with_active_statistics(active))
        vars(changed).update(
            _operator=self._operator, _regularizer_and_rewards=self._regularizer_and_rewards
        )
        return changed

    def choose_placement(
        self, products: float, operations: int, steps: int, kernels: bool = False
    ) -> BackendRunner:
        """Chooses NumPy, JAX on the CPU or an accelerator for a run of at least `steps` steps.

        Args:
            products, operations: A step's products with the transitions, and its array operations.
        """
        game = self.lagrangian._replace(may_use_kernels=kernels)
        layout, size = game.operator.transitions, game.operator.own_streams.size
        entries = products * layout.entries + operations / 8 * size
        placement = BackendRunner(
            game, entries, operations, steps, steps > 0 and layout.benefits_from_jit
        )
        if game.custom is None and not self.pricing.is_restricted:
            placement.move_to_accelerator_if_useful(_BYTES_PER_ENTRY * (layout.entries + 4 * size))
        return placement

    def evaluator_hints(self, found: GainEstimate) -> dict[int, Hint]:
        """Converts a `GainEstimate` to one `Hint` per player, from which the evaluator bounds that
        player's gain.
        """
        nodes, pricing, game, hints = self.nodes, self.pricing, self.game, {}
        policy = found.policy / nodes.members
        logs = np.zeros(policy.shape) if found.log_occupancy is None else found.log_occupancy
        logs = logs - np.log(nodes.members * nodes.sizes)
        gradient = None
        if any(own.functions for own in self.objectives):
            gradient = self._custom_gradient(policy, np.exp(logs)) * self.scales[nodes.owners]
        for i, (own, places) in enumerate(zip(pricing.statistics, nodes.places, strict=True)):
            multipliers = pricing.bases[i] + pricing.charges[i] @ found.prices
            is_square, scale = own.groups < 0, self.scales[i]
            hints[i] = Hint(
                *(policy.take(places), logs.take(places)),
                *(multipliers[is_square] / 2 * np.sqrt(scale), multipliers[~is_square]),
                gradient.take(places) if own.objective.functions else np.zeros(0),  # type: ignore[union-attr]
                found.values[nodes.of_states[i]] * scale * game.timed[i],
            )
        return hints

    def _custom_gradient(self, policy: Array, occupancy: Array) -> Array:
        profile, nodes, found = self.nodes.profile(policy), self.nodes, np.zeros(policy.shape)
        for own, places, scale in zip(self.objectives, nodes.places, self.scales, strict=True):
            if own.functions:
                gradient = own.custom_value_and_supergradient(
                    occupancy.take(places), own.opponents or profile
                )[1]
                found.put(places, gradient / scale)
        return found

    @functools.cached_property
    def _regularizer_and_rewards(self) -> tuple[Regularizer, Array]:
        return build_regularizer(self.game, self.nodes, self.objectives, self.scales, self.entropy)


def build_regularizer(
    game: GameInterface, nodes: Nodes, objectives: Sequence[Objective], units: Array, entropy: Any
) -> tuple[Regularizer, Array]:
    """Builds the `Regularizer` for the players' shocks, efforts and `[N]` `entropy` weights, with
    each player's terms divided by their entry of `units`.

    It also returns the `[A, N]` linear part of those terms, which belongs to the reward.
    """
    shocks = [own.shocks for own in objectives]

    def by_node(name: str) -> Array:
        weights = [own.by_state(name, game.num_states) for own in shocks] / units[:, None]
        return nodes.from_state_arrays(weights * game.timed)

    logit, probit = entropy + by_node("logit"), by_node("probit")
    # Actions that are alike are one, and are taken equally often.
    rewards = logit * np.log(nodes.members) + probit * (nodes.members == 2) / np.sqrt(2 * np.pi)
    actions, efforts = nodes.from_choice_arrays([own.actions for own in game.choices]), []
    groups, scales = np.zeros(actions.shape, int), logit + probit / 2
    parts = [(seat, *each) for seat in np.unique(nodes.owners) for each in shocks[seat].parts]
    for i, where, part in parts:
        if not (nests := part.nests):
            continue
        is_own = nodes.legal & (nodes.owners == i) & np.resize(where, game.num_states)[nodes.states]
        scales += is_own[0] * nests.size / units[i]
        if nests.groups:
            groups += is_own * np.unique(nests.groups, return_inverse=True)[1][actions]
        for success, failure, curve in nests.pairs:
            won, lost = is_own & (actions == success), is_own & (actions == failure)
            both, (knots, slopes) = won.any(axis=0) & lost.any(axis=0), curve.marginals
            rewards -= ~both * (won * curve.costs[-1] + lost * curve.costs[0]) / units[i]
            costs = np.interp(knots, curve.points, curve.costs)
            temperature = logit[both].max(initial=0)
            tables = knots, costs / units[i], slopes / units[i], special.logit(knots[1:-1])
            efforts.append(EffortCostTable(won & both, lost & both, *tables, temperature or None))
    grouped = by_node("group_scale")
    options = nodes.counts - sum(effort.failure.sum(axis=0) for effort in efforts)
    members = nodes.legal & (groups == np.arange(groups.max() + 1)[:, None, None])
    # Where there is no choice, any response serves.
    scales = np.where((scales == 0) & (nodes.counts == 1), scales.max(), scales)
    regularizer = Regularizer(
        legal=nodes.legal,
        is_plain=_none_if_zero(scales == 0),
        is_kinked=_none_if_zero((logit + probit + grouped == 0) & (options > 1)),
        scales=_none_if_zero(scales),
        logit=_none_if_zero(logit),
        probit=_none_if_zero(probit * (nodes.counts == 2)),
        group_scales=_none_if_zero(grouped),
        groups=members if grouped.any() else None,
        efforts=tuple(efforts),
    )
    return regularizer, rewards


def _none_if_zero(weights: Array) -> Array | None:
    return weights if weights.any() else None
