"""Solves an absorbing Markov chain without subtracting, so that slow mixing costs no digits.

A state is eliminated by sending its inflow straight on to its successors. Its probability of
leaving is the sum of its transitions, and never 1 less its probability of staying: see Grassmann,
Taksar and Heyman, "Regenerative analysis and steady state distributions for Markov chains",
Operations Research 33, 1985. While the chain is sparse, independent sets of states are eliminated
at once, in logarithms that cannot underflow. The rest is factored as a block tridiagonal matrix.
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from cmg_spiel.base.arrays import Array, Sparse, segment_indices, segment_starts
from cmg_spiel.errors import InputError

_SPARSE_EDGES = 16
"""The mean number of edges per state above which dense blocks are faster."""
_MOST_EDGES_HANDLED, _MOST_MULTIPLICATIONS, _MOST_CELLS = 2e8, 2e12, 1.5e8
_LONGEST_STAY = 1e250
"""The expected number of steps up to which underflow in a dense block changes nothing."""


class IllConditionedChainError(InputError):
    """A chain mixes too slowly for an ordinary solve, and is too large for state reduction."""

    def __init__(self, *_: object) -> None:
        super().__init__(
            "Under this policy, play takes so long to end or to leave some part of the game that "
            "rounding could hide the answer, and the game is too large and too interlinked for "
            "the method that rounding cannot harm. So this figure cannot be given."
        )


class _Edges(NamedTuple):
    """Transitions between different states, with log probabilities, sorted by their source.

    The target `S` stands for absorption.
    """

    sources: Array
    targets: Array
    logs: Array

    def subset(self, chosen: Array) -> "_Edges":
        """Returns the edges that a mask selects."""
        return _Edges(*(part[chosen] for part in self))


class _EliminationRound(NamedTuple):
    """One round of state elimination, recorded for the later substitution passes.

    It holds the eliminated states, the log probability of leaving each, and their incoming and
    outgoing edges.
    """

    states: Array
    leaving: Array
    inward: _Edges
    outward: _Edges


class StateReduction:
    """A subtraction-free LU factorization of a chain in which every state can be absorbed.

    Args:
        chain: `[S, S]` transitions. The diagonal is ignored.
        exits: `[S]`: the probabilities of absorption.

    Raises:
        IllConditionedChainError: The factorization would take over about a minute.
    """

    def __init__(self, chain: Sparse, exits: Array) -> None:
        self._size, self._rounds = len(exits), list[_EliminationRound]()
        entries = sparse.hstack([sparse.csr_array(chain), exits[:, None]], format="csr").tocoo()
        real = (entries.row != entries.col) & (entries.data > 0)
        sources, targets = (part[real].astype(np.int64) for part in (entries.row, entries.col))
        edges = self._eliminate_states(
            _Edges(sources, targets, np.log(entries.data[real])), _SPARSE_EDGES
        )
        self._levels = (
            _BlockTridiagonalLU.from_edges(edges, self._size) if len(edges.logs) else None
        )
        if self._levels is None:
            self._eliminate_states(edges, np.inf)

    def log_totals(self, logs: Array, *, backwards: bool = False) -> Array:
        """Solves `x = b + P x` in logarithms: given `logs = log b`, it returns `log x`.

        If `backwards` is true, it solves `x = b + P.T x` instead.
        """
        x = np.append(logs, -np.inf)

        def accumulate_along_edges(edges: _Edges, factors: Array | float = 0.0) -> None:
            to, of = edges[1::-1] if backwards else edges[:2]
            np.logaddexp.at(x, to, x[of] + edges.logs + factors)
            x[-1] = -np.inf

        for each in self._rounds:
            x[each.states] -= each.leaving
            accumulate_along_edges(each.outward if backwards else each.inward)
        if self._levels:
            x[self._levels.states] = self._levels.log_totals(x[self._levels.states], backwards)
        for each in reversed(self._rounds):
            edges = each.inward if backwards else each.outward
            accumulate_along_edges(edges, -each.leaving[each.states.searchsorted(edges[backwards])])
        return x[:-1]

    def _eliminate_states(self, edges: _Edges, density: float) -> _Edges:
        """Eliminates states in rounds, and returns the edges among the remaining states.

        It stops when none remain, or when they have more than `density` edges per state on average.
        """
        size, handled = self._size, 0.0
        tie_breakers = np.random.default_rng(0).permutation(size + 1) / (size + 1)
        while len(edges.logs):
            sources, targets, logs = edges
            outward = np.bincount(sources, minlength=size + 1)
            if len(logs) > density * np.count_nonzero(outward):
                break
            fill = outward * np.bincount(targets, minlength=size + 1)
            eliminated = _independent_set(edges, fill + tie_breakers, outward > 0)
            handled += len(logs) + size / 20 + fill[eliminated].sum()
            if handled > _MOST_EDGES_HANDLED:
                raise IllConditionedChainError
            into, out = edges.subset(eliminated[targets]), edges.subset(eliminated[sources])
            (states,), starts = np.nonzero(eliminated), segment_starts(outward[eliminated])
            leaving = np.logaddexp.reduceat(out.logs, starts[:-1])
            self._rounds.append(_EliminationRound(states, leaving, into, out))
            through = states.searchsorted(into.targets)
            onward, counts = segment_indices(starts, through), outward[into.targets]
            detours = _Edges(
                into.sources.repeat(counts),
                out.targets[onward],
                (into.logs - leaving[through]).repeat(counts) + out.logs[onward],
            )
            kept = edges.subset(~(eliminated[sources] | eliminated[targets]))
            edges = _merge_edges(kept, detours.subset(detours.sources != detours.targets), size)
        return edges


def _independent_set(edges: _Edges, costs: Array, present: Array) -> Array:
    """Returns a mask of states with low `costs`, no two of which share an edge.

    It chooses among the states in the mask `present`, by two passes of Luby's algorithm.
    """
    chosen = np.zeros(len(costs), bool)
    free = present & (costs <= 2 * np.median(costs[present]) + 2)
    first, second = edges[:2]
    for _ in range(2):
        both = free[first] & free[second]
        wins = free.copy()
        wins[np.where(costs[first] > costs[second], first, second)[both]] = False
        chosen |= wins
        free &= ~wins
        free[first[wins[second]]] = free[second[wins[first]]] = False
    return chosen


def _merge_edges(kept: _Edges, added: _Edges, size: int) -> _Edges:
    """Returns the union of two edge lists on `size` states, summing the parallel edges."""
    sources, targets, logs = map(np.concatenate, zip(kept, added, strict=True))
    keys = sources * (size + 1) + targets
    order = keys.argsort(kind="stable")
    (firsts,) = np.nonzero(np.diff(keys[order], prepend=-1))
    sums = np.logaddexp.reduceat(logs[order], firsts) if len(firsts) else logs
    return _Edges(sources[order[firsts]], targets[order[firsts]], sums)


class _BlockTridiagonalLU:
    """A block LU factorization of a chain whose states are grouped by breadth-first level.

    Each level has transitions only within itself and to the two levels next to it.

    Args:
        states: The chain's states, in order of level.
        leaving: The log of each state's probability of leaving.
        bounds: The index at which each level begins.
        chain, exits: The transitions and the probabilities of absorption, given that a state is
            left.
    """

    def __init__(self, states: Array, leaving: Array, bounds: Array, chain: Sparse, exits: Array):
        self.states, self._leaving = states, leaving
        self._levels: list[tuple[slice, slice, Array, Sparse, Sparse]] = []
        """Each level's span, the next one's, its fundamental matrix, and the steps up and down."""
        spans, returning = itertools.starmap(slice, itertools.pairwise(bounds)), 0.0
        for here, after in itertools.pairwise([*spans, slice(0)]):
            up, down = chain[here][:, after], chain[after][:, here]
            within = chain[here][:, here].toarray() + returning
            fundamental = _fundamental_matrix(within, exits[here] + up.sum(axis=1))
            entering = down @ fundamental
            returning = entering @ up
            exits[after] += entering @ exits[here]
            self._levels.append((here, after, fundamental, up, down))

    @classmethod
    def from_edges(cls, edges: _Edges, size: int) -> "_BlockTridiagonalLU | None":
        """Factors the chain that `edges` describe, or returns None if underflow could spoil the
        result.
        """
        states, firsts, rows = np.unique(edges.sources, return_index=True, return_inverse=True)
        leaving, count = np.logaddexp.reduceat(edges.logs, firsts), len(states)
        entries = np.exp(edges.logs - leaving[rows]), (rows, states.searchsorted(edges.targets))
        table = sparse.csr_array(entries, (count, count + 1))
        levels = _breadth_first_levels(table[:, :count])
        order, widths = levels.argsort(kind="stable"), np.bincount(levels).astype(float)
        if (widths**3).sum() > _MOST_MULTIPLICATIONS or widths @ widths > _MOST_CELLS:
            raise IllConditionedChainError
        table, bounds = table[order], segment_starts(widths.astype(int))
        with np.errstate(all="ignore"):
            exits = table[:, [count]].toarray().ravel()
            found = cls(states[order], leaving[order], bounds, table[:, order], exits)
            return found if found._solve(np.ones(count), False).max() < _LONGEST_STAY else None

    def log_totals(self, logs: Array, backwards: bool) -> Array:
        """Solves `x = b + P x` in logarithms: given `logs = log b`, it returns `log x`.

        If `backwards` is true, it solves `x = b + P.T x` instead.
        """
        logs = logs if backwards else logs - self._leaving
        if (top := logs.max()) == -np.inf:
            return logs
        with np.errstate(divide="ignore"):
            found = np.log(self._solve(np.exp(logs - top), backwards)) + top
        return found - self._leaving if backwards else found

    def _solve(self, right: Array, backwards: bool) -> Array:
        """Solves `x = right + P x`, where `P` is the chain without self-loops (the jump chain).

        If `backwards` is true, it uses the transpose of `P`.
        """
        x, levels = right.copy(), self._levels
        if backwards:
            levels = [(here, after, own.T, down.T, up.T) for here, after, own, up, down in levels]
        for here, after, fundamental, _, down in levels:
            x[here] = fundamental @ x[here]
            x[after] += down @ x[here]
        for here, after, fundamental, up, _ in reversed(levels):
            x[here] += fundamental @ (up @ x[after])
        return x


def _breadth_first_levels(chain: Sparse) -> Array:
    """Returns each state's level in a breadth-first search from a peripheral state.

    Edges count as undirected, and each connected component gets its own range of levels.
    """
    graph = sparse.csr_matrix((np.ones(chain.nnz), chain.indices, chain.indptr), chain.shape)
    count, parts = csgraph.connected_components(graph, directed=False)
    distances = np.zeros(len(parts))
    for _ in range(2):
        order = np.lexsort((-distances, parts))
        farthest = order[parts[order].searchsorted(np.arange(count))]
        distances = csgraph.dijkstra(graph, directed=False, indices=farthest, min_only=True)
    depths = np.zeros(count, int)
    np.maximum.at(depths, parts, distances.astype(int) + 1)
    return segment_starts(depths)[parts] + distances.astype(int)


def _fundamental_matrix(chain: Array, exits: Array) -> Array:
    """Returns `(I - P)^-1` for the dense transitions `P = chain`, by a recursion without
    subtraction.

    `exits` holds each state's probability of absorption.

    The diagonal of `P` is ignored, and implied by the other entries and `exits`.
    """
    if len(exits) == 1:
        return 1 / exits[:, None]
    half = len(exits) // 2
    across, back = chain[:half, half:], chain[half:, :half]
    first = _fundamental_matrix(chain[:half, :half], exits[:half] + across.sum(axis=1))
    arriving, entering = first @ across, back @ first
    second = _fundamental_matrix(
        chain[half:, half:] + back @ arriving, exits[half:] + entering @ exits[:half]
    )
    fundamental = np.empty(chain.shape)
    fundamental[half:, half:], fundamental[half:, :half] = second, second @ entering
    fundamental[:half, half:] = arriving @ second
    fundamental[:half, :half] = first + fundamental[:half, half:] @ entering
    return fundamental
