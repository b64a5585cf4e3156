"""The distribution of what the rivals do, by counts: their crowd, their next states, or both.

Its pattern is fixed, and only the chances change with the policy.
"""

import abc
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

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
_BYTES_PER_CHANCE, _BYTES_PER_OUTCOME = 24, 150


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


class Nothing(Tally):
    """For rivals who cannot change what is asked: one sure outcome."""

    def __init__(self, views: Views, num_shocks: int = 1) -> None:
        self.views, self.num_shocks = views, num_shocks
        self.starts = np.arange(views.num_worlds * num_shocks + 1)
        self.crowds = self.arrivals = 0 * self.starts[1:]

    def chances(self, rivals: Rivals) -> Array:
        return np.ones(self.views.size * self.num_shocks)

    def slope(self, policy: Array, group: int, place: int) -> Array:
        return np.zeros(self.views.size * self.num_shocks)


class Multinomial(Tally):
    """The crowd of rivals without own states, who may have policies of their own."""

    def __init__(self, views: Views) -> None:
        self.views, lengths = views, views.choices.counts
        used = np.where(views.crowds.counts > 0, np.arange(views.crowds.symbols), 0).max(axis=1)
        self._worlds, self.crowds = np.nonzero(used < lengths[:, None])
        self.starts, self.arrivals = starts_of(np.bincount(self._worlds)), 0 * self.crowds
        self._menus = np.arange(views.crowds.symbols) < lengths[:, None]

    def chances(self, rivals: Rivals) -> Array:
        crowds, worlds = self.views.crowds, self.views.size
        groups = [(self._by_symbol(policy), number) for policy, number in rivals]
        mixed = [(shares, number) for shares, number in groups if shares.max(axis=0).min() < 1]
        (shares, size), *others = mixed or [(groups[0][0], 0)]
        chances = self._of_equals(shares, size)
        for shares, number in others:
            for _ in range(number):
                before, size = chances, size + 1
                chances = np.zeros((count_of(crowds.symbols, size), worlds))
                for symbol, share in enumerate(shares):
                    chances[crowds.grown[: len(before), symbol]] += before * share
        if size < crowds.size:
            sure = sum(n * (s == 1) for s, n in groups if s.max(axis=0).min() >= 1)
            before, chances = chances, np.zeros((crowds.count, worlds))
            cells = ranks, where = np.nonzero(before)
            chances[crowds.ranks(crowds.counts[ranks] + np.transpose(sure)[where]), where] = before[
                cells
            ]
        return chances.T.ravel() if self._menus.all() else chances[self.crowds, self._worlds]

    def slope(self, policy: Array, group: int, place: int) -> Array:
        chances = self.chances([(policy, self.views.players - 1)])
        return np.asarray(chances * self.views.crowds.counts[self.crowds, place])

    def _by_symbol(self, policy: Array) -> Array:
        """`[symbols, W]`."""
        shares = np.zeros(self._menus.shape)
        shares[self._menus] = policy
        return shares.T

    def _of_equals(self, shares: Array, size: int) -> Array:
        """`[crowds of that size, W]`."""
        counts, orders = (
            self.all_crowds if size == self.views.players - 1 else self._crowds_of(size)
        )
        chances = multinomial(counts, orders, shares)
        return np.asarray(chances * (chances > _NEGLIGIBLE))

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


class Outcomes(NamedTuple):
    """What one rival can do, in `[W, Z, L, D]` arrays of which the first `widths` entries count.

    Attributes:
        symbols, arrivals: The action's place in the menu and the next state, or 0 if left out.
        chances: Sparse `[S * Z * D, K]`: from a policy to those of each view's outcomes.
    """

    widths: Array
    symbols: Array
    arrivals: Array
    chances: sparse.csr_array

    @classmethod
    def of(
        cls,
        views: Views,
        num_shocks: int,
        choices: Array,
        shocks: Array,
        symbols: Array | int,
        arrivals: Array | int,
        chances: Array,
    ) -> "Outcomes":
        """From a list of what can follow each choice after each shock."""
        seen, lanes = views.choices.states[choices], views.num_owns
        kinds = (views.worlds_of(seen) * num_shocks + shocks) * lanes + seen % lanes
        shape = views.num_worlds, num_shocks, lanes
        codes = np.broadcast_to(symbols * lanes + arrivals, kinds.shape)
        widths, found, slots = slotted(kinds, codes, shape)
        rows = (seen * num_shocks + shocks) * found.shape[-1] + slots
        size = views.size * num_shocks * found.shape[-1], views.choices.size
        return cls(
            widths, *np.divmod(found, lanes), sparse.csr_array((chances, (rows, choices)), size)
        )


def slotted(kinds: Array, codes: Array, shape: tuple[int, ...]) -> tuple[Array, Array, Array]:
    """Lists the codes that occur with each kind, which is a flat index in a shape.

    Returns:
        The lists' lengths, the lists padded with 0, and each given code's place in its list.
    """
    base = int(codes.max()) + 1
    keys = kinds * base + codes
    found = distinct_below(keys, math.prod(shape) * base)
    widths = np.bincount(found // base, minlength=math.prod(shape))
    lists = np.zeros((len(widths), widths.max()), np.int64)
    lists[np.arange(widths.max()) < widths[:, None]] = found % base
    slots = found.searchsorted(keys) - starts_of(widths)[kinds]
    return widths.reshape(shape), lists.reshape(*shape, -1), slots


class Convolution(Tally):
    """The outcomes of rivals with own states, who move apart from each other given the shock."""

    def __init__(self, views: Views, outcomes: Outcomes) -> None:
        self.views, self.outcomes, self.num_shocks = views, outcomes, outcomes.widths.shape[1]
        key = tuple((part.shape, part.tobytes()) for part in outcomes[:3])
        if (pattern := views.patterns.get(key)) is None:
            check_outcomes(views, outcomes.widths, bool(outcomes.symbols.any()))
            pattern = views.patterns[key] = Pattern(views, *outcomes[:3])
        self.pattern: Pattern = pattern
        self.starts, self.crowds, self.arrivals = pattern.starts, pattern.crowds, pattern.arrivals

    def chances(self, rivals: Rivals) -> Array:
        ((policy, _),) = rivals
        return self.pattern.probabilities((self.outcomes.chances @ policy)[None])

    def slope(self, policy: Array, group: int, place: int) -> Array:
        own, counts = self.views.choices, self.views.rivals.counts
        part = policy * (np.arange(own.size) - own.starts[own.states] == place)
        groups = (counts > 0).cumsum(axis=1) - 1
        before, alike = ((counts * mask).sum(axis=1) for mask in (groups < group, groups == group))
        ranks = np.arange(len(self.starts) - 1) // self.num_shocks % len(counts)
        factors = alike[ranks].repeat(np.diff(self.starts) * self.views.num_owns)
        singles = np.array([self.outcomes.chances @ each for each in (policy, part)])
        return np.asarray(self.pattern.probabilities(singles, before[ranks]) * factors)


def check_outcomes(views: Views, widths: Array, has_crowds: bool) -> None:
    """Refuses a tally that cannot fit, by a bound on its outcomes that takes no time."""
    counts, widths = views.rivals.counts, widths.reshape(-1, views.num_owns)
    sample = counts[:: len(counts) // 2000 + 1], widths[:: len(widths) // 50 + 1, None]
    ways = special.comb(sample[0] + sample[1] - 1, sample[0]).prod(axis=2)
    most = float(len(counts)) * (views.crowds.count if has_crowds else 1)
    outcomes = np.minimum(ways, most).mean() * len(counts) * len(widths)
    each = (
        _BYTES_PER_CHANCE * views.num_owns + _BYTES_PER_OUTCOME + 4 * views.players * widths.mean()
    )
    subject = f"With {outcomes * views.num_owns:.2g} successors of its views, this population"
    memory.check_fits(outcomes * each, subject, SMALLER)
