"""A log of play row by row, which keeps what counts lose: markets, periods and transitions."""

import re
import unicodedata
from typing import NamedTuple, TypeAlias

import numpy as np

from cmg_spiel.base.arrays import Array
from cmg_spiel.errors import InputError
from cmg_spiel.formats.play_logs.columns import MISSING, SERIES, Log
from cmg_spiel.formats.play_logs.indices import read_label_indices
from cmg_spiel.formats.play_logs.periods import read_periods
from cmg_spiel.formats.sheets.sheet import (
    Column,
    Sheet,
    first_row_with_same_keys,
    group_ids_by_keys,
    repeats_earlier_row,
)
from cmg_spiel.model.game import MarkovGame, names_of
from cmg_spiel.model.naming.labels import state_labels
from cmg_spiel.model.naming.spelling import quote_truncated
from cmg_spiel.model.play import ObservedTransitions

LoggedChoices: TypeAlias = tuple[Array, Array, Array]
"""The indices of each row's state, player and action, with -1 for what the row does not show."""


WORLD_STEP = -2


class PanelSteps(NamedTuple):
    """The steps of single players, and of the world, from one period of a panel to the next.

    Attributes:
        rows: For each step, a row of its market.
        moments: Equal for the steps of one market in one period.
        actions: -1 where the action was not seen, and `WORLD_STEP` for a step of the world.
        targets: The next own state, or the next world.
    """

    rows: Array
    moments: Array
    views: Array
    actions: Array
    targets: Array


class LogRows(NamedTuple):
    """The validated rows of a log of play, with states, players and actions as a game's indices.

    Attributes:
        seen: The choices of the rows' own players, and in an experiment perhaps the opponents'.
        weights: How often each row was observed.
        is_mirrored: Whether the log names no players, so that each row counts for both.
        panel: The steps of a log that gives a population's own states.
    """

    log: Log
    seen: list[LoggedChoices]
    weights: Array
    is_mirrored: bool
    panel: PanelSteps | None = None

    @property
    def sheet(self) -> Sheet:
        """The table that the rows were read from."""
        return self.log.sheet

    @property
    def keys(self) -> dict[str, Column]:
        """The columns that identify a row's market, session, subject, episode or period, or its
        next state.

        They are keyed by role, such as "period".
        """
        return self.log.keys

    def choices_of(self, player: int) -> tuple[Array, Array, Array]:
        """Returns the rows that show a choice of `player`, and the state and action of each."""
        states, players, actions = map(np.array, zip(*self.seen, strict=True))
        counted = (players == player) & (states >= 0) & (actions >= 0) & (self.weights > 0)
        return counted.nonzero()[1], states[counted], actions[counted]

    def codes(self, *roles: str) -> Array:
        """Returns a group number for each row. Rows with equal values in the columns `roles` share
        one.

        Raises:
            InputError: One of those keys is missing in a row, or has a label in two spellings.
        """
        for column in filter(None, map(self.keys.get, roles)):
            self.log.report_missing(column)
            _report_inconsistent_spellings(self.sheet, column)
        self.sheet.raise_faults()
        return self.log.group_ids(*roles)

    def first_row_of_same_decision(self) -> Array | None:
        """Returns, for each row, the index of the first row that records the same decision.

        A decision is identified by its series (such as a market or an episode), period and player.

        That is None if the log lacks those columns, or such rows differ in state or action, since
        they then do not identify a choice.
        """
        if not (
            "state" in self.log.columns and "period" in self.keys and self.keys.keys() & SERIES
        ):
            return None
        [(states, players, actions)] = self.seen
        firsts = first_row_with_same_keys(self.log.group_ids(*SERIES, "period"), players)
        return firsts if np.all((states == states[firsts]) & (actions == actions[firsts])) else None

    def without_duplicate_rows(self) -> "LogRows":
        """Returns the rows with weight 0 for each exact duplicate of an earlier row's decision."""
        if (firsts := self.first_row_of_same_decision()) is None or "count" in self.log.columns:
            return self
        others = (column.codes for column in columns_without_role(self.log))
        return self._replace(weights=self.weights * ~repeats_earlier_row(firsts, *others))

    def steps(self, game: MarkovGame, can_end: bool) -> tuple[ObservedTransitions, Array]:
        """Returns the observed transitions (state, joint action, next state), and a row index for
        each.

        `can_end` says whether the game has terminal states, in which case the log needs a column
        `next_state`.

        Raises:
            InputError: The log lacks what tells the order of its rows, or contradicts itself.
        """
        self._check_shows_transitions(game, can_end)
        sheet, [(states, players, actions)] = self.sheet, self.seen
        # Several players are the subjects of one game, and one alone has a game to themself.
        is_alone = game.num_players == 1
        series = self.codes("market", "session", "episode", "supergame", *["subject"] * is_alone)
        if "period" in self.keys:
            periods = read_periods(sheet, self.keys["period"])
        else:
            series = periods = np.arange(len(series))
        moments, targets = group_ids_by_keys(series, periods), np.full(len(series), -1)
        if next_state := self.keys.get("next_state"):
            numerals = next_state.cells + self.log.columns["state"].cells
            is_given = ~next_state.rows_matching(MISSING.fullmatch)
            targets = read_label_indices(
                sheet, next_state, state_labels(names_of(game)), numerals, is_given
            )
        sheet.raise_faults()
        firsts = first_row_with_same_keys(moments)
        same_player = first_row_with_same_keys(moments, players)
        for values, earlier in (states, firsts), (targets, firsts), (actions, same_player):
            for row in np.flatnonzero(values != values[earlier])[:1]:
                first, second = sheet.row_numbers[[earlier[row], row]]
                raise InputError(
                    f"{sheet.path} has different states or actions in the rows {first} and "
                    f"{second}, which are of the same period by the column "
                    f"{quote_truncated(self.keys['period'].title)}. One column must number all "
                    "periods in "
                    "order. If the rows are of different games, a column market or "
                    f"{'subject' if is_alone else 'episode'} must tell those apart."
                )

        rows = np.unique(moments, return_index=True)[1]
        states, targets = states[rows], targets[rows]
        if not next_state:
            follows = (np.diff(series[rows]) == 0) & (np.diff(periods[rows]) == 1)
            targets[:-1] = np.where(follows, states[1:], -1)
        weights = np.zeros((len(rows), game.num_players))
        joint = weights.astype(np.intp)
        joint[moments, players] = actions
        np.add.at(weights, (moments, players), self.weights * (actions >= 0))
        largest = weights.max(axis=1)
        for player, legal in enumerate(game.legal):
            is_forced = legal.sum(axis=1)[states] == 1
            joint[is_forced, player] = legal.argmax(axis=1)[states[is_forced]]
            weights[is_forced, player] = largest[is_forced]
        # A period counts only if the log shows what each player did in it.
        counts = weights.min(axis=1)
        kept = (targets >= 0) & (counts > 0)
        return ObservedTransitions(states[kept], joint[kept], targets[kept], counts[kept]), rows[
            kept
        ]

    def _check_shows_transitions(self, game: MarkovGame, can_end: bool) -> None:
        """Raises InputError unless the log has the columns that link a row to its next state."""
        has_next, subject = "next_state" in self.keys, f"transitions=True: {self.sheet.path}"
        if "state" not in self.log.columns:
            raise InputError(f"{subject} is a log of a repeated game, whose moves are certain.")
        if can_end and not has_next:
            raise InputError(
                f"{subject} needs a column next_state. This game can end, and the last row of an "
                "episode does not show whether it did."
            )
        if "period" not in self.keys and not (has_next and game.num_players == 1):
            raise InputError(
                f"{subject} needs a column period, step, date or year, which puts the players' "
                "rows together and in order. For another title, pass read_play(..., "
                "columns={'period': 'wave'})."
            )


def columns_without_role(log: Log) -> list[Column]:
    """Returns a log's columns that have no role, except a row index added by pandas or R."""
    index_title = re.compile(r"Unnamed: 0|index|level_0|X|\.\.\.1")
    return [column for title, column in log.others.items() if not index_title.fullmatch(title)]


def _report_inconsistent_spellings(sheet: Sheet, column: Column) -> None:
    """Records a fault for each label that differs from an earlier one only in case, spaces or a
    final dot.
    """

    def plain(cell: str) -> str:
        return "".join(unicodedata.normalize("NFKC", cell).casefold().split()).rstrip(".")

    firsts, codes = first_row_with_same_keys(column.names(plain).codes), column.names().codes
    sheet.add_faults_where(
        codes != codes[firsts],
        lambda row: (
            f"{column.title} is {quote_truncated(column[row])}, and "
            f"{quote_truncated(column[firsts[row]])} in row "
            f"{sheet.row_numbers[firsts[row]]}. Spell each in one way"
        ),
    )
