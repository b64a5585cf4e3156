"""The cells of the likelihood that stand for transitions: the next states of each observed move."""

import numpy as np
from scipy import sparse

from cmg_spiel.base.arrays import Array
from cmg_spiel.model.game import MarkovGame, tables_of

_ROUNDING = 1e-9


class TransitionCells:
    """The likelihood's outcomes for transitions: pairs of an observed move and a next state.

    There is a cell for each next state that was observed after the move, or that `game` allows.

    Each move has one more cell for all other next states, which other parameter values may allow.

    Args:
        observed: The observed transitions, as `move * S + next_state`.

    Attributes:
        observed_cells: The cell of each observed transition.
        groups: For each cell, the index of its move among the observed moves.
    """

    def __init__(self, game: MarkovGame, observed: Array) -> None:
        moves, listed = np.unique(observed // game.num_states), observed
        if len(moves):
            possible = sparse.coo_array(tables_of(game).transitions[moves])
            listed = np.union1d(observed, moves[possible.row] * game.num_states + possible.col)
        self._moves, self._next_states = np.divmod(listed, game.num_states)
        self.groups = np.append(moves.searchsorted(self._moves), np.arange(len(moves)))
        self.observed_cells = listed.searchsorted(observed)

    def probabilities(self, game: MarkovGame, policy: Array) -> Array:
        """Returns the probability of each cell in a game with the same moves, under any policy."""
        if not len(self._moves):
            return np.zeros(0)
        listed = np.ravel(tables_of(game).transitions[self._moves, self._next_states])
        others = 1 - np.bincount(self.groups[: len(listed)], listed)
        return np.append(listed, others * (others > _ROUNDING))

    def describe(self, game: MarkovGame, cell: int) -> str:
        """Returns the state, joint action and next state of a cell, for a message."""
        state, joint = tables_of(game).moves.joint_action(int(self._moves[cell]))
        actions = "/".join(game.action_names[i][action] for i, action in enumerate(joint))
        origin, target = game.state_names[state], game.state_names[self._next_states[cell]]
        return f"the transition from {origin!r} to {target!r} after {actions}"
