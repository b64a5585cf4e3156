"""What `fit` wants of a log, and its refusal of what a log holds that it would take amiss."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from cmg_spiel.errors import InputError
from cmg_spiel.formats.play_logs.rows import LogRows
from cmg_spiel.formats.sheets.sheet import first_rows, plain_title
from cmg_spiel.model.naming.spelling import loosely, shown


class Reading(NamedTuple):
    """The arguments of `fit` that bear on how play is read.

    Attributes:
        is_clustered: Whether the standard errors allow for rows that depend on each other.
        defaults: Those of the model's arguments that are not estimated.
        covariates: The arguments that `markets` gives.
    """

    transitions: bool
    is_clustered: bool
    defaults: Mapping[str, Any]
    covariates: Collection[str] = ()

    def check(self, rows: LogRows) -> None:
        """Refuses covariates in the log's own columns, and choices that stand in it twice."""
        path, numbers = rows.sheet.path, rows.sheet.row_numbers
        arguments = {plain_title(name): name for name in (*self.defaults, *self.covariates)}
        markets = rows.keys["market"].codes if "market" in rows.keys else 0 * numbers
        for title, column in rows.log.others.items():
            if (name := arguments.get(plain_title(title))) is None:
                continue
            codes = column.names(loosely).codes
            if "market" in rows.keys and np.any(codes != codes[first_rows(markets)]):
                advice = "It varies within a market, so make it part of the state."
            elif name in self.covariates or column.names(loosely).cells == [
                loosely(str(self.defaults[name]))
            ]:
                continue
            else:
                advice = "Give each market's value in markets=, or drop the column."
            raise InputError(
                f"{path} has a column {shown(title)}, which the model takes too, but fit reads no "
                f"covariate from a log. {advice}"
            )
        if not self.is_clustered and (firsts := rows.originals()) is not None:
            (repeats,) = np.nonzero((firsts != np.arange(len(firsts))) & (rows.weights > 0))
            for row in repeats[:1]:
                raise InputError(
                    f"{path} repeats a player's choice of one period in {len(repeats):,} of its "
                    f"rows, as row {numbers[row]} does that of row {numbers[firsts[row]]}. Drop "
                    "the repeats. If they are of different games, a column market, subject or "
                    "episode must tell those apart."
                )
