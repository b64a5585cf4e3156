"""Numbers the ways in which some players can be spread over states or actions."""

import collections
import functools
import math
from typing import Any, NoReturn

import numpy as np

from cmg_spiel.base.arrays import Array


class Counts(collections.Counter[Any]):
    """A `Counter` that cannot change, and so can be a key and serve many calls."""

    def __init__(self, counts: Any = ()) -> None:
        dict.update(self, counts)

    def __eq__(self, other: object) -> bool:
        """As for any `Counter`, a count of 0 is no count."""
        if dict.__eq__(self, other) is True:
            return True
        return isinstance(other, dict) and {k: n for k, n in other.items() if n} == dict(self)

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(frozenset(self.items()))

    def __repr__(self) -> str:
        return f"Counter({dict.__repr__(self)})"

    def copy(self) -> Any:
        return collections.Counter(self)

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError("These counts cannot be changed. Change a copy().")

    __setitem__ = __delitem__ = __ior__ = update = subtract = clear = _refuse
    pop = popitem = setdefault = _refuse


def count_of(symbols: int, size: int) -> int:
    """The number of multisets."""
    return math.comb(size + symbols - 1, size)


class Multisets:
    """Those of `size` members over some symbols, in the combinatorial number system.

    A rank ignores how often the symbol 0 occurs. So smaller multisets have the first ranks, and
    adding that symbol changes none. See Knuth, "The Art of Computer Programming", 7.2.1.3.
    """

    def __init__(self, symbols: int, size: int) -> None:
        self.symbols, self.size, self.count = symbols, size, count_of(symbols, size)
        # The rank is the sum of an entry for each later symbol, by the members from there on.
        self._entries = np.empty((symbols - 1, size + 3), np.int64)
        row = np.arange(size + 3)
        for symbol in reversed(range(symbols - 1)):
            self._entries[symbol], row = row, row.cumsum()

    def ranks(self, counts: Array) -> Array:
        """The ranks of `[.., symbols]` counts, which may have one member more."""
        return self._entries[np.arange(self.symbols - 1), _tails(counts)].sum(axis=-1)

    def counts_of(self, ranks: Array, size: int) -> Array:
        """`[len(ranks), symbols]`: the multisets with these ranks and so many members."""
        tails = np.zeros((self.symbols + 1, len(ranks)), np.int32)
        tails[0] = size
        for symbol, row in enumerate(self._entries, 1):
            tails[symbol] = row.searchsorted(ranks, "right") - 1
            ranks = ranks - row[tails[symbol]]
        return np.ascontiguousarray((tails[:-1] - tails[1:]).T)

    @functools.cached_property
    def counts(self) -> Array:
        """`[count, symbols]`."""
        return self.counts_of(np.arange(self.count), self.size)

    @functools.cached_property
    def grown(self) -> Array:
        """`[count, symbols]`: the rank with one more of each symbol."""
        steps = np.diff(self._entries)[np.arange(self.symbols - 1), _tails(self.counts)]
        return np.column_stack([np.arange(self.count), steps]).cumsum(axis=1)

    @functools.cached_property
    def shrunk(self) -> Array:
        """`[count, symbols]`: the rank with one less of each symbol that occurs."""
        shrunk = np.zeros_like(self.grown)
        smaller = np.arange(count_of(self.symbols, self.size - 1) if self.size else 0)
        shrunk[self.grown[smaller], np.arange(self.symbols)] = smaller[:, None]
        return shrunk

    @functools.cached_property
    def members(self) -> Array:
        """`[count, size]`: the symbols of each, in rising order."""
        symbols = np.tile(np.arange(self.symbols, dtype=np.int32), self.count)
        return symbols.repeat(self.counts.ravel()).reshape(self.count, self.size)


def _tails(counts: Array) -> Array:
    return counts[..., :0:-1].cumsum(axis=-1)[..., ::-1]
