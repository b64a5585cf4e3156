"""Expected totals and occupancy of an absorbing Markov chain, however slow the absorption.

The error of a linear solve is bounded only by its residual times the expected number of steps. So
an ordinary solve is trusted where the steps are shown to be few, and state reduction serves
elsewhere.
"""

import functools
import warnings

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from cmg_spiel.base.arrays import Array, Matrix, scale_rows
from cmg_spiel.model.chains.discounted import lu_solver, solve_discounted
from cmg_spiel.model.chains.state_reduction import IllConditionedChainError, StateReduction

TRUSTED_STEPS = 2e5
"""The longest expected episode over which an ordinary linear solve keeps about ten digits."""
LARGEST = 1e300
"""The cap on a finite total, which keeps it apart from the infinite total of endless play."""
_ROUGHLY_TRUSTED_STEPS = 1e9


class AbsorbingChain:
    """A Markov chain on a subset of the states, which is absorbed when it leaves the subset.

    Args:
        chain: `[S, S]` transitions. The diagonal is ignored, and implied by the other entries.
        states: A boolean `[S]` mask of the subset, which each of its states must be able to leave.
        exits: A further probability of absorption in each step.

    Raises:
        IllConditionedChainError: Absorption takes too long for an ordinary solve, and the chain is
            too large for state reduction.
    """

    def __init__(self, chain: Matrix, states: Array, exits: float = 0.0) -> None:
        rows = sparse.csr_array(chain)[states]
        inner, absorbed = without_diagonal(rows[:, states]), rows @ (1.0 * ~states) + exits
        self._leaving, self._reduction = inner.sum(axis=1) + absorbed, None
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            # Without self-loops, a state that is rarely left costs no digits.
            self._jumps = scale_rows(inner, 1 / self._leaving)
            iterate = functools.partial(solve_discounted, self._jumps, may_fill_in=False)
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
                except IllConditionedChainError:
                    if most_jumps > _ROUGHLY_TRUSTED_STEPS:
                        raise

    def totals(self, rewards: Array) -> Array:
        """Returns the expected sum of rewards until absorption, from each transient state."""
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
        """Returns the log of the expected visits to each transient state, starting in `source`."""
        with np.errstate(divide="ignore"):
            if self._reduction:
                return self._reduction.log_totals(np.log(source), backwards=True)
            return np.log(solve_discounted(self._jumps.T, source).clip(0)) - np.log(self._leaving)


def without_diagonal(chain: Matrix) -> sparse.csr_array:
    """Returns a sparse copy of a square matrix, without its diagonal and its explicit zeros."""
    entries = sparse.coo_array(chain)
    kept = (entries.row != entries.col) & (entries.data != 0)
    return sparse.csr_array(
        (entries.data[kept], (entries.row[kept], entries.col[kept])), chain.shape
    )


def closed_classes(chain: Matrix) -> Array:
    """Returns the label of each state's closed (recurrent) class, or -1 if it is transient."""
    links = sparse.csr_array(chain != 0)
    count, classes = csgraph.connected_components(links, connection="strong")
    sources, targets = (classes[ends] for ends in links.nonzero())
    is_left = np.zeros(count, bool)
    is_left[sources[sources != targets]] = True
    return np.where(is_left[classes], -1, classes)


def reachable_from(links: Matrix, origins: Array) -> Array:
    """Returns a mask of the states reachable from the mask `origins` in the adjacency matrix
    `links`.

    The origins count as reached.
    """
    if not origins.any():
        return origins
    graph = sparse.csr_matrix(links != 0)
    found = csgraph.dijkstra(graph, indices=np.flatnonzero(origins), min_only=True, unweighted=True)
    return np.isfinite(found)
