"""A player's flow matrix `A[s', (s, a)] = 1[s' = s] - discount * P(s' | s, a)`, in JAX.

`P` is averaged over the opponents. The columns of illegal cells are zero. A state that play never
reaches leads nowhere, which cuts it off from the others and keeps the rank of `A` full.
"""

import dataclasses
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from cmg_spiel.algorithms.gradient.padding import padded
from cmg_spiel.base.arrays import Array
from cmg_spiel.model.building.padded import padded_matrix
from cmg_spiel.model.tables import Tables

STATIC = {"static": True}

# Up to this many entries of P, the dense form is as fast, and one program serves every pattern.
_SMALL_TABLE = 30_000
_SPARSE_SHARE = 0.1


def take(values: Any, index: Any) -> Any:
    """Entries by their position in the flattened array."""
    return jnp.ravel(values).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def add_up(values: Any, index: Any, size: int) -> Any:
    """`[size]`: the sum of the values at each index."""
    places = jnp.zeros(size, values.dtype).at[index]
    return places.add(values, mode="promise_in_bounds", wrap_negative_indices=False)


class DenseFlow(NamedTuple):
    """Holds the transpose of `A`, as `[S, A_i, S']`."""

    columns: Any

    def push(self, cells: Any) -> Any:
        """`[S]`: `A @ cells`."""
        return jnp.tensordot(cells, self.columns, 2)

    def pull(self, states: Any) -> Any:
        """`[S, A_i]`: `A.T @ states`."""
        return self.columns @ states

    def under(self, policy: Any) -> Any:
        """`[S, S']`: `I - discount * chain`, when the player follows `policy`."""
        return (policy[:, :, None] * self.columns).sum(axis=1)

    def gram(self) -> Any:
        """`[S, S]`: `A @ A.T`, of which only the upper triangle may be read."""
        return jnp.tensordot(self.columns, self.columns, ((0, 1), (0, 1)))

    def dense(self) -> "DenseFlow":
        return self


class Pattern(NamedTuple):
    """Where the `E` nonzeros of one player's `A` lie.

    Attributes:
        entry: The nonzero of `A` to which each nonzero of `P` adds.
        cell: `[E]`, the column `s * A_i + a`.
        state: `[E]`, `s`.
        successor: `[E]`, the row `s'`.
        identity: `[E]`, `1[s' = s]` if the cell is legal.
        pairs: For each product in `A @ A.T` its two nonzeros and its place; None if there are so
            many that a dense product is better.
    """

    entry: Any
    cell: Any
    state: Any
    successor: Any
    identity: Any
    pairs: tuple[Any, Any, Any] | None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SparseFlow:
    """The flow constraints of `DenseFlow`, held by their nonzeros alone."""

    values: Any
    pattern: Pattern
    shape: tuple[int, int] = dataclasses.field(metadata=STATIC)

    def push(self, cells: Any) -> Any:
        moved = self.values * take(cells, self.pattern.cell)
        return add_up(moved, self.pattern.successor, self.shape[0])

    def pull(self, states: Any) -> Any:
        moved = self.values * take(states, self.pattern.successor)
        return add_up(moved, self.pattern.cell, self.shape[0] * self.shape[1]).reshape(self.shape)

    def under(self, policy: Any) -> Any:
        size = self.shape[0]
        place = self.pattern.state * size + self.pattern.successor
        moved = self.values * take(policy, self.pattern.cell)
        return add_up(moved, place, size * size).reshape(size, size)

    def gram(self) -> Any:
        if self.pattern.pairs is None:
            return self.dense().gram()
        size = self.shape[0]
        first, second, place = self.pattern.pairs
        products = take(self.values, first) * take(self.values, second)
        return add_up(products, place, size * size).reshape(size, size)

    def dense(self) -> DenseFlow:
        size, width = self.shape
        blank = jnp.zeros((size * width, size), self.values.dtype)
        places = blank.at[self.pattern.cell, self.pattern.successor]
        return DenseFlow(places.add(self.values).reshape(size, width, size))


Flow = DenseFlow | SparseFlow


class DenseDynamics(NamedTuple):
    """`P` as `[S, J, S']`, and for each player the `[A_i, J]` table of who plays what."""

    transitions: Any
    plays: tuple[Any, ...]

    def flow(self, player: int, opponents: Any, legal: Any, discounts: Any) -> Flow:
        """`A`, from the opponents' share `[S, J]` in each joint action and each cell's discount."""
        kernel = (opponents[:, None, :] * self.plays[player]) @ self.transitions
        stay = jnp.eye(len(legal), dtype=kernel.dtype)[:, None, :] * legal[:, :, None]
        return DenseFlow(stay - discounts[:, :, None] * kernel)


class SparseDynamics(NamedTuple):
    """The nonzeros of `P`, each with its row `s * J + j`."""

    rows: Any
    probabilities: Any
    patterns: tuple[Pattern, ...]

    def flow(self, player: int, opponents: Any, legal: Any, discounts: Any) -> Flow:
        pattern = self.patterns[player]
        shares = self.probabilities * take(opponents, self.rows)
        kernel = add_up(shares, pattern.entry, len(pattern.cell))
        values = pattern.identity - take(discounts, pattern.cell) * kernel
        return SparseFlow(values, pattern, legal.shape)


def dynamics_of(tables: Tables) -> DenseDynamics | SparseDynamics:
    table = padded_matrix(tables.moves, tables.transitions)
    entries = table.shape[0] * table.shape[1]
    if entries <= _SMALL_TABLE or table.nnz > _SPARSE_SHARE * entries:
        plays = tuple(
            np.eye(width)[:, actions]
            for width, actions in zip(tables.num_actions, _joint_actions(tables), strict=True)
        )
        size = tables.num_states
        return DenseDynamics(table.toarray().reshape(size, -1, size), plays)
    nonzeros = sparse.coo_array(table)
    patterns = tuple(_pattern(tables, nonzeros, player) for player in range(tables.num_players))
    rows, probabilities = padded(("P", table.shape), nonzeros.row, nonzeros.data)
    return SparseDynamics(rows, probabilities, patterns)


def _joint_actions(tables: Tables) -> Array:
    """`[n, J]`: each player's part of each joint action."""
    return np.indices(tables.num_actions).reshape(tables.num_players, -1)


def _pattern(tables: Tables, nonzeros: sparse.coo_array, player: int) -> Pattern:
    size, width = tables.legal[player].shape
    actions = _joint_actions(tables)[player]
    source, joint = np.divmod(nonzeros.row.astype(np.int64), len(actions))
    moves = (source * width + actions[joint]) * size + nonzeros.col
    cells = np.arange(size * width)
    keys, entry = np.unique(np.append(moves, cells * size + cells // width), return_inverse=True)
    cell, successor = np.divmod(keys, size)
    state = cell // width
    identity = 1.0 * (state == successor) * tables.legal[player].flat[cell]
    kind = (nonzeros.shape, player)
    pairs = _pairs(kind, cell, successor, size, limit=size * size * width)
    # An entry past the end stays zero, for the padding of the pairs to point at.
    columns = padded(kind, cell, state, successor, identity, at_least=len(keys) + 1)
    return Pattern._make([*padded(("P", nonzeros.shape), entry[: len(moves)]), *columns, pairs])


def _pairs(
    kind: Hashable, cell: Array, successor: Array, size: int, limit: int
) -> tuple[Any, Any, Any] | None:
    """Pairs each nonzero with itself and with the later ones in its column."""
    spare = len(cell)
    partners = np.searchsorted(cell, cell, side="right") - np.arange(spare)
    if partners.sum() > limit:
        return None
    first = np.repeat(np.arange(spare), partners)
    second = first + np.arange(len(first)) - (np.cumsum(partners) - partners)[first]
    place = successor[first] * size + successor[second]
    from_spare, second, place = padded((kind, "pairs"), first - spare, second, place)
    return from_spare + spare, second, place
