"""Detects typos that leave a game table valid, but make it describe an unintended game."""

import re
import warnings

import numpy as np
from scipy import sparse

from cmg_spiel.base import checks
from cmg_spiel.base.arrays import Array, Sparse, scale_rows
from cmg_spiel.formats.game_tables.header import START, GameColumns
from cmg_spiel.formats.sheets.labels import may_be_typo_for, unquote
from cmg_spiel.formats.sheets.sheet import Column, Sheet, group_ids_by_keys, normalize_title
from cmg_spiel.model.naming.spelling import NameLookup, quote_truncated

_ENTRY = re.compile(r"([^:]+):\s*\.?\d[\d\s.,/%eE+-]*\}?")
_MEANINGFUL_TITLE = re.compile(
    r"(start|init(ial)?|discount|delta|gamma|(transition)?prob|chance)"
    r"(ing|ability|abilities|prob(ability)?|dist(ribution)?|state|factor|rate)?s?"
)
_MAX_DECIMALS = 8
_SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]|#N/A")
_MAX_SUSPECTS, _MAX_NAMES_TO_COMPARE = 10, 1000
"""These bound the search for a misspelt state in a large game."""


def check_unquoted_next_state_lists(
    sheet: Sheet, to_state: Column, states: NameLookup, totals: Array
) -> None:
    """Records a fault for each list of next states that CSV parsing has split at an unquoted comma.

    Args:
        totals: The sum of each row's probabilities.
    """

    def is_entry(cell: str) -> bool:
        """Returns whether a cell has the form `state: probability`."""
        entry = _ENTRY.fullmatch(cell)
        return entry is not None and states.find(unquote(entry[1].strip())) >= 0

    sheet.add_faults_where(
        (totals == 0) & to_state.rows_matching(re.compile(r": *0\Z").search),
        lambda row: (
            f"{quote_truncated(to_state[row])} has no probability. If a decimal comma has cut it, "
            "keep the "
            "list in quotation marks. To end the game, leave the cell empty"
        ),
    )
    if to_state is not sheet.columns[-1]:
        following = sheet.columns[sheet.columns.index(to_state) + 1]
        is_short = to_state.rows_matching(lambda cell: ":" in cell) & (
            totals < 1 - checks.SUM_TOLERANCE
        )
        sheet.add_faults_where(
            is_short & following.rows_matching(is_entry),
            lambda row: (
                f"{quote_truncated(following[row])} has spilt from {to_state.title} into the next "
                "column. "
                "Keep the list in one cell, in quotation marks"
            ),
        )


def check_ignored_columns(sheet: Sheet, header: GameColumns) -> None:
    """Records a fault for each unused column of numbers that was probably meant to be read.

    Such a column's title suggests a start distribution, a discount or a probability.
    """
    for column in header.ignored:
        if (
            _MEANINGFUL_TITLE.fullmatch(title := normalize_title(column.title))
            and column.is_numeric()
        ):
            if not header.start and re.match("start|init", title):
                advice = f"For the start distribution, title it {START}"
            elif re.match("discount|delta|gamma", title):
                advice = "Discounts go in the row of the state 'delta'"
            else:
                advice = "Next states and their probabilities go in one cell, as 'a: 0.3, b: 0.7'"
            sheet.add_fault(
                f"the column {quote_truncated(column.title)} would be ignored. {advice}. Else "
                "rename it"
            )


def rescale_rounded_rows(sheet: Sheet, transitions: sparse.csr_array) -> Sparse:
    """Returns the transitions, renormalizing rows whose sum differs from 1 only by decimal
    rounding.

    So 0.333 three times is a third each. With two decimals the rest may as well end the game, and
    the row is reported.
    """
    totals, counts = transitions.sum(axis=1), np.diff(transitions.indptr)
    rows = np.flatnonzero((np.abs(totals - 1) > checks.SUM_TOLERANCE) & (counts > 1))
    sums, counts, part = totals[rows], counts[rows], transitions[rows]
    digits = sum(part.data != part.data.round(places) for places in range(_MAX_DECIMALS))
    decimals = np.maximum.reduceat(digits, part.indptr[:-1])
    num_longest = np.add.reduceat(1 * (digits == decimals.repeat(counts)), part.indptr[:-1])
    # Each entry may be off by half a last digit, or if it was truncated, low by a whole one.
    slack = np.maximum(0.499 * counts, 0.999 * num_longest * (sums < 1)) * 10.0**-decimals
    is_rounded = (num_longest > 1) & (np.abs(sums - 1) < slack)
    sheet.add_faults_where(
        is_rounded & (decimals == 2) & (sums < 1),
        lambda k: (
            f"the probabilities sum to {sums[k]:.8g}. If they are rounded, write fractions such "
            "as 1/3. If the rest ends the game, give it to a state whose row leads nowhere"
        ),
        rows,
    )
    factors = np.ones(len(totals))
    factors[rows] = np.where(is_rounded & (decimals > 2), 1 / sums, 1.0)
    return scale_rows(transitions, factors)


def warn_of_missing_probability(sheet: Sheet, totals: Array) -> None:
    """Warns that the missing probability ends the game, if some row's total is between 0 and 1."""
    if len(rows := np.flatnonzero((totals > 0) & (totals < 1 - checks.SUM_TOLERANCE))):
        # The rarest sum is the likeliest slip: a game that is meant to end repeats its sums.
        _, first, counts = np.unique(totals[rows].round(9), return_index=True, return_counts=True)
        row = rows[first[counts.argmin()]]
        others = f" (one of {len(rows):,} rows below 1)" * (len(rows) > 1)
        warnings.warn(
            f"{sheet.path}, row {sheet.row_numbers[row]}: the probabilities sum to "
            f"{totals[row]:.8g}{others}, and the rest ends the game.",
            stacklevel=2,
        )


def check_unreached_states(
    sheet: Sheet, state: Column, actions: list[Array], is_reached: Array
) -> None:
    """Records a fault for the first state that no transition leads to and whose name looks
    mistyped.

    A typo in the state column takes a few rows from one state, and makes a new state of them.

    Args:
        actions: For each player, the code of their action in each row.
        is_reached: `[S]`: whether some row, or the start distribution, leads to each state.
    """
    states, joint = NameLookup(state.cells), group_ids_by_keys(*actions)

    def similar_state(code: int) -> str | None:
        """Returns the name of a state for which the state `code` may be a typo, or None.

        That state is reached, has a similar name, and has no row for any joint action of state
        `code`.
        """
        lacks_rows = is_reached.copy()
        lacks_rows[state.codes[np.isin(joint, joint[state.codes == code])]] = False
        others = (state.cells[k] for k in np.flatnonzero(lacks_rows)[:_MAX_NAMES_TO_COMPARE])
        return next((other for other in others if may_be_typo_for(state.cells[code], other)), None)

    by_size = np.argsort(np.bincount(state.codes), kind="stable")
    for rank, code in enumerate(by_size[~is_reached[by_size]].tolist()):
        if _SPREADSHEET_ERROR.fullmatch(name := state.cells[code]):
            reason = "which looks like a spreadsheet's error"
        elif states.has_ambiguous_spelling(name):
            reason = "and another has almost its name"
        elif rank < _MAX_SUSPECTS and (meant := similar_state(code)):
            reason = f"which may be a typo for {quote_truncated(meant)}"
        else:
            continue
        sheet.add_fault(
            f"nothing leads to the state {quote_truncated(name)}, {reason}. If it is meant, give "
            "it a "
            f"{START}",
            np.argmax(state.codes == code),
        )
        return
