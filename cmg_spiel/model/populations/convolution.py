"""The distribution of the rivals' next counts, as a convolution that adds one rival at a time.

A *class* is a world, a count of the rivals' states and a shock. Its views differ only in the
player's own state, so they share their pattern of outcomes, and each is a *lane* of the same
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
from cmg_spiel.base.arrays import Array, starts_of
from cmg_spiel.base.backend import Tensor, namespace
from cmg_spiel.base.linear_maps import Gather, Product
from cmg_spiel.base.threads import usable_threads
from cmg_spiel.model.populations.views import Views

_WORTH_A_THREAD, _PARTS = 200_000, 4
"""The parts do not depend on the number of threads, so neither does any rounding."""

_COMPILED_FROM, _STAGE_OVERHEAD = 100_000, 10_000
"""In products of two probabilities. Below the first, NumPy takes less than loading Numba would."""


class Stage(NamedTuple):
    """Adds one rival.

    Attributes:
        seen: Gathers the `[L, D, classes]` probabilities of that rival's outcomes.
        classes: Gathers the class of each outcome so far.
        merge: Adds up the `[D * outcomes]` products that lead to one new outcome.
    """

    seen: Gather
    classes: Gather
    merge: Product


class ArrayConvolution(NamedTuple):
    """A `Pattern` as array code. Its methods are those of the pattern.

    Attributes:
        classes, arrivals: Gather each outcome's class, and that of the rivals' next count.
    """

    stages: tuple[Stage, ...]
    classes: Gather
    arrivals: Gather

    def probabilities(self, singles: Tensor, special: Tensor | None = None) -> Tensor:
        xp, (lanes, _, count) = namespace(singles), self.stages[0].seen.shape
        found = xp.ones((lanes, count), singles.dtype)
        for rival, (seen, classes, merge) in enumerate(self.stages):
            own = seen(singles)
            own = own[0] if special is None else xp.where(special == rival, own[1], own[0])
            found = merge((found[:, None] * classes(own)).reshape(lanes, -1))
        return found.T.ravel()

    def carry(self, probabilities: Tensor, given: Tensor, backwards: bool) -> Tensor:
        xp, weights = namespace(given), probabilities.reshape(-1, given.shape[-1]).T
        source, target = (self.arrivals, self.classes)[:: -1 if backwards else 1]
        return xp.moveaxis(target.transposed(weights * source(xp.moveaxis(given, -3, -1))), -1, -3)


class Pattern:
    """Where each pair of outcomes leads as one rival after another is added.

    A large one runs compiled loops on the CPU, which are several times as fast as its `arrays`.

    Args:
        widths, symbols, arrivals: Those of `Outcomes`.

    Attributes:
        starts, crowds, arrivals: Those of a `Tally`.
    """

    def __init__(self, views: Views, widths: Array, symbols: Array, arrivals: Array) -> None:
        rivals, (worlds, shocks, _, self._depth) = views.rivals, symbols.shape
        world, rank, shock = np.indices((worlds, rivals.count, shocks)).reshape(3, -1)
        num_crowds = views.crowds.count if symbols.any() else 1
        self.crowds = self.arrivals = np.zeros(len(rank), np.int64)
        self._sizes, self._offsets = np.empty((2, rivals.size, len(rank)), np.int64)
        sizes, targets = np.ones(len(rank), np.int64), list[Array]()
        for rival, states in enumerate(rivals.members.T):
            kinds = (world * shocks + shock) * views.num_owns + states[rank]
            own = widths.take(kinds)
            self._offsets[rival] = starts_of(sizes * own)[:-1] + sum(map(len, targets))
            classes, counts = np.arange(len(rank)).repeat(sizes * own), own.repeat(sizes)
            slots = (kinds.repeat(sizes) * self._depth - starts_of(counts)[:-1]).repeat(counts)
            slots += np.arange(len(slots))
            keys = rivals.grown[self.arrivals.repeat(counts), arrivals.take(slots)]
            if num_crowds > 1:
                crowds = views.crowds.grown[self.crowds.repeat(counts), symbols.take(slots)]
                keys += crowds * rivals.count
            keys += classes * (num_crowds * rivals.count)
            # The keys are nearly in order already, which a stable sort makes use of.
            order = keys.argsort(kind="stable")
            is_new = np.diff(keys := keys[order], prepend=-1) > 0
            sizes = self._sizes[rival] = np.bincount(classes[is_new])
            targets.append(np.empty(len(keys), np.int32))
            targets[-1][order] = is_new.cumsum() - 1 - starts_of(sizes)[classes]
            self.crowds, self.arrivals = np.divmod(
                keys[is_new] % (num_crowds * rivals.count), rivals.count
            )
        self.starts, self._targets = starts_of(sizes), np.concatenate(targets)
        self._members, self._widths, self._classes = rivals.members, widths, (world, rank, shock)
        smaller = np.take_along_axis(rivals.shrunk, rivals.members, 1)
        self._others = rivals.grown.astype(np.int32)[smaller]
        self.entries = len(self._targets) * views.num_owns
        self._is_compiled = self.entries + _STAGE_OVERHEAD * rivals.size > _COMPILED_FROM

    def probabilities(self, singles: Array, special: Array | None = None) -> Array:
        """`[outcomes * L]`: the probability of each outcome, in each lane.

        Args:
            singles: `[1 or 2, S * Z * D]`: the probabilities of one rival's outcomes. The second
                serve the rival at the place `special`, which goes by class.
        """
        if not self._is_compiled:
            return self.arrays.probabilities(singles, special)
        (_, shocks, lanes), special = (
            self._widths.shape,
            self.starts if special is None else special,
        )
        found = np.empty(len(self.crowds) * lanes)
        singles = singles.reshape(len(singles), -1, shocks, self._depth)
        tables = self._members, self._others, self._widths, self._sizes, self._offsets
        self._in_parts("convolve", lambda: found, singles, special, *tables, self._targets)
        return found

    def carry(self, probabilities: Array, given: Array, backwards: bool) -> Array:
        """Averages `[..., classes, X, L]` numbers over the rivals' moves, or is the transpose."""
        if not self._is_compiled:
            return self.arrays.carry(probabilities, given, backwards)
        if given.ndim > 3:
            return np.array([self.carry(probabilities, each, backwards) for each in given])
        shape = np.array([len(self._members), self._widths.shape[1], *given.shape[1:]])
        found = np.zeros(given.size)
        blank = (lambda: np.zeros(given.size)) if backwards else lambda: found
        arguments = self.arrivals, probabilities, shape, given.ravel(), backwards
        parts = self._in_parts("carry", blank, *arguments)
        return (functools.reduce(operator.iadd, parts) if backwards else found).reshape(given.shape)

    @functools.cached_property
    def arrays(self) -> ArrayConvolution:
        (world, rank, shock), (_, shocks, lanes) = self._classes, self._widths.shape
        every, count, depth = np.arange(len(rank)), len(self._members), self._depth
        stages, old = [], np.ones(len(rank), int)
        for rival, new in enumerate(self._sizes):
            states = self._members[rank, rival]
            seen = (world * count + self._others[rank, rival].T) * lanes + states
            seen = ((seen * shocks + shock) * depth)[:, None] + np.arange(depth)[:, None]
            widths = self._widths[world, shock, states].repeat(old)
            sources, slots = np.nonzero(np.arange(depth) < widths[:, None])
            targets = self._targets[self._offsets[rival, 0] :][: len(slots)]
            targets = targets + starts_of(new)[:-1].repeat(old)[sources]
            merge = sparse.csr_array(
                (np.ones(len(slots)), (targets, slots * len(widths) + sources)),
                (new.sum(), depth * len(widths)),
            )
            gathers = Gather(seen, len(rank) * lanes * depth), Gather(every.repeat(old), len(rank))
            stages.append(Stage(*gathers, Product(merge)))
            old = new
        classes = every.repeat(old)
        arrivals = classes + (self.arrivals - rank[classes]) * shocks
        return ArrayConvolution(tuple(stages), *(Gather(g, len(rank)) for g in (classes, arrivals)))

    def _in_parts(self, name: str, result: Any, *arguments: Any) -> list[Array]:
        """Shares the classes among threads that run a kernel, each into a `result()`."""
        parts = min(len(self.crowds) * self._widths.shape[2] // _WORTH_A_THREAD + 1, _PARTS)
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
            with ThreadPoolExecutor(usable_threads()) as pool:
                list(pool.map(kernel, *zip(*calls, strict=True)))
        return [call[-1] for call in calls]
