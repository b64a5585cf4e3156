"""Computes the distribution of the rivals' outcomes, by a convolution over one rival at a time.

A *class* is a world, a count of the rivals' states and a scenario. Its views differ only in the
player's own state, so they have the same possible outcomes, and each is one *lane* of the same
arrays.
"""

import functools
import itertools
import operator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from cmg_spiel.base import clock
from cmg_spiel.base.arrays import Array, segment_starts
from cmg_spiel.base.backend import Tensor, array_namespace
from cmg_spiel.base.linear_maps import GatherMap, SparseMatrixMap
from cmg_spiel.base.threads import usable_thread_count
from cmg_spiel.model.populations.views import Views

_ENTRIES_PER_THREAD, _PARTS = 200_000, 4
"""The least work that is worth a thread, and the most parts that work is cut into.

The parts do not depend on the number of threads, so neither does any rounding.
"""

_COMPILED_FROM, _STAGE_OVERHEAD = 100_000, 10_000
"""The multiplications from which loading Numba pays, and NumPy's overhead per rival in that unit.
"""


class ConvolutionStage(NamedTuple):
    """The index tables that add one more rival to the distribution of the rivals' joint outcome.

    Attributes:
        seen: Gathers the `[lanes, D, classes]` probabilities of that rival's outcomes.
        classes: Gathers the class of each outcome so far.
        merge: Adds up the `[D * outcomes]` products that lead to one new outcome.
    """

    seen: GatherMap
    classes: GatherMap
    merge: SparseMatrixMap


class ArrayConvolution(NamedTuple):
    """The convolution over the rivals' outcomes in pure array operations, for NumPy or JAX.

    Its methods compute the same results as those of `ConvolutionPattern`.

    Attributes:
        classes: Gathers the class that each outcome belongs to.
        arrivals: Gathers the class that each outcome leads to.
    """

    stages: tuple[ConvolutionStage, ...]
    classes: GatherMap
    arrivals: GatherMap

    def probabilities(self, single_rival: Tensor, special: Tensor | None = None) -> Tensor:
        xp, (lanes, _, count) = array_namespace(single_rival), self.stages[0].seen.shape
        found = xp.ones((lanes, count), single_rival.dtype)
        for rival, (seen, classes, merge) in enumerate(self.stages):
            own = seen(single_rival)
            own = own[0] if special is None else xp.where(special == rival, own[1], own[0])
            found = merge((found[:, None] * classes(own)).reshape(lanes, -1))
        return found.T.ravel()

    def propagate(self, probabilities: Tensor, given: Tensor, backwards: bool) -> Tensor:
        xp, weights = array_namespace(given), probabilities.reshape(-1, given.shape[-1]).T
        source, target = (self.arrivals, self.classes)[:: -1 if backwards else 1]
        return xp.moveaxis(target.transposed(weights * source(xp.moveaxis(given, -3, -1))), -1, -3)


class ConvolutionPattern:
    """Computes the distribution of the rivals' joint outcome from that of each single rival.

    It holds the index tables of that convolution, which do not depend on the policy.

    A large pattern runs Numba's loops on the CPU, which are several times as fast as its `arrays`.

    Args:
        widths: `[W, Z, L]`: the number of outcomes that one rival can have.
        symbols, arrivals: `[W, Z, L, D]`: the action and the next own state of each such outcome.
            `symbols` is None if the actions are not counted.

    Attributes:
        starts, crowds, arrivals: As in `RivalTally`.
        entries: The number of multiplications in one convolution.
    """

    def __init__(self, views: Views, widths: Array, symbols: Array | None, arrivals: Array) -> None:
        members, (worlds, shocks, _, self._depth) = views.rival_states, arrivals.shape
        (count, rivals), self._lanes, num_counts = members.shape, views.shape[2], views.counts.count
        world, rank, shock = np.indices((worlds, count, shocks)).reshape(3, -1)
        num_keys = num_counts * (1 if symbols is None else views.crowds.counts.count)
        self.crowds = self.arrivals = np.zeros(len(rank), np.int64)
        self._sizes, self._offsets = np.empty((2, rivals, len(rank)), np.int64)
        sizes, targets = np.ones(len(rank), np.int64), list[Array]()
        for rival, states in enumerate(members.T):
            # Pair each outcome so far with each of this rival's, and merge pairs of equal counts.
            kinds = (world * shocks + shock) * views.num_owns + states[rank]
            own = widths.take(kinds)
            self._offsets[rival] = segment_starts(sizes * own)[:-1] + sum(map(len, targets))
            classes, counts = np.arange(len(rank)).repeat(sizes * own), own.repeat(sizes)
            slots = (kinds.repeat(sizes) * self._depth - segment_starts(counts)[:-1]).repeat(counts)
            slots += np.arange(len(slots))
            keys = views.counts.add(self.arrivals.repeat(counts), arrivals.take(slots))
            if symbols is not None:
                crowds = views.crowds.counts.add(self.crowds.repeat(counts), symbols.take(slots))
                keys += crowds * num_counts
            keys += classes * num_keys
            # The keys are nearly in order already, which a stable sort makes use of.
            order = keys.argsort(kind="stable")
            is_new = np.diff(keys := keys[order], prepend=-1) > 0
            sizes = self._sizes[rival] = np.bincount(classes[is_new])
            targets.append(np.empty(len(keys), np.int32))
            targets[-1][order] = is_new.cumsum() - 1 - segment_starts(sizes)[classes]
            self.crowds, self.arrivals = np.divmod(keys[is_new] % num_keys, num_counts)
        self.starts, self._targets = segment_starts(sizes), np.concatenate(targets)
        groups = views.group_by_rivals[rank].repeat(sizes)
        self.arrivals = views.rivals_with_code(groups, self.arrivals)
        self._members, self._widths, self._classes = members, widths, (world, rank, shock)
        seen = views.view_at(0, np.arange(count)[:, None], np.arange(self._lanes))
        others = views.view_among(0, views.everyone_of(seen)[:, None], members[..., None])
        self._others = views.cells_of(np.arange(views.per_world)).astype(np.int32)[others]
        self.entries = len(self._targets) * self._lanes
        self._is_compiled = self.entries + _STAGE_OVERHEAD * rivals > _COMPILED_FROM

    def probabilities(self, single_rival: Array, special: Array | None = None) -> Array:
        """Returns the probability of each joint outcome of the rivals, for each own state of the
        player.

        The result is a flattened `[outcomes, lanes]` array.

        Args:
            single_rival: `[1 or 2, cells * Z * D]`: the probabilities of one rival's outcomes.
            special: For each class, the index of the one rival who takes the second row of those.
        """
        if not self._is_compiled:
            return self.arrays.probabilities(single_rival, special)
        shocks, special = self._widths.shape[1], self.starts if special is None else special
        found = np.empty(len(self.crowds) * self._lanes)
        single_rival = single_rival.reshape(len(single_rival), -1, shocks, self._depth)
        tables = self._members, self._others, self._widths, self._sizes, self._offsets
        self._run_kernel("convolve", lambda: found, single_rival, special, *tables, self._targets)
        return found

    def propagate(self, probabilities: Array, given: Array, backwards: bool) -> Array:
        """Averages the `[..., classes, X, lanes]` values `given` over the rivals' next counts.

        `probabilities` holds the probability of each joint outcome of the rivals.

        If `backwards` is true, it applies the transpose of this linear map instead.
        """
        if not self._is_compiled:
            return self.arrays.propagate(probabilities, given, backwards)
        if given.ndim > 3:
            return np.array([self.propagate(probabilities, each, backwards) for each in given])
        shape = np.array([len(self._members), self._widths.shape[1], *given.shape[1:]])
        found = np.zeros(given.size)
        blank = (lambda: np.zeros(given.size)) if backwards else lambda: found
        arguments = self.arrivals, probabilities, shape, given.ravel(), backwards
        parts = self._run_kernel("add_expectation_over_next_counts", blank, *arguments)
        return (functools.reduce(operator.iadd, parts) if backwards else found).reshape(given.shape)

    @functools.cached_property
    def arrays(self) -> ArrayConvolution:
        """This convolution in pure array operations, without Numba, so that it also runs in JAX."""
        (world, rank, shock), shocks, lanes = self._classes, self._widths.shape[1], self._lanes
        every, count, depth = np.arange(len(rank)), len(self._members), self._depth
        stages, old = [], np.ones(len(rank), int)
        for rival, new in enumerate(self._sizes):
            states = self._members[rank, rival]
            seen = world * count * lanes + self._others[rank, rival].T
            seen = ((seen * shocks + shock) * depth)[:, None] + np.arange(depth)[:, None]
            widths = self._widths[world, shock, states].repeat(old)
            sources, slots = np.nonzero(np.arange(depth) < widths[:, None])
            targets = self._targets[self._offsets[rival, 0] :][: len(slots)]
            targets = targets + segment_starts(new)[:-1].repeat(old)[sources]
            merge = sparse.csr_array(
                (np.ones(len(slots)), (targets, slots * len(widths) + sources)),
                (new.sum(), depth * len(widths)),
            )
            gathers = (
                GatherMap(seen, len(rank) * lanes * depth),
                GatherMap(every.repeat(old), len(rank)),
            )
            stages.append(ConvolutionStage(*gathers, SparseMatrixMap(merge)))
            old = new
        classes = every.repeat(old)
        arrivals = classes + (self.arrivals - rank[classes]) * shocks
        return ArrayConvolution(
            tuple(stages), *(GatherMap(g, len(rank)) for g in (classes, arrivals))
        )

    def _run_kernel(self, name: str, result: Any, *arguments: Any) -> list[Array]:
        """Runs the Numba kernel called `name` in threads, each on a range of the classes.

        Returns the output array of each range.

        `result()` gives the array that a range writes to.
        """
        parts = min(len(self.crowds) * self._lanes // _ENTRIES_PER_THREAD + 1, _PARTS)
        edges = np.unique(self.starts.searchsorted(np.linspace(0, self.starts[-1], parts + 1)))
        spans = itertools.pairwise(edges.tolist())
        calls = [(*span, self.starts, *arguments, result()) for span in spans]
        with clock.paused():
            from cmg_spiel.model.populations.kernels import lanes

            if not (kernel := getattr(lanes, name)).signatures:
                kernel(0, 0, *calls[0][2:])
        if len(calls) == 1:
            kernel(*calls[0])
        else:
            with ThreadPoolExecutor(usable_thread_count()) as pool:
                list(pool.map(kernel, *zip(*calls, strict=True)))
        return [call[-1] for call in calls]
