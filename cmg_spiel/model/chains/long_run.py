"""The limiting average distribution of a Markov chain, which exists even if it is periodic.

Play ends up in a closed class of states, and there spends time by that class's stationary
distribution. See Kemeny and Snell, "Finite Markov Chains", 1960, chapters 3 and 5.
"""

import numpy as np
from scipy import sparse

from cmg_spiel.base.arrays import Array, Matrix, Profile, scale_rows
from cmg_spiel.model.chains.absorption import (
    AbsorbingChain,
    closed_classes,
    reached_from,
    without_diagonal,
)
from cmg_spiel.model.tables import GameInterface

_WARM_UP = 200
_NEVER_PLAYED = 1e-12


def long_run_of(tables: GameInterface, profile: Profile) -> Array:
    """`[S]`. Under a discount, an action with a probability below 1e-12 counts as never played."""
    return limiting_distribution(
        tables.written_out().chain(_as_played(tables, profile)), tables.initial
    )


def decides_the_long_run(tables: GameInterface, profile: Profile, rounded: Profile) -> bool:
    """Whether play can end up in other classes of states than under a rounding of the profile."""
    played, rounded = _as_played(tables, profile), _as_played(tables, rounded)
    if sum(map(np.count_nonzero, played)) == sum(map(np.count_nonzero, rounded)):
        return False
    exact, rough = (
        np.where(reached_from(chain, tables.initial > 0), closed_classes(chain), -1)
        for chain in map(tables.written_out().chain, (played, rounded))
    )
    # They end up alike if their classes pair off.
    pairs = np.unique(np.stack([exact, rough])[:, rough >= 0], axis=1)
    count = len(np.unique(exact[exact >= 0]))
    return bool(pairs.min() < 0 or not count == len(np.unique(pairs[0])) == pairs.shape[1])


def _as_played(tables: GameInterface, profile: Profile) -> Profile:
    # At discount 1 the returns count a way out however rare it is.
    if tables.undiscounted.any():
        return profile
    return tuple(policy * (policy >= _NEVER_PLAYED) for policy in profile)


def limiting_distribution(chain: Matrix, initial: Array) -> Array:
    """`[S]`, from the transitions `[S, S]` and the start `[S]`.

    Raises:
        OutOfReachError: The chain mixes too slowly to iterate on, and is too large to reduce.
    """
    moves = without_diagonal(chain)
    reached = reached_from(moves, initial > 0)
    moves = moves[reached][:, reached]
    if moves.data.min(initial=1) < np.finfo(float).tiny:
        # The limit does not depend on the unit of time, and so no reciprocal overflows.
        moves = moves * 2.0**64
    classes = closed_classes(moves)
    is_closed = classes >= 0
    own = np.unique(classes[is_closed], return_inverse=True)[1]
    chances: Array = np.ones(1)
    if own.any():
        chances = np.bincount(own, _arrivals(moves, initial[reached], is_closed))
    limit = np.zeros(len(initial))
    shares = _stationary(moves[is_closed][:, is_closed], own)
    limit[np.flatnonzero(reached)[is_closed]] = shares * chances[own]
    return limit / limit.sum()


def _arrivals(moves: sparse.csr_array, initial: Array, is_closed: Array) -> Array:
    """For each state of a closed class, the chance that play enters the class there."""
    arrivals = initial[is_closed]
    if not is_closed.all():
        visits = AbsorbingChain(moves, ~is_closed).log_occupancy(initial[~is_closed])
        ways = moves[~is_closed][:, is_closed].tocoo()
        np.add.at(arrivals, ways.col, np.exp(visits[ways.row] + np.log(ways.data)))
    return arrivals


def _stationary(moves: sparse.csr_array, classes: Array) -> Array:
    """The distribution within each class, from the visits between two returns to one state."""
    leaving = moves.sum(axis=1)
    leaving[leaving == 0] = 1.0
    inflow, weights = scale_rows(moves, 1 / leaving).T, np.ones(len(classes))
    # Some steps of the lazy jump chain find a state in each class to which play returns soon.
    for _ in range(min(_WARM_UP, len(classes))):
        weights = (weights + inflow @ weights) / 2
    order, homes = np.argsort(-weights), np.zeros(len(classes), bool)
    homes[order[np.unique(classes[order], return_index=True)[1]]] = True
    logs = -np.log(leaving)
    if not homes.all():
        logs[~homes] = AbsorbingChain(moves, ~homes).log_occupancy((inflow @ homes)[~homes])
    tops = np.full(classes.max() + 1, -np.inf)
    np.maximum.at(tops, classes, logs)
    time = np.exp(logs - tops[classes])
    return time / np.bincount(classes, time)[classes]
