"""What private payoff shocks are worth to a policy, state by state.

A player who sees a shock to each action's payoff before choosing earns its mean on top, and that is
a concave function of the policy: see Hotz and Miller, Review of Economic Studies 60, 1993.
"""

import dataclasses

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
    """One player's shocks, by their scales, and efforts. Policies and results go by choice."""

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
    def size(self) -> float:
        """About what they add in a step."""
        return self.logit + self.probit + (self.nests.size if self.nests else 0.0)

    @property
    def usual_curvature(self) -> float:
        """About the second result of `slopes`."""
        return self.logit + 0.5 * self.probit

    def means(self, choices: Choices, policy: Array) -> Array:
        """`[S]`."""
        means = np.zeros(len(choices.counts))
        if self.logit:
            means += self.logit * choices.totals(special.entr(policy))
        if self.probit:
            firsts = _firsts_of_two(choices)
            rarer = np.minimum(policy[firsts], policy[firsts + 1])
            means[choices.counts == 2] += self.probit * np.exp(_log_density(special.ndtri(rarer)))
        return means + self.nests.means(choices, policy) if self.nests else means

    def is_unaffordable(self, choices: Choices, policy: Array) -> Array:
        """Boolean `[S]`: where the policy's effort costs infinitely much."""
        if not self.nests:
            return np.zeros(len(choices.counts), bool)
        return choices.maxima(self.nests.affordable(choices, policy) != policy)

    def slopes(self, choices: Choices, log_policy: Array) -> tuple[Array, Array]:
        """The gradient in the occupancy, and how fast each entry falls with its own logarithm.

        The second leaves out the nests, in which an entry moves with other logarithms too.
        """
        slopes, curvatures = -self.logit * log_policy, np.full(choices.size, self.logit)
        if self.probit:
            pairs = _firsts_of_two(choices) + np.arange(2)[:, None]
            logs = log_policy[pairs]
            # The rarer action keeps its digits, where the other's probability rounds to 1.
            cutoffs = special.ndtri_exp(logs.min(axis=0)) * np.where(logs <= logs[::-1], 1, -1)
            densities = _log_density(cutoffs)
            slopes[pairs] += self.probit * (np.exp(densities) - np.exp(logs[::-1]) * cutoffs)
            curvatures[pairs] += self.probit * np.exp(logs.sum(axis=0) - densities)
        if self.nests:
            slopes += self.nests.bends(choices, log_policy).gradient
        return slopes, curvatures

    def best(self, choices: Choices, payoffs: Array, temperature: float = 0.0) -> Array:
        """The log policy that earns most, with `temperature` times its entropy on top."""
        scale = self.logit + temperature
        if self.nests:
            return self.nests.best(choices, payoffs, scale)
        if not self.probit:
            return choices.log_normalized(payoffs / scale)
        firsts, log_policy = _firsts_of_two(choices), np.zeros(choices.size)
        lead = payoffs[firsts] - payoffs[firsts + 1]
        # The log odds are convex in a positive cutoff, so Newton's method falls to it from above.
        cutoffs = np.abs(lead) / (self.probit + 1.5 * scale)
        for _ in range(_NEWTON_STEPS if scale else 0):
            above, below = special.log_ndtr(cutoffs), special.log_ndtr(-cutoffs)
            miss = self.probit * cutoffs + scale * (above - below) - np.abs(lead)
            step = miss / (self.probit + scale * np.exp(_log_density(cutoffs) - above - below))
            cutoffs -= step
            if np.all(np.abs(step) <= 1e-15 * (1 + cutoffs)):
                break
        cutoffs *= np.sign(lead)
        log_policy[firsts], log_policy[firsts + 1] = special.log_ndtr([cutoffs, -cutoffs])
        return log_policy

    def oversight(self, choices: Choices, payoffs: Array) -> float:
        """The most by which `best` may miss the best of all policies in a state."""
        return self.nests.oversight(choices, payoffs) if self.nests else 0.0


def _firsts_of_two(choices: Choices) -> Array:
    return choices.starts[:-1][choices.counts == 2]


def _log_density(cutoffs: Array) -> Array:
    return -0.5 * cutoffs**2 - _LOG_ROOT_TAU
