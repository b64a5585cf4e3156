"""Enumerates the extreme equilibria of a small game with one state and two players.

With positive payoffs A and B, the equilibria are the pairs of points of the polytopes
`{x >= 0: B.T x <= 1}` and `{y >= 0: A y <= 1}` in which each action is unplayed or a best response.
The pairs of vertices are the extreme ones. See Avis, Rosenberg, Savani and von Stengel,
"Enumeration of Nash equilibria for two-player games", Economic Theory 42, 2010.

All arithmetic is on whole numbers, so neither a tie nor a near tie can hide an equilibrium.
"""

import functools
import math
from fractions import Fraction

import numpy as np

from cmg_spiel.base.arrays import Array, Profile
from cmg_spiel.model.tables import Tables

_MAX_WORK = 1_000_000
"""The limit on a polytope's vertices times the game's joint actions. 10 x 10 is within it."""
_MAX_EQUILIBRIA = 2000
_SIMPLE_DENOMINATOR, _ROUNDING = 10**6, 1e-15


def extreme_equilibria(tables: Tables) -> tuple[list[Profile], bool] | None:
    """Returns a bimatrix game's extreme equilibria, and whether these are all of its equilibria.

    Returns None unless the game is small, has one state, and at most two players have a choice.
    """
    counts = [int(legal.sum()) for legal in tables.legal]
    choosers = [player for player, count in enumerate(counts) if count > 1]
    if tables.num_states > 1 or len(choosers) > 2 or tables.can_stall:
        return None
    shape = (*(counts[player] for player in choosers), 1, 1)[:2]
    # With check=False, an action can change the weight of the future.
    if (
        _enumeration_cost_bound(*shape) > _MAX_WORK
        or np.ptp(tables.transitions.sum(axis=1)) > 1e-14
    ):
        return None
    payoffs = [tables.rewards[player].reshape(shape) for player in choosers]
    first, second = map(
        _payoffs_as_positive_integers, [*payoffs, np.zeros(shape), np.zeros(shape)][:2]
    )
    pairs = _complementary_pairs(_polytope_vertices(second.T), _polytope_vertices(first), *shape)
    if len(pairs) > _MAX_EQUILIBRIA:
        return None

    def profile(pair: tuple[Array, Array]) -> Profile:
        policies = [legal.astype(float) for legal in tables.legal]
        for player, mix in zip(choosers, pair, strict=False):
            policies[player][tables.legal[player]] = mix
        return tuple(policies)

    # Two extreme equilibria span a set of equilibria only if some two share a player's strategy.
    are_isolated = all(len({id(pair[side]) for pair in pairs}) == len(pairs) for side in (0, 1))
    return list(map(profile, pairs)), are_isolated


def _enumeration_cost_bound(rows: int, columns: int) -> int:
    """Returns a bound on the cost of enumerating a `rows x columns` bimatrix game.

    It is `rows * columns` times McMullen's upper bound on the vertices of a best-response polytope.
    """
    facets = rows + columns
    vertices = max(
        math.comb(facets - (d + 1) // 2, d // 2) + math.comb(facets - d // 2 - 1, (d - 1) // 2)
        for d in (rows, columns)
    )
    return vertices * rows * columns


def _payoffs_as_positive_integers(payoffs: Array) -> Array:
    """Shifts and scales the payoffs to positive Python integers, which keeps the equilibria.

    A payoff that is a simple fraction but for rounding, such as 0.1, counts as that fraction.
    """
    unit = Fraction(np.abs(payoffs).max() or 1.0)

    @functools.cache
    def exact(payoff: float) -> Fraction:
        value = Fraction(payoff) / unit
        simple = value.limit_denominator(_SIMPLE_DENOMINATOR)
        return simple if abs(simple - value) <= _ROUNDING * abs(value) else value

    values = [exact(payoff) + 2 for payoff in payoffs.ravel().tolist()]
    common = math.lcm(*(value.denominator for value in values))
    return np.array([int(value * common) for value in values], dtype=object).reshape(payoffs.shape)


def _polytope_vertices(matrix: Array) -> dict[int, Array]:
    """Returns the nonzero vertices of `{x >= 0: matrix @ x <= 1}`, each scaled to sum to 1.

    A vertex's key has a bit for each variable that is positive there: first `x`, then the slacks.
    The search pivots from basis to basis, on integer tableaus with the columns `[1, I, matrix]`.
    """
    rows, size = matrix.shape
    first = np.hstack([np.ones((rows, 1), int), np.eye(rows, dtype=int), matrix])
    column_of = [*range(1 + rows, 1 + rows + size), *range(1, 1 + rows)]
    pending = [(first, list(range(size, size + rows)))]
    seen, vertices = {frozenset(pending[0][1])}, {}
    while pending:
        tableau, basis = pending.pop()
        values = dict(zip(basis, tableau[:, 0], strict=True))
        determinant = tableau[0, column_of[basis[0]]]
        point = [values.get(variable, 0) for variable in range(size)]
        if total := sum(point):
            positive = sum(1 << variable for variable, value in values.items() if value)
            vertices[positive] = np.array([value / total for value in point])
        for entering in (variable for variable in range(size + rows) if variable not in values):
            column = tableau[:, column_of[entering]]
            row = _leaving_row(tableau, column)
            new_basis = [*basis[:row], entering, *basis[row + 1 :]]
            if frozenset(new_basis) not in seen:
                seen.add(frozenset(new_basis))
                pivoted = (tableau * column[row] - np.outer(column, tableau[row])) // determinant
                pivoted[row] = tableau[row]
                pending.append((pivoted, new_basis))
    return vertices


def _leaving_row(tableau: Array, column: Array) -> int:
    """Returns the pivot row by the lexicographic ratio test, which copes with degenerate games."""
    rows = [row for row, entry in enumerate(column) if entry > 0]
    for numerators in tableau.T:
        best = rows[0]
        for row in rows[1:]:
            if numerators[row] * column[best] < numerators[best] * column[row]:
                best = row
        rows = [r for r in rows if numerators[r] * column[best] == numerators[best] * column[r]]
        if len(rows) == 1:
            break
    return rows[0]


def _complementary_pairs(
    first: dict[int, Array], second: dict[int, Array], rows: int, columns: int
) -> list[tuple[Array, Array]]:
    """Returns the equilibria among the pairs of vertices of the two best-response polytopes.

    In such a pair each action is unplayed or a best response. `first` and `second` are the vertices
    of the row and the column player, keyed by bit masks, in a `rows x columns` game.
    """
    # The second polytope numbers the columns first, and the first one the rows.
    reordered = [(bits >> columns) | (bits & (1 << columns) - 1) << rows for bits in second]
    others = np.array(reordered, dtype=np.int64 if rows + columns < 63 else object)
    mixes = list(second.values())
    return [
        (mix, mixes[index])
        for bits, mix in first.items()
        for index in np.flatnonzero((others & bits) == 0)
    ]
