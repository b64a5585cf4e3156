"""Numbers multisets: the ways to spread interchangeable players over states or actions."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from cmg_spiel.base.arrays import Array, segment_starts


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


class GroupedCounts:
    """Numbers the counts of symbols that fall into groups, each with a fixed number of members.

    A *code* has one digit for each group: the rank of that group's multiset. A rank ignores the
    group's first symbol, so the same codes also number counts in which some members are missing.

    Args:
        symbols, members: For each group, its numbers of symbols and of members.

    Attributes:
        firsts: Each group's first symbol, and then the number of all symbols.
        group_of: Each symbol's group.
        count: The number of codes.
    """

    def __init__(self, symbols: Sequence[int], members: Sequence[int]) -> None:
        self.rankings = [MultisetRanking(k, n - 1) for k, n in zip(symbols, members, strict=True)]
        self.firsts = segment_starts(np.array(symbols))
        self.group_of = np.arange(len(symbols)).repeat(symbols)
        self._radices = np.array(list(map(count_multisets, symbols, members)))
        self._strides, self.count = self._radices.cumprod() // self._radices, self._radices.prod()

    def codes(self, counts: Array) -> Array:
        """Returns the code of each `[..., symbols]` row of counts."""
        parts = zip(self.rankings, np.split(counts, self.firsts[1:-1], -1), strict=True)
        return np.stack([own.ranks(part) for own, part in parts], -1) @ self._strides

    def counts_of(self, codes: Array) -> Array:
        """Returns the `[len(codes), symbols]` counts of some codes, with no member missing."""
        parts = zip(self.rankings, (codes[:, None] // self._strides % self._radices).T, strict=True)
        return np.hstack([own.counts_of(digits, own.size + 1) for own, digits in parts])

    def codes_with_one_missing(self, group: int) -> Array:
        """Returns, in increasing order, the codes of all counts that lack a member of `group`."""
        codes = np.zeros(1, int)
        for other, (own, stride) in enumerate(zip(self.rankings, self._strides, strict=True)):
            digits = np.arange(own.count if other == group else self._radices[other])
            codes = np.add.outer(stride * digits, codes).ravel()
        return codes

    def add(self, codes: Array, symbols: Array) -> Array:
        """Returns the codes after a missing member has joined each count, with these symbols."""
        if len(self.rankings) == 1:
            return self.rankings[0].rank_after_adding[codes, symbols]
        strides, radices = (each[self.group_of][symbols] for each in (self._strides, self._radices))
        return codes + self._increments[codes // strides % radices, symbols] * strides

    @functools.cached_property
    def _increments(self) -> Array:
        """`[digits, symbols]`: how much adding a symbol raises the digit of its group."""
        table = np.zeros((max(own.count for own in self.rankings), self.firsts[-1]), int)
        for own, first in zip(self.rankings, self.firsts, strict=False):
            steps = own.rank_after_adding - np.arange(own.count)[:, None]
            table[: own.count, first : first + own.symbols] = steps
        return table


def _suffix_sums(counts: Array) -> Array:
    """Returns, for each symbol but the first, the total count of it and all later symbols."""
    return counts[..., :0:-1].cumsum(axis=-1)[..., ::-1]
