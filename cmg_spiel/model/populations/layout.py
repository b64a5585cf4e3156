"""How a population's own states divide into roles and types, and which of its counts are fixed."""

import math
from typing import NamedTuple

import numpy as np

from cmg_spiel.base import memory
from cmg_spiel.model.populations.multisets import count_multisets

SIZE_ADVICE = "Give it fewer players, actions or own states."
_BYTES_PER_CHOICE = 400


class Layout(NamedTuple):
    """The division of a population's `L` own states into roles, types and groups.

    A *type* is a set of own states of one role that no move leads into or out of. A *group* is a
    set that always holds the same number of players: a type, or if the first states are drawn at
    random, a whole role. A group's own states are consecutive.

    Attributes:
        roles, types, groups: `[L]`: those of each own state.
        sizes: The number of players in each group.
        gone: `[L]`: whether a state is that of a place whose player has left, with no newcomer.
        has_newcomers: Whether a player can leave, and be replaced.
        can_end: Whether the world's move can end the game.
        crowds_by_role: Whether a crowd counts apart the roles that take the same action.
    """

    roles: tuple[int, ...]
    types: tuple[int, ...]
    groups: tuple[int, ...]
    sizes: tuple[int, ...]
    gone: tuple[bool, ...]
    has_newcomers: bool = False
    can_end: bool = False
    crowds_by_role: bool = False

    @classmethod
    def of_one_group(cls, players: int, owns: int) -> "Layout":
        """Returns the layout in which every count of the own states is possible."""
        return cls((0,) * owns, (0,) * owns, (0,) * owns, (players,), (False,) * owns)

    @property
    def has_terminal(self) -> bool:
        """Whether there is a terminal view, for a player who was replaced or whose game ended."""
        return self.has_newcomers or self.can_end

    def check_views_fit_memory(
        self, worlds: int, actions: float, advice: str = SIZE_ADVICE
    ) -> None:
        """Raises InputError if the choices would not fit in memory, at `actions` for each view."""
        check_views_fit_memory(
            self.sizes, np.bincount(self.groups).tolist(), worlds, actions, advice
        )


def check_views_fit_memory(
    sizes: tuple[int, ...], owns: list[int], worlds: int, actions: float, advice: str = SIZE_ADVICE
) -> None:
    """Raises InputError if a population's (view, action) pairs would not fit in memory.

    Args:
        sizes, owns: Each group's numbers of players and of own states.
        actions: The mean number of legal actions.
        advice: The end of the message.
    """
    counts = math.prod(map(count_multisets, owns, sizes))
    by_group = (counts * k * n // (k + n - 1) for k, n in zip(owns, sizes, strict=True))
    views = min(worlds * sum(by_group), 2**200)
    subject = f"With {views:.2g} views of a player, this population"
    memory.check_fits_in_memory(views * actions * _BYTES_PER_CHOICE, subject, advice)
