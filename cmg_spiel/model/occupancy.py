"""Discounted sums along a Markov chain: values forwards, occupancy backwards."""

import numpy as np

from cmg_spiel.model.arrays import Array, Matrix, Profile, scale_columns
from cmg_spiel.model.chains import geometric_sum
from cmg_spiel.model.tables import Tables


def state_values(
    chain: Matrix, continuation: Array, earned: Array, guess: Array | None = None
) -> Array:
    """`[S]`: the discounted total of what each state earns. A `guess` only saves time."""
    return geometric_sum(scale_columns(chain, continuation), earned, guess)


def state_occupancy(chain: Matrix, continuation: Array, source: Array) -> Array:
    """`[S]`: the time in each state."""
    # With the right total, the error is free of the part that fades most slowly.
    guess = source / (1 - continuation.max()) if continuation.max() < 1 else None
    return np.maximum(geometric_sum(scale_columns(chain, continuation).T, source, guess), 0.0)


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
