"""Turns the rows of a walk into a `MarkovGame`."""

import dataclasses
from typing import Any

import numpy as np
from scipy import sparse

from cmg_spiel.base import memory
from cmg_spiel.base.arrays import Array, Matrix, blank, scale_rows
from cmg_spiel.model.building import validation
from cmg_spiel.model.episodes import TERMINAL
from cmg_spiel.model.game import MarkovGame, game_of
from cmg_spiel.model.moves import Moves
from cmg_spiel.model.naming.names import Names, distinct, read_names
from cmg_spiel.model.tables import Tables
from cmg_spiel.spiel.names import one_line
from cmg_spiel.spiel.reloading import Handle
from cmg_spiel.spiel.stepping import WAIT
from cmg_spiel.spiel.tabularizer.source import WalkedSource
from cmg_spiel.spiel.tabularizer.walk import END, Walk

DEFAULT_DISCOUNT = 0.99
_SAME_CHANCE = 1e-12


class Assembly:
    """What a walk has found, with one last state for the end.

    Attributes:
        tables: In the form that `Episodes` holds.
        source: The ties to `game`, of which `walk.game` is a version.
    """

    def __init__(self, game: Any, walk: Walk) -> None:
        ids = [sorted(names) for names in walk.action_names]
        count = len(walk.index)
        legal, acting = _place(walk, ids)
        self.names = read_names(
            (count + 1, *(mask.shape[1] for mask in legal)),
            distinct([*(one_line(str(key)) or "start" for _, key in walk.index), TERMINAL]),
            [
                distinct(one_line(names[action]) or str(action) for action in own) or ["wait"]
                for names, own in zip(walk.action_names, ids, strict=True)
            ],
            None,
        )
        targets = np.append(walk.targets, END)
        self._found = sparse.csr_array(
            (
                np.append(walk.chances, 1.0),
                np.where(targets == END, count, targets),
                np.append(walk.offsets, len(targets)),
            ),
            shape=(len(walk.offsets), count + 1),
        )
        rewards = np.append(walk.rewards, [0.0] * walk.num_players).reshape(-1, walk.num_players)
        self._initial = np.zeros(count + 1)
        self._initial[list(walk.initial)] = list(walk.initial.values())
        tables = validation.read_tables(
            *(self.names, Moves.of(legal), self._found.copy(), rewards.T, 0.0),
            initial=self._initial,
            acting=acting,
        )
        self.tables = dataclasses.replace(
            tables, discounts=np.ones(walk.num_players), ended=np.arange(count + 1) == count
        )
        self.source = WalkedSource(
            Handle(game),
            tuple(np.array(own or [0]) for own in ids),
            acting,
            Handle(walk.game),
            walk.key,
            dict(zip(walk.index, self.names.states, strict=False)),
            walk.search_tree,
        )
        self._ending = self._found[:-1, [count]].toarray().ravel()

    @property
    def own_discount(self) -> float | None:
        """The chance of going on, if that is below 1 and the same after every step."""
        if not (self._ending.min() > 0 and np.ptp(self._ending) <= _SAME_CHANCE):
            return None
        return 1 - float(self._ending[0]) if self._found[:-1, :-1].nnz else 0.0

    def absorbing(self, discount: Any) -> MarkovGame:
        """The game with the end as a state."""
        unmarked = dataclasses.replace(self.tables, ended=np.zeros_like(self.tables.ended))
        return game_of(validation.with_discount(unmarked, discount, self.names), self.names)

    def stationary(self, discount: Any, on_terminal: str) -> tuple[MarkovGame, WalkedSource]:
        """The game without a time limit, and with a state for the end only if it needs one."""
        own, ending = self.own_discount, self._ending
        if discount is None:
            discount = DEFAULT_DISCOUNT if own is None else own
        ends = ending.any() or self._initial[-1]
        if on_terminal == "absorb" and ends and (own is None or np.max(discount) == 1):
            return self.absorbing(discount), self.source

        # Where no state stands for the end, a game that ends before the first move does not count.
        start, going_on = self._initial[:-1] / (1 - self._initial[-1]), self._found[:-1, :-1]
        if own:
            going_on = scale_rows(going_on, 1 / (1 - ending))
        else:
            going_on += sparse.csr_array(ending[:, None]) @ sparse.csr_array(start[None, :])
        names = dataclasses.replace(self.names, states=self.names.states[:-1])
        tables = _without_end(self.tables, names, going_on, start, discount)
        return game_of(tables, names), dataclasses.replace(self.source, deciding=tables.acting)


def _without_end(
    tables: Tables, names: Names, transitions: Matrix, initial: Array, discount: Any
) -> Tables:
    moves = Moves.of([mask[:-1] for mask in tables.legal])
    return validation.read_tables(
        *(names, moves, transitions, tables.rewards[:, :-1], discount),
        initial=initial,
        acting=tables.acting[:, :-1],
    )


def _place(walk: Walk, ids: list[list[int]]) -> tuple[list[Array], Array]:
    """The legal actions, and who moves, in each state and in the end."""
    legal, acting = [], []
    memory.check_fits(
        len(walk.choices) * sum(map(len, ids)),
        f"A policy for {walk.game.get_type().short_name}",
        "It has a place for each state and each action that is legal anywhere.",
    )
    for player, own in enumerate(ids):
        listed = [*(choices[player] for choices in walk.choices), (WAIT,)]
        actions = np.array([action for options in listed for action in options])
        states = np.repeat(np.arange(len(listed)), list(map(len, listed)))
        legal.append(blank((len(listed), max(len(own), 1)), bool))
        # WAIT is below every action, so its placeholder is the first.
        legal[-1][states, np.searchsorted(own, actions)] = True
        acting.append([options != (WAIT,) for options in listed])
    return legal, np.array(acting)
