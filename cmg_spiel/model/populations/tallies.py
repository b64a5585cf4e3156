"""The distribution of the rivals' play by counts: their crowd, their next states, or both.

The possible outcomes are fixed, and only their probabilities change with the policy.
"""

import abc
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse, special

from cmg_spiel.base import memory
from cmg_spiel.base.arrays import Array, segment_starts, unique_indices
from cmg_spiel.base.backend import Tensor, array_namespace
from cmg_spiel.model.populations.convolution import ConvolutionPattern
from cmg_spiel.model.populations.layout import SIZE_ADVICE
from cmg_spiel.model.populations.multisets import count_multisets
from cmg_spiel.model.populations.views import Views

Rivals: TypeAlias = Sequence[tuple[Array, int]]
"""The rivals' policies by choice, each with the number who play it, the commonest first."""

_NEGLIGIBLE = 1e-30
"""The probability below which a crowd is left out of sums, as most are in a large population."""
_BYTES_PER_PROBABILITY, BYTES_PER_OUTCOME = 24, 150


class RivalTally(abc.ABC):
    """The possible joint outcomes of the rivals' play, and their probabilities under a policy.

    An outcome says how many rivals take each action, or reach each own state, or both.

    Outcomes are listed by *class*, which is a world, a count of the rivals' states and a
    *scenario*. Given a scenario the rivals move independently. It is the shock, and where their
    moves read the crowd, the crowd too.

    Attributes:
        num_crowds: The number of scenarios for each shock.
        starts: Each class's first outcome.
        crowds: Each outcome's code among the counts of actions, or 0 if those are not tracked.
        arrivals: Each outcome's index among the `M` next counts of the rivals, if that is tracked.
    """

    views: Views
    num_scenarios: int = 1
    num_crowds: int = 1
    starts: Array
    crowds: Array
    arrivals: Array

    @property
    def size(self) -> int:
        """The number of probabilities: one for each outcome and each lane."""
        return len(self.crowds) * self.views.shape[2]

    @abc.abstractmethod
    def probabilities(self, rivals: Rivals) -> Array:
        """Returns the probability of each outcome when the rivals play the given policies.

        The result is a flattened `[outcomes, lanes]` array, since it depends on the player's own
        state too.
        """

    @abc.abstractmethod
    def derivative(self, policy: Array, group: int, place: int) -> Array:
        """Returns the derivative of `probabilities` in one log probability of the rivals' policy.

        Args:
            group: The index of the rivals' own state, among the own states that hold a rival.
            place: The index of the action, among the legal ones in that state.
        """


def make_crowd_tally(views: Views) -> RivalTally:
    """Returns the `RivalTally` of how many rivals take each action, wherever they move."""
    if views.players == 1:
        return TrivialTally(views, 1)
    if not views.has_own_states:
        return MultinomialTally(views)
    own = views.choices
    firsts = views.counts.firsts[views.counts.group_of[views.owns_of(own.states)]]
    # The first state of a group adds nothing to the code of a count.
    return ConvolutionTally(views, Events(np.arange(own.size), 0, firsts, np.ones(own.size)), True)


class Events(NamedTuple):
    """What can happen to one player: after `choices`, in `scenarios`, they arrive in the own states
    `arrivals` with these `probabilities`.
    """

    choices: Array
    scenarios: Array | int
    arrivals: Array
    probabilities: Array


class TrivialTally(RivalTally):
    """A tally with one certain outcome, used when there is nothing about the rivals to count."""

    def __init__(self, views: Views, num_shocks: int) -> None:
        self.views, self.num_scenarios = views, num_shocks
        self.starts = np.arange(views.num_worlds * num_shocks + 1)
        self.crowds = self.arrivals = 0 * self.starts[1:]

    def probabilities(self, rivals: Rivals) -> Array:
        return np.ones(self.size)

    def derivative(self, policy: Array, group: int, place: int) -> Array:
        return np.zeros(self.size)


class MultinomialTally(RivalTally):
    """The distribution of how many rivals take each action, for players without own states.

    The rivals may play different policies.
    """

    def __init__(self, views: Views) -> None:
        self.views, (self.ranking,) = views, views.crowds.counts.rankings
        crowds, lengths = self.ranking, views.choices.counts[: views.num_worlds]
        subject = f"With {crowds.count:.2g} crowds in each world, this population"
        size = views.choices.size * crowds.count * BYTES_PER_OUTCOME
        memory.check_fits_in_memory(size, subject, SIZE_ADVICE)
        used = np.where(crowds.counts > 0, np.arange(crowds.symbols), 0).max(axis=1)
        self._worlds, self.crowds = np.nonzero(used < lengths[:, None])
        self.starts, self.arrivals = segment_starts(np.bincount(self._worlds)), 0 * self.crowds
        self._menus = np.arange(crowds.symbols) < lengths[:, None]

    def probabilities(self, rivals: Rivals) -> Array:
        crowds, mixed, pure = self.ranking, [], np.zeros(self._menus.shape, int)
        for policy, number in rivals:
            shares = np.zeros(self._menus.shape)
            shares[self._menus] = policy[: self.views.choices.starts[len(shares)]]
            if shares.max(axis=1).min() < 1:
                mixed.append((shares.T, number))
            else:
                pure += number * (shares == 1)
        # The commonest mixed policy gives a multinomial, and other mixing rivals are added singly.
        (shares, size), *others = mixed or [(shares.T, 0)]
        probabilities = multinomial_probabilities(
            *self.crowds_of_all_rivals if size == crowds.size else self._enumerate_crowds(size),
            shares,
        )
        probabilities *= probabilities > _NEGLIGIBLE
        for shares, number in others:
            for _ in range(number):
                before, size = probabilities, size + 1
                probabilities = np.zeros((count_multisets(crowds.symbols, size), len(pure)))
                for symbol, share in enumerate(shares):
                    probabilities[crowds.rank_after_adding[: len(before), symbol]] += before * share
        # Rivals with pure policies only shift the counts.
        if size < crowds.size:
            before, probabilities = probabilities, np.zeros((crowds.count, len(pure)))
            ranks, worlds = np.nonzero(before)
            probabilities[crowds.ranks(crowds.counts[ranks] + pure[worlds]), worlds] = before[
                ranks, worlds
            ]
        return (
            probabilities.T.ravel()
            if self._menus.all()
            else probabilities[self.crowds, self._worlds]
        )

    def derivative(self, policy: Array, group: int, place: int) -> Array:
        probabilities = self.probabilities([(policy, self.views.players - 1)])
        return probabilities * self.ranking.counts[self.crowds, place]

    @functools.cached_property
    def crowds_of_all_rivals(self) -> tuple[Array, Array]:
        """All action counts that the `n - 1` rivals can form, and their log multinomial
        coefficients.
        """
        return self._enumerate_crowds(self.views.players - 1)

    def _enumerate_crowds(self, size: int) -> tuple[Array, Array]:
        """Returns all action counts that `size` players can form, and their log multinomial
        coefficients.
        """
        crowds = self.ranking
        counts = 1.0 * crowds.counts[: count_multisets(crowds.symbols, size)]
        counts[:, 0] -= crowds.size - size
        log_coefficients = special.gammaln(size + 1) - special.gammaln(counts + 1).sum(axis=1)
        return counts, log_coefficients[:, None]


def multinomial_probabilities(counts: Tensor, log_coefficients: Tensor, shares: Tensor) -> Tensor:
    """Returns the multinomial probability of each row of `counts` in each world, as `[crowds, W]`.

    `shares` holds the `[actions, W]` probabilities of one player's actions, and `log_coefficients`
    the log multinomial coefficient of each row.
    """
    xp = array_namespace(shares)
    # The floor is added, since clipping would zero the derivative of an unplayed action.
    probabilities = xp.exp(
        log_coefficients + counts @ xp.log(shares + xp.finfo(shares.dtype).tiny ** 0.5)
    )
    # Large logarithms lose digits, and the total is known.
    return probabilities / probabilities.sum(axis=0)


def list_distinct_outcomes(
    views: Views, num_scenarios: int, choices: Array, scenarios: Array | int, codes: Array
) -> tuple[Array, Array, Array]:
    """Lists the distinct outcomes that can occur in each world, scenario and own state.

    Args:
        choices, scenarios, codes: The possible events, each with the code of its outcome.

    Returns:
        The `[W, Z, L]` lengths of the lists, the `[W, Z, L, D]` codes padded with 0, and each
        event's index in its list.
    """
    shape, base = (views.num_worlds, num_scenarios, views.num_owns), int(codes.max()) + 1
    seen = views.choices.states[choices]
    kinds = (views.worlds_of(seen) * num_scenarios + scenarios) * shape[2] + views.owns_of(seen)
    keys = kinds * base + codes
    found = unique_indices(keys, math.prod(shape) * base)
    widths = np.bincount(found // base, minlength=math.prod(shape))
    lists = np.zeros((len(widths), widths.max()), np.int64)
    lists[np.arange(widths.max()) < widths[:, None]] = found % base
    slots = found.searchsorted(keys) - segment_starts(widths)[kinds]
    return widths.reshape(shape), lists.reshape(*shape, -1), slots


class ConvolutionTally(RivalTally):
    """The distribution of how many rivals reach each own state, computed by convolution.

    Args:
        with_crowd: Whether the rivals' actions are counted too.

    Attributes:
        single_rival: Sparse `[cells * scenarios * D, K]`: maps a policy to the probabilities of one
            rival's `D` outcomes, by that rival's cell and the scenario.
    """

    def __init__(
        self, views: Views, events: Events, with_crowd: bool, shocks: int = 1, crowds: int = 1
    ) -> None:
        self.views, self.num_scenarios, self.num_crowds = views, shocks * crowds, crowds
        own, size = views.choices, views.num_owns
        is_kept = ~views.is_terminal(own.states[events.choices])
        choices, scenarios, codes, weights = (x[is_kept] for x in np.broadcast_arrays(*events))
        if with_crowd:
            codes = codes + views.symbols_of(own.states, own.actions)[choices] * size
        widths, codes, slots = list_distinct_outcomes(
            views, self.num_scenarios, choices, scenarios, codes
        )
        shape = math.prod(views.shape), self.num_scenarios, codes.shape[-1]
        rows = np.ravel_multi_index((views.cells_of(own.states)[choices], scenarios, slots), shape)
        self.single_rival = sparse.csr_array(
            (weights, (rows, choices)), (math.prod(shape), own.size)
        )
        key = with_crowd, codes.shape, codes.tobytes(), widths.tobytes()
        if (pattern := views.patterns.get(key)) is None:
            symbols, arrivals = np.divmod(codes, size)
            if crowds > 1:
                # In a crowd that a rival cannot be part of, they get one outcome of probability 0.
                pools = views.crowds.counts.firsts[views.crowds.pool_of]
                symbols[..., 0] = np.where(widths, symbols[..., 0], pools)
                arrivals[..., 0] = np.where(widths, arrivals[..., 0], np.arange(size))
                widths = widths.clip(min=1)
            check_outcomes_fit_memory(views, widths, with_crowd, arrivals)
            pattern = ConvolutionPattern(views, widths, symbols if with_crowd else None, arrivals)
            views.patterns[key] = pattern
        self.pattern: ConvolutionPattern = pattern
        self.starts, self.crowds, self.arrivals = pattern.starts, pattern.crowds, pattern.arrivals

    def probabilities(self, rivals: Rivals) -> Array:
        ((policy, _),) = rivals
        return self.pattern.probabilities((self.single_rival @ policy)[None])

    def unavoidable_outcomes(self) -> Array:
        """Returns a mask of the `probabilities` that are positive under every policy."""
        own, is_possible = self.views.choices, 1.0 * (self.single_rival > 0)
        # Each entry of the product is the share of a view's actions that can have the outcome.
        is_sure = is_possible @ own.uniform() > 1 - 0.5 / own.width
        return self.pattern.probabilities(1.0 * is_sure[None]) > 0

    def derivative(self, policy: Array, group: int, place: int) -> Array:
        own, counts = self.views.choices, self.views.rival_counts
        part = policy * (np.arange(own.size) - own.starts[own.states] == place)
        groups = (counts > 0).cumsum(axis=1) - 1
        before, alike = ((counts * mask).sum(axis=1) for mask in (groups < group, groups == group))
        ranks = np.arange(len(self.starts) - 1) // self.num_scenarios % len(counts)
        factors = alike[ranks].repeat(np.diff(self.starts) * self.views.shape[2])
        single_rival = np.array([self.single_rival @ each for each in (policy, part)])
        return self.pattern.probabilities(single_rival, before[ranks]) * factors


def check_outcomes_fit_memory(
    views: Views, widths: Array, has_crowds: bool = False, arrivals: Array | None = None
) -> None:
    """Raises InputError if the rivals' joint outcomes are estimated not to fit in memory.

    Args:
        widths: The number of outcomes of one rival, by world, scenario and own state.
        has_crowds: Whether action counts are part of an outcome.
        arrivals: The next own states in those outcomes, if they are known.
    """
    counts, widths, lanes = views.rival_counts, widths.reshape(-1, views.num_owns), views.shape[2]
    sample = counts[:: len(counts) // 2000 + 1], widths[:: len(widths) // 50 + 1, None]
    ways = special.comb(sample[0] + sample[1] - 1, sample[0]).prod(axis=2)
    most = float(len(counts) if arrivals is None or views.lane_of[arrivals].any() else 1)
    most *= views.crowds.counts.count if has_crowds else 1
    outcomes = np.minimum(ways, most).mean() * len(counts) * len(widths)
    each = _BYTES_PER_PROBABILITY * lanes + BYTES_PER_OUTCOME + 4 * views.players * widths.mean()
    subject = f"With {outcomes * lanes:.2g} successors of its views, this population"
    memory.check_fits_in_memory(outcomes * each, subject, SIZE_ADVICE)
