"""Loops over *classes*, which are a world, a count of the rivals' states and a shock.

The views of a class differ only in the player's own state. They share their pattern of successors,
so each is a *lane* of the same loop. Every kernel does the classes from `first` to `last`.
"""

import numpy as np

from cmg_spiel.base.arrays import Array
from cmg_spiel.base.kernels import inlined, kernel


@inlined
def _add_product(into: Array, i: int, left: Array, j: int, right: Array, k: int, size: int) -> None:
    # Unsigned indices spare the test for negative ones, which would keep the loop scalar.
    to, one, other = np.uint64(i), np.uint64(j), np.uint64(k)
    for lane in range(np.uint64(size)):
        into[to + lane] += left[one + lane] * right[other + lane]


@kernel
def convolve(
    first: int,
    last: int,
    starts: Array,
    singles: Array,
    special: Array,
    members: Array,
    others: Array,
    widths: Array,
    sizes: Array,
    offsets: Array,
    targets: Array,
    chances: Array,
) -> None:
    """Adds one rival at a time to the distribution of their outcomes.

    Args:
        singles: `[1 or 2, S, Z, D]`: one rival's chances. The last serve the rival at the place
            `special`, which goes by class.
        members: `[M, rivals]`: their own states, and `others` `[M, rivals, L]` the counts they see.
        widths: `[W, Z, L]`: the outcomes that one has.
        sizes: `[rivals, classes]`: those that the rivals so far have.
        offsets: The same shape: where the `targets` of their pairs of outcomes begin.
        chances: The result: a lane for each outcome, from a class's `starts` on.
    """
    (count, rivals), (_, shocks, lanes) = members.shape, widths.shape
    room = 0
    for group in range(first, last):
        room = max(room, lanes * (starts[group + 1] - starts[group]))
    old, new, own = np.empty(room), np.empty(room), np.empty(singles.shape[3] * lanes)
    for group in range(first, last):
        shock, rank, world = group % shocks, group // shocks % count, group // shocks // count
        size = 1
        old[:lanes] = 1.0
        for rival in range(rivals):
            state, layer = members[rank, rival], (len(singles) - 1) * (rival == special[group])
            width, step = widths[world, shock, state], offsets[rival, group]
            for lane in range(lanes):
                view = (world * count + others[rank, rival, lane]) * lanes + state
                for outcome in range(width):
                    own[outcome * lanes + lane] = singles[layer, view, shock, outcome]
            new[: sizes[rival, group] * lanes] = 0.0
            for source in range(size):
                for outcome in range(width):
                    to = targets[step + source * width + outcome] * lanes
                    _add_product(new, to, old, source * lanes, own, outcome * lanes, lanes)
            old, new, size = new, old, sizes[rival, group]
        for cell in range(size * lanes):
            chances[starts[group] * lanes + cell] = old[cell]


@kernel
def carry(
    first: int,
    last: int,
    starts: Array,
    arrivals: Array,
    chances: Array,
    shape: Array,
    given: Array,
    backwards: bool,
    found: Array,
) -> None:
    """Averages numbers by next count over the rivals' moves, or `backwards` spreads them along.

    Args:
        arrivals: The rivals' next count in each outcome.
        shape: `[M, Z, X, L]`. Both kinds of numbers are laid out as `[W, M, Z, X, L]`.
    """
    count, shocks, steps, lanes = shape[0], shape[1], shape[2], shape[3]
    for group in range(first, last):
        rank = group // shocks % count
        for outcome in range(starts[group], starts[group + 1]):
            there, here = (group + (arrivals[outcome] - rank) * shocks) * steps, group * steps
            if backwards:
                here, there = there, here
            for step in range(steps):
                to, source = (here + step) * lanes, (there + step) * lanes
                _add_product(found, to, chances, outcome * lanes, given, source, lanes)
