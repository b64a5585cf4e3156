"""The options of `fit` that decide how play is read, and the checks that follow from them."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from cmg_spiel.errors import InputError
from cmg_spiel.formats.play_logs.rows import LogRows
from cmg_spiel.formats.sheets.sheet import first_row_with_same_keys, normalize_title
from cmg_spiel.model.game import MarkovGame
from cmg_spiel.model.naming.spelling import normal_form, quote_truncated
from cmg_spiel.model.populations.game import PopulationGame


class ReadOptions(NamedTuple):
    """The arguments of `fit` that bear on how play is read.

    Attributes:
        transitions: Whether the likelihood includes the transitions.
        is_clustered: Whether the standard errors allow for rows that depend on each other.
        defaults: The default value of each of the model's arguments that is not estimated.
        covariates: The names of the model's arguments that `markets` gives.
    """

    transitions: bool
    is_clustered: bool
    defaults: Mapping[str, Any]
    covariates: Collection[str] = ()

    def includes_transitions(self, game: MarkovGame) -> bool:
        """Returns whether the likelihood includes transitions.

        Raises InputError if they were asked for and `game` is a population.
        """
        if self.transitions and isinstance(game, PopulationGame):
            raise InputError(
                "In a population, transitions=True needs a panel of own states, such as "
                "read_play(simulation.to_frame(), game, columns={'own': 'own'})."
            )
        return self.transitions

    def check_log(self, rows: LogRows) -> None:
        """Raises InputError for two mistakes in a log of play.

        One is a column named like an argument of the model, whose values `fit` would ignore. The
        other is a row that repeats a player's choice of the same period.
        """
        path, numbers = rows.sheet.path, rows.sheet.row_numbers
        arguments = {normalize_title(name): name for name in (*self.defaults, *self.covariates)}
        for title, column in rows.log.others.items():
            if (name := arguments.get(normalize_title(title))) is None:
                continue
            values, markets = column.names(normal_form), rows.keys.get("market")
            if markets and np.any(
                values.codes != values.codes[first_row_with_same_keys(markets.codes)]
            ):
                advice = "It varies within a market, so make it part of the state."
            elif name in self.covariates or values.cells == [normal_form(str(self.defaults[name]))]:
                continue
            else:
                advice = "Give each market's value in markets=, or drop the column."
            raise InputError(
                f"{path} has a column {quote_truncated(title)}, which the model takes too, but "
                "fit reads no "
                f"covariate from a log. {advice}"
            )
        if not self.is_clustered and (firsts := rows.first_row_of_same_decision()) is not None:
            (repeats,) = np.nonzero((firsts != np.arange(len(firsts))) & (rows.weights > 0))
            for row in repeats[:1]:
                raise InputError(
                    f"{path} repeats a player's choice of one period in {len(repeats):,} of its "
                    f"rows, as row {numbers[row]} does that of row {numbers[firsts[row]]}. Drop "
                    "the repeats. If they are of different games, a column market, subject or "
                    "episode must tell those apart."
                )
