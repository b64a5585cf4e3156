"""Reads the cost of a `Limit` from a further column of a game table."""

from typing import NamedTuple

import numpy as np

from cmg_spiel.base.arrays import Array
from cmg_spiel.errors import InputError
from cmg_spiel.formats.sheets.sheet import Sheet
from cmg_spiel.model.game import MarkovGame, tables_of
from cmg_spiel.model.naming.spelling import NameLookup, quote_truncated
from cmg_spiel.utilities.costs import Costs


class CostColumns(NamedTuple):
    """The extra columns of a game table, from which a `Limit` can take its cost.

    Attributes:
        sheet: Those columns alone.
        rows: The row of each legal joint action, in the game's order. An added end state has none.
    """

    game: MarkovGame
    sheet: Sheet
    rows: Array

    def costs(self, title: str) -> Costs:
        """Returns the costs in the column `title`, or in each player's `<title>_<player>`."""
        common = self._column_values(title)
        by_player = tuple(self._column_values(f"{title}_{name}") for name in self.game.player_names)
        if any(values is not None for values in by_player):
            if common is None:
                return Costs("move", quote_truncated(f"{title}_<player>"), by_player)
            fault = (
                f"{quote_truncated(title)} is one column and also one for each player. Rename one."
            )
        elif common is None:
            fault = NameLookup([c.title for c in self.sheet.columns]).complaint(
                "further column", title
            )
        else:
            return Costs("move", title, (common,) * len(by_player))
        raise InputError(f"In {self.sheet.path}, {fault}")

    def _column_values(self, title: str) -> Array | None:
        """Returns a column's number for each legal joint action, or None without that column."""
        if not (columns := self.sheet.columns_titled(title)):
            return None
        if len(columns) > 1:
            raise InputError(
                f"In {self.sheet.path}, the column {quote_truncated(title)} appears twice."
            )
        values = self.sheet.parse_numbers(columns[0])[self.rows]
        self.sheet.raise_faults()
        return np.pad(values, (0, tables_of(self.game).moves.size - len(values)))
