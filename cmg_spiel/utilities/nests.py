"""Nested choices: groups of actions that share a logit shock, and the two outcomes of an effort.

A player first picks a group, then an action or an effort in the group, and last that effort's
probability of success. Each level adds a concave function of the policy. With `m` the probability
of a group or of an effort's pair of outcomes:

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


class EffortPair(NamedTuple):
    """The two actions that stand for an effort's success and failure, and its cost."""

    success: int
    failure: int
    curve: CostCurve


class NestDerivatives(NamedTuple):
    """The gradient of the nested-logit and effort terms, with the derivatives of that gradient.

    Attributes:
        gradient: By choice.
        rows, columns, entries: The gradient's sparse Jacobian in the log policy. Entries at the
            same position add up.
        drift: The gradient's derivative in the smoothing.
    """

    gradient: Array
    rows: Array
    columns: Array
    entries: Array
    drift: Array


@dataclasses.dataclass(frozen=True, eq=False)
class Nests:
    """One player's groups of actions with a common logit shock, and their efforts.

    Policies and payoffs are vectors by choice.

    Attributes:
        scale: The scale of the groups' shocks.
        groups: The group of each action, or an empty tuple if there are no groups.
        pairs: One entry for each `Effort`.
    """

    scale: float = 0.0
    groups: tuple[int, ...] = ()
    pairs: tuple[EffortPair, ...] = ()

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
        """The typical magnitude, per step, of the groups' shocks plus the efforts' costs."""
        return self.scale + sum(pair.curve.size for pair in self.pairs)

    def expected_payoff_by_state(self, choices: Choices, policy: Array) -> Array:
        """Returns `[S]`: in each state, the expected group shock under `policy` less the cost of
        effort.
        """
        layout = self._cached_layout(choices)
        payoffs = -policy * self.effort_costs(choices, policy)
        if self.scale:
            payoffs[layout.firsts] += self.scale * special.entr(np.bincount(layout.cells, policy))
        return choices.totals(payoffs)

    def effort_costs(self, choices: Choices, policy: Array) -> Array:
        """Returns the cost of effort that is paid with each choice under `policy`.

        An effort's success and failure both carry that effort's cost. Any other choice has 0.
        """
        layout = self._cached_layout(choices)
        costs = -layout.fixed_rewards
        for pair, (success_at, failure_at) in zip(self.pairs, layout.pairs, strict=True):
            costs[success_at] = costs[failure_at] = pair.curve(
                policy[success_at] / (policy[success_at] + policy[failure_at] + 1e-300)
            )
        return costs

    def clip_to_finite_effort_cost(self, choices: Choices, policy: Array) -> Array:
        """Returns the policy with a little probability moved to failure where success would cost
        infinity.
        """
        policy = policy.copy()
        for pair, (success_at, failure_at) in zip(
            self.pairs, self._cached_layout(choices).pairs, strict=True
        ):
            least = (1 - pair.curve.points[-1]) * (policy[success_at] + policy[failure_at])
            lacking = np.where(policy[failure_at] < least / 2, least - policy[failure_at], 0.0)
            policy[success_at] -= lacking
            policy[failure_at] += lacking
        return policy

    def temperatures(self, choices: Choices) -> Array:
        """Returns, for each choice, the logit scale if no other choice is in its group, and else 0.

        For such a choice, the gradient holds `-scale * log(probability)`, as at a temperature.
        """
        cells = self._cached_layout(choices).cells
        return self.scale * (np.bincount(cells)[cells] == 1)

    def derivatives(
        self, choices: Choices, log_policy: Array, smoothing: float = 1e-300, scale: float = 1.0
    ) -> NestDerivatives:
        """Returns the gradient of the group shocks and effort costs in the occupancy, with its
        Jacobian.

        Args:
            smoothing: Probability added to each pair of outcomes, so that the success rate of an
                unused effort is not 0 / 0. It also smooths the kinks of the cost.
            scale: What the results are divided by.
        """
        layout = self._cached_layout(choices)
        gradient, drift = layout.fixed_rewards.copy(), np.zeros(choices.size)
        triplets = [(np.zeros(0, int), np.zeros(0, int), np.zeros(0))]
        if self.scale:
            logs = layout.logsumexp_by_group(log_policy, 1.0)[layout.cells]
            rows, columns = layout.same_group_choice_pairs
            gradient -= self.scale * logs
            triplets.append((rows, columns, -self.scale * np.exp(log_policy - logs)[columns]))
        for pair, (success_at, failure_at) in zip(self.pairs, layout.pairs, strict=True):
            successes, failures = np.exp(log_policy[[success_at, failure_at]])
            mass = successes + failures + smoothing
            p, q = (successes + smoothing / 2) / mass, (failures + smoothing / 2) / mass
            softness = 1 / max(pair.curve.size, scale)
            cost, slope, curvature = pair.curve.moreau_envelope(p, smoothing * softness)
            for own, factor in (success_at, -q), (failure_at, p):
                gradient[own] += factor * slope - cost
                drift[own] = (
                    factor * curvature * ((0.5 - p) / np.maximum(mass, 1e-100) - softness * slope)
                )
                drift[own] += softness * slope**2 / 2
                triplets.append((own, success_at, factor * curvature * q * (successes / mass)))
                triplets.append((own, failure_at, -factor * curvature * p * (failures / mass)))
        rows, columns, entries = map(np.concatenate, zip(*triplets, strict=True))
        return NestDerivatives(gradient / scale, rows, columns, entries / scale, drift / scale)

    def optimal_log_policy(self, choices: Choices, payoffs: Array, temperature: float) -> Array:
        """Returns the log of the optimal policy in each state, for the Q-values `payoffs`.

        The policy maximizes the expected payoff, plus the group shocks, less the cost of effort,
        plus `temperature` times its entropy.
        """
        layout = self._cached_layout(choices)
        q_values, inner = payoffs + layout.fixed_rewards, np.zeros(choices.size)
        # An effort is a single option, whose Q-value is stored at its success.
        for pair, (success_at, failure_at) in zip(self.pairs, layout.pairs, strict=True):
            advantage = q_values[success_at] - q_values[failure_at]
            log_odds = pair.curve.best_log_odds(advantage, temperature)
            p = special.expit(log_odds)
            inner[success_at] = special.log_expit(log_odds)
            inner[failure_at] = special.log_expit(-log_odds)
            q_values[success_at] = q_values[failure_at] + p * advantage - pair.curve(p)
            if temperature:
                q_values[success_at] += temperature * (special.entr(p) + special.entr(1 - p))
            q_values[failure_at] = -np.inf
        if layout.is_one_option:
            return inner
        logs = self._option_log_probabilities(layout, q_values, temperature)
        for success_at, failure_at in layout.pairs:
            logs[failure_at] = logs[success_at]
        return logs + inner

    def tabulation_error_bound(self, choices: Choices, payoffs: Array) -> float:
        """Bounds the payoff per state that `optimal_log_policy` loses by using tabulated costs."""
        pairs = zip(self.pairs, self._cached_layout(choices).pairs, strict=True)
        return GAP * sum(
            pair.curve.size + np.abs(payoffs[success_at] - payoffs[failure_at]).max(initial=0)
            for pair, (success_at, failure_at) in pairs
        )

    def _option_log_probabilities(
        self, layout: "_NestLayout", q_values: Array, temperature: float
    ) -> Array:
        """Returns each choice's nested-logit log probability: `log P(group) + log P(choice |
        group)`.
        """
        maxima, cells = layout.logsumexp_by_group(q_values, temperature), layout.cells
        within_group = _advantage_logits(q_values - maxima[cells], temperature)
        within_group -= layout.logsumexp_by_group(within_group, 1.0)[cells]
        groups = layout.groups
        group_logits = _advantage_logits(
            maxima - groups.maxima(maxima)[groups.states], self.scale + temperature
        )
        return groups.log_normalized(group_logits)[cells] + within_group

    def _cached_layout(self, choices: Choices) -> "_NestLayout":
        """Returns the cached indices of the groups and efforts in a vector over `choices`."""
        cache = _layouts.setdefault(self, weakref.WeakKeyDictionary())
        if choices not in cache:
            cache[choices] = _NestLayout(self, choices)
        return cache[choices]


class _NestLayout:
    """The positions of a player's groups and efforts in a vector by choice.

    A *cell* is one group in one state.

    Attributes:
        cells: The cell of each choice. Cells are numbered by state.
        firsts: The first choice of each cell.
        groups: The cells of each state, laid out as choices.
        pairs: For each effort, the choices of success and of failure where both are legal.
        fixed_rewards: By choice, the negative cost of an outcome that is legal alone, and so
            certain.
        is_one_option: Whether each state has only a single action or a single effort.
    """

    def __init__(self, nests: Nests, choices: Choices) -> None:
        groups = np.array(nests.groups or [0] * choices.width)
        keys = choices.states * (groups.max() + 1) + groups[choices.actions]
        _, self.firsts, self.cells = np.unique(keys, return_index=True, return_inverse=True)
        self.groups = Choices.from_counts(np.bincount(choices.states[self.firsts]))
        self._order = self.cells.argsort(kind="stable")
        self._members = Choices.from_counts(np.bincount(self.cells))
        places, self.fixed_rewards = choices.spread(np.arange(choices.size)), np.zeros(choices.size)
        self.pairs: list[tuple[Array, Array]] = []
        for success, failure, curve in nests.pairs:
            both = choices.legal[:, success] & choices.legal[:, failure]
            self.pairs.append((places[both, success], places[both, failure]))
            for action, cost in zip((failure, success), curve.costs[[0, -1]], strict=True):
                self.fixed_rewards[places[choices.legal[:, action] & ~both, action]] = -cost
        options = choices.size - sum(len(success_at) for success_at, _ in self.pairs)
        self.is_one_option = options == len(choices.counts)

    def logsumexp_by_group(self, q_values: Array, temperature: float) -> Array:
        """Returns `temperature * logsumexp(q / temperature)` over each group of actions in each
        state.

        At temperature 0 that is the group's largest Q-value.
        """
        maxima = self._members.maxima(q_values[self._order])
        if not temperature:
            return maxima
        sums = np.bincount(self.cells, np.exp((q_values - maxima[self.cells]) / temperature))
        return maxima + temperature * np.log(sums)

    @functools.cached_property
    def same_group_choice_pairs(self) -> tuple[Array, Array]:
        """Two index arrays that list all ordered pairs of choices with the same state and group."""
        size = len(self.cells)
        members = sparse.csr_array((np.ones(size), self.cells, np.arange(size + 1)))
        rows, columns = (members @ members.T).nonzero()
        return rows, columns


_layouts: weakref.WeakKeyDictionary[Nests, weakref.WeakKeyDictionary[Choices, _NestLayout]] = (
    weakref.WeakKeyDictionary()
)


def _advantage_logits(advantages: Array, temperature: float) -> Array:
    """Returns `advantages / temperature`. At temperature 0, ties get 0 and all others -inf."""
    return advantages / temperature if temperature else np.where(advantages < 0, -np.inf, 0.0)
