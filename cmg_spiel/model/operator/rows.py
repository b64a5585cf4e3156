"""Lists the rewards and transitions of each node's joint actions."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from cmg_spiel.base.arrays import (
    Array,
    Sparse,
    segment_indices,
    segment_starts,
    to_int32_csr,
    weighted_segment_sums,
)
from cmg_spiel.model.moves import Moves
from cmg_spiel.model.operator.nodes import Nodes


class RivalJointActions(NamedTuple):
    """Lists the joint actions that a player's rivals can take at each node, `P` in all.

    Attributes:
        counts: `[N]`: how many each node has.
        factors: `[k, P]`: the indices of the `k` probabilities whose product is a joint action's.
        first_moves: `[P]`: the game's move in which a joint action meets the player's first action.
        strides: `[N]`: the distance between the moves of two successive actions of the player.
    """

    counts: Array
    factors: Array
    first_moves: Array
    strides: Array

    @classmethod
    def from_moves(cls, moves: Moves, nodes: Nodes) -> "RivalJointActions":
        """Enumerates the rivals' joint actions at each node of a tabular game.

        The `factors` of the result are indices into the flattened `[A, N]` policy.
        """
        sizes = np.array([own.counts[nodes.states] for own in moves.choices])
        strides = np.cumprod(sizes[::-1], axis=0)[::-1] // sizes
        is_rival = np.arange(len(sizes))[:, None] != nodes.owners
        counts = np.where(is_rival, sizes, 1).prod(axis=0)
        rest = np.arange(counts.sum()) - segment_starts(counts)[:-1].repeat(counts)
        first_moves = moves.starts[nodes.states].repeat(counts)
        firsts = np.array([own.starts[nodes.states] for own in moves.choices])
        firsts += segment_starts(np.array(list(map(len, nodes.places))))[:-1, None]
        factors, places = np.empty((len(sizes) - 1, len(rest)), int), np.concatenate(nodes.places)
        for k in reversed(range(len(factors))):
            rival = k + (k >= nodes.owners), np.arange(nodes.size)
            rest, action = np.divmod(rest, sizes[rival].repeat(counts))
            factors[k] = places[firsts[rival].repeat(counts) + action]
            first_moves += action * strides[rival].repeat(counts)
        return cls(counts, factors, first_moves, strides[nodes.owners, np.arange(nodes.size)])


class JointActionRows(NamedTuple):
    """Rewards, costs and transitions, sorted by node, rivals' joint action and own action.

    Under a symmetry, joint actions that only permute equivalent rivals are merged into their mean.

    Attributes:
        counts, factors: As in `RivalJointActions`.
        multiplicities: `[P]`: multiplies the product of the factors.
        streams: `[K, R]`.
        transitions: `[R, N]`; without classes `[R, S]`, for the nodes of the row's own player.
    """

    counts: Array
    factors: Array
    multiplicities: Array
    streams: Array
    transitions: sparse.csr_array | None

    @classmethod
    def from_arrays_by_move(
        cls,
        nodes: Nodes,
        rivals: RivalJointActions,
        streams: Sequence[Sequence[Array]] | Array,
        transitions: Any,
    ) -> "JointActionRows":
        """Rearranges a game's rewards, costs and transitions from order by move to order by node.

        Args:
            streams: For each stream, an array by move for each player.
        """
        counts, factors, first_moves, strides = rivals
        at, weights = np.arange(nodes.size).repeat(counts), np.ones(len(first_moves))
        groups, multiplicities = np.arange(len(at) + 1), weights
        if nodes.has_merged_states or nodes.members.max() > 1:
            # A sum of random keys identifies a multiset of factors, whatever their order.
            hash_keys = np.random.default_rng(0).integers(2**62, size=nodes.legal.size)
            keys = hash_keys[factors].sum(axis=0)
            order = np.lexsort((keys, at))
            is_first = (np.diff(keys[order], prepend=-1) != 0) | (np.diff(at, prepend=-1) != 0)
            groups, factors = np.append(np.flatnonzero(is_first), len(at)), factors[:, order]
            first_moves, weights = first_moves[order], 1 / nodes.members.take(factors).prod(axis=0)
            multiplicities = np.add.reduceat(weights, groups[:-1])
            weights /= multiplicities.repeat(np.diff(groups))
            at, factors = at[groups[:-1]], factors[:, groups[:-1]]
        # Each group of joint actions meets each own action, which gives the game's moves by row.
        offsets = ((nodes.choices - nodes.choices[0]) * strides).T[nodes.legal.T]
        offsets = offsets[segment_indices(segment_starts(nodes.counts), at)]
        row_groups = np.arange(len(at)).repeat(nodes.counts[at])
        lengths, merged = np.diff(groups)[row_groups], segment_indices(groups, row_groups)
        moves, weights = first_moves[merged] + offsets.repeat(lengths), weights[merged]
        del offsets, merged, row_groups
        starts = segment_starts(lengths)
        edges = starts[segment_starts(np.bincount(nodes.owners[at], nodes.counts[at]).astype(int))]
        own_moves = [(i, own) for i, own in enumerate(np.split(moves, edges[1:-1])) if len(own)]
        means = [np.concatenate([each[i][own] for i, own in own_moves]) for each in streams]
        means = [np.add.reduceat(each * weights, starts[:-1]) for each in means]
        if transitions is not None:
            transitions = to_int32_csr(transitions[moves])
            if nodes.has_merged_states:
                by_owner = np.split(transitions.indices, transitions.indptr[edges[1:-1]])
                for own, targets in zip(nodes.of_states, by_owner, strict=False):
                    targets[:] = own[targets]
                entries = transitions.data, transitions.indices, transitions.indptr
                transitions = sparse.csr_array(entries, (len(moves), nodes.size))
            if nodes.has_merged_states or len(moves) > len(lengths):
                transitions = to_int32_csr(
                    weighted_segment_sums(weights, starts, transitions)
                ).sorted_indices()
        counts = np.bincount(at, minlength=nodes.size)
        return cls(
            counts, factors, multiplicities, np.reshape(means, (-1, len(lengths))), transitions
        )


def deduplicate_rows(matrix: Sparse) -> tuple[Array, Sparse]:
    """Removes the duplicate rows of a stochastic matrix.

    Returns `(indices, rows)` such that `rows[indices]` equals the matrix.
    """
    firsts, width = matrix.indptr[:-1], matrix.shape[1]
    numbers = matrix.indices.take(firsts, mode="clip")
    is_sure = (np.diff(matrix.indptr) == 1) & (matrix.data.take(firsts, mode="clip") == 1)
    lotteries = matrix[np.flatnonzero(~is_sure)]
    # Rows are compared by a 64-bit hash, which sums one step of splitmix64 over their entries.
    hash_keys = np.random.default_rng(0).integers(2**63, size=width, dtype=np.uint64)
    hashes = lotteries.data.view(np.uint64) + hash_keys[lotteries.indices]
    hashes = (hashes ^ (hashes >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    hashes = np.diff(np.append(np.uint64(0), (hashes ^ (hashes >> 27)).cumsum())[lotteries.indptr])
    _, kept, inverse = np.unique(hashes, return_index=True, return_inverse=True)
    numbers[~is_sure] = width + kept.argsort().argsort()[inverse]
    rows = sparse.vstack([sparse.eye_array(width), lotteries[np.sort(kept)]], format="csr")
    is_used = (np.bincount(numbers, minlength=rows.shape[0]) > 0) | (not len(kept))
    return (is_used.cumsum() - 1)[numbers], rows[is_used]
