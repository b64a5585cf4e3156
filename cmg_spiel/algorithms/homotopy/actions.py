"""All players' actions side by side, so that one array operation serves every player."""

import functools
import itertools

import numpy as np
from scipy import sparse

from cmg_spiel.model.arrays import Array, Matrix, Profile, mix_rows

_DENSE_CELLS = 60_000


class Actions:
    """Index tables for `M = A_1 + .. + A_n` single actions and `J` joint actions."""

    def __init__(self, counts: tuple[int, ...]) -> None:
        players = len(counts)
        self.count = sum(counts)
        self.starts = np.cumsum([0, *counts[:-1]])
        self.owner = np.repeat(np.arange(players), counts)
        self.membership = np.eye(players)[self.owner]
        self.teammates = self.membership @ self.membership.T
        # [n, J]: the single action that each player contributes to each joint action.
        self.parts = np.indices(counts).reshape(players, -1) + self.starts[:, None]
        self._rotations = [np.roll(self.parts, -k, axis=0).ravel() for k in range(1, players)]
        cells = np.arange(self.parts.size)
        self._to_single = _indicator(cells, self.parts.ravel(), (len(cells), self.count))
        # Rows of a block have room for one value per player after the M actions.
        self._width = self.count + players
        targets = [self.parts.ravel() * self._width + other for other in self._rotations]
        self._to_pairs = _indicator(
            np.tile(cells, players - 1),
            np.array(targets, dtype=int).ravel(),
            (len(cells), self._width**2),
        )

    def split(self, stacked: Array) -> Profile:
        """One `[.., A_i]` per player from `[.., M]`."""
        edges = itertools.pairwise([*self.starts, self.count])
        return tuple(stacked[..., start:end] for start, end in edges)

    def opponents(self, policy: Array) -> Array:
        """`[S, n * J]`: for each player, the chance that the others play their part."""
        if not self._rotations:
            return np.ones((len(policy), self.count))
        product = policy.take(self._rotations[0], axis=1)
        for rotation in self._rotations[1:]:
            product *= policy.take(rotation, axis=1)
        return product

    def sum_by_action(self, weighted: Array) -> Array:
        """`[S, M]` from `[S, n * J]`: each player's entries, summed by their own action."""
        return np.asarray(weighted @ self._to_single)

    def sum_by_pair(self, weighted: Array) -> Array:
        """`[S, M + n, M + n]`: the same, by own action (row) and an opponent's (column)."""
        return np.ascontiguousarray(weighted @ self._to_pairs).reshape(-1, self._width, self._width)

    def average(self, opponents: Array, table: Matrix) -> Matrix:
        """`[S * M, C]`: the rows of an `[S * J, C]` table, as each single action meets them."""
        states, joint = len(opponents), self.parts.shape[1]
        if not sparse.issparse(table) and self.count * joint <= _DENSE_CELLS:
            weights = opponents.reshape(states, -1, joint).take(self.owner, axis=1)
            weights *= self._plays
            return mix_rows(weights, table)
        # With each state's cells sorted by single action, they are the rows of a sparse matrix.
        order = np.argsort(self.parts.ravel(), kind="stable")
        sizes = np.tile(np.bincount(self.parts.ravel()), states)
        sources = np.arange(states)[:, None] * joint + order % joint
        averager = sparse.csr_array(
            (opponents[:, order].ravel(), sources.ravel(), np.concatenate([[0], sizes.cumsum()])),
            shape=(states * self.count, states * joint),
        )
        return averager @ table

    @functools.cached_property
    def _plays(self) -> Array:
        """`[M, J]`: whether a single action is part of a joint one."""
        return np.asarray(self.parts[self.owner] == np.arange(self.count)[:, None], dtype=float)


@functools.lru_cache(maxsize=16)
def actions_for(counts: tuple[int, ...]) -> Actions:
    return Actions(counts)


def _indicator(rows: Array, columns: Array, shape: tuple[int, int]) -> Matrix:
    matrix = sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=shape)
    return matrix.toarray() if shape[0] * shape[1] <= _DENSE_CELLS else matrix
