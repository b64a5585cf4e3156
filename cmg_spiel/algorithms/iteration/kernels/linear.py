"""Solves a sparse `x = right + A x`, one strongly connected component of `A` at a time."""

import numpy as np

from cmg_spiel.algorithms.iteration.kernels.dense import gaussian_elimination
from cmg_spiel.base.arrays import Array
from cmg_spiel.base.kernels import fast_math_kernel, inner_kernel, kernel

_DENSE = 60
_MAX_WORK, _MAX_STEPS, _FEWEST_STEPS = 1e8, 600, 4


@kernel
def solve_by_components(
    starts: Array, columns: Array, entries: Array, right: Array, order: Array, bounds: Array,
    goal: float,
) -> Array:  # fmt: skip
    """Solves `x = right + A x` to a residual of `goal`, one strongly connected component at a time,
    with a cap on the iterations.

    `starts`, `columns` and `entries` are `A` in CSR form. `order` and `bounds` come from
    `strong_components`.
    """
    x, places = np.zeros(len(right)), np.zeros(len(right), np.int32)
    for k in range(len(order)):
        places[order[k]] = k
    for component in range(len(bounds) - 1):
        first, size = bounds[component], bounds[component + 1] - bounds[component]
        if size == 1:
            row = order[first]
            total, diagonal = right[row], 1.0
            for k in range(starts[row], starts[row + 1]):
                total += entries[k] * x[columns[k]]
                diagonal -= entries[k] * (columns[k] == row)
            x[row] = total / diagonal
            continue

        # The component's own equations, each divided by its diagonal.
        count = 0
        for place in range(first, first + size):
            count += np.int64(starts[order[place] + 1] - starts[order[place]])  # type: ignore[assignment]
        own_starts, own_columns = np.zeros(size + 1, np.uint32), np.empty(count, np.uint32)
        own_entries, own_right, count = np.empty(count), np.empty(size), 0
        for local in range(size):
            row = order[first + local]
            total, diagonal = right[row], 1.0
            for k in range(starts[row], starts[row + 1]):
                place = places[columns[k]] - first
                if place < 0:
                    total += entries[k] * x[columns[k]]
                elif place == local:
                    diagonal -= entries[k]
                else:
                    own_columns[count], own_entries[count] = place, entries[k]
                    count += 1
            for entry in range(np.int64(own_starts[local]), count):
                own_entries[entry] /= diagonal
            own_starts[local + 1], own_right[local] = count, total / diagonal
        if size <= _DENSE:
            found = _solve_dense(own_starts, own_columns, own_entries, own_right)
        else:
            found = bicgstab(own_starts, own_columns, own_entries, own_right, goal)
        for local in range(size):
            x[order[first + local]] = found[local]
    return x


@inner_kernel
def _solve_dense(starts: Array, columns: Array, entries: Array, right: Array) -> Array:
    size = len(right)
    system = np.zeros((size, size + 1))
    for row in range(size):
        system[row, row], system[row, size] = 1.0, right[row]
        for k in range(starts[row], starts[row + 1]):
            system[row, columns[k]] -= entries[k]
    solution, _ = gaussian_elimination(system)
    for row in range(size):
        right[row] = solution[row, 0]
    return right


@inner_kernel
def _preconditioned_product(
    starts: Array, columns: Array, entries: Array, x: Array, out: Array
) -> None:
    """Writes `x - G x` into `out`, where `G` is a Gauss-Seidel pass with a zero right side."""
    for row in range(len(x)):
        out[row] = x[row]
    k = np.uint64(0)
    for row in range(len(x)):
        total, last = 0.0, np.uint64(starts[row + 1])
        while k < last:
            total += entries[k] * out[columns[k]]
            k += np.uint64(1)
        out[row] = total
    for row in range(len(x)):
        out[row] = x[row] - out[row]


@fast_math_kernel
def _dot(first: Array, second: Array) -> float:
    total = 0.0
    for k in range(len(first)):
        total += first[k] * second[k]
    return total


@kernel
def bicgstab(starts: Array, columns: Array, entries: Array, right: Array, goal: float) -> Array:
    """Solves `x = right + A x` to a residual of `goal`, by BiCGSTAB (van der Vorst, 1992) with a
    Gauss-Seidel preconditioner. `starts`, `columns` and `entries` are `A` in CSR form.
    """
    size = len(right)
    x, best, residual = np.zeros(size), np.zeros(size), np.zeros(size)
    shadow, direction = np.zeros(size), np.zeros(size)
    pushed, turned, least = np.zeros(size), np.zeros(size), 0.0
    for row in range(size):
        total = right[row]
        for k in range(starts[row], starts[row + 1]):
            total += entries[k] * residual[columns[k]]
        residual[row] = direction[row] = total
        # A shadow that is not the residual avoids the breakdown on a sparse right side.
        shadow[row], least = (0.618033988749895 * (row + 1)) % 1, max(least, abs(total))
    rho = _dot(shadow, residual)
    for _ in range(int(min(_MAX_STEPS, _FEWEST_STEPS + _MAX_WORK / (2 * starts[size] + 8 * size)))):
        if least <= goal:
            break
        _preconditioned_product(starts, columns, entries, direction, pushed)
        alpha = rho / _dot(shadow, pushed)
        for row in range(size):
            residual[row] -= alpha * pushed[row]
        _preconditioned_product(starts, columns, entries, residual, turned)
        omega = _dot(turned, residual) / (_dot(turned, turned) + 1e-300)
        if not abs(alpha) + abs(omega) < np.inf:
            break
        largest = 0.0
        for row in range(size):
            x[row] += alpha * direction[row] + omega * residual[row]
            residual[row] -= omega * turned[row]
            largest = max(largest, abs(residual[row]))
        rho, before = _dot(shadow, residual), rho
        beta = rho / before * alpha / omega
        for row in range(size):
            direction[row] = residual[row] + beta * (direction[row] - omega * pushed[row])
            if largest < least:
                best[row] = x[row]
        least = min(least, largest)
    return best
