"""Solves an absorbing Markov chain without subtracting, so that no digit is lost to slow mixing.

A state is taken out by sending its inflow straight on to where it leads. Its chance of moving on is
the sum of its moves, and never 1 less its chance of staying: see Grassmann, Taksar and Heyman,
"Regenerative analysis and steady state distributions for Markov chains", Operations Research 33,
1985. While the chain is sparse, many unlinked states go at once, in logarithms that cannot
underflow. What is then left goes level by level, as dense blocks.
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from cmg_spiel.base.arrays import Array, Sparse, runs, starts_of
from cmg_spiel.errors import InputError

_SPARSE_LINKS = 16
"""Per state. With more, dense blocks are quicker."""
_MOST_LINKS_HANDLED, _MOST_MULTIPLICATIONS, _MOST_CELLS = 2e8, 2e12, 1.5e8
_LONGEST_STAY = 1e250
"""Steps. Up to here, the moves that underflow in a dense block change nothing."""


class OutOfReachError(InputError):
    """The chain is too large and too interlinked to be reduced."""

    def __init__(self, *_: object) -> None:
        super().__init__(
            "Under this policy, play takes so long to end or to leave some part of the game that "
            "rounding could hide the answer, and the game is too large and too interlinked for "
            "the method that rounding cannot harm. So this figure cannot be given."
        )


class _Links(NamedTuple):
    """Moves between different states, sorted by their source. The target may be the end."""

    sources: Array
    targets: Array
    logs: Array

    def among(self, chosen: Array) -> "_Links":
        return _Links(*(part[chosen] for part in self))


class _Round(NamedTuple):
    """States that went together, the logarithms of their chances of leaving, and their links."""

    states: Array
    leaving: Array
    inward: _Links
    outward: _Links


class StateReduction:
    """The factors of a chain in which every state can reach the end.

    Args:
        moves: `[S, S]`: the chances of moving on. The diagonal is ignored.
        exits: `[S]`: the chances of ending.

    Raises:
        OutOfReachError: It would take over a minute or so.
    """

    def __init__(self, moves: Sparse, exits: Array) -> None:
        self._size, self._rounds = len(exits), list[_Round]()
        entries = sparse.hstack([sparse.csr_array(moves), exits[:, None]], format="csr").tocoo()
        real = (entries.row != entries.col) & (entries.data > 0)
        sources, targets = (part[real].astype(np.int64) for part in (entries.row, entries.col))
        links = self._thin(_Links(sources, targets, np.log(entries.data[real])), _SPARSE_LINKS)
        self._levels = _Levels.of(links, self._size) if len(links.logs) else None
        if self._levels is None:
            self._thin(links, np.inf)

    def log_totals(self, logs: Array, *, backwards: bool = False) -> Array:
        """From the logarithms of `b`, those of `x = b + P x`, or backwards of `x = b + P.T x`."""
        x = np.append(logs, -np.inf)

        def add(links: _Links, factors: Array | float = 0.0) -> None:
            to, of = links[1::-1] if backwards else links[:2]
            np.logaddexp.at(x, to, x[of] + links.logs + factors)
            x[-1] = -np.inf

        for each in self._rounds:
            x[each.states] -= each.leaving
            add(each.outward if backwards else each.inward)
        if self._levels:
            x[self._levels.states] = self._levels.log_totals(x[self._levels.states], backwards)
        for each in reversed(self._rounds):
            links = each.inward if backwards else each.outward
            add(links, -each.leaving[each.states.searchsorted(links[backwards])])
        return x[:-1]

    def _thin(self, links: _Links, density: float) -> _Links:
        """Takes out states until none is left, or those left have so many links each."""
        size, handled = self._size, 0.0
        lots = np.random.default_rng(0).permutation(size + 1) / (size + 1)
        while len(links.logs):
            sources, targets, logs = links
            outward = np.bincount(sources, minlength=size + 1)
            if len(logs) > density * np.count_nonzero(outward):
                break
            fill = outward * np.bincount(targets, minlength=size + 1)
            goes = _unlinked(links, fill + lots, outward > 0)
            handled += len(logs) + size / 20 + fill[goes].sum()
            if handled > _MOST_LINKS_HANDLED:
                raise OutOfReachError
            into, out = links.among(goes[targets]), links.among(goes[sources])
            (states,), starts = np.nonzero(goes), starts_of(outward[goes])
            leaving = np.logaddexp.reduceat(out.logs, starts[:-1])
            self._rounds.append(_Round(states, leaving, into, out))
            through = states.searchsorted(into.targets)
            onward, counts = runs(starts, through), outward[into.targets]
            detours = _Links(
                into.sources.repeat(counts),
                out.targets[onward],
                (into.logs - leaving[through]).repeat(counts) + out.logs[onward],
            )
            kept = links.among(~(goes[sources] | goes[targets]))
            links = _merged(kept, detours.among(detours.sources != detours.targets), size)
        return links


def _unlinked(links: _Links, costs: Array, present: Array) -> Array:
    """Boolean: cheap states of which no two are linked, by two passes of Luby's method."""
    chosen, free = (
        np.zeros(len(costs), bool),
        present & (costs <= 2 * np.median(costs[present]) + 2),
    )
    first, second = links[:2]
    for _ in range(2):
        both = free[first] & free[second]
        wins = free.copy()
        wins[np.where(costs[first] > costs[second], first, second)[both]] = False
        chosen |= wins
        free &= ~wins
        free[first[wins[second]]] = free[second[wins[first]]] = False
    return chosen


def _merged(kept: _Links, added: _Links, size: int) -> _Links:
    sources, targets, logs = map(np.concatenate, zip(kept, added, strict=True))
    keys = sources * (size + 1) + targets
    order = keys.argsort(kind="stable")
    (firsts,) = np.nonzero(np.diff(keys[order], prepend=-1))
    sums = np.logaddexp.reduceat(logs[order], firsts) if len(firsts) else logs
    return _Links(sources[order[firsts]], targets[order[firsts]], sums)


class _Levels:
    """The states by their distance from a far one, so that each level touches two others only."""

    def __init__(self, states: Array, leaving: Array, edges: Array, moves: Sparse, exits: Array):
        self.states, self._leaving = states, leaving
        self._levels: list[tuple[slice, slice, Array, Sparse, Sparse]] = []
        """Each level's span, the next one's, its fundamental matrix, and the steps up and down."""
        spans, returning = itertools.starmap(slice, itertools.pairwise(edges)), 0.0
        for here, after in itertools.pairwise([*spans, slice(0)]):
            up, down = moves[here][:, after], moves[after][:, here]
            within = moves[here][:, here].toarray() + returning
            fundamental = _fundamental(within, exits[here] + up.sum(axis=1))
            entering = down @ fundamental
            returning = entering @ up
            exits[after] += entering @ exits[here]
            self._levels.append((here, after, fundamental, up, down))

    @classmethod
    def of(cls, links: _Links, size: int) -> "_Levels | None":
        """None where the chances span more than floating point does."""
        states, firsts, rows = np.unique(links.sources, return_index=True, return_inverse=True)
        leaving, count = np.logaddexp.reduceat(links.logs, firsts), len(states)
        entries = np.exp(links.logs - leaving[rows]), (rows, states.searchsorted(links.targets))
        table = sparse.csr_array(entries, (count, count + 1))
        levels = _distances(table[:, :count])
        order, widths = levels.argsort(kind="stable"), np.bincount(levels).astype(float)
        if (widths**3).sum() > _MOST_MULTIPLICATIONS or widths @ widths > _MOST_CELLS:
            raise OutOfReachError
        table, edges = table[order], starts_of(widths.astype(int))
        with np.errstate(all="ignore"):
            exits = table[:, [count]].toarray().ravel()
            found = cls(states[order], leaving[order], edges, table[:, order], exits)
            return found if found._solve(np.ones(count), False).max() < _LONGEST_STAY else None

    def log_totals(self, logs: Array, backwards: bool) -> Array:
        logs = logs if backwards else logs - self._leaving
        if (top := logs.max()) == -np.inf:
            return logs
        with np.errstate(divide="ignore"):
            found = np.log(self._solve(np.exp(logs - top), backwards)) + top
        return found - self._leaving if backwards else found

    def _solve(self, right: Array, backwards: bool) -> Array:
        x, levels = right.copy(), self._levels
        if backwards:
            levels = [(here, after, own.T, down.T, up.T) for here, after, own, up, down in levels]
        for here, after, fundamental, _, down in levels:
            x[here] = fundamental @ x[here]
            x[after] += down @ x[here]
        for here, after, fundamental, up, _ in reversed(levels):
            x[here] += fundamental @ (up @ x[after])
        return x


def _distances(moves: Sparse) -> Array:
    """A level for each state. Parts of the chain that no move joins share no level."""
    graph = sparse.csr_matrix((np.ones(moves.nnz), moves.indices, moves.indptr), moves.shape)
    count, parts = csgraph.connected_components(graph, directed=False)
    distances = np.zeros(len(parts))
    for _ in range(2):
        order = np.lexsort((-distances, parts))
        farthest = order[parts[order].searchsorted(np.arange(count))]
        distances = csgraph.dijkstra(graph, directed=False, indices=farthest, min_only=True)
    depths = np.zeros(count, int)
    np.maximum.at(depths, parts, distances.astype(int) + 1)
    return starts_of(depths)[parts] + distances.astype(int)


def _fundamental(moves: Array, exits: Array) -> Array:
    """The expected visits between the states of a dense block, whose diagonal is ignored."""
    if len(exits) == 1:
        return 1 / exits[:, None]
    half = len(exits) // 2
    across, back = moves[:half, half:], moves[half:, :half]
    first = _fundamental(moves[:half, :half], exits[:half] + across.sum(axis=1))
    arriving, entering = first @ across, back @ first
    second = _fundamental(
        moves[half:, half:] + back @ arriving, exits[half:] + entering @ exits[:half]
    )
    visits = np.empty(moves.shape)
    visits[half:, half:], visits[half:, :half] = second, second @ entering
    visits[:half, half:] = arriving @ second
    visits[:half, :half] = first + visits[:half, half:] @ entering
    return visits
