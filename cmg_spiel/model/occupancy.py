"""Discounted sums along a Markov chain: values forwards, occupancy backwards."""

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from cmg_spiel.model.arrays import Array, Matrix, Profile, to_dense
from cmg_spiel.model.tables import Tables

_DENSE_STATES = 300
_DIRECT_STATES = 600


def discounted_sum(chain: Matrix, discount: float, source: Array) -> Array:
    """Solves `x = source + discount * chain @ x` to rounding error."""
    size = len(source)
    if not sparse.issparse(chain) or size <= _DENSE_STATES:
        return np.linalg.solve(np.eye(size) - discount * to_dense(chain), source)
    system = sparse.eye_array(size, format="csr") - discount * chain
    if size > _DIRECT_STATES:
        solution = _iterate(system, source)
        if solution is not None:
            return solution
    return np.asarray(linalg.splu(system.tocsc(), permc_spec="MMD_AT_PLUS_A").solve(source))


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


def state_occupancy(chain: Matrix, discount: float, initial: Array) -> Array:
    """`[S]`: the discounted share of time in each state."""
    return np.maximum(discounted_sum(chain.T, discount, (1 - discount) * initial), 0.0)


def occupancies(tables: Tables, profile: Profile) -> Profile:
    """Each player's `[S, A_i]` occupancy, under that player's own discount."""
    chain = tables.chain(profile)
    visits = {
        discount: state_occupancy(chain, discount, tables.initial)
        for discount in set(tables.discounts)
    }
    return tuple(visits[g][:, None] * pi for g, pi in zip(tables.discounts, profile, strict=True))
