"""The operator of a game, and what it gives under a policy."""

import functools
from typing import NamedTuple, Protocol

from cmg_spiel.base.arrays import Matrix
from cmg_spiel.base.backend import Tensor, dot, materialized, namespace


class Transitions(Protocol):
    """The transition matrix `P` between nodes, by its products."""

    def next_values(self, values: Tensor) -> Tensor:
        """`[..., N]`: `P @ values`."""

    def inflow(self, occupancy: Tensor) -> Tensor:
        """`[..., N]`: `P.T @ occupancy`."""

    def matrix(self) -> Matrix | None:
        """In NumPy, `P`; without classes, one player's part of it. None if it is too large."""


class Averages(Protocol):
    """Means over the rivals' play, for each action of each node. Nothing is discounted."""

    def streams(self) -> Tensor:
        """`[K, A, N]`: the streams that depend on the rivals' actions."""

    def next_values(self, values: Tensor) -> Tensor:
        """`[..., A, N]`: the mean of `[..., N]` values at the next node."""

    def inflow(self, occupancy: Tensor) -> Tensor:
        """`[..., N]`: the transpose of `next_values`, applied to an `[..., A, N]` occupancy."""

    def chain(self, policy: Tensor) -> Transitions:
        """The transitions when the player follows a policy, which need not be the rivals'."""

    def slope(self, occupancy: Tensor, weights: Tensor, values: Tensor) -> Tensor | None:
        """The gradient of `occupancy . (weights . streams + next_values)` in the rivals' policy.

        It is None in a population, whose methods do without it.
        """


class Layout(Protocol):
    """The arrays of some kind of game."""

    @property
    def entries(self) -> int:
        """How many a product with the transitions reads."""

    @property
    def is_array_code(self) -> bool:
        """False if it calls compiled loops on the host, which JAX does not beat on a CPU."""

    def under(self, policy: Tensor) -> Averages: ...


class Operator(NamedTuple):
    """A game on its `N` nodes. Values and the occupancy of a policy obey

        V = r + P (discounts * V)        d = sources + discounts * (P.T d)

    Attributes:
        legal: Boolean `[A, N]`.
        discounts: `[N]`; 0 once the game is over.
        sources: `[N]`: the occupancy that the start brings to each node.
        own_streams: `[K, A, N]`: the part of each stream that does not depend on the rivals.
        transitions: Holds the other part too, unless `payoffs` does. It may lack all but the first.
    """

    legal: Tensor
    discounts: Tensor
    sources: Tensor
    own_streams: Tensor
    transitions: Layout
    payoffs: Layout | None = None

    def under(self, policy: Tensor) -> "Interplay":
        """The decision problem against rivals who play an `[A, N]` policy."""
        return Interplay(self, policy)


class Interplay:
    """A game in which the rivals' policy is fixed."""

    def __init__(self, operator: Operator, policy: Tensor) -> None:
        self.operator, self.policy = operator, policy
        self.averages = operator.transitions.under(policy)

    @functools.cached_property
    def streams(self) -> Tensor:
        """`[K, A, N]`: the mean reward, and the mean of each cost."""
        own, payoffs = self.operator.own_streams, self.operator.payoffs
        paid = (self.averages if payoffs is None else payoffs.under(self.policy)).streams()
        streams = namespace(paid).concatenate([own[: len(paid)] + paid, own[len(paid) :]])
        return materialized(streams)

    def next_values(self, values: Tensor) -> Tensor:
        """`[..., A, N]`: the discounted mean of `[..., N]` values after each action."""
        return self.averages.next_values(self.operator.discounts * values)

    def inflow(self, occupancy: Tensor) -> Tensor:
        """`[..., N]`: the discounted occupancy that arrives from an `[..., A, N]` one."""
        return self.operator.discounts * self.averages.inflow(occupancy)


class MixedAverages:
    """The `Transitions` of any `Averages`, at the cost of a product with all actions."""

    def __init__(self, averages: Averages, policy: Tensor) -> None:
        self._averages, self._policy = averages, policy

    def next_values(self, values: Tensor) -> Tensor:
        return dot(self._policy, self._averages.next_values(values))

    def inflow(self, occupancy: Tensor) -> Tensor:
        return self._averages.inflow(self._policy * occupancy[..., None, :])

    def matrix(self) -> None:
        return None
