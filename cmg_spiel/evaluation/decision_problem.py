"""Policy iteration for one player, with or without a cost of straying from a prior."""

import dataclasses

import numpy as np
from scipy import sparse, special

from cmg_spiel.model.arrays import Array, runs, starts_of
from cmg_spiel.model.endings import layers_from_the_end
from cmg_spiel.model.moves import Choices
from cmg_spiel.model.occupancy import state_occupancy, state_values
from cmg_spiel.model.tables import Tables
from cmg_spiel.utilities.shocks import Shocks

_MAX_ITERATIONS = 1000
_ROUNDING, _NEGLIGIBLE, _NEARLY = 4e-16, 1e-13, 1e-9
# In a large sparse game these cost less than one policy evaluation, and save many.
_SPARSE_SWEEPS = 30


@dataclasses.dataclass(frozen=True, eq=False)
class DecisionProblem:
    """A one-player game, in which a policy pays `temperature * KL(policy || prior)` each step,
    and earns the mean of its `shocks`.

    Policies, rewards and occupancies have one entry for each of the `K` choices. See Puterman,
    "Markov Decision Processes", 1994, section 6.4.
    """

    tables: Tables
    prior: Array
    temperature: float = 0.0
    shocks: Shocks = dataclasses.field(default_factory=Shocks)

    @property
    def choices(self) -> Choices:
        return self.tables.moves.choices[0]

    @property
    def is_smooth(self) -> bool:
        return bool(self.temperature or self.shocks)

    def divergence_cost(self, policy: Array) -> Array:
        """`[S]`, less the mean of the shocks."""
        cost = np.zeros(self.tables.num_states)
        if self.temperature:
            cost += self.temperature * self.choices.totals(special.rel_entr(policy, self.prior))
        return cost - self.shocks.means(self.choices, policy) if self.shocks else cost

    def occupancy(self, policy: Array) -> Array:
        tables = self.tables
        time = state_occupancy(tables.chain_of(policy), tables.continuation[0], tables.sources[0])
        return np.asarray(time[self.choices.states] * policy)

    def values(self, policy: Array, rewards: Array, guess: Array | None = None) -> Array:
        """`[S]`: the discounted total of the rewards."""
        earned = self.choices.totals(policy * rewards) - self.divergence_cost(policy)
        tables = self.tables
        return state_values(
            tables.chain_of(policy), tables.continuation[0], earned * tables.timed[0], guess
        )

    def improvement(
        self, policy: Array, rewards: Array, guess: Array | None = None
    ) -> tuple[Array, Array]:
        """A best policy, and `[S]` upper bounds on the utility that it gains over `policy`.

        What is left of the Bellman residual is added to the bounds. `guess` is one at the
        values of `policy`.
        """
        best, lead, residual, is_rounding = self._policy_iteration(policy, rewards, guess)
        if self.tables.undiscounted[0] and not is_rounding:
            residual *= self._longest_episode(best)
        return best, np.maximum(self.tables.units[0] * lead + residual, 0.0)

    def _policy_iteration(
        self, policy: Array, rewards: Array, guess: Array | None = None
    ) -> tuple[Array, Array, float, bool]:
        """The last policy, its lead in value, its residual, and whether that is only rounding.

        It works on the advantages over `policy`, so a small gain is not the difference of two
        large values.
        """
        values = self.values(policy, rewards, guess)
        advantages = self._advantages(rewards, values)
        sweeps = _SPARSE_SWEEPS if sparse.issparse(self.tables.transitions) else 0
        scale = np.abs(rewards).max() + self.shocks.usual_curvature
        # Under a discount, the residual bounds the gain per step as it is.
        enough = 0.0 if self.tables.undiscounted[0] else _NEGLIGIBLE
        # A game without cycles would take as many steps as it is long.
        induction_at = -1 if self.is_smooth or not sweeps else 0 if self.tables.ended.any() else 1
        lead, is_stuck = np.zeros(self.tables.num_states), False
        best, slack = self._greedy(advantages)
        for count in range(_MAX_ITERATIONS):
            is_rounding = slack.max() <= _ROUNDING * (scale + 8 * np.abs(lead).max())
            if is_rounding or is_stuck or slack.max() <= enough * scale:
                break
            previous = lead
            if count == induction_at and (layers := layers_from_the_end(self.tables)):
                lead = self._backward_induction(advantages, layers)
            else:
                lead = self.values(best, advantages)
                for _ in range(sweeps if slack.max() > _NEARLY * scale else 0):
                    lead = lead + self._yields(self._advantages(advantages, lead))
            best, slack = self._greedy(self._advantages(advantages, lead))
            is_stuck = count != induction_at and not (lead - previous).sum() > 0
        return best, lead, max(slack.max(), 0.0), is_rounding

    def _backward_induction(self, rewards: Array, layers: list[Array]) -> Array:
        """`[S]`: the best totals; too low where play may stay in a state, and gains by it."""
        tables, choices = self.tables, self.choices
        totals, continued = np.zeros((2, tables.num_states))
        for states in layers:
            rows, firsts = runs(choices.starts, states), starts_of(choices.counts[states])[:-1]
            options = rewards[rows] + tables.transitions[rows] @ continued
            totals[states] = np.maximum.reduceat(options, firsts)
            continued[states] = totals[states] * tables.continuation[0, states]
        return np.asarray(totals)

    def _longest_episode(self, policy: Array) -> float:
        """A bound on the expected number of steps, from any state and under any policy."""
        plain, step = (
            dataclasses.replace(self, temperature=0.0, shocks=Shocks()),
            np.ones(len(policy)),
        )
        _, lead, residual, _ = plain._policy_iteration(policy, step)
        longest = float((plain.values(policy, step) + lead).max())
        return longest / (1 - residual) if residual < 1 else np.inf

    def _advantages(self, rewards: Array, values: Array) -> Array:
        tables, states = self.tables, self.choices.states
        future = tables.transitions @ (tables.continuation[0] * values)
        advantages = rewards + (future - values[states])
        return np.asarray(
            advantages * tables.timed[0][states] if tables.ended.any() else advantages
        )

    def _yields(self, advantages: Array) -> Array:
        """`[S]`: what the best policy for one step gets."""
        return self._greedy(advantages)[1] if self.is_smooth else self.choices.maxima(advantages)

    def _greedy(self, advantages: Array) -> tuple[Array, Array]:
        """The best policy for one step, and `[S]` what that step yields."""
        choices = self.choices
        top = choices.maxima(advantages)
        below = advantages - top[choices.states]
        if not self.is_smooth:
            (tied,) = np.nonzero(~(below < 0))
            policy = np.zeros(choices.size)
            policy[
                tied[tied.searchsorted(choices.starts[:-1])] if len(tied) > len(top) else tied
            ] = 1
            return policy, top
        tilt = self.temperature * np.log(self.prior) if self.temperature else 0.0
        policy = np.exp(self.shocks.best(choices, below + tilt, self.temperature))
        return policy, top + choices.totals(policy * below) - self.divergence_cost(policy)
