"""The Markov decision process that one player faces, and the evaluation of a policy in it."""

import dataclasses

import numpy as np
from scipy import special

from cmg_spiel.base.arrays import Array
from cmg_spiel.model.chains.occupancy import by_choice, time_of, values_of
from cmg_spiel.model.moves import Choices
from cmg_spiel.model.tables import Tables
from cmg_spiel.utilities.shocks import Shocks


@dataclasses.dataclass(frozen=True, eq=False)
class MDP:
    """A one-player game, in which a policy pays `temperature * KL(policy || prior)` each step,
    and earns the mean of its `shocks`.

    Policies, rewards and occupancies have one entry for each of the `K` choices. See Puterman,
    "Markov Decision Processes", 1994, section 6.4.

    Attributes:
        reward_errors: By choice, how far rounding may have moved the rewards.
    """

    tables: Tables
    prior: Array
    temperature: float = 0.0
    shocks: Shocks = dataclasses.field(default_factory=Shocks)
    reward_errors: Array | float = 0.0

    @property
    def choices(self) -> Choices:
        return self.tables.moves.choices[0]

    @property
    def is_smooth(self) -> bool:
        return bool(self.temperature or self.shocks)

    def divergence_cost(self, policy: Array) -> Array:
        """`[S]`: what the policy pays for straying from the prior, less the mean of its shocks."""
        cost = np.zeros(self.tables.num_states)
        if self.temperature:
            cost += self.temperature * self.choices.totals(special.rel_entr(policy, self.prior))
        if self.shocks:
            cost -= self.shocks.means(self.choices, policy)
        return cost * self.tables.timed[0] if self.is_smooth else cost

    def occupancy(self, policy: Array) -> Array:
        time = time_of(self.tables, 0, self.tables.chain_of(policy))
        return by_choice(time[self.choices.states], policy)

    def values(self, policy: Array, rewards: Array, guess: Array | None = None) -> Array:
        """`[S]`: the discounted total of the rewards."""
        earned = self.choices.totals(policy * rewards) - self.divergence_cost(policy)
        tables = self.tables
        return values_of(tables, 0, tables.chain_of(policy), earned * tables.timed[0], guess)

    def greedy(self, advantages: Array) -> tuple[Array, Array]:
        """The best policy for one step, and `[S]` what that step yields."""
        choices = self.choices
        top = choices.maxima(advantages)
        below = advantages - top[choices.states]
        if not self.is_smooth:
            (tied,) = np.nonzero(~(below < 0))
            policy = np.zeros(choices.size)
            firsts = tied[tied.searchsorted(choices.starts[:-1])] if len(tied) > len(top) else tied
            policy[firsts] = 1
            return policy, top
        tilt = self.temperature * np.log(self.prior) if self.temperature else 0.0
        policy = np.exp(self.shocks.best(choices, below + tilt, self.temperature))
        return policy, top + choices.totals(policy * below) - self.divergence_cost(policy)
