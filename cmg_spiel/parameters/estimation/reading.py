"""What `fit` wants of a log, and its warnings of what a log holds that it would take amiss."""

import warnings
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from cmg_spiel.formats.play_logs.rows import LogRows
from cmg_spiel.model.naming.spelling import shown


class Reading(NamedTuple):
    """The arguments of `fit` that bear on how play is read.

    Attributes:
        is_clustered: Whether the standard errors allow for rows that depend on each other.
        arguments: Those of the model that are not estimated.
        covariates: Those of them that `markets` gives.
    """

    transitions: bool
    is_clustered: bool
    arguments: Collection[str]
    covariates: Collection[str] = ()

    def warn_of_slips(self, rows: LogRows) -> None:
        """Tells of covariates in the log's own columns, and of rows that stand in it twice."""
        path, numbers = rows.sheet.path, rows.sheet.row_numbers
        for title, within_markets in rows.varying.items():
            if title in self.arguments and (within_markets or title not in self.covariates):
                advice = (
                    "It varies within a market, so make it part of the state."
                    if within_markets
                    else "Give each market's value in markets=."
                )
                warnings.warn(
                    f"{path} has a column {shown(title)}, which the model takes too, but fit reads "
                    f"no covariate from a log. {advice}",
                    stacklevel=2,
                )
        if not self.is_clustered and (firsts := rows.originals()) is not None:
            (repeats,) = np.nonzero(firsts != np.arange(len(firsts)))
            for row in repeats[:1]:
                warnings.warn(
                    f"{path} repeats a player's choice of one period in {len(repeats):,} of its "
                    f"rows, as row {numbers[row]} does that of row {numbers[firsts[row]]}. Each "
                    "counts again, so the standard errors are too small. Drop the repeats, or "
                    'pass errors="clustered".',
                    stacklevel=2,
                )
