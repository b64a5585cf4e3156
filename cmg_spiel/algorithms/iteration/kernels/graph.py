"""The strongly connected components of a graph in compressed sparse rows."""

import numpy as np

from cmg_spiel.base.arrays import Array
from cmg_spiel.base.kernels import kernel


@kernel
def strong_components(starts: Array, targets: Array) -> tuple[Array, Array]:
    """Finds the strongly connected components of a graph in CSR form. Returns the nodes grouped by
    component, in reverse topological order, and the index at which each component starts.

    Within a component, nodes come in the order in which the search left them. This is Pearce, "A
    space-efficient algorithm for finding strongly connected components", Information Processing
    Letters 116, 2016.
    """
    size = len(starts) - 1
    lowest, entered = np.zeros(size, np.int32), np.empty(size, np.int32)
    path, cursors = np.empty(size, np.int32), np.empty(size, np.int64)
    waiting, order = np.empty(size, np.int32), np.empty(size, np.int32)
    bounds = np.zeros(size + 1, np.int64)
    clock = held = count = 0
    for root in range(size):
        depth, node = -1, root
        while depth >= 0 or not lowest[root]:
            if not lowest[node]:
                clock, depth = clock + 1, depth + 1
                path[depth], cursors[depth] = node, starts[node]
                lowest[node] = entered[depth] = clock
            node, cursor = path[depth], cursors[depth]
            low, last = lowest[node], np.int64(starts[node + 1])
            while cursor < last and lowest[targets[cursor]]:
                low = min(low, lowest[targets[cursor]])
                cursor += 1
            lowest[node], cursors[depth] = low, cursor
            if cursor < last:
                node = np.int64(targets[cursor])  # type: ignore[assignment]
                continue
            waiting[held] = node
            held += 1
            if low == entered[depth]:
                first = held - 1
                while first and lowest[waiting[first - 1]] >= low:
                    first -= 1
                for k in range(first, held):
                    order[bounds[count] + k - first] = waiting[k]
                    lowest[waiting[k]] = size + 1
                bounds[count + 1] = bounds[count] + held - first
                held, count = first, count + 1
            depth -= 1
    return order, bounds[: count + 1]


@kernel
def component_heights(
    starts: Array, targets: Array, order: Array, bounds: Array
) -> tuple[Array, Array]:
    """Returns each strongly connected component's height above the sinks of the condensed graph,
    and whether it has a cycle. `order` and `bounds` come from `strong_components`.
    """
    count = len(bounds) - 1
    height, is_cyclic = np.zeros(count, np.int64), np.zeros(count, np.int64)
    above, top = np.zeros(len(order), np.int32), 0
    for component in range(count):
        # Most of the graph needs no look: it has cycles, and may count as the highest so far.
        is_most = bounds[component + 1] - bounds[component] > max(len(order) // 2, 1)
        highest, least = (top, 0) if is_most else (0, 1)
        for k in range(bounds[component], bounds[component + (not is_most)]):
            for link in range(starts[order[k]], starts[order[k] + 1]):
                highest = max(highest, above[targets[link]])
                least = min(least, above[targets[link]])
        for k in range(bounds[component], bounds[component + 1]):
            above[order[k]] = highest + 1
        height[component], is_cyclic[component] = highest, least == 0
        top = max(top, highest + 1)
    return height, is_cyclic
