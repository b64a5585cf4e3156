"""All of a population as arrays, with none of the user's functions left in it."""

import dataclasses
import functools

import numpy as np
from scipy import sparse, special

from cmg_spiel.base.arrays import Array
from cmg_spiel.model.populations.views import Places, Views
from cmg_spiel.model.populations.vocabulary import Rule, Vocabulary


@dataclasses.dataclass(frozen=True, eq=False)
class Rules:
    """A shock that only the world feels is averaged into `world_move`, and leaves one sure shock.

    Attributes:
        shocks: `[Z]`: their chances.
        start: `[L]`: how many players each own state is dealt to, or else its chance for each.
        world_start: `[W]`.
    """

    words: Vocabulary
    reward: Rule
    move: Rule
    world_move: Rule
    shocks: Array
    start: Array
    is_dealt: bool
    world_start: Array
    discount: float

    @property
    def views(self) -> Views:
        return self.words.views

    @functools.cached_property
    def initial(self) -> Array:
        """`[S]`: the chance of each view at the start."""
        rivals, players = self.views.rivals, self.views.players
        if self.is_dealt:
            (owns,), own = np.nonzero(self.start), np.zeros(self.views.shape[1:])
            others = self.start.astype(int) - (owns[:, None] == np.arange(len(self.start)))
            own[rivals.ranks(others), owns] = self.start[owns] / players
        else:
            logs = special.xlogy(rivals.counts, self.start) - special.gammaln(rivals.counts + 1)
            own = np.outer(special.softmax(logs.sum(axis=1)), self.start)
        return np.outer(self.world_start, own).ravel()

    def places(self, seen: Array, actions: Array) -> Places:
        """Each player's, from their `[N, n]` views and actions."""
        crowds: Array | int = 0
        if "crowd" in self.reward.names + self.world_move.names:
            crowds = self.views.crowds_of(self.views.worlds_of(seen[:, 0]), actions)[:, None]
        return Places(seen, actions, crowds)

    def rewards_at(self, places: Places) -> Array:
        return self.reward.answers[self.reward.rows(self.views, places)]

    def lotteries(self, rule: Rule, places: Places) -> sparse.csr_array:
        """A row for each situation, in C order."""
        return rule.answers[rule.rows(self.views, places).ravel()]
