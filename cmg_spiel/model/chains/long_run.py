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
    reachable_from,
    without_diagonal,
)
from cmg_spiel.model.tables import GameInterface

_WARM_UP = 200
_NEVER_PLAYED = 1e-12


def long_run_distribution(tables: GameInterface, profile: Profile) -> Array:
    """Returns the `[S]` limiting average distribution of the states under a profile."""
    return limiting_distribution(
        tables.with_explicit_transitions().chain(_drop_rare_actions(tables, profile)),
        tables.initial,
    )


def rounding_changes_long_run(tables: GameInterface, profile: Profile, rounded: Profile) -> bool:
    """Returns whether `profile` and its `rounded` version lead to different recurrent classes."""
    played, rounded = _drop_rare_actions(tables, profile), _drop_rare_actions(tables, rounded)
    if sum(map(np.count_nonzero, played)) == sum(map(np.count_nonzero, rounded)):
        return False
    exact, rough = (
        np.where(reachable_from(chain, tables.initial > 0), closed_classes(chain), -1)
        for chain in map(tables.with_explicit_transitions().chain, (played, rounded))
    )
    # Play ends up alike if the closed classes of the two chains match one to one.
    pairs = np.unique(np.stack([exact, rough])[:, rough >= 0], axis=1)
    count = len(np.unique(exact[exact >= 0]))
    return bool(pairs.min() < 0 or not count == len(np.unique(pairs[0])) == pairs.shape[1])


def _drop_rare_actions(tables: GameInterface, profile: Profile) -> Profile:
    """Returns the profile without its probabilities below 1e-12, unless a discount is 1."""
    # At discount 1 the returns count a way out however rare it is.
    if tables.undiscounted.any():
        return profile
    return tuple(policy * (policy >= _NEVER_PLAYED) for policy in profile)


def limiting_distribution(chain: Matrix, initial: Array) -> Array:
    """Returns the `[S]` limit of the average of `initial @ chain ** t` over the steps `t`.

    Raises:
        IllConditionedChainError: The chain mixes too slowly to iterate on, and is too large to
            reduce.
    """
    chain = without_diagonal(chain)
    reached = reachable_from(chain, initial > 0)
    chain = chain[reached][:, reached]
    if chain.data.min(initial=1) < np.finfo(float).tiny:
        # Scaling all rates leaves the limit as it is, and keeps their reciprocals finite.
        chain = chain * 2.0**64
    classes = closed_classes(chain)
    is_closed = classes >= 0
    own = np.unique(classes[is_closed], return_inverse=True)[1]
    probabilities: Array = np.ones(1)
    if own.any():
        probabilities = np.bincount(
            own, _absorption_probabilities(chain, initial[reached], is_closed)
        )
    limit = np.zeros(len(initial))
    shares = _stationary_distributions(chain[is_closed][:, is_closed], own)
    limit[np.flatnonzero(reached)[is_closed]] = shares * probabilities[own]
    return limit / limit.sum()


def _absorption_probabilities(chain: sparse.csr_array, initial: Array, is_closed: Array) -> Array:
    """Returns, for each recurrent state, the probability that it is the first such state visited.

    Play starts from the distribution `initial`, and `is_closed` marks the recurrent states.
    """
    arrivals = initial[is_closed]
    if not is_closed.all():
        log_occupancy = AbsorbingChain(chain, ~is_closed).log_occupancy(initial[~is_closed])
        entries = chain[~is_closed][:, is_closed].tocoo()
        np.add.at(arrivals, entries.col, np.exp(log_occupancy[entries.row] + np.log(entries.data)))
    return arrivals


def _stationary_distributions(chain: sparse.csr_array, classes: Array) -> Array:
    """Returns each state's stationary probability within its closed class, labelled in `classes`.

    It is proportional to the expected steps in each state between two visits to one home state.
    """
    leaving = chain.sum(axis=1)
    leaving[leaving == 0] = 1.0
    inflow, weights = scale_rows(chain, 1 / leaving).T, np.ones(len(classes))
    # Some steps of the lazy jump chain find a state in each class to which play returns soon.
    for _ in range(min(_WARM_UP, len(classes))):
        weights = (weights + inflow @ weights) / 2
    order, homes = np.argsort(-weights), np.zeros(len(classes), bool)
    homes[order[np.unique(classes[order], return_index=True)[1]]] = True
    logs = -np.log(leaving)
    if not homes.all():
        logs[~homes] = AbsorbingChain(chain, ~homes).log_occupancy((inflow @ homes)[~homes])
    tops = np.full(classes.max() + 1, -np.inf)
    np.maximum.at(tops, classes, logs)
    occupancy = np.exp(logs - tops[classes])
    return occupancy / np.bincount(classes, occupancy)[classes]
