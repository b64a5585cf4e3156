"""Totals and visits in a Markov chain until it ends, right however long that takes.

A residual bounds an error only times the expected number of steps. So an ordinary solve is trusted
where those are shown to be few, and state reduction serves elsewhere.
"""

import functools
import warnings
from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from cmg_spiel.base.arrays import Array, Matrix, scale_rows
from cmg_spiel.model.chains.discounted import factored_summer, geometric_sum
from cmg_spiel.model.chains.state_reduction import OutOfReachError, StateReduction

TRUSTED_STEPS = 2e5
"""Over this many steps, an ordinary solve still keeps about ten digits."""
LARGEST = 1e300
_ROUGHLY_TRUSTED_STEPS = 1e9


class Absorption:
    """A chain in which every state can reach the end.

    Args:
        moves: `[S, S]`: the chances of moving on. The diagonal is taken as whatever is left.
        exits: `[S]`: the chances of ending.

    Raises:
        OutOfReachError: From any method, if it can vouch for no answer.
    """

    def __init__(self, moves: Matrix, exits: Array) -> None:
        moves = without_diagonal(moves)
        # The chain of jumps alone loses no digits to a state that is rarely left.
        self._leaving = moves.sum(axis=1) + exits
        self._moves, self._exits = moves, exits

    def totals(self, earned: Array) -> Array:
        """`[S]`: the expected total from each state."""
        with np.errstate(all="ignore"):
            if (reduction := self._reduction) is None:
                totals = self._forwards(earned / self._leaving)
            else:
                gains, losses = (
                    np.exp(reduction.log_totals(np.log(part))) if part.any() else part
                    for part in (earned.clip(0), (-earned).clip(0))
                )
                totals = gains - losses
        # An infinite total stands for play that never ends, so a finite one must not overflow.
        return np.asarray(totals.clip(-LARGEST, LARGEST))

    def log_visits(self, source: Array) -> Array:
        """`[S]`: the logarithm of the expected number of steps in each state."""
        with np.errstate(divide="ignore"):
            if reduction := self._reduction:
                return reduction.log_totals(np.log(source), backwards=True)
            jumps = geometric_sum(self._jumps.T, source).clip(0)
            return np.asarray(np.log(jumps) - np.log(self._leaving))

    @functools.cached_property
    def _jumps(self) -> Matrix:
        return scale_rows(self._moves, 1 / self._leaving)

    @functools.cached_property
    def _forwards(self) -> Callable[..., Array]:
        """Solves on the chain of jumps."""
        iterated = functools.partial(geometric_sum, self._jumps, may_fill_in=False)
        return factored_summer(self._jumps) or iterated

    @functools.cached_property
    def _reduction(self) -> StateReduction | None:
        """None where an ordinary solve can be trusted."""
        if (steps := self._most_jumps()) <= TRUSTED_STEPS:
            return None
        try:
            return StateReduction(self._moves, self._exits)
        except OutOfReachError:
            if steps <= _ROUGHLY_TRUSTED_STEPS:
                return None
            raise

    def _most_jumps(self) -> float:
        """A bound on the expected number of jumps from any state, or infinity."""
        ones = np.ones(len(self._exits))
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            try:
                jumps = self._forwards(ones)
            except (ValueError, RuntimeError):
                return np.inf
            miss = np.abs(ones + self._jumps @ jumps - jumps).max(initial=0.0)
        return float(jumps.max(initial=0.0) / (1 - miss)) if miss < 0.5 else np.inf


def without_diagonal(chain: Matrix) -> sparse.csr_array:
    entries = sparse.coo_array(chain)
    kept = (entries.row != entries.col) & (entries.data != 0)
    return sparse.csr_array(
        (entries.data[kept], (entries.row[kept], entries.col[kept])), chain.shape
    )


def closed_classes(chain: Matrix) -> Array:
    """`[S]`: a number for each class of states that is never left, and -1 for the other states."""
    links = without_diagonal(chain)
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
    return np.asarray(np.isfinite(found))


def within(chain: Matrix, states: Array, exits: Array | float = 0.0) -> Absorption:
    """The chain on some states, given as a mask. A move to any other ends it, as `exits` do."""
    rows = sparse.csr_array(chain)[states]
    return Absorption(rows[:, states], rows @ (1.0 * ~states) + exits)
