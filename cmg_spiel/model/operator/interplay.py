"""The `Operator` of a game, and its products against a fixed policy of the rivals."""

import functools
from typing import NamedTuple, Protocol

from cmg_spiel.base.arrays import Matrix
from cmg_spiel.base.backend import Tensor, array_namespace, dot_along, optimization_barrier


class NodeTransitions(Protocol):
    """A transition matrix `P` between nodes, accessed through matrix-vector products."""

    def next_values(self, values: Tensor) -> Tensor:
        """Returns the `[..., N]` product `P @ values`."""

    def inflow(self, occupancy: Tensor) -> Tensor:
        """Returns the `[..., N]` product `P.T @ occupancy`."""

    def matrix(self) -> Matrix | None:
        """Returns `P` as an explicit matrix, or None if it is too large to build.

        If no nodes are merged by symmetry, it covers only the nodes of the first player.
        """


class RivalAverages(Protocol):
    """Expectations over the rivals' play, for each action of each node, without any discount."""

    def streams(self) -> Tensor:
        """Returns the `[K, A, N]` expected reward and costs of each action at each node.

        Only the part that depends on the rivals' actions is included.
        """

    def next_values(self, values: Tensor) -> Tensor:
        """Returns the `[..., A, N]` expectation of `[..., N]` values at the next node."""

    def inflow(self, occupancy: Tensor) -> Tensor:
        """Returns the `[..., N]` occupancy that flows into each node in one step.

        `occupancy` is `[..., A, N]`. This linear map is the transpose of `next_values`.
        """

    def chain(self, policy: Tensor) -> NodeTransitions:
        """Returns the Markov chain between nodes when the player follows an `[A, N]` policy.

        The rivals keep their fixed policy, which may differ from the player's.
        """

    def rival_policy_gradient(
        self, occupancy: Tensor, weights: Tensor, values: Tensor
    ) -> Tensor | None:
        """Returns the gradient of the player's expected payoff with respect to the rivals' policy.

        That payoff is `occupancy . (weights . streams() + next_values(values))`, where `weights`
        combines the reward and the costs. A population gives no such gradient, and returns None.
        """


class OperatorLayout(Protocol):
    """The storage of a game's rewards and transitions, from which `RivalAverages` are computed."""

    @property
    def entries(self) -> int:
        """The number of stored entries that a product of the transitions with a vector reads."""

    @property
    def benefits_from_jit(self) -> bool:
        """Whether the products are pure array operations, which `jax.jit` speeds up on a CPU.

        It is False if they call Numba kernels.
        """

    def against_policy(self, policy: Tensor) -> RivalAverages:
        """Returns the expectations against rivals who play an `[A, N]` policy."""


class Operator(NamedTuple):
    """A game as one decision problem on `N` nodes. The values and occupancy of a policy obey

        V = r + P (discounts * V)        d = sources + discounts * (P.T d)

    Attributes:
        legal: Boolean `[A, N]`.
        discounts: `[N]`; 0 once the game is over.
        sources: `[N]`: the occupancy that the start brings to each node.
        own_streams: `[K, A, N]`: the part of each stream that does not depend on the rivals.
        transitions: The transitions, and without `payoffs` the rest of the leading streams too.
        payoffs: The rest of the leading streams, where it has other rows than the transitions.
    """

    legal: Tensor
    discounts: Tensor
    sources: Tensor
    own_streams: Tensor
    transitions: OperatorLayout
    payoffs: OperatorLayout | None = None

    def against_policy(self, policy: Tensor) -> "FixedRivals":
        """Returns the decision problem against rivals who play an `[A, N]` policy."""
        return FixedRivals(self, policy)


class FixedRivals:
    """The decision problem of an `Operator` against rivals who play a fixed policy."""

    def __init__(self, operator: Operator, policy: Tensor) -> None:
        self.operator, self.policy = operator, policy
        self.averages = operator.transitions.against_policy(policy)

    @functools.cached_property
    def streams(self) -> Tensor:
        """`[K, A, N]`: the reward and each cost of every action, averaged over the rivals' play."""
        own, payoffs = self.operator.own_streams, self.operator.payoffs
        means = (
            self.averages if payoffs is None else payoffs.against_policy(self.policy)
        ).streams()
        streams = array_namespace(means).concatenate([own[: len(means)] + means, own[len(means) :]])
        return optimization_barrier(streams)

    def next_values(self, values: Tensor) -> Tensor:
        """Returns the `[..., A, N]` discounted expectation of values after each action."""
        return self.averages.next_values(self.operator.discounts * values)

    def inflow(self, occupancy: Tensor) -> Tensor:
        """Returns the `[..., N]` discounted flow into each node from an `[..., A, N]` occupancy."""
        return self.operator.discounts * self.averages.inflow(occupancy)


class PolicyChain:
    """The Markov chain between nodes under a policy, without an explicit transition matrix.

    Each product weights the per-action expectations of `averages` by the policy.
    """

    def __init__(self, averages: RivalAverages, policy: Tensor) -> None:
        self._averages, self._policy = averages, policy

    def next_values(self, values: Tensor) -> Tensor:
        return dot_along(self._policy, self._averages.next_values(values))

    def inflow(self, occupancy: Tensor) -> Tensor:
        return self._averages.inflow(self._policy * occupancy[..., None, :])

    def matrix(self) -> None:
        return None
