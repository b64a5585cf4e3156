"""A population's rules as arrays, which hold none of the user's functions."""

import dataclasses
import functools

import numpy as np
from scipy import sparse, special

from cmg_spiel.base.arrays import Array
from cmg_spiel.model.populations.views import SituationIndices, Views
from cmg_spiel.model.populations.vocabulary import FunctionTable, Vocabulary


@dataclasses.dataclass(frozen=True, eq=False)
class Rules:
    """A population's reward and transition functions as tables, with its start and discount.

    A shock that affects only the world is averaged into `world_move`, which leaves one sure shock.

    Attributes:
        words: The user's values for the worlds, own states, actions and shocks.
        shocks: `[Z]`: the probability of each shock.
        start: `[L]`: with `is_dealt`, the number of players who start in each own state; else the
            probability of each own state, drawn for each player independently.
        world_start: `[W]`: the distribution of the first world.
    """

    words: Vocabulary
    reward: FunctionTable
    move: FunctionTable
    world_move: FunctionTable
    shocks: Array
    start: Array
    is_dealt: bool
    world_start: Array
    discount: float

    @property
    def views(self) -> Views:
        """The numbering of the population's views."""
        return self.words.views

    @functools.cached_property
    def initial(self) -> Array:
        """`[S]`: the distribution of a player's first view."""
        rivals, players = self.views.rivals, self.views.players
        if self.is_dealt:
            (owns,), own = np.nonzero(self.start), np.zeros(self.views.shape[1:])
            others = self.start.astype(int) - (owns[:, None] == np.arange(len(self.start)))
            own[rivals.ranks(others), owns] = self.start[owns] / players
        else:
            logs = special.xlogy(rivals.counts, self.start) - special.gammaln(rivals.counts + 1)
            own = np.outer(special.softmax(logs.sum(axis=1)), self.start)
        return np.outer(self.world_start, own).ravel()

    def situation_indices(self, seen: Array, actions: Array) -> SituationIndices:
        """Returns each player's view, action and crowd, as the indices at which rules are looked
        up.

        `seen` and `actions` are `[N, n]`: the views and actions of all `n` players in `N` cases.
        """
        crowds: Array | int = 0
        if "crowd" in self.reward.names + self.world_move.names:
            crowds = self.views.crowd_ranks(self.views.worlds_of(seen[:, 0]), actions)[:, None]
        return SituationIndices(seen, actions, crowds)

    def rewards_at(self, places: SituationIndices) -> Array:
        """Looks up the reward for each given combination of view, action and crowd."""
        return self.reward.answers[self.reward.rows(self.views, places)]

    def next_state_distributions(
        self, rule: FunctionTable, places: SituationIndices
    ) -> sparse.csr_array:
        """Looks up the next-state distribution of the table `rule` in each given situation.

        The result is a sparse matrix with one row per situation, in flattened order.
        """
        return rule.answers[rule.rows(self.views, places).ravel()]
