"""Policy iteration for one player, with upper bounds on what the player can gain.

See Puterman, "Markov Decision Processes", 1994, section 6.4.
"""

import numpy as np
from scipy import sparse

from cmg_spiel.base import clock
from cmg_spiel.base.arrays import Array, segment_indices, segment_starts
from cmg_spiel.evaluation import long_horizons
from cmg_spiel.evaluation.mdp import MDP
from cmg_spiel.model.chains.absorption import TRUSTED_STEPS
from cmg_spiel.model.chains.endings import topological_layers

_MAX_ITERATIONS = 1000
_ROUNDING, _NEGLIGIBLE, _MIN_SWEEP_RESIDUAL = 4e-16, 1e-13, 1e-9
_SMALL_ALLOWANCE = 1e-10
"""The share of the reward scale that a quick bound on an episode's rounding error may add."""
# In a large sparse game, so many Bellman sweeps cost less than a policy evaluation, and save many.
_SPARSE_SWEEPS = 30


class SolvableMDP(MDP):
    """An `MDP` with policy iteration, and with upper bounds on the gain from switching policy."""

    def best_policy(self, policy: Array, rewards: Array) -> Array:
        """Returns an optimal policy for these rewards, by policy iteration from `policy`."""
        if self.tables.horizons[0] > TRUSTED_STEPS:
            return long_horizons.best_policy(self, policy, rewards)
        return self._policy_iteration(self.values(policy, rewards), rewards)[0]

    def best_policy_and_gain_bounds(
        self, policy: Array, rewards: Array, guess: Array | None = None, enough: float = 0.0
    ) -> tuple[Array, Array]:
        """Returns an optimal policy, and for each start state an upper bound on its gain over
        `policy`.

        The bounds include the remaining Bellman residual. With discount 1 they include that
        residual and the rounding error for every step of an episode.

        Args:
            guess: An estimate of the values of `policy`, which only saves time.
            enough: Bounds at or below this are not tightened.
        """
        tables = self.tables
        if (horizon := tables.horizons[0]) <= TRUSTED_STEPS:
            values = self.values(policy, rewards, guess)
            best, value_gains, residual = self._policy_iteration(values, rewards)
            if not tables.undiscounted[0]:
                return best, np.maximum(tables.units[0] * value_gains + residual, 0.0)
            scale = np.abs(rewards).max() + self.shocks.size + self.temperature
            size = scale + np.abs(values).max() + np.abs(value_gains).max()
            allowance = horizon * (residual + 4 * _ROUNDING * size + np.max(self.reward_errors))
            is_tight = allowance <= max(_SMALL_ALLOWANCE * scale, enough - value_gains.max())
            if is_tight or clock.current().is_past_grace_period():
                return best, np.maximum(value_gains + allowance, 0.0) * tables.timed[0]
        best, gains = long_horizons.best_policy_and_gain_bounds(self, policy, rewards)
        return best, tables.units[0] * gains

    def can_bound_by_one_backup(self, values: Array) -> bool:
        """Returns whether one Bellman backup of these `[S]` values yields a valid bound on the
        optimum.

        That needs only finite values and a discount that is not too close to 1.
        """
        is_discounted = self.tables.horizons[0] <= TRUSTED_STEPS and not self.tables.undiscounted[0]
        return bool(is_discounted and np.isfinite(values).all())

    def optimal_utility_bound(self, rewards: Array, values: Array, enough: float) -> float:
        """Returns an upper bound on the optimal utility, from any estimate `W` of the `[S]` values.

        With `T` the Bellman operator, no policy exceeds
        `(1 - discount) * initial . W + max(T W - W)` (Puterman, section 6.6). If that is above
        `enough`, policy iteration tightens it.
        """
        tables, (_, _, residuals, error) = self.tables, self._bellman_backup(rewards, values)
        bound = tables.sources[0] @ values + residuals.max() + error
        if bound <= enough:
            return float(bound)
        values = values + residuals.min() / tables.units[0]
        _, value_gains, residual = self._policy_iteration(values, rewards)
        error = max(error, 8 * _ROUNDING * np.abs(values).max())
        return float(min(bound, tables.sources[0] @ (values + value_gains) + residual + error))

    def greedy_policy_and_gain_bound(
        self, policy: Array, rewards: Array, values: Array
    ) -> tuple[Array, float]:
        """Returns the greedy policy for the values `W`, and a bound on any policy's gain over
        `policy`.

        With `T` the Bellman operator and `T_pi` that of the policy, the bound is
        `max(T W - W) - min(T_pi W - W)`. It holds from every start state.
        """
        advantages, best, residuals, error = self._bellman_backup(rewards, values)
        own = self.choices.totals(policy * advantages) - self.regularization_cost(policy)
        return best, float(residuals.max() - own.min() + 2 * error)

    def _bellman_backup(self, rewards: Array, values: Array) -> tuple[Array, Array, Array, float]:
        """Applies the Bellman operator `T` once to the state values `W`.

        Returns the advantages by choice, the greedy policy, the `[S]` residuals `T W - W`, and a
        bound on their numerical error.
        """
        advantages = self._advantages(rewards, values)
        best, residuals = self.greedy_policy_and_values(advantages)
        size = np.abs(values).max() + np.abs(rewards[best > 0]).max() + self.shocks.size
        return (
            advantages,
            best,
            residuals,
            8 * _ROUNDING * size + self._effort_tabulation_error(advantages),
        )

    def _policy_iteration(self, values: Array, rewards: Array) -> tuple[Array, Array, float]:
        """Returns an optimal policy, its values less the given `values`, and its Bellman residual.

        The iteration uses the advantages over `values` as its rewards, so that a small gain is not
        computed as the difference of two large values.
        """
        advantages = new_advantages = self._advantages(rewards, values)
        sweeps = _SPARSE_SWEEPS if sparse.issparse(self.tables.transitions) else 0
        scale = np.abs(rewards).max() + self.shocks.size
        # Under a discount, the residual bounds the gain per step as it is.
        enough = 0.0 if self.tables.undiscounted[0] else _NEGLIGIBLE
        # A game without cycles would take as many steps as it is long.
        induction_at = (
            -1 if self.is_regularized or not sweeps else 0 if self.tables.ended.any() else 1
        )
        value_gains, is_stuck = np.zeros(self.tables.num_states), False
        best, residuals = self.greedy_policy_and_values(advantages)
        for count in range(_MAX_ITERATIONS):
            is_rounding = residuals.max() <= _ROUNDING * (scale + 8 * np.abs(value_gains).max())
            negligible = max(enough * scale, self._effort_tabulation_error(new_advantages))
            if is_rounding or is_stuck or residuals.max() <= negligible:
                break
            if clock.current().is_past_grace_period():
                break
            previous = value_gains
            if count == induction_at and (layers := topological_layers(self.tables)):
                value_gains = self._backward_induction(advantages, layers)
            else:
                value_gains = self.values(best, advantages)
                for _ in range(sweeps if residuals.max() > _MIN_SWEEP_RESIDUAL * scale else 0):
                    swept = self._advantages(advantages, value_gains)
                    value_gains = value_gains + self._greedy_values(swept)
            new_advantages = self._advantages(advantages, value_gains)
            best, residuals = self.greedy_policy_and_values(new_advantages)
            is_stuck = count != induction_at and not (value_gains - previous).sum() > 0
        return (
            best,
            value_gains,
            max(residuals.max(), 0.0) + self._effort_tabulation_error(new_advantages),
        )

    def _effort_tabulation_error(self, advantages: Array) -> float:
        """Bounds the payoff that the greedy policy loses in a state because effort costs are
        tabulated.
        """
        return self.shocks.tabulation_error_bound(self.choices, advantages)

    def _backward_induction(self, rewards: Array, layers: list[Array]) -> Array:
        """Returns the `[S]` optimal values of an acyclic MDP, by backward induction.

        `layers` holds arrays of states in reverse topological order.

        The values are too low where play can stay in a state and gains by staying.
        """
        tables, choices = self.tables, self.choices
        totals, continued = np.zeros((2, tables.num_states))
        for states in layers:
            rows = segment_indices(choices.starts, states)
            firsts = segment_starts(choices.counts[states])[:-1]
            options = rewards[rows] + tables.transitions[rows] @ continued
            totals[states] = np.maximum.reduceat(options, firsts)
            continued[states] = totals[states] * tables.continuation[0, states]
        return totals

    def _advantages(self, rewards: Array, values: Array) -> Array:
        """Returns `rewards + discount * P values - values` by choice, and 0 after the end."""
        tables, states = self.tables, self.choices.states
        future = tables.transitions @ (tables.continuation[0] * values)
        advantages = rewards + (future - values[states])
        return advantages * tables.timed[0][states] if tables.ended.any() else advantages

    def _greedy_values(self, advantages: Array) -> Array:
        """Returns `[S]`: each state's largest advantage, or under shocks or a temperature its soft
        maximum.
        """
        return (
            self.greedy_policy_and_values(advantages)[1]
            if self.is_regularized
            else self.choices.maxima(advantages)
        )
