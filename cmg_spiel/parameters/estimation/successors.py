"""The next states of the moves that were seen, as cells of the likelihood."""

import numpy as np
from scipy import sparse

from cmg_spiel.base.arrays import Array
from cmg_spiel.model.game import MarkovGame, tables_of
from cmg_spiel.parameters.estimation.observations import Tally

_ROUNDING = 1e-9


class Successors:
    """A cell for each next state that was seen or has a chance in `game`.

    Each move has one more for all the others, to which other values may give a chance.

    Attributes:
        tally: The observed transitions, by these cells.
        groups: For each cell, the number of its move among those seen.
    """

    def __init__(self, game: MarkovGame, seen: Tally) -> None:
        moves, cells = np.unique(seen.cells // game.num_states), seen.cells
        if len(moves):
            possible = sparse.coo_array(tables_of(game).transitions[moves])
            cells = np.union1d(cells, moves[possible.row] * game.num_states + possible.col)
        self._moves, self._targets = np.divmod(cells, game.num_states)
        self.groups = np.append(moves.searchsorted(self._moves), np.arange(len(moves)))
        self.tally = seen._replace(cells=cells.searchsorted(seen.cells))

    def chances(self, game: MarkovGame) -> Array:
        """By cell."""
        if not len(self._moves):
            return np.zeros(0)
        listed = np.ravel(tables_of(game).transitions[self._moves, self._targets])
        others = 1 - np.bincount(self.groups[: len(listed)], listed)
        return np.append(listed, others * (others > _ROUNDING))

    def label_of(self, game: MarkovGame, cell: int) -> str:
        state, joint = tables_of(game).moves.joint_action(int(self._moves[cell]))
        actions = "/".join(
            own[action] for own, action in zip(game.action_names, joint, strict=True)
        )
        origin, target = game.state_names[state], game.state_names[self._targets[cell]]
        return f"the transition from {origin!r} to {target!r} after {actions}"
