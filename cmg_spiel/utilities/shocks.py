"""The expected value of private payoff shocks under a policy, state by state.

A player who sees a shock to each action's payoff before choosing earns its mean on top, and that is
a concave function of the policy: see Hotz and Miller, Review of Economic Studies 60, 1993.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from cmg_spiel.base.arrays import Array
from cmg_spiel.errors import InputError
from cmg_spiel.model.moves import Choices
from cmg_spiel.utilities.nests import Nests

_LOG_ROOT_TAU = 0.5 * np.log(2 * np.pi)
_NEWTON_STEPS = 60


@dataclasses.dataclass(frozen=True)
class Shocks:
    """One player's private payoff shocks and efforts. Policies and payoffs are vectors by choice.

    Attributes:
        logit, probit: The scales of the extreme-value and the normal shocks.
        nests: The groups of actions with a common shock, and the efforts.
    """

    logit: float = 0.0
    probit: float = 0.0
    nests: Nests | None = None

    def __post_init__(self) -> None:
        if self.probit and self.nests:
            raise InputError("Probit cannot be joined with Effort or Logit's groups. Use Logit.")

    def __bool__(self) -> bool:
        return bool(self.logit or self.probit or self.nests)

    def __add__(self, other: "Shocks") -> "Shocks":
        nests = (
            self.nests + other.nests if self.nests and other.nests else self.nests or other.nests
        )
        return Shocks(self.logit + other.logit, self.probit + other.probit, nests)

    @property
    def parts(self) -> Sequence[tuple[Any, "Shocks"]]:
        """Pairs of an `[S]` mask, or True for all states, and the shocks that apply there."""
        return ((True, self),)

    def by_state(self, name: str, count: int) -> Array:
        """Returns the number that is called `name`, such as "logit", in each of `count` states."""
        return sum((at * getattr(own, name) for at, own in self.parts), np.zeros(count))

    def without_nests(self) -> "Shocks":
        return Shocks(self.logit, self.probit)

    @property
    def group_scale(self) -> float:
        """The scale of the shocks to groups of actions."""
        return self.nests.scale if self.nests else 0.0

    @property
    def size(self) -> float:
        """The typical magnitude, per step, of the shocks plus the cost of any effort."""
        return self.logit + self.probit + (self.nests.size if self.nests else 0.0)

    @property
    def typical_curvature(self) -> float:
        """A typical size of the derivative of the shocks' gradient with respect to a log
        probability.
        """
        return self.logit + 0.5 * self.probit

    def expected_payoff_by_state(self, choices: Choices, policy: Array) -> Array:
        """Returns `[S]`: the expected shock of the chosen action, less the cost of any effort."""
        means = np.zeros(len(choices.counts))
        if self.logit:
            means += self.logit * choices.totals(special.entr(policy))
        if self.probit:
            firsts = _first_choices_of_binary_states(choices)
            rarer = np.minimum(policy[firsts], policy[firsts + 1])
            means[choices.counts == 2] += self.probit * np.exp(
                _normal_log_density(special.ndtri(rarer))
            )
        return means + self.nests.expected_payoff_by_state(choices, policy) if self.nests else means

    def has_infinite_cost(self, choices: Choices, policy: Array) -> Array:
        """Returns a boolean `[S]` mask of the states where the policy's effort costs infinity."""
        if not self.nests:
            return np.zeros(len(choices.counts), bool)
        return choices.maxima(self.nests.clip_to_finite_effort_cost(choices, policy) != policy)

    def slopes(self, choices: Choices, log_policy: Array) -> tuple[Array, Array]:
        """Returns the gradient of the expected shock in the occupancy, and a curvature, both by
        choice.

        The curvature is the negative derivative of each entry of the gradient in its own log
        probability. It leaves out the nests, whose Jacobian is not diagonal.
        """
        gradient, curvatures = -self.logit * log_policy, np.full(choices.size, self.logit)
        if self.probit:
            pairs = _first_choices_of_binary_states(choices) + np.arange(2)[:, None]
            logs = log_policy[pairs]
            # The rarer action keeps its digits, where the other's probability rounds to 1.
            cutoffs = special.ndtri_exp(logs.min(axis=0)) * np.where(logs <= logs[::-1], 1, -1)
            log_densities = _normal_log_density(cutoffs)
            gradient[pairs] += self.probit * (np.exp(log_densities) - np.exp(logs[::-1]) * cutoffs)
            curvatures[pairs] += self.probit * np.exp(logs.sum(axis=0) - log_densities)
        if self.nests:
            gradient += self.nests.derivatives(choices, log_policy).gradient
        return gradient, curvatures

    def optimal_log_policy(
        self, choices: Choices, payoffs: Array, temperature: float = 0.0
    ) -> Array:
        """Returns the log of the optimal policy in each state, for the Q-values `payoffs`.

        The policy maximizes the expected payoff, plus the expected shock, less the cost of effort,
        plus `temperature` times its entropy.
        """
        scale = self.logit + temperature
        if self.nests:
            return self.nests.optimal_log_policy(choices, payoffs, scale)
        if not self.probit:
            return choices.log_normalized(payoffs / scale)
        firsts, log_policy = _first_choices_of_binary_states(choices), np.zeros(choices.size)
        advantage = payoffs[firsts] - payoffs[firsts + 1]
        # The log odds are convex in a positive cutoff, so Newton's method falls to it from above.
        cutoffs = np.abs(advantage) / (self.probit + 1.5 * scale)
        for _ in range(_NEWTON_STEPS if scale else 0):
            above, below = special.log_ndtr(cutoffs), special.log_ndtr(-cutoffs)
            residual = self.probit * cutoffs + scale * (above - below) - np.abs(advantage)
            step = residual / (
                self.probit + scale * np.exp(_normal_log_density(cutoffs) - above - below)
            )
            cutoffs -= step
            if np.all(np.abs(step) <= 1e-15 * (1 + cutoffs)):
                break
        cutoffs *= np.sign(advantage)
        log_policy[firsts], log_policy[firsts + 1] = special.log_ndtr([cutoffs, -cutoffs])
        return log_policy

    def tabulation_error_bound(self, choices: Choices, payoffs: Array) -> float:
        """Bounds the payoff per state that `optimal_log_policy` loses by using tabulated costs.

        It is 0 unless the player has an `Effort`.
        """
        return self.nests.tabulation_error_bound(choices, payoffs) if self.nests else 0.0


def _first_choices_of_binary_states(choices: Choices) -> Array:
    """Returns the index of the first choice in each state that has exactly two legal actions."""
    return choices.starts[:-1][choices.counts == 2]


def _normal_log_density(cutoffs: Array) -> Array:
    """Returns the logarithm of the standard normal density."""
    return -0.5 * cutoffs**2 - _LOG_ROOT_TAU
