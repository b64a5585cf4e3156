"""The operator of a tabular game, as gathers and sums over dense blocks of nodes.

A block holds nodes with about the same numbers of own actions, `A`, and of the rivals' joint
actions, `J`. Equal rows of the transitions are stored once. Where a node's rows share `D`
successors, those are gathered once, and the rows are dense over them.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from cmg_spiel.base.arrays import Array, Sparse, segment_starts, weighted_segment_sums
from cmg_spiel.base.backend import Tensor, array_namespace, dot_along, optimization_barrier
from cmg_spiel.base.linear_maps import GatherMap, SparseMatrixMap, bucket_by_size
from cmg_spiel.model.operator.interplay import PolicyChain
from cmg_spiel.model.operator.nodes import Nodes
from cmg_spiel.model.operator.rows import JointActionRows, deduplicate_rows

_GATHER_COST = 3
"""The time to gather one entry, as a multiple of the time to read one in order."""

_SMALL_TABLE = 30_000
"""The size up to which transitions are dense, so that one compiled program serves all patterns."""

_NEGLIGIBLE = 1e-20


class NodeBlock(NamedTuple):
    """The rewards and transitions of `B` nodes, padded to `J` rivals' and `A` own actions.

    Attributes:
        nodes: Gathers the block's nodes from all nodes; None if it has them all.
        factors: Gathers the `[k, J, B]` probabilities whose product is a joint action's.
        multiplicities: `[J, B]`: multiplies that product; 0 for padding.
        streams: `[K, J, A, B]`.
        successors: Gathers `[J, A, B]` from the distinct rows, or `[D, B]` from the nodes. None in
            blocks that hold only payoffs.
        probabilities: In the second case, the `[J, A, D, B]` probabilities of the successors.
    """

    nodes: GatherMap | None
    factors: GatherMap
    multiplicities: Tensor
    streams: Tensor
    successors: GatherMap
    probabilities: Tensor | None

    def select_nodes(self, by_action: Tensor) -> Tensor:
        """Returns the entries of an `[..., A, N]` array at this block's actions and nodes."""
        by_action = by_action[..., : self.streams.shape[2], :]
        return by_action if self.nodes is None else self.nodes(by_action)


class NodeBlocks(NamedTuple):
    """The `OperatorLayout` of a game with a row for each joint action, as a tuple of `NodeBlock`s.

    Attributes:
        order: Gathers the nodes in their own order from the concatenated blocks.
        rows: The distinct rows of the transitions, if the blocks gather from those.
        tally: In a population, gives the vector of the factors from the policy.
        width: How many nodes a row can lead to: all, or without classes those of one player.
    """

    blocks: tuple[NodeBlock, ...]
    order: GatherMap | None
    rows: SparseMatrixMap | None
    tally: Callable[[Tensor], Tensor] | None
    width: int

    @classmethod
    def from_rows(
        cls, nodes: Nodes, rows: JointActionRows, size: int, tally: Any = None
    ) -> "NodeBlocks":
        """Groups nodes with similar numbers of actions into dense, padded blocks.

        `size` is the length of the probability vector that `rows.factors` indexes. That vector is
        the flattened policy, or in a population `tally(policy)`.
        """
        groups = bucket_by_size(rows.counts, nodes.counts)
        firsts = segment_starts(rows.counts * nodes.counts)
        successors = (
            None if rows.transitions is None else _SuccessorLayout(rows.transitions, firsts)
        )
        blocks, pairs = [], segment_starts(rows.counts)
        for own in groups:
            rivals, actions = (np.arange(each[own].max()) for each in (rows.counts, nodes.counts))
            is_pair = rivals[:, None] < rows.counts[own]
            is_row = is_pair[:, None] & nodes.legal[: len(actions), own]
            pair = (pairs[own] + rivals[:, None]) * is_pair
            row = (firsts[own] + rivals[:, None] * nodes.counts[own])[:, None] + actions[:, None]
            row *= is_row
            blocks.append(
                NodeBlock(
                    GatherMap(own, nodes.size) if len(groups) > 1 else None,
                    GatherMap(rows.factors.take(pair, 1), size, is_pair),
                    rows.multiplicities[pair] * is_pair,
                    rows.streams.take(row, 1) * is_row,
                    *(
                        successors.block_transitions(own, row, is_row)
                        if successors
                        else (None, None)
                    ),  # type: ignore[arg-type]
                )
            )
        width = 0 if rows.transitions is None else rows.transitions.shape[1]
        order = GatherMap(np.concatenate(groups).argsort(), nodes.size) if len(groups) > 1 else None
        return cls(tuple(blocks), order, successors.rows if successors else None, tally, width)

    @property
    def entries(self) -> int:
        """The number of entries that a product with the transitions reads. For NumPy only."""
        tables = (b.successors if b.probabilities is None else b.probabilities for b in self.blocks)
        found = sum(int(np.prod(each.shape)) for each in tables if each is not None)
        if self.rows is None:
            return found
        return found + self.rows.matrix.nnz * self.blocks[0].successors.size // self.rows.shape[0]

    @property
    def benefits_from_jit(self) -> bool:
        return True

    def against_policy(self, policy: Tensor) -> "BlockAverages":
        return BlockAverages(self, policy)


class _SuccessorLayout:
    """Decides how the blocks store the transitions, whichever way is faster to multiply with.

    Either each distinct row is stored once in a sparse matrix, or each node has a dense table over
    its possible successors. `firsts` holds the index of each node's first row.
    """

    def __init__(self, transitions: Sparse, firsts: Array) -> None:
        (count, width), size = transitions.shape, len(firsts) - 1
        self._transitions, self._offsets = transitions, np.arange(size) // width
        self._numbers, rows = deduplicate_rows(transitions)
        self._adjacency, self._width, self.rows = None, width, None
        gathered = _GATHER_COST * (count + rows.nnz * size // width)
        if count * width <= _SMALL_TABLE:
            self._adjacency = sparse.csr_array(np.ones((size, width)))
        elif transitions.nnz <= gathered:
            adjacency = sparse.csr_array(
                weighted_segment_sums(np.ones(count), firsts, abs(transitions))
            )
            if np.diff(adjacency.indptr) @ np.diff(firsts) <= gathered:
                self._adjacency = adjacency.sorted_indices()
        if self._adjacency is None and (rows != sparse.eye_array(*rows.shape)).nnz:
            self._width, self.rows = rows.shape[0], SparseMatrixMap(rows)
        self._size = self._width * size // width

    def block_transitions(
        self, nodes: Array, row: Array, is_row: Array
    ) -> tuple[GatherMap, Array | None]:
        """Returns the fields `successors` and `probabilities` of the `NodeBlock` of some nodes.

        `row` holds the block's `[J, A, B]` row indices into the transitions, and `is_row` is False
        where an entry is only padding.
        """
        offsets = self._offsets[nodes] * self._width
        if self._adjacency is None:
            return GatherMap(self._numbers[row] + offsets, self._size, is_row), None
        adjacency, rows = self._adjacency[nodes], self._transitions[row[is_row]].tocoo()
        slots = np.arange(np.diff(adjacency.indptr).max())[:, None]
        is_link = slots < np.diff(adjacency.indptr)
        targets = adjacency.indices[(adjacency.indptr[:-1] + slots) * is_link]
        rivals, actions, places = (index[rows.row] for index in np.nonzero(is_row))
        keys = (
            np.arange(len(nodes)).repeat(np.diff(adjacency.indptr)) * self._width
            + adjacency.indices
        )
        found = keys.searchsorted(places * self._width + rows.col) - adjacency.indptr[places]
        probabilities = np.zeros((*row.shape[:2], *targets.shape))
        probabilities[rivals, actions, found, places] = rows.data
        return GatherMap(targets + offsets, self._size, is_link), probabilities


class BlockAverages:
    """Computes expected rewards and next values over the rivals' joint actions, block by block.

    It implements the protocol `RivalAverages` for a game stored as `NodeBlocks`.
    """

    def __init__(self, game: NodeBlocks, policy: Tensor) -> None:
        self._game, self._xp, self._shape = game, array_namespace(policy), policy.shape
        vector = policy.ravel() if game.tally is None else game.tally(policy)
        self._factors = [block.factors(vector) for block in game.blocks]
        self._parts = []
        for block, factors in zip(game.blocks, self._factors, strict=True):
            weights = optimization_barrier(math.prod(factors, start=block.multiplicities))
            kernel = None
            if block.probabilities is not None:
                kernel = optimization_barrier(
                    dot_along(weights[:, None, None], block.probabilities, -4)
                )
            self._parts.append((block, weights[:, None], kernel))

    def streams(self) -> Tensor:
        return self._join_blocks(
            [dot_along(weights, block.streams, -3) for block, weights, _ in self._parts]
        )

    def next_values(self, values: Tensor) -> Tensor:
        values, found = self._expected_values_by_row(values), []
        for block, weights, kernel in self._parts:
            given = block.successors(values)
            found.append(
                dot_along(weights, given, -3)
                if kernel is None
                else dot_along(kernel, _insert_third_last_axis(given))
            )
        return self._join_blocks(found)

    def inflow(self, occupancy: Tensor) -> Tensor:
        return self._inflow_by_node(self._flows_to_successors(occupancy))

    def chain(self, policy: Tensor) -> "BlockChain":
        return BlockChain(self, policy)

    def rival_policy_gradient(
        self, occupancy: Tensor, weights: Tensor, values: Tensor
    ) -> Tensor | None:
        if self._game.tally is not None:
            return None
        xp, values, found = self._xp, self._expected_values_by_row(values), 0.0
        for (block, _, kernel), factors in zip(self._parts, self._factors, strict=True):
            by_row, streams = block.successors(values), block.streams
            if kernel is not None:
                by_row = dot_along(
                    block.probabilities, _insert_third_last_axis(_insert_third_last_axis(by_row))
                )
            if len(streams):
                own = weights if block.nodes is None else block.nodes(weights)
                by_row += dot_along(own[..., : len(streams), None, None, :], streams, -4)
            by_pair = (
                dot_along(_insert_third_last_axis(block.select_nodes(occupancy)), by_row)
                * block.multiplicities
            )
            others = [
                math.prod([*factors[:k], *factors[k + 1 :]], start=by_pair)
                for k in range(len(factors))
            ]
            found += block.factors.transposed(xp.stack(others, -3)) if others else 0.0
        found += xp.zeros((*values.shape[:-1], self._shape[0] * self._shape[1]))
        return found.reshape(*values.shape[:-1], *self._shape)

    def _flows_to_successors(self, occupancy: Tensor) -> list[Tensor]:
        """Returns, for each block, the occupancy that flows to each of its `successors` in one
        step.
        """
        return [
            weights * _insert_third_last_axis(block.select_nodes(occupancy))
            if kernel is None
            else dot_along(block.select_nodes(occupancy)[..., None, :], kernel, -3)
            for block, weights, kernel in self._parts
        ]

    def _expected_values_by_row(self, values: Tensor) -> Tensor:
        """Returns the expected next value of each distinct transition row, given values by node.

        If the game stores no distinct rows, the blocks read values by node, which are returned
        unchanged.
        """
        if (rows := self._game.rows) is not None:
            batch = values.shape[:-1]
            values = rows(values.reshape(*batch, values.shape[-1] // rows.size, rows.size))
            values = values.reshape(*batch, values.shape[-2] * values.shape[-1])
        return optimization_barrier(values)

    def _inflow_by_node(self, flows: list[Tensor]) -> Tensor:
        """Returns the `[..., N]` occupancy that the blocks' flows bring to each node."""
        pairs = zip(self._game.blocks, flows, strict=True)
        found: Tensor = sum(block.successors.transposed(flow) for block, flow in pairs)
        if (rows := self._game.rows) is None:
            return found
        batch, copies = found.shape[:-1], self._shape[1] // rows.size
        found = rows.transposed(found.reshape(*batch, copies, *rows.shape))
        return found.reshape(*batch, self._shape[1])

    def _join_blocks(self, parts: list[Tensor], height: int | None = None) -> Tensor:
        """Concatenates one array per block into an `[..., A, N]` array in the order of the nodes.

        The action axis is padded with zeros to the length `height`, which defaults to `A`.
        """
        if (order := self._game.order) is None:
            return optimization_barrier(parts[0])
        xp, height = self._xp, height or self._shape[0]
        blank = [
            xp.zeros((*p.shape[:-2], height - p.shape[-2], p.shape[-1]), p.dtype) for p in parts
        ]
        padded = [xp.concatenate(pair, -2) for pair in zip(parts, blank, strict=True)]
        return optimization_barrier(order(optimization_barrier(xp.concatenate(padded, -1))))


class BlockChain(PolicyChain):
    """The Markov chain between nodes that a policy induces, for a game stored as `NodeBlocks`."""

    _averages: BlockAverages

    def __init__(self, averages: BlockAverages, policy: Tensor) -> None:
        super().__init__(averages, policy)
        self._game = averages._game
        # Where rows share their successors, the chain is a fraction of their size.
        self._parts = (
            self._successor_probabilities()
            if self._game.blocks[0].probabilities is not None
            else []
        )

    def _successor_probabilities(self) -> list[tuple[NodeBlock, Tensor]]:
        """Returns pairs of a block and its transition probabilities under the player's policy."""
        flows = map(optimization_barrier, self._averages._flows_to_successors(self._policy))
        return list(zip(self._game.blocks, flows, strict=True))

    def next_values(self, values: Tensor) -> Tensor:
        if not self._parts:
            return super().next_values(values)
        values = optimization_barrier(values)
        found = [
            dot_along(own, block.successors(values))[..., None, :] for block, own in self._parts
        ]
        return self._averages._join_blocks(found, 1)[..., 0, :]

    def inflow(self, occupancy: Tensor) -> Tensor:
        if not self._parts:
            return super().inflow(occupancy)
        by_block = (block.select_nodes(occupancy[..., None, :]) * own for block, own in self._parts)
        return self._averages._inflow_by_node(list(by_block))

    def matrix(self) -> Sparse:
        rows, size, parts = self._game.rows, self._game.width, []
        for block, probabilities in self._parts or self._successor_probabilities():
            nodes = np.arange(size) if block.nodes is None else block.nodes.index
            count = nodes.searchsorted(size)
            entries, targets = (
                each.reshape(-1, each.shape[-1])[:, :count].T
                for each in (probabilities, block.successors.index)
            )
            is_used, lengths = np.abs(entries) > _NEGLIGIBLE, np.zeros(size, int)
            lengths[nodes[:count]] = np.count_nonzero(is_used, axis=1)
            shape = size, size if rows is None else rows.shape[0]
            parts.append(
                sparse.csr_array(
                    (entries[is_used], targets[is_used], segment_starts(lengths)), shape
                )
            )
        return sum(parts[1:], parts[0]) @ (sparse.eye_array(size) if rows is None else rows.matrix)


def _insert_third_last_axis(array: Tensor) -> Tensor:
    """Returns the array with a new axis before its last two."""
    return array[..., None, :, :]
