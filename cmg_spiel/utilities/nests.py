"""Actions that belong together: groups with one shock, and the two outcomes of an effort.

A player first picks a group, then an action or an effort in it, and last that effort's chance.
Each level is a concave function of the policy. With `m` the mass of a group or a pair,

    groups: -scale * sum m log m        effort: -m cost(policy[success] / m)
"""

import dataclasses
import functools
import weakref
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from cmg_spiel.base.arrays import Array
from cmg_spiel.errors import InputError
from cmg_spiel.model.moves import Choices
from cmg_spiel.utilities.cost_curve import GAP, CostCurve


class Pair(NamedTuple):
    success: int
    failure: int
    curve: CostCurve


class Bends(NamedTuple):
    """The gradient in the occupancy, by choice, and how it moves.

    Attributes:
        rows, columns, entries: Its derivatives in the log policy. Those of one place add up.
        drift: Its derivative in the cushion.
    """

    gradient: Array
    rows: Array
    columns: Array
    entries: Array
    drift: Array


@dataclasses.dataclass(frozen=True, eq=False)
class Nests:
    """One player's. Policies and results go by choice.

    Attributes:
        scale: That of the groups' shocks.
        groups: Each action's group, or nothing.
    """

    scale: float = 0.0
    groups: tuple[int, ...] = ()
    pairs: tuple[Pair, ...] = ()

    def __post_init__(self) -> None:
        outcomes = [action for pair in self.pairs for action in pair[:2]]
        if len(set(outcomes)) < len(outcomes):
            raise InputError("An action can be an outcome of one Effort only.")
        if self.groups and any(self.groups[s] != self.groups[f] for s, f, _ in self.pairs):
            raise InputError(
                "With Logit's groups, the success and the failure of an Effort must be in one "
                "group, since the player chooses the effort and not its outcome."
            )

    def __add__(self, other: "Nests") -> "Nests":
        if self.groups and other.groups and self.groups != other.groups:
            raise InputError("A player's Logit terms cannot have different groups.")
        return Nests(
            self.scale + other.scale, self.groups or other.groups, self.pairs + other.pairs
        )

    @property
    def size(self) -> float:
        """About what the shocks are worth and the efforts cost in a step."""
        return self.scale + sum(pair.curve.size for pair in self.pairs)

    def means(self, choices: Choices, policy: Array) -> Array:
        """`[S]`."""
        layout = self._layout(choices)
        earned = -policy * self.effort_costs(choices, policy)
        if self.scale:
            earned[layout.firsts] += self.scale * special.entr(np.bincount(layout.cells, policy))
        return choices.totals(earned)

    def effort_costs(self, choices: Choices, policy: Array) -> Array:
        """What the effort behind each outcome costs."""
        layout = self._layout(choices)
        costs = -layout.fixed
        for pair, (won, lost) in zip(self.pairs, layout.pairs, strict=True):
            costs[won] = costs[lost] = pair.curve(
                policy[won] / (policy[won] + policy[lost] + 1e-300)
            )
        return costs

    def affordable(self, choices: Choices, policy: Array) -> Array:
        """The policy, with a little more failure wherever its cost would be infinite."""
        policy = policy.copy()
        for pair, (won, lost) in zip(self.pairs, self._layout(choices).pairs, strict=True):
            least = (1 - pair.curve.points[-1]) * (policy[won] + policy[lost])
            lacking = np.where(policy[lost] < least / 2, least - policy[lost], 0.0)
            policy[won] -= lacking
            policy[lost] += lacking
        return policy

    def heats(self, choices: Choices) -> Array:
        """For an action that is a group by itself, the weight of its logarithm in its gradient."""
        cells = self._layout(choices).cells
        return self.scale * (np.bincount(cells)[cells] == 1)

    def bends(
        self, choices: Choices, log_policy: Array, cushion: float = 1e-300, scale: float = 1.0
    ) -> Bends:
        """The nests' gradient and its derivatives.

        Args:
            cushion: Mass that each pair has in any case, without which the chance of an effort out
                of use would be the ratio of two zeros. It rounds the kinks of a cost too.
            scale: The unit of the results.
        """
        layout = self._layout(choices)
        gradient, drift = layout.fixed.copy(), np.zeros(choices.size)
        found = [(np.zeros(0, int), np.zeros(0, int), np.zeros(0))]
        if self.scale:
            logs, (rows, columns) = layout.softened(log_policy, 1.0)[layout.cells], layout.mates
            gradient -= self.scale * logs
            found.append((rows, columns, -self.scale * np.exp(log_policy - logs)[columns]))
        for pair, (won, lost) in zip(self.pairs, layout.pairs, strict=True):
            successes, failures = np.exp(log_policy[[won, lost]])
            mass = successes + failures + cushion
            p, q = (successes + cushion / 2) / mass, (failures + cushion / 2) / mass
            give = 1 / max(pair.curve.size, scale)
            cost, slope, bend = pair.curve.envelope(p, cushion * give)
            for own, lever in (won, -q), (lost, p):
                gradient[own] += lever * slope - cost
                drift[own] = lever * bend * ((0.5 - p) / np.maximum(mass, 1e-100) - give * slope)
                drift[own] += give * slope**2 / 2
                found.append((own, won, lever * bend * q * (successes / mass)))
                found.append((own, lost, -lever * bend * p * (failures / mass)))
        rows, columns, entries = map(np.concatenate, zip(*found, strict=True))
        return Bends(gradient / scale, rows, columns, entries / scale, drift / scale)

    def best(self, choices: Choices, payoffs: Array, temperature: float) -> Array:
        """The log policy that earns most, with `temperature` times its entropy on top."""
        layout = self._layout(choices)
        worths, inner = payoffs + layout.fixed, np.zeros(choices.size)
        # A pair is one option, which stands in the place of its success.
        for pair, (won, lost) in zip(self.pairs, layout.pairs, strict=True):
            odds = pair.curve.best_log_odds(lead := worths[won] - worths[lost], temperature)
            p = special.expit(odds)
            inner[won], inner[lost] = special.log_expit(odds), special.log_expit(-odds)
            worths[won] = worths[lost] + p * lead - pair.curve(p)
            if temperature:
                worths[won] += temperature * (special.entr(p) + special.entr(1 - p))
            worths[lost] = -np.inf
        if layout.is_one_option:
            return inner
        logs = self._among(layout, worths, temperature)
        for won, lost in layout.pairs:
            logs[lost] = logs[won]
        return logs + inner

    def oversight(self, choices: Choices, payoffs: Array) -> float:
        """The most by which `best` may miss the best of all chances."""
        pairs = zip(self.pairs, self._layout(choices).pairs, strict=True)
        return GAP * sum(
            pair.curve.size + np.abs(payoffs[won] - payoffs[lost]).max(initial=0)
            for pair, (won, lost) in pairs
        )

    def _among(self, layout: "_Layout", worths: Array, temperature: float) -> Array:
        """The log chance of each option: that of its group, and its share of the group."""
        tops, cells = layout.softened(worths, temperature), layout.cells
        shares = _log_shares(worths - tops[cells], temperature)
        shares -= layout.softened(shares, 1.0)[cells]
        groups = layout.groups
        leads = _log_shares(tops - groups.maxima(tops)[groups.states], self.scale + temperature)
        return groups.log_normalized(leads)[cells] + shares

    def _layout(self, choices: Choices) -> "_Layout":
        known = _layouts.setdefault(self, weakref.WeakKeyDictionary())
        if choices not in known:
            known[choices] = _Layout(self, choices)
        return known[choices]


class _Layout:
    """Where the groups and the pairs stand among some choices. A *cell* is a group in a state.

    Attributes:
        cells: Each choice's, numbered by state.
        firsts: Each cell's first choice.
        pairs: For each effort, the choices of success and of failure where both are legal.
        fixed: The reward of an outcome that is legal alone, and so sure.
    """

    def __init__(self, nests: Nests, choices: Choices) -> None:
        groups = np.array(nests.groups or [0] * choices.width)
        keys = choices.states * (groups.max() + 1) + groups[choices.actions]
        _, self.firsts, self.cells = np.unique(keys, return_index=True, return_inverse=True)
        self.groups = Choices.counted(np.bincount(choices.states[self.firsts]))
        self._order = self.cells.argsort(kind="stable")
        self._members = Choices.counted(np.bincount(self.cells))
        places, self.fixed = choices.spread(np.arange(choices.size)), np.zeros(choices.size)
        self.pairs: list[tuple[Array, Array]] = []
        for success, failure, curve in nests.pairs:
            both = choices.legal[:, success] & choices.legal[:, failure]
            self.pairs.append((places[both, success], places[both, failure]))
            for action, cost in zip((failure, success), curve.costs[[0, -1]], strict=True):
                self.fixed[places[choices.legal[:, action] & ~both, action]] = -cost
        options = choices.size - sum(len(won) for won, _ in self.pairs)
        self.is_one_option = options == len(choices.counts)

    def softened(self, worths: Array, temperature: float) -> Array:
        """By cell: the largest worth, or at a temperature the log of the sum of exponentials."""
        tops = self._members.maxima(worths[self._order])
        if not temperature:
            return tops
        sums = np.bincount(self.cells, np.exp((worths - tops[self.cells]) / temperature))
        return tops + temperature * np.log(sums)

    @functools.cached_property
    def mates(self) -> tuple[Array, Array]:
        """All pairs of choices in one cell."""
        size = len(self.cells)
        members = sparse.csr_array((np.ones(size), self.cells, np.arange(size + 1)))
        rows, columns = (members @ members.T).nonzero()
        return rows, columns


_layouts: weakref.WeakKeyDictionary[Nests, weakref.WeakKeyDictionary[Choices, _Layout]] = (
    weakref.WeakKeyDictionary()
)


def _log_shares(leads: Array, temperature: float) -> Array:
    """Not normalized. Without a temperature, the best share equally."""
    return leads / temperature if temperature else np.where(leads < 0, -np.inf, 0.0)
