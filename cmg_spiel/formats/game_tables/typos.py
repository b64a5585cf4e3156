"""Typos that would leave a valid table, but of another game."""

import re
import warnings
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from cmg_spiel.base import checks
from cmg_spiel.base.arrays import Array, Matrix, scale_rows
from cmg_spiel.formats.game_tables.actions import Actions
from cmg_spiel.formats.game_tables.header import START, Header
from cmg_spiel.formats.sheets.labels import look_alike, unquote
from cmg_spiel.formats.sheets.sheet import Column, Sheet, joint_codes, plain_title
from cmg_spiel.model.naming.spelling import Lookup, shown

_ENTRY = re.compile(r"([^:]+):\s*\.?\d[\d\s.,/%eE+-]*\}?")
_MEANT_TITLE = re.compile(
    r"(start|init(ial)?|discount|delta|gamma|(transition)?prob|chance)"
    r"(ing|ability|abilities|prob(ability)?|dist(ribution)?|state|factor|rate)?s?"
)
_MOST_DECIMALS = 8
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
    sheet.report(
        cut & (totals == 0) & listed.test(lambda cell: re.search(r": *0\Z", cell)),
        lambda row: (
            f"{shown(listed[row])} has no probability. If a decimal comma has cut it, keep the "
            "list in quotation marks. To end the game, leave the cell empty"
        ),
    )
    if after < len(sheet.columns):
        following = sheet.columns[after]
        sheet.report(
            cut & following.test(is_entry),
            lambda row: (
                f"{shown(following[row])} has spilt from {listed.title} into the next column. "
                "Keep the list in one cell, in quotation marks"
            ),
        )


def check_typos(
    sheet: Sheet, header: Header, actions: Sequence[Actions], moves: Matrix, initial: Array
) -> None:
    """Reports the first case of each kind, with the way to write it if it is meant."""
    entered = moves.sum(axis=0) > 0
    if header.start:
        entered |= initial > 0
    _check_states(sheet, header.state.names(), actions, entered)
    for column in header.ignored:
        if _MEANT_TITLE.fullmatch(title := plain_title(column.title)) and column.holds_numbers():
            if not header.start and re.match("start|init", title):
                advice = f"For the start distribution, title it {START}"
            elif re.match("discount|delta|gamma", title):
                advice = "Discounts go in the row of the state 'delta'"
            else:
                advice = "Next states and their probabilities go in one cell, as 'a: 0.3, b: 0.7'"
            fault = f"the column {shown(column.title)} would be ignored. {advice}. Else rename it"
            sheet.faults.add(sheet.header_number, fault)


def without_rounding(sheet: Sheet, moves: sparse.csr_array) -> Matrix:
    """The rows that miss a sum of 1 only by the rounding of their entries, scaled to sum to 1.

    So 0.333 three times is a third each. With two decimals, the rest may as well end the game.
    """
    with np.errstate(all="ignore"):
        totals, counts = moves.sum(axis=1), np.diff(moves.indptr)
        (rows,) = np.nonzero((np.abs(totals - 1) > checks.SUM_TOLERANCE) & (counts > 1))
        if not len(rows):
            return moves
        part = moves[rows]
        needed = sum(part.data != part.data.round(digits) for digits in range(_MOST_DECIMALS))
    decimals = np.maximum.reduceat(needed, part.indptr[:-1])
    longest = np.add.reduceat(1 * (needed == decimals.repeat(counts[rows])), part.indptr[:-1])
    # Each entry may be off by half a last digit, or if it was cut off, low by a whole one.
    units = np.maximum(0.499 * counts[rows], 0.999 * longest * (totals[rows] < 1))
    is_near = (longest > 1) & (np.abs(totals[rows] - 1) < units * 10.0**-decimals)
    sheet.faults.add_each(
        sheet.row_numbers[rows],
        is_near & (decimals == 2) & (totals[rows] < 1),
        lambda at: (
            f"the probabilities sum to {totals[rows[at]]:.8g}. If they are rounded, write "
            "fractions such as 1/3. If the rest ends the game, give it to a state whose row "
            "leads nowhere"
        ),
    )
    factors = np.ones(len(totals))
    factors[rows] = np.where(is_near & (decimals > 2), 1 / totals[rows], 1.0)
    return scale_rows(moves, factors)


def tell_of_endings(sheet: Sheet, totals: Array) -> None:
    """Warns of rows that end the game with some chance. One that leads nowhere plainly ends it."""
    (rows,) = np.nonzero((totals > 0) & (totals < 1 - checks.SUM_TOLERANCE))
    if len(rows):
        # The rarest sum, since a game that is meant to end mostly does so alike in many rows.
        _, first, counts = np.unique(totals[rows].round(9), return_index=True, return_counts=True)
        row = rows[first[counts.argmin()]]
        others = f" (one of {len(rows):,} rows below 1)" * (len(rows) > 1)
        warnings.warn(
            f"{sheet.path}, row {sheet.row_numbers[row]}: the probabilities sum to "
            f"{totals[row]:.8g}{others}, and the rest ends the game.",
            stacklevel=2,
        )


def _check_states(sheet: Sheet, state: Column, actions: Sequence[Actions], entered: Array) -> None:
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
        sheet.faults.add(
            sheet.row_numbers[np.argmax(state.codes == code)],
            f"nothing leads to the state {shown(name)}, {reason}. If it is meant, give it a "
            + START,
        )
        return


def _meant_state(state: Column, code: int, joint: Array, entered: Array) -> str | None:
    """A state of a like name that lacks this one's rows."""
    lacking = entered.copy()
    lacking[state.codes[np.isin(joint, joint[state.codes == code])]] = False
    name = state.cells[code]
    others = (state.cells[other] for other in np.flatnonzero(lacking)[:_NAMES_TO_COMPARE])
    return next((other for other in others if look_alike(name, other)), None)
