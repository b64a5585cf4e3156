"""Splits the states into batches in reverse topological order, for backward induction."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cmg_spiel.algorithms.iteration import flat
from cmg_spiel.algorithms.iteration.kernels import graph
from cmg_spiel.algorithms.iteration.kernels.game import FlatGame
from cmg_spiel.base.arrays import Array, segment_starts

# A batch costs some calls from Python, so smaller components and levels share one.
_OWN_BATCH = 128
_WALK, _LONG_CYCLE = 2000, 100


class StateBatch(NamedTuple):
    """States that are solved together, and lead only to each other and to earlier batches."""

    states: Array
    is_cyclic: bool
    is_level: bool
    """Whether no state leads to another of the batch."""


def topological_batches(game: FlatGame, left_out: Array) -> Iterator[StateBatch]:
    """Yields the batches in reverse topological order, without the states in `left_out`."""
    links = flat.as_kernel_array(game.starts[game.first_moves], np.uint32), game.targets
    whole = StateBatch(np.arange(len(left_out), dtype=np.int32)[::-1].copy(), True, False)
    # Policy iteration needs no order, and to find one costs as much as several of its steps.
    if len(game.discounts) == 1 and not left_out.any() and _has_long_cycles(*links):
        yield whole
        return
    order, bounds = graph.strong_components(*links)
    if len(sizes := np.diff(bounds)) == 1:
        yield whole
        return
    heights, is_cyclic = graph.component_heights(*links, order, bounds)
    (kept,) = np.nonzero(~left_out[order[bounds[:-1]]])
    kept = kept[np.lexsort((sizes[kept], is_cyclic[kept], heights[kept]))]
    ranks = np.full(len(sizes), len(kept))
    ranks[kept] = np.arange(len(kept))
    by_state = np.empty(len(order), np.min_scalar_type(len(kept)))
    by_state[order] = ranks.repeat(sizes)
    # States are as a rule numbered from the start outwards, and values flow the other way.
    states = (len(order) - 1 - by_state[::-1].argsort(kind="stable")).astype(np.int32)
    heights, is_cyclic, sizes = heights[kept], is_cyclic[kept] > 0, sizes[kept]

    # A piece is a cyclic component, or the other states of one height.
    (firsts,) = np.nonzero(is_cyclic | (np.diff(heights, prepend=-1) > 0))
    edges = segment_starts(sizes)[np.append(firsts, len(kept))].tolist()
    opened, has_cycle = 0, False
    for first, last, cyclic in zip(edges, edges[1:], is_cyclic[firsts].tolist(), strict=False):
        is_large = last - first >= _OWN_BATCH
        is_full = first - opened >= _OWN_BATCH * (1 if has_cycle or cyclic else 64)
        if first > opened and (is_large or is_full):
            yield StateBatch(states[opened:first], has_cycle, False)
            opened, has_cycle = first, False
        has_cycle |= cyclic
        if is_large:
            yield StateBatch(states[first:last], cyclic, not cyclic)
            opened, has_cycle = last, False
    if opened < edges[-1]:
        yield StateBatch(states[opened : edges[-1]], has_cycle, False)


def _has_long_cycles(starts: Array, targets: Array) -> bool:
    """Whether a random walk on the states closes its first cycle only after many steps."""
    state = 0
    seen: dict[int, int] = {}
    for step, draw in enumerate(np.random.default_rng(0).random(_WALK).tolist()):
        if state in seen or starts[state] == starts[state + 1]:
            return step - seen.get(state, step) >= _LONG_CYCLE
        seen[state] = step
        state = int(targets[starts[state] + int(draw * (starts[state + 1] - starts[state]))])
    return False
