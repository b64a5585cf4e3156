"""Reads the cost of a `Limit` from a further column of a game table."""

import dataclasses

import numpy as np

from cmg_spiel.base.arrays import Array
from cmg_spiel.errors import InputError
from cmg_spiel.formats.sheets.numerals import Notation
from cmg_spiel.formats.sheets.sheet import Column, Sheet, numbers_of
from cmg_spiel.model.game import MarkovGame, tables_of
from cmg_spiel.model.naming.spelling import Lookup, shown
from cmg_spiel.utilities.costs import Costs


@dataclasses.dataclass(frozen=True, eq=False)
class GameTable:
    """A game, with the rows that it was read from.

    Attributes:
        spare: The columns that are no part of the game.
        numerals: The game's own numbers as they were written, which show the decimal mark.
        states: `[rows]`, and `actions` `[n, rows]`.
    """

    game: MarkovGame
    sheet: Sheet
    spare: list[Column]
    numerals: list[str]
    decimal: str | None
    states: Array
    actions: Array

    def costs(self, title: str) -> Costs:
        """The column of this title, or else each player's column `<title>_<player>`."""
        titles, players = Lookup([each.title for each in self.spare]), self.game.player_names
        if (common := titles.find(title)) >= 0:
            return Costs("move", title, (self._by_move(self.spare[common]),) * len(players))
        own = [titles.find(f"{title}_{player}") for player in players]
        if max(own) < 0:
            complaint = titles.complaint("further column", title)
            raise InputError(f"In {self.sheet.path}, {complaint}")
        values = (None if place < 0 else self._by_move(self.spare[place]) for place in own)
        return Costs("move", shown(f"{title}_<player>"), tuple(values))

    def _by_move(self, column: Column) -> Array:
        notation = Notation([*self.numerals, *column.cells], self.sheet.delimiter, self.decimal)
        values = numbers_of(self.sheet, column, notation)
        self.sheet.faults.raise_any()
        tables = tables_of(self.game)
        # A reward of -inf has ruled some rows out.
        pairs = zip(tables.legal, self.actions, strict=True)
        kept = np.all([legal[self.states, own] for legal, own in pairs], axis=0)
        by_move = np.zeros(tables.moves.size)
        by_move[tables.moves.find(self.states[kept], list(self.actions[:, kept]))] = values[kept]
        return by_move
