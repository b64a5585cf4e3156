"""The Markov decision process that one player faces, and the evaluation of a policy in it."""

import dataclasses

import numpy as np
from scipy import special

from cmg_spiel.base.arrays import Array
from cmg_spiel.model.chains.occupancy import choice_occupancy, player_occupancy, player_values
from cmg_spiel.model.moves import Choices
from cmg_spiel.model.tables import Tables
from cmg_spiel.utilities.shocks import Shocks


@dataclasses.dataclass(frozen=True, eq=False)
class MDP:
    """A Markov decision process, optionally with a KL penalty and private payoff shocks.

    At each step a policy pays `temperature * KL(policy || prior)`, and earns the mean of `shocks`.
    Policies, rewards and occupancies are vectors with an entry for each of the `C` choices.

    Attributes:
        tables: A game of one player.
        reward_errors: By choice, a bound on the rounding error of the rewards.
    """

    tables: Tables
    prior: Array
    temperature: float = 0.0
    shocks: Shocks = dataclasses.field(default_factory=Shocks)
    reward_errors: Array | float = 0.0

    @property
    def choices(self) -> Choices:
        """The pairs of a state and a legal action."""
        return self.tables.moves.choices[0]

    @property
    def is_regularized(self) -> bool:
        """Whether a temperature or shocks make the best policy stochastic."""
        return bool(self.temperature or self.shocks)

    def regularization_cost(self, policy: Array) -> Array:
        """Returns `[S]`: `temperature * KL(policy || prior)` less the policy's expected shock."""
        cost = np.zeros(self.tables.num_states)
        if self.temperature:
            cost += self.temperature * self.choices.totals(special.rel_entr(policy, self.prior))
        if self.shocks:
            cost -= self.shocks.expected_payoff_by_state(self.choices, policy)
        return cost * self.tables.timed[0] if self.is_regularized else cost

    def occupancy(self, policy: Array) -> Array:
        """Returns a policy's occupancy by choice, which is inf where play stays for ever."""
        state_occupancy = player_occupancy(
            self.tables, 0, self.tables.chain_from_move_probabilities(policy)
        )
        return choice_occupancy(state_occupancy[self.choices.states], policy)

    def values(self, policy: Array, rewards: Array, guess: Array | None = None) -> Array:
        """Returns a policy's `[S]` state values for these rewards. A `guess` only saves time."""
        expected = self.choices.totals(policy * rewards) - self.regularization_cost(policy)
        tables = self.tables
        return player_values(
            tables,
            0,
            tables.chain_from_move_probabilities(policy),
            expected * tables.timed[0],
            guess,
        )

    def greedy_policy_and_values(self, advantages: Array) -> tuple[Array, Array]:
        """Returns the greedy policy for advantages by choice, and its `[S]` expected advantage.

        The KL penalty is deducted from that expectation, and the expected shock is added.

        The policy's cost is deducted. Without a temperature or shocks, the first best action is
        taken.
        """
        choices = self.choices
        maxima = choices.maxima(advantages)
        gaps = advantages - maxima[choices.states]
        if not self.is_regularized:
            (tied,) = np.nonzero(~(gaps < 0))
            policy = np.zeros(choices.size)
            firsts = (
                tied[tied.searchsorted(choices.starts[:-1])] if len(tied) > len(maxima) else tied
            )
            policy[firsts] = 1
            return policy, maxima
        prior_logits = self.temperature * np.log(self.prior) if self.temperature else 0.0
        policy = np.exp(
            self.shocks.optimal_log_policy(choices, gaps + prior_logits, self.temperature)
        )
        return policy, maxima + choices.totals(policy * gaps) - self.regularization_cost(policy)
