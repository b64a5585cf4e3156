"""Numbers a population's views, and the situations in which its functions are asked."""

import functools
import math
import weakref
from typing import Any, NamedTuple

import numpy as np

from cmg_spiel.base import memory
from cmg_spiel.base.arrays import Array
from cmg_spiel.model.moves import Choices
from cmg_spiel.model.populations.multisets import Multisets, count_of

SMALLER = "Give it fewer players, actions or own states."
_BYTES_PER_CHOICE, _BYTES_PER_COUNT = 400, 50
_known: "weakref.WeakValueDictionary[object, Views]" = weakref.WeakValueDictionary()


class Places(NamedTuple):
    """Situations by index, in arrays that broadcast. A crowd includes the player's action."""

    views: Array
    actions: Array | int = 0
    crowds: Array | int = 0
    shocks: Array | int = 0


class Views:
    """The view `(world * M + rivals) * L + own`, where `rivals` ranks the counts of their states.

    A crowd counts only the actions that are legal for someone in its world, which are its *menu*.

    Attributes:
        legal: Boolean `[W, L, A]`.
        menus: Boolean `[kinds, A]`, and `menu_of` `[W]` each world's.
        symbols: `[W, A]`: each action's place in the world's menu.
        patterns: Those of the tallies in use, for games of the same shape to share.
    """

    def __init__(self, players: int, legal: Array) -> None:
        self.players, self.legal = players, legal
        self.num_worlds, self.num_owns, self.num_actions = legal.shape
        check_size(players, self.num_worlds, self.num_owns, legal.sum(axis=2).mean())
        self.rivals = Multisets(self.num_owns, players - 1)
        self.shape = self.num_worlds, self.rivals.count, self.num_owns
        self.size = math.prod(self.shape)
        self.choices = Choices(legal.repeat(self.rivals.count, axis=0).reshape(self.size, -1))
        self.menus, menu_of = np.unique(legal.any(axis=1), axis=0, return_inverse=True)
        self.menu_of = menu_of.ravel()  # NumPy 2.0.0 gives a column.
        self.symbols = (self.menus.cumsum(axis=1) - 1)[self.menu_of]
        self.patterns: weakref.WeakValueDictionary[object, Any] = weakref.WeakValueDictionary()
        self._menu_length = int(self.menus.sum(axis=1).max())

    @staticmethod
    def of(players: int, legal: Array) -> "Views":
        """Shares the index tables with any game of the same shape, as a model builds many."""
        key = players, legal.shape, legal.tobytes()
        return _known.get(key) or _known.setdefault(key, Views(players, legal))

    def __reduce__(self) -> tuple[object, ...]:
        return Views.of, (self.players, self.legal)

    @functools.cached_property
    def crowds(self) -> Multisets:
        """The counts of the rivals' actions."""
        count = min(count_of(self._menu_length, self.players), 2**200)
        subject = f"With {count:.2g} crowds of actions, this population"
        advice = "Give it fewer players or actions, or let no function name crowd."
        memory.check_fits(_BYTES_PER_COUNT * count * self._menu_length, subject, advice)
        return Multisets(self._menu_length, self.players - 1)

    @functools.cached_property
    def situations(self) -> Array:
        """`[S]`: equal for the views that the players have of one state of the game."""
        worlds = np.arange(self.num_worlds) * self.size_of("everyone")
        return np.add.outer(worlds, self.rivals.grown).ravel()

    @property
    def choice_symbols(self) -> Array:
        """`[K]`: the index of each choice's action in the menu of its world."""
        return self.symbols[self.worlds_of(self.choices.states), self.choices.actions]

    def worlds_of(self, views: Array) -> Array:
        return views // (self.rivals.count * self.num_owns)

    def size_of(self, name: str) -> int:
        """The number of values that an argument of the user's functions can have."""
        if name == "crowd":
            return len(self.menus) * count_of(self._menu_length, self.players)
        return {
            "state": self.size,
            "world": self.num_worlds,
            "own": self.num_owns,
            "rivals": self.rivals.count,
            "everyone": count_of(self.num_owns, self.players),
            "action": self.num_actions,
        }[name]

    def index_of(self, name: str, places: Places) -> Array | int:
        """Which of those values it has in each of some situations."""
        views = places.views
        if name == "crowd":
            menus = self.menu_of[self.worlds_of(views)] if len(self.menus) > 1 else 0
            return places.crowds + menus * count_of(self._menu_length, self.players)
        if name == "everyone":
            return self.rivals.grown.take(views % self.rivals.grown.size)
        if name == "rivals":
            return views // self.num_owns % self.rivals.count
        if name in ("world", "own"):
            return self.worlds_of(views) if name == "world" else views % self.num_owns
        return {"state": views, "action": places.actions, "shock": places.shocks}[name]

    def seen_by(self, views: Array, states: Array) -> Array:
        """The views of rivals who are in these own states."""
        worlds, rivals, owns = np.unravel_index(views, self.shape)
        others = self.rivals.grown[self.rivals.shrunk[rivals, states], owns]
        return (worlds * self.rivals.count + others) * self.num_owns + states

    def of_players(self, worlds: Array, owns: Array) -> Array:
        """`[N, n]`: each player's view, from `[N]` worlds and `[N, n]` own states."""
        everyone = _counted(owns, self.num_owns)
        others = (everyone[:, None] - np.eye(self.num_owns, dtype=int)).clip(min=0)
        rivals = np.take_along_axis(self.rivals.ranks(others), owns, axis=1)
        return (worlds[:, None] * self.rivals.count + rivals) * self.num_owns + owns

    def crowds_of(self, worlds: Array, actions: Array) -> Array:
        """`[N]`: the crowds of `[N, n]` actions."""
        return self.crowds.ranks(
            _counted(self.symbols[worlds[:, None], actions], self._menu_length)
        )


def check_size(players: int, worlds: int, owns: int, actions: float, advice: str = SMALLER) -> None:
    views = min(worlds * owns * count_of(owns, players - 1), 2**200)
    subject = f"With {views:.2g} views of a player, this population"
    memory.check_fits(views * actions * _BYTES_PER_CHOICE, subject, advice)


def _counted(symbols: Array, count: int) -> Array:
    """`[N, count]`: how often each symbol occurs in each row."""
    cells = symbols + count * np.arange(len(symbols))[:, None]
    return np.bincount(cells.ravel(), minlength=count * len(symbols)).reshape(-1, count)
