"""The Lagrangian of a game: its limits and other statistics enter the reward through prices."""

from collections.abc import Callable
from typing import NamedTuple

from cmg_spiel.algorithms.engine.prices import PriceConstraints
from cmg_spiel.algorithms.engine.responses import Regularizer
from cmg_spiel.base.arrays import Array
from cmg_spiel.base.backend import Tensor, array_namespace, dot_along
from cmg_spiel.model.operator.interplay import Operator


class Lagrangian(NamedTuple):
    """A game whose terms are replaced by prices (Lagrange multipliers) on costs.

    At each node, the player's reward per step, divided by their scale, is

        policy . (reward - prices . costs) + regularizer(policy) - entropy * log(occupancy)

    Attributes:
        prior: `[A, N]`: the uniform policy.
        entropy: `[N]`, or None. The regularizer holds the policy's share of `Entropy`.
        players: `[O, N]`: 1 where a node belongs to a class of players.
        rules: None without prices.
        custom: The `custom_gradient` of any `Custom` terms, which keep a run in NumPy.
        may_use_kernels: Whether chains may go to Numba.
    """

    operator: Operator
    prior: Tensor
    regularizer: Regularizer
    entropy: Tensor | None
    players: Tensor
    rules: PriceConstraints | None
    custom: Callable[[Array, Array], Array] | None
    may_use_kernels: bool = False

    @property
    def needs_occupancy(self) -> bool:
        return any(part is not None for part in (self.entropy, self.rules, self.custom))

    def zero_prices(self) -> Tensor:
        return array_namespace(self.prior).zeros(
            0 if self.rules is None else len(self.rules.offsets)
        )

    def custom_gradient(self, policy: Tensor, occupancy: Tensor) -> Tensor:
        """Returns the `[A, N]` gradient of the `Custom` terms in the state-action occupancy."""
        return 0.0 if self.custom is None else self.custom(policy, policy * occupancy)

    def regularizer_rewards(self, policy: Tensor, occupancy: Tensor) -> Tensor:
        """Returns the regularizers' reward at each node, `regularizer(policy) - entropy *
        log(occupancy)`, as row 0 of a `[1 + K, N]` array whose rows for the costs are 0.
        """
        if self.regularizer.scales is None:
            return 0.0
        xp, found = array_namespace(policy), self.regularizer.value(policy)
        if self.entropy is not None:
            found -= self.entropy * xp.log(occupancy)
        return found * (xp.arange(len(self.operator.own_streams)) == 0)[:, None]

    def priced_reward(self, streams: Tensor, prices: Tensor) -> Tensor:
        """Returns `reward - prices . costs`, where `streams[0]` is the reward and `streams[1:]` are
        the `K` costs.
        """
        if self.rules is None:
            return streams[0]
        by_node = self.rules.by_node(prices)
        by_node = by_node if streams.ndim == 2 else by_node[:, None]
        return streams[0] - dot_along(by_node, streams[1:], -streams.ndim)
