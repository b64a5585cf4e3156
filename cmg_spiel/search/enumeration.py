"""Every extreme equilibrium of a small game with one state and two players.

With positive payoffs A and B, the equilibria are the pairs of points of the polytopes
`{x >= 0: B.T x <= 1}` and `{y >= 0: A y <= 1}` in which each action is unplayed or a best response.
The pairs of vertices are the extreme ones. See Avis, Rosenberg, Savani and von Stengel,
"Enumeration of Nash equilibria for two-player games", Economic Theory 42, 2010.

All arithmetic is on whole numbers, so neither a tie nor a near tie can hide an equilibrium.
"""

import functools
import math
from collections.abc import Iterator
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from cmg_spiel.base.arrays import Array, Profile
from cmg_spiel.model.tables import Tables

_MAX_WORK = 1_000_000
"""Vertices times the entries of a tableau. Every game of 10 x 10 actions is within it."""
_MAX_EQUILIBRIA = 2000
_SIMPLE_DENOMINATOR, _ROUNDING = 10**6, 1e-15


class Enumeration(NamedTuple):
    profiles: list[Profile]
    are_isolated: bool
    """If so they are all the equilibria. If not, some of their mixtures are the rest."""


def extreme_equilibria(tables: Tables) -> Enumeration | None:
    """None unless the game has one state, and is small, and at most two players have a choice."""
    counts = [int(legal.sum()) for legal in tables.legal]
    choosers = [player for player, count in enumerate(counts) if count > 1]
    if tables.num_states > 1 or len(choosers) > 2 or tables.can_stall:
        return None
    shape = (*(counts[player] for player in choosers), 1, 1)[:2]
    # With check=False, an action can change the weight of the future.
    if _work(*shape) > _MAX_WORK or np.ptp(tables.transitions.sum(axis=1)) > 1e-14:
        return None
    payoffs = [tables.rewards[player].reshape(shape) for player in choosers]
    first, second = map(_whole_and_positive, [*payoffs, np.zeros(shape), np.zeros(shape)][:2])
    pairs = _matching(_vertices(second.T), _vertices(first), *shape)
    if len(pairs) > _MAX_EQUILIBRIA:
        return None

    def profile(pair: tuple[Array, Array]) -> Profile:
        policies = [legal.astype(float) for legal in tables.legal]
        for player, mix in zip(choosers, pair, strict=False):
            policies[player][tables.legal[player]] = mix
        return tuple(policies)

    # Two extreme equilibria span a set of equilibria only if some two share a player's strategy.
    are_isolated = all(len({id(pair[side]) for pair in pairs}) == len(pairs) for side in (0, 1))
    return Enumeration(list(map(profile, pairs)), are_isolated)


def _work(rows: int, columns: int) -> int:
    """By McMullen's upper bound on the vertices of a polytope."""
    facets = rows + columns
    vertices = max(
        math.comb(facets - (d + 1) // 2, d // 2) + math.comb(facets - d // 2 - 1, (d - 1) // 2)
        for d in (rows, columns)
    )
    return vertices * rows * columns


def _whole_and_positive(payoffs: Array) -> Array:
    """The same preferences in whole numbers. Rounded fractions count as they were meant."""
    unit = Fraction(np.abs(payoffs).max() or 1.0)

    @functools.cache
    def exact(payoff: float) -> Fraction:
        value = Fraction(payoff) / unit
        simple = value.limit_denominator(_SIMPLE_DENOMINATOR)
        return simple if abs(simple - value) <= _ROUNDING * abs(value) else value

    values = [exact(payoff) + 2 for payoff in payoffs.ravel().tolist()]
    common = math.lcm(*(value.denominator for value in values))
    return np.array([int(value * common) for value in values], dtype=object).reshape(payoffs.shape)


class _Tableau(NamedTuple):
    """`determinant * basic + table[:, :-1] @ free = table[:, -1]`.

    The polytope's coordinates are the first variables, and the slacks of its rows the others.
    """

    table: Array
    determinant: int
    basic: tuple[int, ...]
    free: tuple[int, ...]

    def leaving_row(self, column: int) -> int:
        """The lexicographic ratio test, under which pivots reach every vertex in spite of ties."""
        entering = self.table[:, column]
        rows = [row for row, entry in enumerate(entering) if entry > 0]
        for numerators in self._perturbed_right_sides():
            best = rows[0]
            for row in rows[1:]:
                if numerators[row] * entering[best] < numerators[best] * entering[row]:
                    best = row
            top, bottom = numerators[best], entering[best]
            rows = [row for row in rows if numerators[row] * bottom == top * entering[row]]
            if len(rows) == 1:
                break
        return rows[0]

    def _perturbed_right_sides(self) -> Iterator[Array | list[int]]:
        yield self.table[:, -1]
        for slack in range(len(self.free), len(self.free) + len(self.basic)):
            if slack in self.free:
                yield self.table[:, self.free.index(slack)]
            else:
                yield [int(variable == slack) for variable in self.basic]

    def pivoted(self, row: int, column: int) -> "_Tableau":
        old, pivot = self.table, self.table[row, column]
        table = (old * pivot - np.outer(old[:, column], old[row])) // self.determinant
        table[row], table[:, column] = old[row], -old[:, column]
        table[row, column] = self.determinant
        basic, free = list(self.basic), list(self.free)
        basic[row], free[column] = free[column], basic[row]
        return _Tableau(table, pivot, tuple(basic), tuple(free))


def _vertices(matrix: Array) -> dict[int, Array]:
    """Those of `{x >= 0: matrix @ x <= 1}` but 0, each scaled to sum to 1.

    The key has a bit set for each variable that is positive there.
    """
    rows, size = matrix.shape
    table = np.hstack([matrix, np.ones((rows, 1), dtype=object)])
    pending = [_Tableau(table, 1, tuple(range(size, size + rows)), tuple(range(size)))]
    seen, vertices = {frozenset(pending[0].basic)}, {}
    while pending:
        tableau = pending.pop()
        values = dict(zip(tableau.basic, tableau.table[:, -1], strict=True))
        point = [values.get(variable, 0) for variable in range(size)]
        if total := sum(point):
            positive = sum(1 << variable for variable, value in values.items() if value)
            vertices[positive] = np.array([value / total for value in point])
        for column, entering in enumerate(tableau.free):
            row = tableau.leaving_row(column)
            basis = frozenset(tableau.basic) ^ {tableau.basic[row], entering}
            if basis not in seen:
                seen.add(basis)
                pending.append(tableau.pivoted(row, column))
    return vertices


def _matching(
    first: dict[int, Array], second: dict[int, Array], rows: int, columns: int
) -> list[tuple[Array, Array]]:
    """The pairs in which no action is both played and short of the best."""
    # The second polytope numbers the columns first, and the first one the rows.
    turned = [(bits >> columns) | (bits & (1 << columns) - 1) << rows for bits in second]
    others = np.array(turned, dtype=np.int64 if rows + columns < 63 else object)
    mixes = list(second.values())
    return [
        (mix, mixes[index])
        for bits, mix in first.items()
        for index in np.flatnonzero((others & bits) == 0)
    ]
