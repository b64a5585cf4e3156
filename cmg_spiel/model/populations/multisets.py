"""Numbers multisets: the ways to spread interchangeable players over states or actions."""

import collections
import functools
import math
from typing import Any, NoReturn

import numpy as np

from cmg_spiel.base.arrays import Array


class FrozenCounter(collections.Counter[Any]):
    """An immutable, hashable `Counter`, which can be a dict key and be shared between calls."""

    def __init__(self, counts: Any = ()) -> None:
        dict.update(self, counts)

    def __eq__(self, other: object) -> bool:
        """Compares as a `Counter` does, for which a count of 0 equals a missing key."""
        if dict.__eq__(self, other) is True:
            return True
        return isinstance(other, dict) and {k: n for k, n in other.items() if n} == dict(self)

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(frozenset(self.items()))

    def __repr__(self) -> str:
        return f"Counter({dict.__repr__(self)})"

    def copy(self) -> Any:
        return collections.Counter(self)

    def _refuse_mutation(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError("These counts cannot be changed. Change a copy().")

    __setitem__ = __delitem__ = __ior__ = update = subtract = clear = _refuse_mutation
    pop = popitem = setdefault = _refuse_mutation


def count_multisets(symbols: int, size: int) -> int:
    """Returns the number of multisets of `size` elements from `symbols` distinct symbols."""
    return math.comb(size + symbols - 1, size)


class MultisetRanking:
    """Ranks all multisets of `size` members over some symbols, in the combinatorial number system.

    A rank ignores how often the symbol 0 occurs. So smaller multisets have the first ranks, and
    adding that symbol changes none. See Knuth, "The Art of Computer Programming", 7.2.1.3.
    """

    def __init__(self, symbols: int, size: int) -> None:
        self.symbols, self.size, self.count = symbols, size, count_multisets(symbols, size)
        # A rank is a sum of binomial coefficients, one for each suffix sum of the counts.
        self._entries = np.empty((symbols - 1, size + 3), np.int64)
        row = np.arange(size + 3)
        for symbol in reversed(range(symbols - 1)):
            self._entries[symbol], row = row, row.cumsum()

    def ranks(self, counts: Array) -> Array:
        """Returns the rank (index) of each multiset, given its `[.., symbols]` count of each
        symbol.

        A multiset may have up to `size + 1` elements.
        """
        return self._entries[np.arange(self.symbols - 1), _suffix_sums(counts)].sum(axis=-1)

    def counts_of(self, ranks: Array, size: int) -> Array:
        """Inverts the ranking: returns how often each symbol occurs in each multiset of `size`
        elements.

        The result is `[len(ranks), symbols]`.
        """
        tails = np.zeros((self.symbols + 1, len(ranks)), np.int32)
        tails[0] = size
        for symbol, row in enumerate(self._entries, 1):
            tails[symbol] = row.searchsorted(ranks, "right") - 1
            ranks = ranks - row[tails[symbol]]
        return np.ascontiguousarray((tails[:-1] - tails[1:]).T)

    @functools.cached_property
    def counts(self) -> Array:
        """`[count, symbols]`: how often each symbol occurs in each multiset."""
        return self.counts_of(np.arange(self.count), self.size)

    @functools.cached_property
    def rank_after_adding(self) -> Array:
        """`[count, symbols]`: the rank of each multiset after a symbol is added to it."""
        steps = np.diff(self._entries)[np.arange(self.symbols - 1), _suffix_sums(self.counts)]
        return np.column_stack([np.arange(self.count), steps]).cumsum(axis=1)

    @functools.cached_property
    def rank_after_removing(self) -> Array:
        """`[count, symbols]`: the rank of each multiset after a symbol in it is removed."""
        minus_one = np.zeros_like(self.rank_after_adding)
        smaller = np.arange(count_multisets(self.symbols, self.size - 1) if self.size else 0)
        minus_one[self.rank_after_adding[smaller], np.arange(self.symbols)] = smaller[:, None]
        return minus_one

    @functools.cached_property
    def members(self) -> Array:
        """`[count, size]`: the symbols in each multiset, in increasing order."""
        symbols = np.tile(np.arange(self.symbols, dtype=np.int32), self.count)
        return symbols.repeat(self.counts.ravel()).reshape(self.count, self.size)


def _suffix_sums(counts: Array) -> Array:
    """Returns, for each symbol but the first, the total count of it and all later symbols."""
    return counts[..., :0:-1].cumsum(axis=-1)[..., ::-1]
