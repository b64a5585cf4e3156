"""Policy iteration for one player, with or without a cost of straying from a prior."""

import numpy as np
from scipy import sparse

from cmg_spiel.base import clock
from cmg_spiel.base.arrays import Array, runs, starts_of
from cmg_spiel.evaluation import long_horizons
from cmg_spiel.evaluation.mdp import MDP
from cmg_spiel.model.chains.absorption import TRUSTED_STEPS
from cmg_spiel.model.chains.endings import layers_from_the_end

_MAX_ITERATIONS = 1000
_ROUNDING, _NEGLIGIBLE, _NEARLY = 4e-16, 1e-13, 1e-9
_SMALL_ALLOWANCE = 1e-10
"""The share of a reward that a quick bound on the rounding error in an episode may add."""
# In a large sparse game these cost less than one policy evaluation, and save many.
_SPARSE_SWEEPS = 30


class DecisionProblem(MDP):
    """An MDP with the methods that solve it."""

    def best_policy(self, policy: Array, rewards: Array) -> Array:
        """The first result of `improvement`, without the cost of its bound."""
        if self.tables.horizons[0] > TRUSTED_STEPS:
            return long_horizons.best_policy(self, policy, rewards)
        return self._policy_iteration(self.values(policy, rewards), rewards)[0]

    def improvement(
        self, policy: Array, rewards: Array, guess: Array | None = None, enough: float = 0.0
    ) -> tuple[Array, Array]:
        """A best policy, and `[S]` upper bounds on the utility that it gains over `policy`.

        What is left of the Bellman residual is added to the bounds, and in a game that ends that
        and the rounding error of each step. `guess` is one at the values of `policy`. Bounds that
        are `enough` are not tightened.
        """
        tables = self.tables
        if (horizon := tables.horizons[0]) <= TRUSTED_STEPS:
            values = self.values(policy, rewards, guess)
            best, lead, residual = self._policy_iteration(values, rewards)
            if not tables.undiscounted[0]:
                return best, np.maximum(tables.units[0] * lead + residual, 0.0)
            scale = np.abs(rewards).max() + self.shocks.size + self.temperature
            size = scale + np.abs(values).max() + np.abs(lead).max()
            allowance = horizon * (residual + 4 * _ROUNDING * size + np.max(self.reward_errors))
            is_tight = allowance <= max(_SMALL_ALLOWANCE * scale, enough - lead.max())
            if is_tight or clock.current().is_overdue():
                return best, np.maximum(lead + allowance, 0.0) * tables.timed[0]
        best, gains = long_horizons.improvement(self, policy, rewards)
        return best, tables.units[0] * gains

    def is_bounded_by(self, values: Array) -> bool:
        """Whether these `[S]` numbers, whatever they are, can give a bound in one pass."""
        is_discounted = self.tables.horizons[0] <= TRUSTED_STEPS and not self.tables.undiscounted[0]
        return bool(is_discounted and np.isfinite(values).all())

    def ceiling(self, rewards: Array, values: Array, enough: float) -> float:
        """An upper bound on the utility of every policy, which is tightened unless it is `enough`.

        With `T` the Bellman operator and any `W`, none is above
        `(1 - discount) * initial . W + max(T W - W)` (Puterman, section 6.6).
        """
        tables, (_, _, slack, error) = self.tables, self._one_pass(rewards, values)
        found = tables.sources[0] @ values + slack.max() + error
        if found <= enough:
            return float(found)
        values = values + slack.min() / tables.units[0]
        _, lead, residual = self._policy_iteration(values, rewards)
        error = max(error, 8 * _ROUNDING * np.abs(values).max())
        return float(min(found, tables.sources[0] @ (values + lead) + residual + error))

    def gain_bound(self, policy: Array, rewards: Array, values: Array) -> tuple[Array, float]:
        """A response, and a bound from one pass on what any gains over a policy, from every start.

        With `T_pi` the policy's operator, that is `max(T W - W) - min(T_pi W - W)`.
        """
        advantages, best, slack, error = self._one_pass(rewards, values)
        own = self.choices.totals(policy * advantages) - self.divergence_cost(policy)
        return best, float(slack.max() - own.min() + 2 * error)

    def _one_pass(self, rewards: Array, values: Array) -> tuple[Array, Array, Array, float]:
        """The advantages over some values, the greedy policy, `T W - W`, and its error."""
        advantages = self._advantages(rewards, values)
        best, slack = self.greedy(advantages)
        size = np.abs(values).max() + np.abs(rewards[best > 0]).max() + self.shocks.size
        return advantages, best, slack, 8 * _ROUNDING * size + self._oversight(advantages)

    def _policy_iteration(self, values: Array, rewards: Array) -> tuple[Array, Array, float]:
        """The last policy, its lead over the given values, and its residual.

        It works on the advantages over those, so a small gain is not the difference of two large
        values.
        """
        advantages = leads = self._advantages(rewards, values)
        sweeps = _SPARSE_SWEEPS if sparse.issparse(self.tables.transitions) else 0
        scale = np.abs(rewards).max() + self.shocks.size
        # Under a discount, the residual bounds the gain per step as it is.
        enough = 0.0 if self.tables.undiscounted[0] else _NEGLIGIBLE
        # A game without cycles would take as many steps as it is long.
        induction_at = -1 if self.is_smooth or not sweeps else 0 if self.tables.ended.any() else 1
        lead, is_stuck = np.zeros(self.tables.num_states), False
        best, slack = self.greedy(advantages)
        for count in range(_MAX_ITERATIONS):
            is_rounding = slack.max() <= _ROUNDING * (scale + 8 * np.abs(lead).max())
            is_negligible = slack.max() <= max(enough * scale, self._oversight(leads))
            if is_rounding or is_stuck or is_negligible:
                break
            if clock.current().is_overdue():
                break
            previous = lead
            if count == induction_at and (layers := layers_from_the_end(self.tables)):
                lead = self._backward_induction(advantages, layers)
            else:
                lead = self.values(best, advantages)
                for _ in range(sweeps if slack.max() > _NEARLY * scale else 0):
                    lead = lead + self._yields(self._advantages(advantages, lead))
            best, slack = self.greedy(leads := self._advantages(advantages, lead))
            is_stuck = count != induction_at and not (lead - previous).sum() > 0
        return best, lead, max(slack.max(), 0.0) + self._oversight(leads)

    def _oversight(self, advantages: Array) -> float:
        return self.shocks.oversight(self.choices, advantages)

    def _backward_induction(self, rewards: Array, layers: list[Array]) -> Array:
        """`[S]`: the best totals; too low where play may stay in a state, and gains by it."""
        tables, choices = self.tables, self.choices
        totals, continued = np.zeros((2, tables.num_states))
        for states in layers:
            rows, firsts = runs(choices.starts, states), starts_of(choices.counts[states])[:-1]
            options = rewards[rows] + tables.transitions[rows] @ continued
            totals[states] = np.maximum.reduceat(options, firsts)
            continued[states] = totals[states] * tables.continuation[0, states]
        return totals

    def _advantages(self, rewards: Array, values: Array) -> Array:
        tables, states = self.tables, self.choices.states
        future = tables.transitions @ (tables.continuation[0] * values)
        advantages = rewards + (future - values[states])
        return advantages * tables.timed[0][states] if tables.ended.any() else advantages

    def _yields(self, advantages: Array) -> Array:
        """`[S]`: what the best policy for one step gets."""
        return self.greedy(advantages)[1] if self.is_smooth else self.choices.maxima(advantages)
