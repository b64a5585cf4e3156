"""Totals and visits in a Markov chain until it ends, right however long that takes.

A residual bounds an error only times the expected number of steps. So an ordinary solve is trusted
where those are shown to be few, and state reduction serves elsewhere.
"""

import functools
import warnings

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from cmg_spiel.base.arrays import Array, Matrix, scale_rows
from cmg_spiel.model.chains.discounted import geometric_sum, lu_solver
from cmg_spiel.model.chains.state_reduction import OutOfReachError, StateReduction

TRUSTED_STEPS = 2e5
"""Over this many steps, an ordinary solve still keeps about ten digits."""
LARGEST = 1e300
_ROUGHLY_TRUSTED_STEPS = 1e9


class AbsorbingChain:
    """A Markov chain on a subset of the states, which is absorbed when it leaves the subset.

    Args:
        chain: `[S, S]` transitions. The diagonal is taken as whatever a row leaves over.
        states: A boolean `[S]` mask of the subset, which each of its states must be able to leave.
        exits: A further probability of absorption in each step.

    Raises:
        OutOfReachError: Absorption takes too long for an ordinary solve, and the chain is too large
            for state reduction.
    """

    def __init__(self, chain: Matrix, states: Array, exits: float = 0.0) -> None:
        rows = sparse.csr_array(chain)[states]
        inner, absorbed = without_diagonal(rows[:, states]), rows @ (1.0 * ~states) + exits
        self._leaving, self._reduction = inner.sum(axis=1) + absorbed, None
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            # The jump chain, which skips self-loops, loses no digits to a state that is rarely left.
            self._jumps = scale_rows(inner, 1 / self._leaving)
            iterate = functools.partial(geometric_sum, self._jumps, may_fill_in=False)
            try:
                self._solve = lu_solver(self._jumps) or iterate
                jumps = self._solve(np.ones(len(absorbed)))
                residual = np.abs(1 + self._jumps @ jumps - jumps).max()
                most_jumps = jumps.max() / (1 - residual) if residual < 0.5 else np.inf
            except (ValueError, RuntimeError):
                most_jumps = np.inf
            if most_jumps > TRUSTED_STEPS:
                try:
                    self._reduction = StateReduction(inner, absorbed)
                except OutOfReachError:
                    if most_jumps > _ROUGHLY_TRUSTED_STEPS:
                        raise

    def totals(self, rewards: Array) -> Array:
        """Returns the expected total of the rewards until absorption, from each state of the subset."""
        with np.errstate(all="ignore"):
            if self._reduction is None:
                totals = self._solve(rewards / self._leaving)
            else:
                gains, losses = (
                    np.exp(self._reduction.log_totals(np.log(part))) if part.any() else part
                    for part in (rewards.clip(0), (-rewards).clip(0))
                )
                totals = gains - losses
        # An infinite total stands for play that never ends, so a finite one must not overflow.
        return totals.clip(-LARGEST, LARGEST)

    def log_occupancy(self, source: Array) -> Array:
        """Returns the log of the expected number of steps in each state, when play starts in `source`."""
        with np.errstate(divide="ignore"):
            if self._reduction:
                return self._reduction.log_totals(np.log(source), backwards=True)
            return np.log(geometric_sum(self._jumps.T, source).clip(0)) - np.log(self._leaving)


def without_diagonal(chain: Matrix) -> sparse.csr_array:
    entries = sparse.coo_array(chain)
    kept = (entries.row != entries.col) & (entries.data != 0)
    return sparse.csr_array(
        (entries.data[kept], (entries.row[kept], entries.col[kept])), chain.shape
    )


def closed_classes(chain: Matrix) -> Array:
    """`[S]`: a number for each class of states that is never left, and -1 for the other states."""
    links = sparse.csr_array(chain != 0)
    count, classes = csgraph.connected_components(links, connection="strong")
    sources, targets = (classes[ends] for ends in links.nonzero())
    is_left = np.zeros(count, bool)
    is_left[sources[sources != targets]] = True
    return np.where(is_left[classes], -1, classes)


def reached_from(links: Matrix, origins: Array) -> Array:
    """Boolean `[S]`: where the links lead from some states, those included."""
    if not origins.any():
        return origins
    graph = sparse.csr_matrix(links != 0)
    found = csgraph.dijkstra(graph, indices=np.flatnonzero(origins), min_only=True, unweighted=True)
    return np.isfinite(found)
