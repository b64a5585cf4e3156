"""Turns the result of a `Walk`, a breadth-first search of a game, into a `MarkovGame`."""

import dataclasses
from typing import Any

import numpy as np
from scipy import sparse

from cmg_spiel.base import memory
from cmg_spiel.base.arrays import Array, lazy_zeros, scale_rows
from cmg_spiel.model.building import validation
from cmg_spiel.model.game import game_from_tables
from cmg_spiel.model.moves import Moves
from cmg_spiel.model.naming.names import TERMINAL, make_names_unique, read_names
from cmg_spiel.spiel.names import join_lines, names_of_keys
from cmg_spiel.spiel.reloading import GameHandle
from cmg_spiel.spiel.stepping import WAIT
from cmg_spiel.spiel.tabularizer.source import WalkedSource
from cmg_spiel.spiel.tabularizer.unrolling import Tabularization, game_with_absorbing_ends
from cmg_spiel.spiel.tabularizer.walk import END, Walk

DEFAULT_DISCOUNT = 0.99
_PROBABILITY_TOLERANCE = 1e-12


class WalkedGame:
    """The tables of an OpenSpiel game, built from a breadth-first search of it (a `Walk`).

    One extra state, the last, stands for all terminal states.

    Args:
        game: The user's OpenSpiel game.
        walk: A walk of that game, or of the same with a longer horizon.

    Attributes:
        horizon: The most steps that `game` declares.
        tables: Undiscounted, and with the last state marked as the end, as `TimeLimitedTables`
            needs them.
        source: The link from the tables to `game`.
        own_discount: The probability of continuing, if that is below 1 and the same after every
            step. Otherwise None.
    """

    def __init__(self, game: Any, walk: Walk) -> None:
        self.walk, self.horizon, end = walk, game.max_game_length(), len(walk.tree)
        ids = [sorted(names) for names in walk.action_names]
        legal, acting = _legal_and_acting_masks(walk, ids)
        self.names = read_names(
            (end + 1, *(mask.shape[1] for mask in legal)),
            make_names_unique([*names_of_keys([key for _, key in walk.indices]), TERMINAL]),
            [
                make_names_unique(join_lines(names[action]) or str(action) for action in own)
                or ["wait"]
                for names, own in zip(walk.action_names, ids, strict=True)
            ],
            None,
        )
        targets = np.append(walk.targets, END)
        targets[targets == END] = end
        entries = np.append(walk.probabilities, 1.0), targets, np.append(walk.offsets, len(targets))
        transitions = sparse.csr_array(entries)
        self._continuing, self._ending = transitions[:-1, :-1], transitions[:-1, [end]].toarray()
        rewards = np.append(walk.rewards, [0.0] * walk.num_players).reshape(-1, walk.num_players)
        self._initial = np.zeros(end + 1)
        self._initial[list(walk.initial)] = list(walk.initial.values())
        tables = validation.read_tables(
            self.names,
            Moves.from_legal_masks(legal),
            transitions,
            rewards.T,
            0.0,
            initial=self._initial,
            acting=acting,
        )
        self.tables = dataclasses.replace(
            tables, discounts=np.ones(walk.num_players), ended=np.arange(end + 1) == end
        )
        self.source = WalkedSource(
            GameHandle(game),
            tuple(np.array(own or [0]) for own in ids),
            acting,
            GameHandle(walk.game),
            walk.key,
            dict(zip(walk.indices, self.names.states, strict=False)),
            walk.tree,
        )
        self.own_discount = None
        if self._ending.min() > 0 and np.ptp(self._ending) <= _PROBABILITY_TOLERANCE:
            self.own_discount = 1 - self._ending.item(0) if self._continuing.nnz else 0.0

    def with_absorbing_end(self, discount: Any = 1.0) -> Tabularization:
        """Returns the game without a time limit, and with the end as an absorbing state."""
        return Tabularization(
            game_with_absorbing_ends(self.tables, self.names, discount), self.source
        )

    def without_time_limit(
        self, discount: Any = None, on_terminal: str = "absorb"
    ) -> Tabularization:
        """Returns the game without a time limit. It keeps the absorbing terminal state only if
        neither a restart nor a constant probability of continuing can replace that state.

        The arguments are those of `tabularize`.
        """
        own = self.own_discount
        if discount is None:
            discount = DEFAULT_DISCOUNT if own is None else own
        can_end = self._ending.any() or self._initial[-1]
        if on_terminal == "absorb" and can_end and (own is None or np.max(discount) == 1):
            return self.with_absorbing_end(discount)

        # Where no state stands for the end, a game that ends before the first move does not count.
        start = self._initial[:-1] / (1 - self._initial[-1])
        if own:
            transitions = scale_rows(self._continuing, 1 / (1 - self._ending.ravel()))
        else:
            restarts = sparse.csr_array(self._ending) @ sparse.csr_array(start[None, :])
            transitions = self._continuing + restarts
        names = dataclasses.replace(self.names, states=self.names.states[:-1])
        moves = Moves.from_legal_masks([mask[:-1] for mask in self.tables.legal])
        rewards, acting = self.tables.rewards[:, :-1], self.tables.acting[:, :-1]
        tables = validation.read_tables(
            names, moves, transitions, rewards, discount, initial=start, acting=acting
        )
        return Tabularization(
            game_from_tables(tables, names), dataclasses.replace(self.source, deciding=acting)
        )


def _legal_and_acting_masks(walk: Walk, ids: list[list[int]]) -> tuple[list[Array], Array]:
    """Returns each player's mask of legal actions `[S + 1, A_i]`, and a mask `[n, S + 1]` of the
    states in which each player has a move. The extra state is the terminal one.

    Args:
        ids: Per player, the sorted ids of the actions that are legal somewhere.
    """
    legal, acting = [], []
    memory.check_fits_in_memory(
        len(walk.legal) * sum(map(len, ids)),
        f"A policy for {walk.game.get_type().short_name}",
        "It has a place for each state and each action that is legal anywhere.",
    )
    for player, own in enumerate(ids):
        by_state = [*(actions[player] for actions in walk.legal), (WAIT,)]
        actions = [action for options in by_state for action in options]
        states = np.repeat(np.arange(len(by_state)), list(map(len, by_state)))
        legal.append(lazy_zeros((len(by_state), max(len(own), 1)), bool))
        # WAIT is below every action, so its placeholder is the first.
        legal[-1][states, np.searchsorted(own, actions)] = True
        acting.append([options != (WAIT,) for options in by_state])
    return legal, np.array(acting)
