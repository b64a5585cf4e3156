"""Pads lists of nonzeros, so that games of one shape run the same compiled code."""

import collections
from collections.abc import Hashable

import numpy as np

from cmg_spiel.base.arrays import Array

_HEADROOM = 1.25
_MOST_WASTE = 4

# Fixed buckets would have edges, and two like games would now and then fall on either side.
_lengths_used: dict[Hashable, list[int]] = collections.defaultdict(list)


def padded(kind: Hashable, *arrays: Array, at_least: int = 1) -> list[Array]:
    """Appends zeros to arrays of one length, up to a length that their `kind` has had before."""
    needed, used = max(len(arrays[0]), at_least), _lengths_used[kind]
    length = next((each for each in used if needed <= each <= _MOST_WASTE * needed), None)
    if length is None:
        length = int(_HEADROOM * needed)
        used.append(length)
    return [np.pad(_compact(array), (0, length - len(array))) for array in arrays]


def _compact(array: Array) -> Array:
    fits = array.dtype.kind == "i" and array.max(initial=0) < 2**31
    return array.astype(np.int32) if fits else array
