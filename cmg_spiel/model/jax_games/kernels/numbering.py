"""Numbers rows of 32-bit words with a hash table, and collects the transitions between them."""

import numpy as np

from cmg_spiel.base.arrays import Array
from cmg_spiel.base.kernels import inlined_kernel, kernel

END, IMPOSSIBLE = -1, -2
"""What stands for the next state of an event that ends the game, or has the probability 0."""
_BLOCK, _AS_BEFORE, _FOUND = 512, -1, -2


@inlined_kernel
def _are_equal(left: Array, i: int, right: Array, j: int, width: int) -> bool:
    """Returns whether the rows `left[i]` and `right[j]` agree in their first `width` words."""
    difference = np.uint32(0)
    for word in range(np.uint64(width)):
        difference |= left[np.uint64(i), word] ^ right[np.uint64(j), word]
    return bool(difference == 0)


@inlined_kernel
def _hash(rows: Array, row: int, multipliers: Array) -> int:
    """Returns a multilinear hash of a row's first words, with a random multiplier for each."""
    code = np.uint64(0)
    for word in range(np.uint64(len(multipliers))):
        code += rows[np.uint64(row), word] * multipliers[word]
    code = (code ^ (code >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)
    return int(np.int64(code >> np.uint64(24)))


@kernel
def number_rows(
    slots: Array, known: Array, count: int, multipliers: Array, rows: Array, numbers: Array
) -> int:
    """Writes the number of each row into `numbers`, and returns the new number of known rows.

    A new row gets the next free number. Rows are compared exactly, by linear probing.

    Args:
        slots, known, count: The hash table, the known rows, and their number.
        multipliers: A random number for each of the first words, which identify a row.
        numbers: Where this is negative, the row is skipped.
    """
    width, mask, places = len(multipliers), len(slots) - 1, np.empty(_BLOCK, np.int64)
    for first in range(0, len(rows), _BLOCK):
        block = range(first, min(first + _BLOCK, len(rows)))
        for row in block:
            if numbers[row] < 0:
                continue
            if row and numbers[row - 1] >= 0 and _are_equal(rows, row - 1, rows, row, width):
                places[row - first] = _AS_BEFORE
            else:
                places[row - first] = _hash(rows, row, multipliers) & mask
        # Loops that do nothing else let the processor wait for many cache misses at once.
        for row in block:
            if numbers[row] >= 0 and places[row - first] >= 0:
                numbers[row] = max(slots[places[row - first]], 0)
        for row in block:
            is_asked = count > 0 and numbers[row] >= 0 and places[row - first] >= 0
            if is_asked and _are_equal(known, numbers[row], rows, row, width):
                places[row - first] = _FOUND
        for row in block:
            slot = places[row - first]
            if numbers[row] < 0 or slot == _FOUND:
                continue
            if slot == _AS_BEFORE:
                numbers[row] = numbers[row - 1]
                continue
            while slots[slot] >= 0 and not _are_equal(known, slots[slot], rows, row, width):
                slot = (slot + 1) & mask
            if slots[slot] < 0:
                for word in range(rows.shape[1]):
                    known[count, word] = rows[row, word]
                slots[slot] = count
                count += 1
            numbers[row] = slots[slot]
    return count


@kernel
def collect_moves(
    numbers: Array,
    probabilities: Array,
    rewards: Array,
    means: Array,
    totals: Array,
    ends: Array,
    targets: Array,
    entries: Array,
    size: int,
) -> None:
    """Appends the distributions of `M` moves to a CSR matrix, with sorted and distinct columns.

    Args:
        numbers, probabilities, rewards: `[M, E]`, `[M, E]` and `[M, E, n]`: the events' outcomes.
        means, totals: Receive the `[n, M]` mean rewards, and the `[M]` sums of the probabilities.
        ends, targets, entries: Receive each move's end in the matrix, and the matrix's entries.
        size: The number of entries so far.
    """
    for move in range(len(numbers)):
        first, total = size, 0.0
        for event in range(numbers.shape[1]):
            target, probability = numbers[move, event], probabilities[move, event]
            if target == IMPOSSIBLE:
                continue
            total += probability
            for player in range(len(means)):
                means[player, move] += probability * rewards[move, event, player]
            # As unsigned numbers, the terminal state comes last.
            place = size
            while place > first and np.uint32(targets[place - 1]) > np.uint32(target):
                place -= 1
            if place > first and targets[place - 1] == target:
                entries[place - 1] += probability
                continue
            for later in range(size, place, -1):
                targets[later], entries[later] = targets[later - 1], entries[later - 1]
            targets[place], entries[place] = target, probability
            size += 1
        for place in range(first, size):
            entries[place] /= total
        for player in range(len(means)):
            means[player, move] /= total
        ends[move], totals[move] = size, total
