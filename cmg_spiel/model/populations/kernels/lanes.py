"""Numba loops over *classes*, which are a world, a count of the rivals' states and a shock.

The views of a class differ only in the player's own state. They have the same possible outcomes, so
each is one *lane* of the same loop. Every kernel handles the classes from `first` to `last`.
"""

import numpy as np

from cmg_spiel.base.arrays import Array
from cmg_spiel.base.kernels import inlined_kernel, kernel


@inlined_kernel
def _add_elementwise_product(
    into: Array, i: int, left: Array, j: int, right: Array, k: int, size: int
) -> None:
    """Does `into[i:i+size] += left[j:j+size] * right[k:k+size]`, without temporary arrays."""
    # Unsigned indices spare the test for negative ones, which would keep the loop scalar.
    to, one, other = np.uint64(i), np.uint64(j), np.uint64(k)
    for lane in range(np.uint64(size)):
        into[to + lane] += left[one + lane] * right[other + lane]


@kernel
def convolve(
    first: int,
    last: int,
    starts: Array,
    single_rival: Array,
    special: Array,
    members: Array,
    others: Array,
    widths: Array,
    sizes: Array,
    offsets: Array,
    targets: Array,
    probabilities: Array,
) -> None:
    """Computes the distribution of the rivals' joint outcome, by convolving one rival at a time.

    It handles the classes (world, rivals' counts, shock) from `first` up to `last`.

    Args:
        single_rival: `[1 or 2, cells, Z, D]`: the probabilities of one rival's outcomes.
        special: For each class, the index of the one rival who takes the last row of those.
        members: `[M, rivals]`: each rival's own state.
        others: `[M, rivals, lanes]`: each rival's cell in the first world.
        widths: `[W, Z, L]`: the number of outcomes that one rival can have.
        sizes: `[rivals, classes]`: the number of joint outcomes of the rivals so far.
        offsets: `[rivals, classes]`: where each step's part of `targets` begins.
        targets: The new joint outcome of each pair of an old one and the added rival's outcome.
        probabilities: The output: a lane for each outcome, from a class's entry in `starts` on.
    """
    (count, rivals, lanes), shocks = others.shape, widths.shape[1]
    room = 0
    for group in range(first, last):
        room = max(room, lanes * (starts[group + 1] - starts[group]))
    old, new, own = np.empty(room), np.empty(room), np.empty(single_rival.shape[3] * lanes)
    for group in range(first, last):
        shock, rank, world = group % shocks, group // shocks % count, group // shocks // count
        size = 1
        old[:lanes] = 1.0
        for rival in range(rivals):
            state, layer = members[rank, rival], (len(single_rival) - 1) * (rival == special[group])
            width, step = widths[world, shock, state], offsets[rival, group]
            for lane in range(lanes):
                cell = world * count * lanes + others[rank, rival, lane]
                for outcome in range(width):
                    own[outcome * lanes + lane] = single_rival[layer, cell, shock, outcome]
            new[: sizes[rival, group] * lanes] = 0.0
            for source in range(size):
                for outcome in range(width):
                    to = targets[step + source * width + outcome] * lanes
                    _add_elementwise_product(
                        new, to, old, source * lanes, own, outcome * lanes, lanes
                    )
            old, new, size = new, old, sizes[rival, group]
        for cell in range(size * lanes):
            probabilities[starts[group] * lanes + cell] = old[cell]


@kernel
def add_expectation_over_next_counts(
    first: int,
    last: int,
    starts: Array,
    arrivals: Array,
    probabilities: Array,
    shape: Array,
    values: Array,
    backwards: bool,
    out: Array,
) -> None:
    """Adds to `out` the expectation of `values` over the rivals' next counts.

    If `backwards` is true, it applies the transpose of this linear map instead.

    Args:
        arrivals: The rank of the rivals' next count in each outcome.
        shape: `[M, Z, X, lanes]`. Both `values` and `out` are laid out as `[W, M, Z, X, lanes]`.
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
                _add_elementwise_product(
                    out, to, probabilities, outcome * lanes, values, source, lanes
                )
