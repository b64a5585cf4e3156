"""Numbers a population's views, and the arguments at which its functions are called."""

import functools
import math
import weakref
from typing import Any, NamedTuple

import numpy as np

from cmg_spiel.base import memory
from cmg_spiel.base.arrays import Array
from cmg_spiel.model.moves import Choices
from cmg_spiel.model.populations.multisets import MultisetRanking, count_multisets

SIZE_ADVICE = "Give it fewer players, actions or own states."
_BYTES_PER_CHOICE, _BYTES_PER_COUNT = 400, 50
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
    """Numbers a player's views as `(world * M + rivals) * L + own`.

    Here `rivals` is the rank of the counts of the rivals' states. A crowd counts only the actions
    on its world's *menu*, which are those that are legal there in some own state.

    Attributes:
        legal: Boolean `[W, L, A]`.
        menus: Boolean `[menus, A]`: the distinct menus.
        menu_of: `[W]`: the index of each world's menu.
        symbols: `[W, A]`: each action's index in the world's menu.
        patterns: A weak cache of index tables, which games of the same shape share.
    """

    def __init__(self, players: int, legal: Array) -> None:
        self.players, self.legal = players, legal
        self.num_worlds, self.num_owns, self.num_actions = legal.shape
        check_views_fit_memory(players, self.num_worlds, self.num_owns, legal.sum(axis=2).mean())
        self.rivals = MultisetRanking(self.num_owns, players - 1)
        self.shape = self.num_worlds, self.rivals.count, self.num_owns
        self.size = math.prod(self.shape)
        self.choices = Choices(legal.repeat(self.rivals.count, axis=0).reshape(self.size, -1))
        self.menus, menu_of = np.unique(legal.any(axis=1), axis=0, return_inverse=True)
        self.menu_of = menu_of.ravel()  # NumPy 2.0.0 gives a column.
        self.symbols = (self.menus.cumsum(axis=1) - 1)[self.menu_of]
        self.patterns: weakref.WeakValueDictionary[object, Any] = weakref.WeakValueDictionary()
        self._menu_length = int(self.menus.sum(axis=1).max())

    @staticmethod
    def cached(players: int, legal: Array) -> "Views":
        """Returns the `Views` for a number of players and a `[W, L, A]` mask of legal actions.

        The result is cached, so that games with equal arguments share it.
        """
        key = players, legal.shape, legal.tobytes()
        return _known.get(key) or _known.setdefault(key, Views(players, legal))

    def __reduce__(self) -> tuple[object, ...]:
        return Views.cached, (self.players, self.legal)

    @functools.cached_property
    def crowds(self) -> MultisetRanking:
        """The numbering of all ways in which the rivals can be spread over the actions."""
        count = min(count_multisets(self._menu_length, self.players), 2**200)
        subject = f"With {count:.2g} crowds of actions, this population"
        advice = "Give it fewer players or actions, or let no function name crowd."
        memory.check_fits_in_memory(_BYTES_PER_COUNT * count * self._menu_length, subject, advice)
        return MultisetRanking(self._menu_length, self.players - 1)

    @functools.cached_property
    def aggregate_states(self) -> Array:
        """`[S]`: for each view, an index of the aggregate state: the world and all players' counts.

        At any moment, the views of all players have the same such index.
        """
        worlds = np.arange(self.num_worlds) * self.num_argument_values("everyone")
        return np.add.outer(worlds, self.rivals.rank_after_adding).ravel()

    @property
    def menu_index_by_choice(self) -> Array:
        """`[K]`: the index of each choice's action in the menu of its world."""
        return self.symbols[self.worlds_of(self.choices.states), self.choices.actions]

    def worlds_of(self, views: Array) -> Array:
        """Returns the index of the world state in each of the given views."""
        return views // (self.rivals.count * self.num_owns)

    def num_argument_values(self, name: str) -> int:
        """Returns how many values an argument of the user's functions, such as "own", can take."""
        if name == "crowd":
            return len(self.menus) * count_multisets(self._menu_length, self.players)
        return {
            "state": self.size,
            "world": self.num_worlds,
            "own": self.num_owns,
            "rivals": self.rivals.count,
            "everyone": count_multisets(self.num_owns, self.players),
            "action": self.num_actions,
        }[name]

    def argument_indices(self, name: str, places: SituationIndices) -> Array | int:
        """Returns the index of the value that the argument `name`, such as "own", has in each
        situation.
        """
        views = places.views
        if name == "crowd":
            menus = self.menu_of[self.worlds_of(views)] if len(self.menus) > 1 else 0
            return places.crowds + menus * count_multisets(self._menu_length, self.players)
        if name == "everyone":
            return self.rivals.rank_after_adding.take(views % self.rivals.rank_after_adding.size)
        if name == "rivals":
            return views // self.num_owns % self.rivals.count
        if name in ("world", "own"):
            return self.worlds_of(views) if name == "world" else views % self.num_owns
        return {"state": views, "action": places.actions, "shock": places.shocks}[name]

    def rival_views(self, views: Array, states: Array) -> Array:
        """Converts a player's views into the views of a rival whose own state is in `states`."""
        worlds, rivals, owns = np.unravel_index(views, self.shape)
        others = self.rivals.rank_after_adding[
            self.rivals.rank_after_removing[rivals, states], owns
        ]
        return (worlds * self.rivals.count + others) * self.num_owns + states

    def views_of_all_players(self, worlds: Array, owns: Array) -> Array:
        """Returns each player's view as `[N, n]`, from `[N]` worlds and `[N, n]` own states."""
        everyone = _count_by_row(owns, self.num_owns)
        others = (everyone[:, None] - np.eye(self.num_owns, dtype=int)).clip(min=0)
        rivals = np.take_along_axis(self.rivals.ranks(others), owns, axis=1)
        return (worlds[:, None] * self.rivals.count + rivals) * self.num_owns + owns

    def crowd_ranks(self, worlds: Array, actions: Array) -> Array:
        """Counts the actions in each row of `[N, n]` joint actions, and returns the `[N]` crowd
        ranks.

        `worlds` holds each row's world, which decides the actions that are counted.
        """
        return self.crowds.ranks(
            _count_by_row(self.symbols[worlds[:, None], actions], self._menu_length)
        )


def check_views_fit_memory(
    players: int, worlds: int, owns: int, actions: float, advice: str = SIZE_ADVICE
) -> None:
    """Raises InputError if a population's (view, action) pairs would not fit in memory.

    The arguments are the numbers of players, worlds and own states, and the mean number of legal
    actions. `advice` ends the message.
    """
    views = min(worlds * owns * count_multisets(owns, players - 1), 2**200)
    subject = f"With {views:.2g} views of a player, this population"
    memory.check_fits_in_memory(views * actions * _BYTES_PER_CHOICE, subject, advice)


def _count_by_row(symbols: Array, count: int) -> Array:
    """Returns `[N, count]`: how often each symbol occurs in each row."""
    cells = symbols + count * np.arange(len(symbols))[:, None]
    return np.bincount(cells.ravel(), minlength=count * len(symbols)).reshape(-1, count)
