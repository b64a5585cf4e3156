"""Regularized best responses: to shocks, to entropy, and with the cost of effort.

Each of these adds a concave function `h` of a node's policy to its reward, so that the response to
action values `q` is the policy that maximizes `policy . q + h(policy)`.
"""

import math
from typing import NamedTuple

from cmg_spiel.base.backend import (
    Tensor,
    array_namespace,
    dot_along,
    max_along,
    optimization_barrier,
    repeat_while,
    searchsorted,
    special_functions,
    sum_along,
)

_TIE = 1e-13
"""The lowest temperature, at which actions that tie are played equally."""


class EffortCostTable(NamedTuple):
    """A tabulated cost curve of effort. An effort is a pair of actions, success and failure, and
    choosing success with probability `p` costs `cost(p)`.

    Attributes:
        success, failure: Boolean `[A, N]`, in the nodes where both are legal.
        knots, costs, marginal_costs: Probabilities, with the cost and its derivative at each.
        log_odds: The log odds of the inner knots.
        temperature: The weight of the entropy in its nodes; None for 0.
    """

    success: Tensor
    failure: Tensor
    knots: Tensor
    costs: Tensor
    marginal_costs: Tensor
    log_odds: Tensor
    temperature: Tensor | None

    def best_response(self, gains: Tensor, temperature: Tensor | None) -> tuple[Tensor, Tensor]:
        """Returns the argmax and maximum of `p * gains - cost(p) + temperature * entropy(p)`."""
        xp, special = array_namespace(gains), special_functions(gains)
        if temperature is None:
            marginal = gains.clip(self.marginal_costs[0], self.marginal_costs[-1])
            knot, cost, slope, width, rise = self._locate_cost_segment(
                self.marginal_costs, marginal
            )
            beyond = width * (marginal - slope) / _one_if_zero(rise)
            best = xp.where(gains >= self.marginal_costs[-1], self.knots[-1], knot + beyond)
            return best, best * gains - cost - (best - knot) * (slope + marginal) / 2
        needed = self.marginal_costs[1:-1] + temperature * self.log_odds
        beyond = (gains - gains.clip(needed[0], needed[-1])) / temperature
        best = special.expit(xp.interp(gains, needed, self.log_odds) + beyond)
        entropy = special.entr(best) + special.entr(1 - best)
        return best, best * gains - self.cost(best) + temperature * entropy

    def cost(self, probabilities: Tensor) -> Tensor:
        """Returns the cost of effort at each probability of success. It interpolates the table by
        quadratic pieces, so that JAX can differentiate it twice.
        """
        knot, cost, slope, width, rise = self._locate_cost_segment(self.knots, probabilities)
        beyond = probabilities - knot
        return cost + beyond * (slope + beyond * rise / _one_if_zero(2 * width))

    def _locate_cost_segment(self, table: Tensor, points: Tensor) -> tuple[Tensor, ...]:
        """Finds the piece of the cost curve that holds each of `points`, by searching `table`,
        which is either the knots or the marginal costs.

        It returns the piece's left knot, cost and slope, its width, and the rise of its slope.
        """
        at = (searchsorted(table, points) - 1).clip(0, len(table) - 2)
        knot, slope = self.knots[at], self.marginal_costs[at]
        width, rise = self.knots[at + 1] - knot, self.marginal_costs[at + 1] - slope
        return knot, self.costs[at], slope, width, rise


class Regularizer(NamedTuple):
    """The concave function `h(policy)` that shocks, entropy and effort add to each node's reward. A
    field is None if no node has that part.

    Attributes:
        logit: `[N]`: the weight of the policy's entropy.
        probit: `[N]`: the scale of normal shocks, where there are two actions.
        group_scales: `[N]`: the weight of the entropy over groups of actions.
        groups: Boolean `[G, A, N]`: their members.
        scales: `[N]`: about the curvature of `h` in the log policy.
        is_plain: Boolean `[N]`: where `h` is 0 although there is a choice.
        is_kinked: Boolean `[N]`: where the best response can jump, which includes those.
    """

    legal: Tensor
    is_plain: Tensor | None
    is_kinked: Tensor | None
    scales: Tensor | None = None
    logit: Tensor | None = None
    probit: Tensor | None = None
    group_scales: Tensor | None = None
    groups: Tensor | None = None
    efforts: tuple[EffortCostTable, ...] = ()

    def value(self, policy: Tensor) -> Tensor:
        """Returns the regularizer `h(policy)` at each of the `N` nodes."""
        found = 0.0
        if self.logit is not None:
            found += self.logit * _entropy(policy)
        if self.probit is not None:
            found += self._expected_probit_shock(policy)
        if self.groups is not None:
            found += self.group_scales * _entropy(dot_along(policy, self.groups))
        for effort in self.efforts:
            successes = dot_along(policy, effort.success)
            mass = successes + dot_along(policy, effort.failure)
            found -= mass * effort.cost(successes / _one_if_zero(mass))
        return found

    def optimal_value(self, q_values: Tensor) -> Tensor:
        """Returns the `[N]` maximum of `policy . q_values + h(policy)`."""
        if self.scales is None:
            return max_along(array_namespace(q_values).where(self.legal, q_values, -math.inf))
        return self.best_response(q_values)[1]

    def best_response(
        self, q_values: Tensor, temperature: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Returns the argmax and maximum of `policy . q + h(policy) + temperature * entropy`."""
        xp, shares = array_namespace(q_values), 1.0
        scale = xp.maximum(_sum_ignoring_none(self.logit, temperature, 0.0), _TIE)
        options = xp.where(self.legal, q_values, -xp.inf)
        # An effort is one option, which stands in the place of its success.
        for effort in self.efforts:
            base = dot_along(q_values, effort.failure)
            own = _sum_ignoring_none(effort.temperature, temperature)
            best, earned = effort.best_response(dot_along(q_values, effort.success) - base, own)
            options = xp.where(effort.success, base + earned, options)
            options = xp.where(effort.failure, -xp.inf, options)
            shares = xp.where(effort.success, best, xp.where(effort.failure, 1 - best, shares))
        if self.groups is None:
            policy, value = _softmax(options, scale)
        else:
            within, values = _softmax(xp.where(self.groups, options, -xp.inf), scale)
            between, value = _softmax(values, self.group_scales + scale)
            policy = dot_along(between[:, None], within, -3)
        for effort in self.efforts:
            policy = xp.where(effort.failure, dot_along(policy, effort.success), policy)
        if self.probit is not None:
            pair = _probit_response(q_values[0] - q_values[1], self.probit, scale)
            policy = xp.where(self.probit > 0, xp.concatenate([pair, 0 * policy[2:]]), policy)
            earned = (
                dot_along(policy, q_values)
                + scale * _entropy(policy)
                + self._expected_probit_shock(policy)
            )
            value = xp.where(self.probit > 0, earned, value)
        return optimization_barrier(policy * shares), value

    def _expected_probit_shock(self, policy: Tensor) -> Tensor:
        xp = array_namespace(policy)
        rarer = xp.where(self.probit, xp.minimum(policy[0], policy[1]), 0.5)
        cutoffs = special_functions(policy).ndtri(rarer + xp.finfo(policy.dtype).tiny ** 0.5)
        return self.probit * xp.exp(_normal_log_density(cutoffs))


def _softmax(values: Tensor, temperature: Tensor) -> tuple[Tensor, Tensor]:
    """Returns the softmax of `[..., A, N]` values, and their log-sum-exp.

    A row of -inf gives zeros.
    """
    xp, top = array_namespace(values), max_along(values)
    weights = xp.exp((values - xp.maximum(top, -1e280)[..., None, :]) / temperature)
    sums = xp.maximum(sum_along(weights), 1.0)
    return weights / sums[..., None, :], top + temperature * xp.log(sums)


def _probit_response(advantages: Tensor, probit: Tensor, logit: Tensor) -> Tensor:
    """Returns the `[2, N]` probabilities of two actions, whose values differ by `advantages`, under
    normal shocks of scale `probit` plus extreme-value shocks of scale `logit`.
    """
    xp, special = array_namespace(advantages), special_functions(advantages)

    def newton_step(state: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        cutoffs = state[0]
        above, below = special.log_ndtr(cutoffs), special.log_ndtr(-cutoffs)
        residual = probit * cutoffs + logit * (above - below) - gaps
        step = residual / (probit + logit * xp.exp(_normal_log_density(cutoffs) - above - below))
        return cutoffs - step, (step / (1 + cutoffs)).max()

    # The log odds are convex in a positive cutoff, so Newton's method falls to it from above.
    gaps = xp.where(probit > 0, xp.abs(advantages), 0.0)
    start = gaps / (probit + 1.5 * logit), xp.asarray(1.0)
    cutoffs = repeat_while(lambda state: state[1] > 1e-9, newton_step, start)[0] * xp.sign(
        advantages
    )
    return special.ndtr(xp.stack([cutoffs, -cutoffs]))


def project_onto_simplex(points: Tensor, legal: Tensor) -> Tensor:
    """Returns the Euclidean projection of `[A, N]` points onto the legal policies.

    This is Michelot's method (J. Optimization Theory and Applications 50, 1986), which takes fewer
    rounds than there are actions.
    """
    xp = array_namespace(points)
    points = optimization_barrier(xp.where(legal, points, -1e280))

    def raised(state: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        is_kept = points > state[0]
        cut = (sum_along(xp.where(is_kept, points, 0.0)) - 1) / sum_along(1.0 * is_kept)
        return xp.maximum(cut, state[0]), xp.any(cut > state[0] + 1e-15)

    cut = repeat_while(lambda state: state[1], raised, (max_along(points) - 1, xp.asarray(True)))[0]
    return optimization_barrier(xp.maximum(points - cut, 0.0))


def subtract_mean(values: Tensor, weights: Tensor) -> Tensor:
    """Subtracts from `[..., A, N]` values their weighted mean over each node's actions."""
    return values - (dot_along(weights, values) / sum_along(weights))[..., None, :]


def _entropy(shares: Tensor) -> Tensor:
    return -dot_along(shares, array_namespace(shares).log(_one_if_zero(shares)))


def _one_if_zero(numbers: Tensor) -> Tensor:
    """Replaces 0 by 1, so that a term which vanishes there has finite derivatives."""
    return array_namespace(numbers).where(numbers > 0, numbers, 1.0)


def _normal_log_density(cutoffs: Tensor) -> Tensor:
    return -0.5 * cutoffs**2 - 0.5 * math.log(math.tau)


def _sum_ignoring_none(*parts: Tensor | None) -> Tensor | None:
    given = [part for part in parts if part is not None]
    return sum(given) if given else None
