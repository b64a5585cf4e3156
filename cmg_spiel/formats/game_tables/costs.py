"""Reads the cost of a `Limit` from a further column of a game table."""

import dataclasses

import numpy as np

from cmg_spiel.base.arrays import Array
from cmg_spiel.errors import InputError
from cmg_spiel.formats.sheets.numerals import Notation
from cmg_spiel.formats.sheets.sheet import Column, Sheet, numbers_of, plain_title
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
        players = self.game.player_names
        common, own = self._column(title), [self._column(f"{title}_{name}") for name in players]
        if common and not any(own):
            return Costs("move", title, (self._by_move(common),) * len(players))
        if common or not any(own):
            titles = Lookup([each.title for each in self.spare])
            both = f"{shown(title)} is one column and also one for each player. Rename one."
            fault = both if common else titles.complaint("further column", title)
            raise InputError(f"In {self.sheet.path}, {fault}")
        values = (self._by_move(each) if each else None for each in own)
        return Costs("move", shown(f"{title}_<player>"), tuple(values))

    def _column(self, title: str) -> Column | None:
        found = [each for each in self.spare if plain_title(each.title) == plain_title(title)]
        if len(found) > 1:
            raise InputError(f"In {self.sheet.path}, the column {shown(title)} appears twice.")
        return found[0] if found else None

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
