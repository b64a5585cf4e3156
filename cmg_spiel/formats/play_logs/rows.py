"""A log row by row, for what counts cannot tell: who played where, and what came next."""

import dataclasses
import re
import unicodedata
from collections.abc import Iterable

import numpy as np

from cmg_spiel.base.arrays import Array
from cmg_spiel.errors import InputError
from cmg_spiel.formats.play_logs.columns import Log, indices_of, is_missing
from cmg_spiel.formats.play_logs.periods import read_period
from cmg_spiel.formats.sheets.sheet import Column, Faults, Sheet, first_rows, joint_codes
from cmg_spiel.model.game import MarkovGame, names_of
from cmg_spiel.model.naming.labels import state_labels
from cmg_spiel.model.naming.spelling import plain_numeral, shown
from cmg_spiel.model.play import Steps

_SERIES = ("market", "session", "subject", "episode", "supergame")


@dataclasses.dataclass(frozen=True, eq=False)
class LogRows:
    """The rows of a log that has been read without a fault.

    Attributes:
        log: What they were read from.
        seen: Each row's state, player and action, once for each seat that it tells of; or -1.
        weights: Each row's count.
        is_mirrored: Whether the log names no seats, so that each row tells of both.
    """

    log: Log
    seen: list[tuple[Array, Array, Array]]
    weights: Array
    is_by_state: bool
    is_mirrored: bool

    @property
    def sheet(self) -> Sheet:
        return self.log.sheet

    @property
    def keys(self) -> dict[str, Column]:
        return self.log.keys

    def codes(self, *roles: str) -> Array:
        """`[rows]`: a number for each combination of those of these keys that the log has."""
        sheet = self._fresh_sheet()
        for column in (self.keys[role] for role in roles if role in self.keys):
            _report_missing(sheet, column)
            _report_other_spellings(sheet, column)
        sheet.faults.raise_any()
        return self._joint_codes(roles)

    def originals(self) -> Array | None:
        """For each row, the first that has the same player in the same period of the same series.

        It is None unless those tell which choice a row is of, so that such rows never disagree.
        """
        if not (self.is_by_state and "period" in self.keys and self.keys.keys() & {*_SERIES}):
            return None
        [(states, players, actions)] = self.seen
        firsts = first_rows(joint_codes([self._joint_codes((*_SERIES, "period")), players + 1]))
        agree = all(np.array_equal(own, own[firsts]) for own in (states, actions))
        return firsts if agree else None

    def without_repeats(self) -> "LogRows":
        """Rows that are the same as one of `originals`, in every column, have no weight."""
        if (firsts := self.originals()) is None or "count" in self.log.columns:
            return self
        others = (own.codes for own in self.log.others.values() if not numbers_rows(own))
        is_first = first_rows(joint_codes([firsts, *others])) == np.arange(len(firsts))
        return dataclasses.replace(self, weights=self.weights * is_first)

    def steps(self, game: MarkovGame, can_end: bool) -> tuple[Steps, Array]:
        """The transitions that the log shows, and for each one of its rows.

        Raises:
            InputError: The log lacks what tells the order of its rows, or contradicts itself.
        """
        self._check_shows_transitions(game, can_end)
        sheet, [(states, players, actions)] = self._fresh_sheet(), self.seen
        # Several players are the subjects of one game, and one alone has a game to themself.
        subject = ("subject",) * (game.num_players == 1)
        series = self.codes("market", "session", "episode", "supergame", *subject)
        if "period" in self.keys:
            periods = read_period(sheet, self.keys)
            sheet.faults.raise_any()
        else:
            series, periods = np.arange(len(series)), np.zeros(len(series))
        moments = joint_codes([series, np.unique(periods, return_inverse=True)[1]])
        seats = moments * game.num_players + players
        following = self._next_states(sheet, game)
        sheet.faults.raise_any()
        for own, codes in (states, moments), (following, moments), (actions, seats):
            self._refuse_clashes(sheet, own, first_rows(codes), "subject" if subject else "episode")

        rows = np.unique(moments, return_index=True)[1]
        shape = len(rows), game.num_players
        joint, weights = np.zeros(shape, np.intp), np.zeros(shape)
        joint[moments, players] = actions
        np.add.at(weights, (moments, players), self.weights * (actions >= 0))
        longest = weights.max(axis=1)
        for player, legal in enumerate(game.legal):
            (forced,) = np.nonzero(legal.sum(axis=1)[states[rows]] == 1)
            joint[forced, player] = legal.argmax(axis=1)[states[rows[forced]]]
            weights[forced, player] = longest[forced]
        targets = following[rows]
        if "next_state" not in self.keys:
            follows = (np.diff(series[rows]) == 0) & (np.diff(periods[rows]) == 1)
            targets = np.append(np.where(follows, states[rows[1:]], -1), -1)
        # A period counts only if the log shows what each player did in it.
        counts = weights.min(axis=1)
        kept = (targets >= 0) & (counts > 0)
        return Steps(states[rows[kept]], joint[kept], targets[kept], counts[kept]), rows[kept]

    def _check_shows_transitions(self, game: MarkovGame, can_end: bool) -> None:
        has_next, subject = "next_state" in self.keys, f"transitions=True: {self.sheet.path}"
        if not self.is_by_state:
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

    def _next_states(self, sheet: Sheet, game: MarkovGame) -> Array:
        if (column := self.keys.get("next_state")) is None:
            return np.full(len(self.weights), -1)
        cells, labels = column.cells + self.log.columns["state"].cells, state_labels(names_of(game))
        return indices_of(sheet, column, labels, rows=~is_missing(column), numbered_as=cells)

    def _refuse_clashes(self, sheet: Sheet, values: Array, firsts: Array, role: str) -> None:
        for row in np.flatnonzero(values != values[firsts])[:1]:
            first, second = sheet.row_numbers[[firsts[row], row]]
            raise InputError(
                f"{sheet.path} has different states or actions in the rows {first} and {second}, "
                f"which are of the same period by the column {shown(self.keys['period'].title)}. "
                "One column must number all periods in order. If the rows are of different games, "
                f"a column market or {role} must tell those apart."
            )

    def _joint_codes(self, roles: Iterable[str]) -> Array:
        # Codes such as 1.1 and 1.10 are different markets.
        columns = (
            self.keys[role].names() if role == "market" else self.keys[role].names(plain_numeral)
            for role in roles
            if role in self.keys
        )
        return np.broadcast_to(joint_codes(own.codes for own in columns), self.weights.shape)

    def _fresh_sheet(self) -> Sheet:
        return dataclasses.replace(self.sheet, faults=Faults(self.sheet.path))


def numbers_rows(column: Column) -> bool:
    """Whether it is an index that was saved with a frame."""
    return bool(re.fullmatch(r"Unnamed: 0|index|level_0|X|\.\.\.1", column.title))


def _report_other_spellings(sheet: Sheet, column: Column) -> None:
    def plain(cell: str) -> str:
        return "".join(unicodedata.normalize("NFKC", cell).casefold().split()).rstrip(".")

    firsts = first_rows(column.names(plain).codes)
    own = column.names().codes
    sheet.report(
        own != own[firsts],
        lambda row: (
            f"{column.title} is {shown(column[row])}, and {shown(column[firsts[row]])} in row "
            f"{sheet.row_numbers[firsts[row]]}. Spell each in one way"
        ),
    )


def _report_missing(sheet: Sheet, column: Column) -> None:
    sheet.report(
        is_missing(column),
        lambda row: f"{column.title} is missing" + f", as {shown(column[row])}" * bool(column[row]),
    )
