"""Typos that would leave a valid table, but of another game."""

import re
import warnings
from collections.abc import Iterator, Sequence

import numpy as np

from cmg_spiel.base import checks
from cmg_spiel.base.arrays import Array, Matrix
from cmg_spiel.formats.game_tables.actions import Actions
from cmg_spiel.formats.game_tables.header import START, Header
from cmg_spiel.formats.sheets.labels import look_alike, unquote
from cmg_spiel.formats.sheets.sheet import Column, Sheet, joint_codes, plain_title
from cmg_spiel.model.naming.spelling import Lookup, shown

_LIKELY_ROUNDING = 1.5e-3
_ENTRY = re.compile(r"([^:]+):\s*\.?\d[\d\s.,/%eE+-]*\}?")
_MEANT_TITLE = re.compile(r"start|init|prob|chance|discount|delta|gamma")
_SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]|#N/A")
# These bound the search for a misspelt state in a large game.
_SUSPECTS, _NAMES_TO_COMPARE = 10, 1000


def check_spills(sheet: Sheet, listed: Column, states: Lookup, totals: Array) -> None:
    """A list without quotation marks is cut at its comma, and the rest lands in the next column."""

    def is_entry(cell: str) -> bool:
        entry = _ENTRY.fullmatch(cell)
        return entry is not None and states.find(unquote(entry[1].strip())) >= 0

    cut = listed.test(lambda cell: ":" in cell) & (totals < 1 - checks.SUM_TOLERANCE)
    after = sheet.columns.index(listed) + 1
    if after < len(sheet.columns):
        following = sheet.columns[after]
        sheet.report(
            cut & following.test(is_entry),
            lambda row: (
                f"{shown(following[row])} has spilt from {listed.title} into the next column. "
                "Keep the list in one cell, in quotation marks"
            ),
        )


def warn_of_typos(
    sheet: Sheet, header: Header, actions: Sequence[Actions], moves: Matrix, initial: Array
) -> None:
    """One warning for the table, with the first case of each kind. Any of them may be meant."""
    state = header.state.names()
    entered = moves.sum(axis=0) > 0
    if header.start:
        entered |= initial > 0
    doubts = [
        *_lost_probability(sheet, header, moves),
        *_stray_state(sheet, state, actions, entered),
        *_meant_column(header),
    ]
    if doubts:
        warnings.warn(f"{sheet.path}, " + "\n  ".join(doubts), stacklevel=2)


def _lost_probability(sheet: Sheet, header: Header, moves: Matrix) -> Iterator[str]:
    """A row that leads nowhere at all plainly ends the game."""
    totals = moves.sum(axis=1)
    leads_on = header.to_state.test(lambda cell: ":" in cell) if header.to_state else totals > 0
    rows = np.flatnonzero(leads_on & (totals < 1 - checks.SUM_TOLERANCE))
    if len(rows):
        # The rarest sum, since a game that is meant to end mostly does so alike in many rows.
        _, first, counts = np.unique(totals[rows].round(9), return_index=True, return_counts=True)
        row = rows[first[counts.argmin()]]
        others = f" (one of {len(rows):,} rows below 1)" * (len(rows) > 1)
        rounded = 1 - totals[row] < _LIKELY_ROUNDING
        advice = " If they are only rounded, write fractions such as 1/3." * int(rounded)
        yield (
            f"row {sheet.row_numbers[row]}: the probabilities sum to {totals[row]:.8g}{others}, "
            f"and the rest ends the game.{advice}"
        )


def _stray_state(
    sheet: Sheet, state: Column, actions: Sequence[Actions], entered: Array
) -> Iterator[str]:
    """A typo in the state column takes a few rows from one state, and makes them a new one."""
    if entered.all():
        return
    states, joint = Lookup(state.cells), joint_codes(player.codes for player in actions)
    by_size = np.argsort(np.bincount(state.codes), kind="stable")
    for rank, code in enumerate(by_size[~entered[by_size]].tolist()):
        name = state.cells[code]
        if _SPREADSHEET_ERROR.fullmatch(name):
            reason = "which looks like a spreadsheet's error"
        elif states.has_lookalike(name):
            reason = "and another has almost its name"
        elif rank < _SUSPECTS and (meant := _meant_state(state, code, joint, entered)):
            reason = f"which may be a typo for {shown(meant)}"
        else:
            continue
        number = sheet.row_numbers[np.argmax(state.codes == code)]
        yield f"row {number}: nothing leads to the state {shown(name)}, {reason}."
        return


def _meant_state(state: Column, code: int, joint: Array, entered: Array) -> str | None:
    """A state of a like name that lacks this one's rows."""
    lacking = entered.copy()
    lacking[state.codes[np.isin(joint, joint[state.codes == code])]] = False
    name = state.cells[code]
    others = (state.cells[other] for other in np.flatnonzero(lacking)[:_NAMES_TO_COMPARE])
    return next((other for other in others if look_alike(name, other)), None)


def _meant_column(header: Header) -> Iterator[str]:
    for column in header.ignored:
        if _MEANT_TITLE.search(title := plain_title(column.title)) and column.holds_numbers():
            starts = not header.start and re.search("start|init", title)
            advice = f" For the start distribution, title it {START}." if starts else ""
            yield f"the column {shown(column.title)} is ignored.{advice}"
            return
