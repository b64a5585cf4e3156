"""The limiting average distribution of a Markov chain, which exists even if it is periodic.

Play ends up in a closed class of states, and there spends time by that class's stationary
distribution. See Kemeny and Snell, "Finite Markov Chains", 1960, chapters 3 and 5.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from cmg_spiel.model.arrays import Array, Matrix, scale_columns, scale_rows
from cmg_spiel.model.chains import geometric_sum

_ELIMINATED_STATES, _WARM_UP = 500, 200


def limiting_distribution(chain: Matrix, initial: Array) -> Array:
    """`[S]`, from the transitions `[S, S]` and the start `[S]`."""
    chain = sparse.csr_array(chain, copy=True)
    chain -= sparse.diags_array(chain.diagonal())
    chain.eliminate_zeros()
    distances = csgraph.dijkstra(
        sparse.csr_matrix(chain), indices=np.flatnonzero(initial), min_only=True, unweighted=True
    )
    (reached,) = np.nonzero(np.isfinite(distances))
    # The chain of jumps alone loses no digits to a state that is rarely left.
    leaving = chain[reached].sum(axis=1)
    stays = 1 / np.where(leaving > 0, leaving, 1.0)
    jumps = scale_rows(chain[reached][:, reached], stays)

    count, classes = csgraph.connected_components(jumps, connection="strong")
    sources, targets = (classes[ends] for ends in jumps.nonzero())
    is_closed = ~np.isin(classes, sources[sources != targets])
    arrivals = geometric_sum(scale_rows(jumps, 1.0 * ~is_closed).T, initial[reached])
    (closed,) = np.nonzero(is_closed)
    own = classes[closed]
    chances = np.bincount(own, arrivals[closed].clip(0), count)
    time = _stationary_weights(jumps[closed][:, closed], own) * stays[closed]
    limit = np.zeros(len(initial))
    limit[reached[closed]] = time / np.bincount(own, time, count)[own] * chances[own]
    return np.asarray(limit / limit.sum())


def _stationary_weights(jumps: Matrix, classes: Array) -> Array:
    """Stationary within each class, at any scale."""
    if len(classes) > _ELIMINATED_STATES:
        return _visits_between_returns(jumps, classes)
    weights, dense = np.zeros(len(classes)), jumps.toarray()
    for members in (np.flatnonzero(classes == label) for label in np.unique(classes)):
        weights[members] = _by_elimination(dense[np.ix_(members, members)])
    return weights


def _by_elimination(rates: Array) -> Array:
    """Grassmann, Taksar and Heyman, 1985. It subtracts nothing, so rare moves keep their digits."""
    for last in range(len(rates) - 1, 0, -1):
        rates[:last, last] /= max(rates[last, :last].sum(), 1e-150)
        rates[:last, :last] += np.outer(rates[:last, last], rates[last, :last])
    weights = np.ones(len(rates))
    for state in range(1, len(rates)):
        weights[state] = weights[:state] @ rates[:state, state]
        weights[: state + 1] /= max(weights[state], 1.0)
    return weights


def _visits_between_returns(jumps: Matrix, classes: Array) -> Array:
    """To one state of each class; a much visited one, since the equations are then well posed."""
    backwards, time = sparse.csr_array(jumps.T), np.ones(len(classes))
    for _ in range(_WARM_UP):
        time = (time + backwards @ time) / 2
    order = np.argsort(-time)
    homes = np.zeros(len(classes))
    homes[order[np.unique(classes[order], return_index=True)[1]]] = 1.0
    return geometric_sum(scale_columns(jumps, 1 - homes).T, homes).clip(0)
