"""A population's rules as arrays, which hold none of the user's functions."""

import dataclasses
import functools

import numpy as np
from scipy import sparse, special

from cmg_spiel.base.arrays import Array
from cmg_spiel.model.populations.views import SituationIndices, Views
from cmg_spiel.model.populations.vocabulary import FunctionTable, Vocabulary
from cmg_spiel.model.roles import Roles


@dataclasses.dataclass(frozen=True, eq=False)
class Rules:
    """A population's reward and transition functions as tables, with its start and discount.

    A shock that affects only the world is averaged into `world_move`, which leaves one sure shock.

    Attributes:
        words: The user's values for the worlds, own states, actions and shocks.
        move: Its columns are the own states, and with newcomers a last one for leaving.
        world_move: Its columns are the worlds, and if the game can end a last one for that.
        shocks: `[Z]`: the probability of each shock.
        start: `[L]`: where `is_dealt`, the number of players who start in each own state; else the
            probability of each own state, drawn for each player of its role independently.
        is_dealt: For each role.
        world_start: `[W]`: the distribution of the first world.
        newcomers: For each role, the own state in which a newcomer takes an empty place, or -1.
    """

    words: Vocabulary
    reward: FunctionTable
    move: FunctionTable
    world_move: FunctionTable
    shocks: Array
    start: Array
    is_dealt: tuple[bool, ...]
    world_start: Array
    discount: float
    newcomers: tuple[int, ...] = (-1,)

    @property
    def views(self) -> Views:
        """The numbering of the population's views."""
        return self.words.views

    @functools.cached_property
    def initial(self) -> Array:
        """`[S]`: the distribution of the first view of a player who is picked at random."""
        views, every = self.views, np.arange(self.views.per_world)
        is_dealt, owns = np.take(self.is_dealt, views.layout.roles), views.owns_of(every)
        codes, places = np.unique(views.everyone_of(every), return_inverse=True)
        dealt = self.start.astype(int) * is_dealt
        if is_dealt.all():
            weights = (codes == views.counts.codes(dealt))[places] * self.start[owns]
        else:
            counts = views.rival_counts
            logs = (special.xlogy(counts, self.start) - special.gammaln(counts + 1))[:, ~is_dealt]
            # Rivals who hold one dealt state too few have left that one to the player.
            lacking = (dealt - counts)[:, is_dealt].min(axis=1, initial=0) < 0
            logs = np.where(lacking, -np.inf, logs.sum(axis=1))[rivals := views.rivals_of(every)]
            own = np.where(is_dealt[owns], dealt[owns] > counts[rivals, owns], 1) * self.start[owns]
            weights = np.zeros(len(every))
            for group, size in enumerate(views.layout.sizes):
                is_in = views.group_by_rivals[rivals] == group
                found = special.softmax(logs[is_in]) * own[is_in]
                weights[is_in] = found / found.sum() * size
        initial = np.outer(self.world_start, weights / views.players).ravel()
        return np.pad(initial, (0, views.layout.has_terminal))

    @functools.cached_property
    def roles(self) -> Roles | None:
        """The roles and the fixed types of the players, or None if there is only one type."""
        views, every = self.views, np.arange(self.views.size)
        if not max(views.layout.types):
            return None
        types = np.take(views.layout.types, views.owns_of(every))
        role_of_types = dict(sorted(zip(views.layout.types, views.layout.roles, strict=True)))
        return Roles(
            names=self.words.roles,
            of_players=self.words.role_of_players,
            of_types=np.array(list(role_of_types.values())),
            type_of_states=np.where(views.is_terminal(every), -1, types),
            type_shares=np.bincount(types, self.initial),
        )

    def situation_indices(self, seen: Array, actions: Array) -> SituationIndices:
        """Returns each player's view, action and crowd, as the indices at which rules are looked
        up.

        `seen` and `actions` are `[N, n]`: the views and actions of all `n` players in `N` cases.
        """
        crowds: Array | int = 0
        if "crowd" in self.reward.names + self.move.names + self.world_move.names:
            crowds = self.views.crowd_codes(seen, actions)[:, None]
        return SituationIndices(seen, actions, crowds)

    def rewards_at(self, places: SituationIndices) -> Array:
        """Looks up the reward for each given combination of view, action and crowd."""
        rewards = self.reward.answers[self.reward.rows(self.views, places)]
        is_playing = self.views.is_playing
        return rewards if is_playing.all() else np.where(is_playing[places.views], rewards, 0.0)

    def next_worlds(self, places: SituationIndices) -> sparse.csr_array:
        """Returns the distribution of the next world, with a row for each situation in C order."""
        return self.world_move.answers[self.world_move.rows(self.views, places).ravel()]

    def next_owns(self, places: SituationIndices) -> sparse.csr_array:
        """Returns the distribution of a player's next own state, with a row for each situation in C
        order. The last of its `L + 1` columns stands for the terminal view.
        """
        views, table, size = self.views, self.move.answers, self.views.num_owns
        rows = self.move.rows(views, places)
        table = sparse.csr_array(
            (table.data, table.indices, table.indptr), (table.shape[0], size + 1)
        )
        if not views.is_playing.all():
            # Those who no longer play stay as they are.
            resting = np.where(views.is_terminal(places.views), size, views.owns_of(places.views))
            rows = np.where(views.is_playing[places.views], rows, table.shape[0] + resting)
            table = sparse.vstack([table, sparse.eye_array(size + 1)], format="csr")
        return table[rows.ravel()]

    @functools.cached_property
    def by_place(self) -> "Rules":
        """The rules for a place in the game, where a leaving player turns into the newcomer."""
        if not self.views.layout.has_newcomers:
            return self
        move, layout, size = self.move, self.views.layout, self.views.num_owns
        entries, types = move.answers.tocoo(), np.zeros(len(move.codes), int)
        if "type" in move.names:
            types = np.unravel_index(move.codes, move.sizes)[move.names.index("type")]
        by_type = dict(zip(layout.types, np.take(self.newcomers, layout.roles), strict=True))
        newcomers = np.array([by_type[k] for k in range(len(by_type))])[types[entries.row]]
        columns = np.where(entries.col == size, newcomers, entries.col)
        answers = sparse.csr_array((entries.data, (entries.row, columns)), entries.shape)
        return dataclasses.replace(self, move=move._replace(answers=answers))
