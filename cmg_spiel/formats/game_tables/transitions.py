"""Reads the transitions of a game table, from its `to_state` column or its `phi_` columns."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cmg_spiel.base import checks
from cmg_spiel.base.arrays import Array, Sparse
from cmg_spiel.formats.game_tables.header import prefixed_columns_for_names
from cmg_spiel.formats.sheets.labels import unquote
from cmg_spiel.formats.sheets.sheet import Column, Sheet, repeats_earlier_row
from cmg_spiel.model.naming.spelling import NameLookup, quote_truncated

# A comma between digits is a decimal comma only if another separator, or the end, comes next.
_ENTRY = re.compile(
    r"""\s*+("[^"]*+"|'[^']*+'|[^:]*+)\s*+:\s*+(\d++,\d[\d eE%+-]*+|[^,;:]*+)(?:[,;][\s,;]*+|\Z)"""
)


class NextStateEntries(NamedTuple):
    """The entries `label: probability` in the distinct cells of a `to_state` column.

    Attributes:
        cells: For each entry, the code of its cell in `column`.
    """

    column: Column
    cells: Array
    labels: list[str]
    probabilities: list[str]


def parse_next_states(column: Column, states: NameLookup) -> NextStateEntries:
    """Returns the entries of all cells of a `to_state` column."""
    cells, labels, probabilities = [], [], []
    for code, cell in enumerate(column.cells):
        for label, probability in _parse_next_state_cell(cell, states):
            cells.append(code)
            labels.append(label)
            probabilities.append(probability)
    return NextStateEntries(column, np.array(cells, np.intp), labels, probabilities)


def _parse_next_state_cell(cell: str, states: NameLookup) -> list[tuple[str, str]]:
    """Parses a `to_state` cell such as "a: 0.3, b: 0.7" into (state, probability) pairs of text.

    A cell that is no such list is taken as one state with probability 1.
    """
    if cell and (name := unquote(cell)) in states:
        return [(name, "1")]
    text = (cell[1:-1] if cell.startswith("{") and cell.endswith("}") else cell).strip()
    entries, position = [], 0
    while position < len(text):
        if not (entry := _ENTRY.match(text, position)):
            return [(_unquote_state_name(text.rstrip(","), states), "1")]
        entries.append((_unquote_state_name(entry[1], states), entry[2].strip()))
        position = entry.end()
    return entries


def _unquote_state_name(text: str, states: NameLookup) -> str:
    """Returns the name of a next state, without the quotation marks that are no part of it."""
    name = unquote(text.strip())
    return name if name in states else name.strip('"').strip()


def transitions_from_lists(sheet: Sheet, entries: NextStateEntries, states: NameLookup) -> Sparse:
    """Returns the `[rows, S]` transition matrix from the parsed `entries` of a `to_state` column.

    Unknown states and invalid probabilities are recorded as faults of the sheet.
    """
    column, cells, labels, texts = entries
    targets = np.fromiter(map(states.find, labels), np.intp)
    probabilities = sheet.notation.values(texts)

    def report_entries(faulty: Array, describe: Callable[[int], str]) -> None:
        """Reports each row whose cell holds a faulty entry. `describe` takes the entry."""
        entry_of_cell = np.full(len(column.cells), -1)
        entry_of_cell[cells[faulty]] = np.flatnonzero(faulty)
        entry = entry_of_cell[column.codes]
        sheet.add_faults_where(entry >= 0, lambda row: f"in {column.title}, {describe(entry[row])}")

    advice = " Write one state, or a list such as 's1: 0.3, s2: 0.7'"
    is_known = targets >= 0
    is_repeated = is_known & repeats_earlier_row(cells, targets)
    report_entries(
        ~is_known, lambda k: states.complaint("state", labels[k]) + advice * (":" in labels[k])
    )
    report_entries(
        is_repeated, lambda k: f"the probability of {quote_truncated(labels[k])} is given twice"
    )
    report_entries(
        np.isnan(probabilities),
        lambda k: (
            f"the probability of {quote_truncated(labels[k])} {sheet.notation.complaint(texts[k])}"
        ),
    )
    report_entries(
        probabilities < 0, lambda k: f"the probability of {quote_truncated(labels[k])} is negative"
    )
    valid = is_known & ~is_repeated & (probabilities > 0)
    shape = len(column.cells), len(states.names)
    by_cell = sparse.csr_array((probabilities[valid], (cells[valid], targets[valid])), shape)
    return by_cell[column.codes]


def read_probabilities(sheet: Sheet, column: Column) -> Array:
    """Returns the number in each row of a column, 0 for a blank, and reports negative ones."""
    values = sheet.parse_numbers(column, blank=0.0)
    sheet.add_faults_where(values < 0, lambda row: f"{column.title} is negative")
    return values


def transitions_from_phi_columns(
    sheet: Sheet, phi: dict[str, Column], states: NameLookup
) -> Sparse:
    """Returns the `[rows, S]` transition matrix from the columns `phi_<next state>`.

    Missing columns and invalid probabilities are recorded as faults of the sheet.
    """
    columns = prefixed_columns_for_names(sheet, "phi_", phi, states, "state")
    parts = [sparse.csr_array(read_probabilities(sheet, column)[None]) for column in columns]
    if len(parts) < len(states.names):
        return sparse.csr_array((len(sheet.row_numbers), len(states.names)))
    transitions = sparse.csr_array(sparse.vstack(parts).T)
    is_filled = np.all([column.rows_matching(bool) for column in columns], axis=0)
    sheet.add_faults_where(
        ~is_filled & (transitions.sum(axis=1) < 1 - checks.SUM_TOLERANCE),
        lambda row: (
            "a phi_ cell is empty and the others sum to less than 1. Fill it in, with 0 "
            "if the game is to end"
        ),
    )
    return transitions
