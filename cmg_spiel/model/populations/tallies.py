"""The distribution of what the rivals do, by counts: their crowd, their next states, or both.

Its pattern is fixed, and only the chances change with the policy.
"""

import abc
import functools
import math
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from scipy import sparse, special

from cmg_spiel.base import memory
from cmg_spiel.base.arrays import Array, distinct_below, starts_of
from cmg_spiel.base.backend import Tensor, namespace
from cmg_spiel.model.populations.convolution import Pattern
from cmg_spiel.model.populations.multisets import count_of
from cmg_spiel.model.populations.views import SMALLER, Views

Rivals: TypeAlias = Sequence[tuple[Array, int]]
"""Policies by choice, each with the number of rivals who play it, the commonest first."""

_NEGLIGIBLE = 1e-30
"""The chance of a crowd that is left out of the sums. Most of a large population's are."""
_BYTES_PER_CHANCE, BYTES_PER_OUTCOME = 24, 150


class Tally(abc.ABC):
    """The outcomes of each class, which is a world, a count of the rivals' states and a shock.

    Attributes:
        starts: Each class's first outcome.
        crowds, arrivals: Each outcome's counts of actions and of next states, or 0 if left out.
    """

    views: Views
    num_shocks: int = 1
    starts: Array
    crowds: Array
    arrivals: Array

    @property
    def size(self) -> int:
        """The number of probabilities: one for each outcome and each own state of the player."""
        return len(self.crowds) * self.views.num_owns

    @abc.abstractmethod
    def chances(self, rivals: Rivals) -> Array:
        """`[outcomes * L]`: the chance of each outcome, beside each own state of the player."""

    @abc.abstractmethod
    def slope(self, policy: Array, group: int, place: int) -> Array:
        """How `chances` move with the log of one probability of the policy that all play.

        Args:
            group: Which of the own states that have rivals in them, counted from the first.
            place: Which of the legal actions there.
        """


def make_tally(views: Views, steps: sparse.csr_array, with_crowd: bool) -> Tally:
    """Returns the tally of the rivals' next own states, and `with_crowd` of their actions too.

    Args:
        steps: `[K * Z, L]`: the probability of each next own state, by choice and shock.
    """
    if views.players == 1 or (views.num_owns == 1 and not with_crowd):
        return Nothing(views, steps.shape[0] // views.choices.size)
    return Multinomial(views) if views.num_owns == 1 else Convolution(views, steps, with_crowd)


class Nothing(Tally):
    """For rivals who cannot change what is asked: one sure outcome."""

    def __init__(self, views: Views, num_shocks: int) -> None:
        self.views, self.num_shocks = views, num_shocks
        self.starts = np.arange(views.num_worlds * num_shocks + 1)
        self.crowds = self.arrivals = 0 * self.starts[1:]

    def chances(self, rivals: Rivals) -> Array:
        return np.ones(self.size)

    def slope(self, policy: Array, group: int, place: int) -> Array:
        return np.zeros(self.size)


class Multinomial(Tally):
    """The crowd of rivals without own states, who may have policies of their own."""

    def __init__(self, views: Views) -> None:
        subject = f"With {views.crowds.count:.2g} crowds in each world, this population"
        size = views.choices.size * views.crowds.count * BYTES_PER_OUTCOME
        memory.check_fits(size, subject, SMALLER)
        self.views, lengths = views, views.choices.counts
        used = np.where(views.crowds.counts > 0, np.arange(views.crowds.symbols), 0).max(axis=1)
        self._worlds, self.crowds = np.nonzero(used < lengths[:, None])
        self.starts, self.arrivals = starts_of(np.bincount(self._worlds)), 0 * self.crowds
        self._menus = np.arange(views.crowds.symbols) < lengths[:, None]

    def chances(self, rivals: Rivals) -> Array:
        crowds, mixed, pure = self.views.crowds, [], np.zeros(self._menus.shape, int)
        for policy, number in rivals:
            shares = np.zeros(self._menus.shape)
            shares[self._menus] = policy
            if shares.max(axis=1).min() < 1:
                mixed.append((shares.T, number))
            else:
                pure += number * (shares == 1)
        # The commonest mixed policy gives a multinomial, and other mixing rivals are added singly.
        (shares, size), *others = mixed or [(shares.T, 0)]
        chances = multinomial(
            *self.all_crowds if size == crowds.size else self._crowds_of(size), shares
        )
        chances *= chances > _NEGLIGIBLE
        for shares, number in others:
            for _ in range(number):
                before, size = chances, size + 1
                chances = np.zeros((count_of(crowds.symbols, size), len(pure)))
                for symbol, share in enumerate(shares):
                    chances[crowds.grown[: len(before), symbol]] += before * share
        # Rivals with pure policies only shift the counts.
        if size < crowds.size:
            before, chances = chances, np.zeros((crowds.count, len(pure)))
            ranks, worlds = np.nonzero(before)
            chances[crowds.ranks(crowds.counts[ranks] + pure[worlds]), worlds] = before[
                ranks, worlds
            ]
        return chances.T.ravel() if self._menus.all() else chances[self.crowds, self._worlds]

    def slope(self, policy: Array, group: int, place: int) -> Array:
        chances = self.chances([(policy, self.views.players - 1)])
        return chances * self.views.crowds.counts[self.crowds, place]

    @functools.cached_property
    def all_crowds(self) -> tuple[Array, Array]:
        """`_crowds_of` all rivals."""
        return self._crowds_of(self.views.players - 1)

    def _crowds_of(self, size: int) -> tuple[Array, Array]:
        """Their counts, and the log of the number of orders in which each can come."""
        crowds = self.views.crowds
        counts = 1.0 * crowds.counts[: count_of(crowds.symbols, size)]
        counts[:, 0] -= crowds.size - size
        orders = special.gammaln(size + 1) - special.gammaln(counts + 1).sum(axis=1)
        return counts, orders[:, None]


def multinomial(counts: Tensor, orders: Tensor, shares: Tensor) -> Tensor:
    """`[crowds, W]`: the multinomial distribution under `[symbols, W]` probabilities."""
    xp = namespace(shares)
    # Added, where a maximum would take the derivative from an action that is not played.
    chances = xp.exp(orders + counts @ xp.log(shares + xp.finfo(shares.dtype).tiny ** 0.5))
    # Large logarithms lose digits, and the total is known.
    return chances / chances.sum(axis=0)


def list_outcomes(
    views: Views, num_shocks: int, rows: Array, codes: Array
) -> tuple[Array, Array, Array]:
    """Lists the distinct outcomes that can occur in each world, shock and own state.

    Args:
        rows, codes: The possible events, as the index `choice * Z + shock` and an outcome's code.

    Returns:
        The `[W, Z, L]` lengths of the lists, the `[W, Z, L, D]` codes padded with 0, and each
        event's index in its list.
    """
    shape, base = (views.num_worlds, num_shocks, views.num_owns), int(codes.max()) + 1
    seen = views.choices.states[rows // num_shocks]
    kinds = np.ravel_multi_index((views.worlds_of(seen), rows % num_shocks, seen % shape[2]), shape)
    keys = kinds * base + codes
    found = distinct_below(keys, math.prod(shape) * base)
    widths = np.bincount(found // base, minlength=math.prod(shape))
    lists = np.zeros((len(widths), widths.max()), np.int64)
    lists[np.arange(widths.max()) < widths[:, None]] = found % base
    slots = found.searchsorted(keys) - starts_of(widths)[kinds]
    return widths.reshape(shape), lists.reshape(*shape, -1), slots


class Convolution(Tally):
    """The outcomes of rivals with own states, who move apart from each other given the shock."""

    def __init__(self, views: Views, steps: sparse.csr_array, with_crowd: bool) -> None:
        own, events = views.choices, steps.tocoo()
        self.views, self.num_shocks = views, steps.shape[0] // own.size
        choices, shocks = np.divmod(events.row, self.num_shocks)
        codes = events.col + with_crowd * views.choice_symbols[choices] * views.num_owns
        widths, codes, slots = list_outcomes(views, self.num_shocks, events.row, codes)
        shape = views.size, self.num_shocks, codes.shape[-1]
        rows = np.ravel_multi_index((own.states[choices], shocks, slots), shape)
        self.singles = sparse.csr_array(
            (events.data, (rows, choices)), (math.prod(shape), own.size)
        )
        key = codes.shape, codes.tobytes(), widths.tobytes()
        if (pattern := views.patterns.get(key)) is None:
            symbols, arrivals = np.divmod(codes, views.num_owns)
            check_outcomes(views, widths, bool(symbols.any()))
            pattern = views.patterns[key] = Pattern(views, widths, symbols, arrivals)
        self.pattern: Pattern = pattern
        self.starts, self.crowds, self.arrivals = pattern.starts, pattern.crowds, pattern.arrivals

    def chances(self, rivals: Rivals) -> Array:
        ((policy, _),) = rivals
        return self.pattern.probabilities((self.singles @ policy)[None])

    def slope(self, policy: Array, group: int, place: int) -> Array:
        own, counts = self.views.choices, self.views.rivals.counts
        part = policy * (np.arange(own.size) - own.starts[own.states] == place)
        groups = (counts > 0).cumsum(axis=1) - 1
        before, alike = ((counts * mask).sum(axis=1) for mask in (groups < group, groups == group))
        ranks = np.arange(len(self.starts) - 1) // self.num_shocks % len(counts)
        factors = alike[ranks].repeat(np.diff(self.starts) * self.views.num_owns)
        singles = np.array([self.singles @ each for each in (policy, part)])
        return self.pattern.probabilities(singles, before[ranks]) * factors


def check_outcomes(views: Views, widths: Array, has_crowds: bool) -> None:
    """Refuses a tally that cannot fit, by a bound on its outcomes that takes no time."""
    counts, widths = views.rivals.counts, widths.reshape(-1, views.num_owns)
    sample = counts[:: len(counts) // 2000 + 1], widths[:: len(widths) // 50 + 1, None]
    ways = special.comb(sample[0] + sample[1] - 1, sample[0]).prod(axis=2)
    most = float(len(counts)) * (views.crowds.count if has_crowds else 1)
    outcomes = np.minimum(ways, most).mean() * len(counts) * len(widths)
    each = (
        _BYTES_PER_CHANCE * views.num_owns + BYTES_PER_OUTCOME + 4 * views.players * widths.mean()
    )
    subject = f"With {outcomes * views.num_owns:.2g} successors of its views, this population"
    memory.check_fits(outcomes * each, subject, SMALLER)
