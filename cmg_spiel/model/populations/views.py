"""Numbers a population's views, and the arguments at which its functions are called."""

import functools
import weakref
from typing import Any, NamedTuple

import numpy as np

from cmg_spiel.base.arrays import Array, segment_starts
from cmg_spiel.model.moves import Choices
from cmg_spiel.model.populations.crowds import Crowds
from cmg_spiel.model.populations.layout import Layout
from cmg_spiel.model.populations.multisets import GroupedCounts

_known: "weakref.WeakValueDictionary[object, Views]" = weakref.WeakValueDictionary()


class SituationIndices(NamedTuple):
    """A batch of situations of one player, each a view, an action, a crowd and a shock.

    The four fields are index arrays that broadcast against each other.

    A crowd here includes the player's own action.
    """

    views: Array
    actions: Array | int = 0
    crowds: Array | int = 0
    shocks: Array | int = 0


class Views:
    """Numbers a player's views by world, then by the rivals' counts, and then by own state.

    The `M` counts of the rivals are listed for a player of each group in turn. A *lane* is the
    position of an own state in its group. A *cell* is an entry of a `[W, M, lanes]` array, in which
    a group with fewer own states than lanes has padding. The terminal view, if there is one, comes
    last, and borrows the cell and the first action of view 0.

    Args:
        legal: Boolean `[W, L, A]`: the actions that are legal against some rivals.
        legal_by_view: Boolean `[W * V, A]`, if the legal actions depend on the rivals.

    Attributes:
        counts: The numbering of the counts of own states.
        shape: `(W, M, lanes)`.
        per_world: The number `V` of views in each world.
        group_by_rivals: `[M]`: the group of the player who faces each count of rivals.
        first_by_rivals: `[M + 1]`: the first of the `V` views with each count of rivals.
        own_by_cell: `[M, lanes]`. Padding repeats the group's last own state.
        lane_of: `[L]`.
        patterns: A weak cache of index tables, which games of the same shape share.
    """

    def __init__(self, layout: Layout, legal: Array, legal_by_view: Array | None = None) -> None:
        self.layout, self.legal, self.legal_by_view = layout, legal, legal_by_view
        self.num_worlds, self.num_owns, self.num_actions = legal.shape
        layout.check_views_fit_memory(self.num_worlds, legal.sum(axis=2).mean())
        self.players, widths = sum(layout.sizes), np.bincount(layout.groups)
        self.counts = counts = GroupedCounts(widths.tolist(), layout.sizes)
        codes = list(map(counts.codes_with_one_missing, range(len(widths))))
        self.group_by_rivals = groups = np.arange(len(codes)).repeat(list(map(len, codes)))
        self._codes = np.concatenate(codes)
        self.shape = self.num_worlds, len(groups), int(widths.max())
        self.first_by_rivals, lanes = segment_starts(widths[groups]), np.arange(self.shape[2])
        self.own_by_cell = counts.firsts[groups, None] + lanes.clip(max=widths[groups, None] - 1)
        self.lane_of = np.arange(self.num_owns) - counts.firsts[counts.group_of]
        self._cells = np.flatnonzero(lanes < widths[groups, None])
        self.per_world = len(self._cells)
        self.size = self.num_worlds * self.per_world + layout.has_terminal
        self.patterns: weakref.WeakValueDictionary[object, Any] = weakref.WeakValueDictionary()

    @staticmethod
    def cached(layout: Layout, legal: Array, legal_by_view: Array | None = None) -> "Views":
        """Returns `Views` of these arguments, which all games with equal arguments share."""
        masks = (each.tobytes() for each in (legal, legal_by_view) if each is not None)
        key = layout, legal.shape, *masks
        return _known.get(key) or _known.setdefault(key, Views(layout, legal, legal_by_view))

    @staticmethod
    def from_legal_by_view(layout: Layout, like: "Views", by_view: Array) -> "Views":
        """Returns the `Views` with this `[W * V, A]` mask, and a world's views as in `like`."""
        worlds, every = np.divmod(np.arange(len(by_view)), like.per_world)
        owns, (seen, taken) = like.owns_of(every), by_view.nonzero()
        legal = np.zeros((worlds[-1] + 1, like.num_owns, by_view.shape[1]), bool)
        legal[worlds[seen], owns[seen], taken] = True
        return Views.cached(
            layout, legal, None if (legal[worlds, owns] == by_view).all() else by_view
        )

    def __reduce__(self) -> tuple[object, ...]:
        return Views.cached, (self.layout, self.legal, self.legal_by_view)

    @property
    def has_own_states(self) -> bool:
        """Whether players can differ from each other. If so, they all play one policy of views."""
        return self.num_owns > 1 or self.layout.has_newcomers

    @functools.cached_property
    def choices(self) -> Choices:
        """The pairs of a view and a legal action."""
        if (legal := self.legal_by_view) is None:
            legal = self.legal[:, self.own_by_cell.take(self._cells)].reshape(-1, self.num_actions)
        if self.layout.has_terminal:
            legal = np.vstack([legal, np.arange(self.num_actions) == legal[0].argmax()])
        return Choices(legal)

    @functools.cached_property
    def crowds(self) -> Crowds:
        """The numbering of the counts of actions."""
        return Crowds(self.layout, self.legal)

    @functools.cached_property
    def is_playing(self) -> Array:
        """Boolean `[S]`: False in the terminal view, and where the player has left."""
        every = np.arange(self.size)
        return ~(np.array(self.layout.gone)[self.owns_of(every)] | self.is_terminal(every))

    def is_terminal(self, views: Array) -> Array:
        return views == self.num_worlds * self.per_world

    def worlds_of(self, views: Array) -> Array:
        return views // self.per_world % self.num_worlds

    def owns_of(self, views: Array) -> Array:
        return self.own_by_cell.take(self._cells)[views % self.per_world]

    def rivals_of(self, views: Array) -> Array:
        """Returns each view's index among the `M` counts of the rivals."""
        return (self._cells // self.shape[2])[views % self.per_world]

    def cells_of(self, views: Array) -> Array:
        return self.worlds_of(views) * self.own_by_cell.size + self._cells[views % self.per_world]

    def everyone_of(self, views: Array) -> Array:
        """Returns the code of the counts of all players' own states in each view."""
        return self._everyone[views % self.per_world]

    def view_at(self, worlds: Array | int, rivals: Array, lanes: Array) -> Array:
        """Returns the views of some cells. Padding gives the last view with the same rivals."""
        firsts = self.first_by_rivals
        return worlds * self.per_world + np.minimum(firsts[rivals] + lanes, firsts[rivals + 1] - 1)

    def rivals_with_code(self, groups: Array, codes: Array) -> Array:
        """Returns the index among the `M` of each count of rivals, for a player of some group."""
        if len(self.layout.sizes) == 1:
            return codes
        keys = self.group_by_rivals * self.counts.count + self._codes
        return keys.searchsorted(groups * self.counts.count + codes)

    def view_among(self, worlds: Array | int, everyone: Array, owns: Array) -> Array:
        """Returns the view of a player in `owns`, from the code of all players' counts."""
        keys, order = self._sorted_by_everyone
        return worlds * self.per_world + order[keys.searchsorted(everyone * self.num_owns + owns)]

    def views_of_all_players(self, worlds: Array, owns: Array) -> Array:
        """Returns each player's view as `[N, n]`, from `[N]` worlds and `[N, n]` own states."""
        everyone = self.counts.codes(_count_by_row(owns, self.num_owns))
        return self.view_among(worlds[:, None], everyone[:, None], owns)

    def rival_counts_of(self, rivals: Array) -> Array:
        """Returns `[len(rivals), L]`: how many rivals are in each own state."""
        counts = self.counts.counts_of(self._codes[rivals])
        counts[np.arange(len(rivals)), self.counts.firsts[self.group_by_rivals[rivals]]] -= 1
        return counts

    @functools.cached_property
    def rival_counts(self) -> Array:
        """`[M, L]`: how many rivals are in each own state."""
        return self.rival_counts_of(np.arange(self.shape[1]))

    @functools.cached_property
    def rival_states(self) -> Array:
        """`[M, n - 1]`: the own state of each rival, in increasing order."""
        owns = np.tile(np.arange(self.num_owns, dtype=np.int32), self.shape[1])
        return owns.repeat(self.rival_counts.ravel()).reshape(self.shape[1], self.players - 1)

    @functools.cached_property
    def aggregate_states(self) -> Array:
        """`[S]`: for each view, an index of the aggregate state: the world and all players' counts.

        At any moment, the views of all players have the same such index.
        """
        every = np.arange(self.size)
        return every // self.per_world * self.counts.count + self.everyone_of(every)

    def symbols_of(self, views: Array, actions: Array) -> Array:
        """Returns the symbol that each action adds to the crowd, if it is taken in that view."""
        return self.crowds.symbols(self.worlds_of(views), self.owns_of(views), actions)

    def crowd_codes(self, views: Array, actions: Array) -> Array:
        """Returns the `[N]` crowds of all players' `[N, n]` views and actions."""
        counts = self.crowds.counts
        return counts.codes(_count_by_row(self.symbols_of(views, actions), counts.firsts[-1]))

    def num_argument_values(self, name: str) -> int:
        """Returns how many values an argument of the user's functions, such as "own", can take."""
        if name == "crowd":
            return len(self.crowds.menus) * self.crowds.count
        return {
            "state": self.size,
            "world": self.num_worlds,
            "role": self.layout.roles[-1] + 1,
            "type": max(self.layout.types) + 1,
            "own": self.num_owns,
            "rivals": self.shape[1],
            "everyone": int(self.counts.count),
            "action": self.num_actions,
        }[name]

    def argument_indices(self, name: str, places: SituationIndices) -> Array | int:
        """Returns the index of the value that the argument `name`, such as "own", has in each
        situation.
        """
        views = places.views
        if name == "crowd":
            menus = self.crowds.menu_of[self.worlds_of(views)] if len(self.crowds.menus) > 1 else 0
            return places.crowds + menus * self.crowds.count
        if name in ("role", "type"):
            return np.take(getattr(self.layout, f"{name}s"), self.owns_of(views))
        if name in ("world", "own", "rivals", "everyone"):
            functions = self.worlds_of, self.owns_of, self.rivals_of, self.everyone_of
            return functions[("world", "own", "rivals", "everyone").index(name)](views)
        return {"state": views, "action": places.actions, "shock": places.shocks}[name]

    @functools.cached_property
    def _everyone(self) -> Array:
        every = np.arange(self.per_world)
        return self.counts.add(self._codes[self.rivals_of(every)], self.owns_of(every))

    @functools.cached_property
    def _sorted_by_everyone(self) -> tuple[Array, Array]:
        """The increasing keys `everyone * L + own` of one world's views, and those views."""
        keys = self._everyone * self.num_owns + self.owns_of(np.arange(self.per_world))
        return keys[order := keys.argsort()], order


def _count_by_row(symbols: Array, count: int) -> Array:
    """Returns `[N, count]`: how often each symbol occurs in each row."""
    cells = symbols + count * np.arange(len(symbols))[:, None]
    return np.bincount(cells.ravel(), minlength=count * len(symbols)).reshape(-1, count)
