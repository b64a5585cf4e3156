"""Discounted sums along a Markov chain: values forwards, occupancy backwards."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from cmg_spiel.model.arrays import Array, Matrix, Profile, scale_columns, to_dense
from cmg_spiel.model.tables import Tables

_DENSE_STATES = 300
_DIRECT_STATES = 600
_SMALL_COMPONENT = 30


def state_values(chain: Matrix, continuation: Array, earned: Array) -> Array:
    """`[S]`: the discounted total of what each state earns."""
    return _geometric_sum(scale_columns(chain, continuation), earned)


def state_occupancy(chain: Matrix, continuation: Array, source: Array) -> Array:
    """`[S]`: the time in each state."""
    return np.maximum(_geometric_sum(scale_columns(chain, continuation).T, source), 0.0)


def _geometric_sum(matrix: Matrix, source: Array) -> Array:
    """Solves `x = source + matrix @ x` to rounding error."""
    size = len(source)
    if not sparse.issparse(matrix) or size <= _DENSE_STATES:
        return np.linalg.solve(np.eye(size) - to_dense(matrix), source)
    system = sparse.eye_array(size, format="csr") - matrix
    if size > _DIRECT_STATES:
        for method in (_substitute, _iterate):
            if (solution := method(system, source)) is not None:
                return solution
    return np.asarray(linalg.splu(system.tocsc(), permc_spec="MMD_AT_PLUS_A").solve(source))


def _substitute(system: Matrix, source: Array) -> Array | None:
    """For a chain with no large cycles, as in a game that ends, which is block triangular."""
    _, labels = csgraph.connected_components(system, connection="strong")
    if np.bincount(labels).max() > _SMALL_COMPONENT:
        return None
    # SciPy numbers the components in topological order. If it did not, this would only be slower.
    order = labels.argsort(kind="stable")
    factors = linalg.splu(
        system[order][:, order].tocsc(), permc_spec="NATURAL", diag_pivot_thresh=0.0
    )
    solution = np.empty_like(source)
    solution[order] = factors.solve(source[order])
    return solution


def _iterate(system: Matrix, source: Array) -> Array | None:
    """Krylov iterations, since the LU factors of a large chain that mixes well fill in."""
    solution = np.zeros_like(source)
    residual = source
    for _ in range(4):
        step, _ = linalg.gcrotmk(system, residual, rtol=1e-8, atol=0.0, maxiter=15, m=40)
        solution = solution + step
        residual = source - system @ solution
        if np.abs(residual).max() <= 4e-15 * np.abs(solution).max():
            return np.asarray(solution)
    return None


def visits(tables: Tables, profile: Profile) -> Array:
    """`[n, S]`: the time in each state, under each player's own discount."""
    chain = tables.chain(profile)
    _, firsts, kinds = np.unique(tables.discounts, return_index=True, return_inverse=True)
    found = [state_occupancy(chain, tables.continuation[i], tables.sources[i]) for i in firsts]
    return np.array(found)[kinds]


def occupancies(tables: Tables, profile: Profile) -> Profile:
    """Each player's `[S, A_i]` occupancy."""
    players = zip(tables.moves.choices, visits(tables, profile), profile, strict=True)
    return tuple(own.spread(time[own.states] * own.pack(pi)) for own, time, pi in players)


def effective_horizon(tables: Tables) -> float:
    """About how many steps a value adds up; with discount 1, as many as random play takes."""
    longest = 1 / tables.units.min()
    for player in np.flatnonzero(tables.undiscounted)[:1]:
        chain = tables.chain(tables.uniform_profile())
        steps = state_values(chain, tables.continuation[player], 1.0 * tables.timed[player])
        longest = max(longest, steps.max())
    return float(longest)
