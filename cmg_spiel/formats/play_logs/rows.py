"""A log row by row, for what counts cannot tell: who played where, and what came next."""

import dataclasses

import numpy as np

from cmg_spiel.base.arrays import Array
from cmg_spiel.errors import InputError
from cmg_spiel.formats.play_logs.columns import indices_of
from cmg_spiel.formats.play_logs.periods import is_missing, read_period
from cmg_spiel.formats.sheets.sheet import Column, Faults, Sheet, first_rows, joint_codes
from cmg_spiel.model.game import MarkovGame, names_of
from cmg_spiel.model.naming.labels import state_labels
from cmg_spiel.model.naming.spelling import plain_numeral
from cmg_spiel.model.play import Steps


@dataclasses.dataclass(frozen=True, eq=False)
class LogRows:
    """The rows of a log that has been read without a fault.

    Attributes:
        sheet: Without its columns.
        keys: The columns that place a row, such as its market and period, by role.
        seen: Each row's state, player and action, once for each seat that it tells of; or -1.
        weights: Each row's count.
        is_mirrored: Whether the log names no seats, so that each row tells of both.
    """

    sheet: Sheet
    keys: dict[str, Column]
    seen: list[tuple[Array, Array, Array]]
    weights: Array
    is_by_state: bool
    is_mirrored: bool

    def codes(self, *roles: str) -> Array:
        """`[rows]`: a number for each combination of those of these keys that the log has."""
        sheet, columns = self._fresh_sheet(), [self.keys[r] for r in roles if r in self.keys]
        for column in columns:
            sheet.report(is_missing(column), lambda _, c=column: f"{c.title} is missing")  # type: ignore[misc]
        sheet.faults.raise_any()
        codes = joint_codes(column.names(plain_numeral).codes for column in columns)
        return np.broadcast_to(codes, self.weights.shape)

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
        for own, codes in (states, moments), (following, moments), (actions, seats):
            self._report_clashes(sheet, own, first_rows(codes))
        sheet.faults.raise_any()

        rows = np.unique(moments, return_index=True)[1]
        shape = len(rows), game.num_players
        joint, weights = np.zeros(shape, np.intp), np.zeros(shape)
        joint[moments, players] = actions
        np.add.at(weights, (moments, players), self.weights)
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
                f"{subject} needs a column period, step or year, which puts the players' rows "
                "together and in order. For another title, pass read_play(..., "
                "columns={'period': 'quarter'})."
            )

    def _next_states(self, sheet: Sheet, game: MarkovGame) -> Array:
        if (column := self.keys.get("next_state")) is None:
            return np.full(len(self.weights), -1)
        return indices_of(sheet, column, state_labels(names_of(game)), rows=~is_missing(column))

    @staticmethod
    def _report_clashes(sheet: Sheet, values: Array, firsts: Array) -> None:
        sheet.report(
            values != values[firsts],
            lambda row: (
                f"row {sheet.row_numbers[firsts[row]]} has another state or action for the same "
                "period. If they are of different games, add a column market or episode"
            ),
        )

    def _fresh_sheet(self) -> Sheet:
        return dataclasses.replace(self.sheet, faults=Faults(self.sheet.path))
