"""The `Operator` of a population: its tallies as array code, and its transitions as factors."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from cmg_spiel.base.arrays import Array, Matrix, segment_indices
from cmg_spiel.base.backend import Tensor, array_namespace, dot_along, repeat
from cmg_spiel.base.linear_maps import GatherMap, SparseMatrixMap
from cmg_spiel.model.operator.blocks import NodeBlocks
from cmg_spiel.model.operator.interplay import PolicyChain
from cmg_spiel.model.operator.nodes import Nodes
from cmg_spiel.model.operator.rows import JointActionRows, RivalJointActions
from cmg_spiel.model.populations.convolution import ArrayConvolution, ConvolutionPattern
from cmg_spiel.model.populations.dynamics import PopulationDynamics
from cmg_spiel.model.populations.moves import ChoiceOutcomeRows
from cmg_spiel.model.populations.tallies import (
    ConvolutionTally,
    MultinomialTally,
    multinomial_probabilities,
)


class RivalOutcomeMap(NamedTuple):
    """Maps the rivals' shared policy to the distribution of how many reach each own state.

    Attributes:
        single_rival: Gives the probabilities of one rival's outcomes from the policy.
    """

    single_rival: SparseMatrixMap
    pattern: ConvolutionPattern | ArrayConvolution

    @classmethod
    def from_tally(cls, tally: ConvolutionTally, nodes: Nodes) -> "RivalOutcomeMap":
        """Builds the map from an `[A, N]` policy by node to the probabilities of the tally's
        outcomes.
        """
        return cls(
            SparseMatrixMap(tally.single_rival @ _node_to_choice_matrix(nodes)), tally.pattern
        )

    def __call__(self, policy: Tensor) -> Tensor:
        return self.pattern.probabilities(self.single_rival(policy.reshape(1, -1)))


class SharedPolicyCrowdMap(NamedTuple):
    """Maps the rivals' shared policy to the multinomial distribution of their action counts.

    It serves players without own states. The result is a flattened `[crowds, W]` array.
    """

    counts: Tensor
    log_coefficients: Tensor

    def __call__(self, policy: Tensor) -> Tensor:
        return multinomial_probabilities(self.counts, self.log_coefficients, policy).ravel()


class PerPlayerPolicyCrowdMap(NamedTuple):
    """Maps one policy per player to the distribution of the action counts of each player's rivals.

    The result is a flattened `[n, W, crowds]` array.

    Attributes:
        without: Gathers, for each action and crowd, the probability of that crowd less the action.
        empty: `[n, W, crowds]`: the distribution before any rival is added.
    """

    without: SparseMatrixMap
    empty: Tensor

    def __call__(self, policy: Tensor) -> Tensor:
        xp, players = array_namespace(policy), len(self.empty)
        shares = policy.reshape(len(policy), players, -1, 1).transpose(1, 2, 0, 3)

        def add_rival(state: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
            found, rival = state
            is_own = (xp.arange(players) == rival)[:, None, None]
            return xp.where(is_own, found, dot_along(shares[rival], self.without(found))), rival + 1

        return repeat(players, add_rival, (xp.asarray(self.empty, policy.dtype), 0))[0].ravel()


def population_node_blocks(
    rows: ChoiceOutcomeRows,
    nodes: Nodes,
    streams: Sequence[Sequence[Array]],
    transitions: Matrix | None,
) -> NodeBlocks:
    """Arranges a population's rewards, costs and transitions as `NodeBlocks` for an `Operator`.

    `streams` and `transitions` have one entry for each of `rows`: a choice with an outcome of the
    rivals' play.
    """
    tally, views, seats = rows.tally, rows.tally.views, len(nodes.places)
    counts, moves = rows.counts[nodes.choices[0]], segment_indices(rows.starts, nodes.choices[0])
    factors, size = rows.sources[moves][None], tally.size
    by_policy: RivalOutcomeMap | SharedPolicyCrowdMap | PerPlayerPolicyCrowdMap | None = None
    if isinstance(tally, ConvolutionTally):
        by_policy = RivalOutcomeMap.from_tally(tally, nodes)
    elif isinstance(tally, MultinomialTally):
        crowds, at = tally.ranking, np.arange(nodes.size).repeat(counts)
        size, found = crowds.count * nodes.size, tally.crowds[factors]
        if seats == 1:
            by_policy = SharedPolicyCrowdMap(*tally.crowds_of_all_rivals)
            factors = found * nodes.size + at
        else:
            smaller = np.vstack([np.arange(crowds.count), crowds.rank_after_removing.T[1:]])
            exists = np.vstack([smaller[0] >= 0, crowds.counts.T[1:] > 0])
            without = SparseMatrixMap(
                GatherMap(smaller, crowds.count, exists).matrix, smaller.shape
            )
            empty = np.tile(np.eye(1, crowds.count), (seats, views.size, 1))
            by_policy, factors = PerPlayerPolicyCrowdMap(without, empty), at * crowds.count + found
    else:
        factors, size = factors[:0], nodes.legal.size
    rivals = RivalJointActions(counts, factors, moves, counts)
    listed = JointActionRows.from_arrays_by_move(nodes, rivals, streams, transitions)
    return NodeBlocks.from_rows(nodes, listed, size, by_policy)


def _node_to_choice_matrix(nodes: Nodes) -> sparse.csr_array:
    """Returns the `[K, A * N]` matrix that turns an array by node and action into one by choice."""
    return GatherMap(nodes.places[0], nodes.legal.size).matrix


class FactoredTransitions(NamedTuple):
    """A population's transition matrix as a product of three factors, since it is too large to
    build.

    Only the middle factor depends on the policy. The class implements both protocols,
    `OperatorLayout` and `RivalAverages`.

    Attributes:
        steps, shifts: The first and the last factor.
        pattern, probabilities: The middle factor, which moves the rivals.
        tally: Gives the probabilities from the rivals' policy. None if they are fixed.
    """

    steps: SparseMatrixMap
    shifts: SparseMatrixMap
    pattern: ConvolutionPattern | ArrayConvolution
    probabilities: Tensor = None
    tally: RivalOutcomeMap | None = None

    @classmethod
    def from_dynamics(
        cls, dynamics: PopulationDynamics, probabilities: Array | None = None
    ) -> "FactoredTransitions":
        """Builds the factored transitions of a population, with one row for each choice.

        `probabilities` is the distribution of the rivals' outcomes, if their policy is fixed.
        """
        assert isinstance(dynamics.tally, ConvolutionTally)
        return cls(*dynamics.transition_factors, dynamics.tally.pattern, probabilities)

    def reindexed_by_node(
        self, nodes: Nodes, tally: RivalOutcomeMap | None = None
    ) -> "FactoredTransitions":
        """Returns these transitions with their rows indexed by `[A, N]` action and node, not by
        choice.

        `tally` maps the rivals' policy to their outcome probabilities, and is None if those are
        fixed.
        """
        steps = SparseMatrixMap(
            _node_to_choice_matrix(nodes).T @ self.steps.matrix, nodes.legal.shape
        )
        return self._replace(steps=steps, tally=tally)

    @property
    def entries(self) -> int:
        assert isinstance(self.pattern, ConvolutionPattern)
        # The lanes of a class are read in order, at a fraction of the cost of gathers.
        return self.pattern.entries * self.shifts.shape[1] // 8

    @property
    def benefits_from_jit(self) -> bool:
        return False

    def against_policy(self, policy: Tensor) -> "FactoredTransitions":
        return self if self.tally is None else self._replace(probabilities=self.tally(policy))

    def streams(self) -> Tensor:
        return array_namespace(self.probabilities).zeros(
            (0, *self.steps.shape), self.probabilities.dtype
        )

    def next_values(self, values: Tensor) -> Tensor:
        found = self.pattern.propagate(self.probabilities, self.shifts(values), False)
        return self.steps(found.reshape(*values.shape[:-1], self.steps.size))

    def inflow(self, occupancy: Tensor) -> Tensor:
        given = self.steps.transposed(occupancy)
        given = given.reshape(*given.shape[:-1], *self.shifts.shape)
        return self.shifts.transposed(self.pattern.propagate(self.probabilities, given, True))

    def chain(self, policy: Tensor) -> PolicyChain:
        return PolicyChain(self, policy)

    def rival_policy_gradient(self, occupancy: Tensor, weights: Tensor, values: Tensor) -> None:
        return None


class FactoredMatrix(linalg.LinearOperator):  # type: ignore[misc]
    """`FactoredTransitions` with fixed probabilities, as a SciPy operator for the evaluator."""

    def __init__(self, factors: FactoredTransitions) -> None:
        super().__init__(float, (factors.steps.shape[0], factors.shifts.size))
        self.factors = factors

    def _matvec(self, values: Array) -> Array:
        return self.factors.next_values(values.ravel())

    def _rmatvec(self, occupancy: Array) -> Array:
        return self.factors.inflow(occupancy.ravel())
