"""Numbers a population's crowds, which are the counts of all players' actions."""

import functools
import math

import numpy as np
from scipy.sparse import csgraph

from cmg_spiel.base import memory
from cmg_spiel.base.arrays import Array, segment_starts
from cmg_spiel.model.populations.layout import Layout
from cmg_spiel.model.populations.multisets import GroupedCounts, count_multisets

_BYTES_PER_COUNT = 50


class Crowds:
    """Numbers the crowds that can form, given the `[W, L, A]` mask of the `legal` actions.

    Groups of players who share an action are counted together, as one *pool*. A pool's *menu* in a
    world has the actions that are legal there in one of its own states. A *symbol* is a place on a
    menu. If players can be gone, their pool has a last symbol for taking no action.

    Attributes:
        pool_of: `[L]`: the pool of each own state.
        role_of: The role of each pool, or -1 if it has several.
        menus: Boolean `[menus, pools, A]`: the distinct menus.
        menu_of: `[W]`: the index of each world's menu.
        count: The number of crowds on one menu.
    """

    def __init__(self, layout: Layout, legal: Array) -> None:
        groups, self._gone = np.array(layout.groups), np.array(layout.gone)
        firsts = segment_starts(np.bincount(groups))[:-1]
        offered = np.logical_or.reduceat(legal & ~self._gone[:, None], firsts, axis=1)
        used, roles = offered.max(axis=0), np.array(layout.roles)[firsts]
        links = (used @ used.T) & ((roles == roles[:, None]) | (not layout.crowds_by_role))
        pools = csgraph.connected_components(links)[1] if len(firsts) > 1 else np.zeros(1, int)
        is_in = pools[:, None] == np.arange(pools.max() + 1)
        self.pool_of, self._members = pools[groups], (layout.sizes @ is_in).tolist()
        self.role_of = [-1 if np.ptp(roles[own]) else roles[own][0] for own in is_in.T]
        self.menus, menu_of = np.unique(is_in.T @ offered, axis=0, return_inverse=True)
        self.menu_of = menu_of.ravel()  # NumPy 2.0.0 gives a column.
        has_gone = np.bincount(self.pool_of, self._gone) > 0
        self._lengths = (self.menus.sum(axis=2).max(axis=0) + has_gone).tolist()
        self._firsts = segment_starts(np.array(self._lengths))
        self._symbols = self.menus.cumsum(axis=2) - 1 + self._firsts[:-1, None]
        self.count = math.prod(map(count_multisets, self._lengths, self._members))

    @functools.cached_property
    def counts(self) -> GroupedCounts:
        """The numbering of the counts of the symbols."""
        count = min(self.count, 2**200)
        subject = f"With {count:.2g} crowds of actions, this population"
        advice = "Give it fewer players or actions, or let no function name crowd."
        memory.check_fits_in_memory(_BYTES_PER_COUNT * count * sum(self._lengths), subject, advice)
        return GroupedCounts(self._lengths, self._members)

    def symbols(self, worlds: Array, owns: Array, actions: Array) -> Array:
        """Returns the symbol of each action, taken in a world and an own state."""
        pools = self.pool_of[owns]
        taken = self._symbols[self.menu_of[worlds], pools, actions]
        return np.where(self._gone[owns], self._firsts[pools + 1] - 1, taken)

    def meanings(self, menu: int) -> tuple[Array, Array, Array]:
        """Returns the symbols that stand for an action on a menu, and their pools and actions."""
        pools, actions = np.nonzero(self.menus[menu])
        return self._symbols[menu, pools, actions], pools, actions
