"""The transitions of a game table, from its `to_state` column or its `phi_` columns."""

import dataclasses
import re
from collections.abc import Callable

import numpy as np
from scipy import sparse

from cmg_spiel.base import checks
from cmg_spiel.base.arrays import Array, Matrix
from cmg_spiel.formats.sheets.labels import unquote
from cmg_spiel.formats.sheets.numerals import Notation
from cmg_spiel.formats.sheets.sheet import Column, Sheet, first_rows, numbers_of
from cmg_spiel.model.naming.spelling import Lookup, shown

# A comma between digits is a decimal comma only if another separator, or the end, comes next.
_ENTRY = re.compile(
    r"""\s*+("[^"]*+"|'[^']*+'|[^:]*+)\s*+:\s*+(\d++,\d[\d eE%+-]*+|[^,;:]*+)(?:[,;][\s,;]*+|\Z)"""
)


@dataclasses.dataclass(frozen=True, eq=False)
class Lists:
    """The entries `label: probability` of the distinct cells of a `to_state` column.

    Attributes:
        cells: The cell that each entry is in.
        malformed: Boolean, for each cell.
    """

    cells: Array
    labels: list[str]
    probabilities: list[str]
    malformed: Array


def split_lists(column: Column, states: Lookup) -> Lists:
    cells, labels, probabilities = [], [], []
    malformed = np.zeros(len(column.cells), dtype=bool)
    for code, cell in enumerate(column.cells):
        entries = _entries(cell, states)
        malformed[code] = entries is None
        for label, probability in entries or ():
            cells.append(code)
            labels.append(label)
            probabilities.append(probability)
    return Lists(np.array(cells, dtype=np.intp), labels, probabilities, malformed)


def _entries(cell: str, states: Lookup) -> list[tuple[str, str]] | None:
    if cell and (name := unquote(cell)) in states:
        return [(name, "1")]
    text = (cell[1:-1] if cell.startswith("{") and cell.endswith("}") else cell).strip()
    if ":" not in text:
        return [(_label(text.rstrip(","), states), "1")] if text else []
    entries, position = [], 0
    while position < len(text):
        entry = _ENTRY.match(text, position)
        if entry is None:
            return None
        entries.append((_label(entry[1], states), entry[2].strip()))
        position = entry.end()
    return entries


def _label(text: str, states: Lookup) -> str:
    name = unquote(text.strip())
    return name if name in states else name.strip('"').strip()


def listed_moves(
    sheet: Sheet, column: Column, lists: Lists, states: Lookup, notation: Notation
) -> Matrix:
    """Sparse `[rows, S]`."""
    sheet.report(
        lists.malformed[column.codes],
        lambda row: (
            f"{column.title} is {shown(column[row])}. Write one state, or a list such "
            "as 's1: 0.3, s2: 0.7'"
        ),
    )
    targets = np.fromiter(map(states.find, lists.labels), dtype=np.intp, count=len(lists.labels))
    chances = notation.values(lists.probabilities)

    def report(faulty: Array, describe: Callable[[int], str]) -> None:
        culprit = np.full(len(column.cells), -1)
        culprit[lists.cells[faulty]] = np.flatnonzero(faulty)
        entries = culprit[column.codes]
        sheet.report(entries >= 0, lambda row: f"in {column.title}, {describe(entries[row])}")

    def chance(entry: int) -> str:
        return f"the probability of {shown(lists.labels[entry])}"

    known = targets >= 0
    pairs = lists.cells * len(states.names) + targets
    repeated = np.zeros(len(pairs), dtype=bool)
    repeated[known] = first_rows(pairs[known]) != np.arange(known.sum())
    report(~known, lambda entry: states.complaint("state", lists.labels[entry]))
    report(repeated, lambda entry: f"{chance(entry)} is given twice")
    report(np.isnan(chances), lambda e: f"{chance(e)} {notation.complaint(lists.probabilities[e])}")
    report(chances < 0, lambda entry: f"{chance(entry)} is negative")
    valid = known & ~repeated & (chances > 0)
    distinct = sparse.csr_array(
        (chances[valid], (lists.cells[valid], targets[valid])),
        shape=(len(column.cells), len(states.names)),
    )
    return distinct[column.codes]


def probabilities_of(sheet: Sheet, column: Column, notation: Notation) -> Array:
    values = numbers_of(sheet, column, notation, blank=0.0)
    sheet.report(values < 0, lambda row: f"{column.title} is negative")
    return values


def phi_moves(sheet: Sheet, phi: dict[str, Column], states: Lookup, notation: Notation) -> Matrix:
    """Sparse `[rows, S]`."""
    names = list(phi)
    targets = np.array([states.find(name) for name in names])
    sheet.faults.add_each(
        np.full(len(names), sheet.header_number),
        targets < 0,
        lambda at: f"for {shown(phi[names[at]].title)}, {states.complaint('state', names[at])}",
    )
    columns: dict[int, Column] = {}
    for state, column in zip(targets.tolist(), phi.values(), strict=True):
        if state >= 0 and columns.setdefault(state, column) is not column:
            fault = f"the state {shown(states.names[state])} has two phi_ columns"
            sheet.faults.add(sheet.header_number, fault)
    count = len(sheet.row_numbers)
    has_blank = np.zeros(count, dtype=bool)
    parts = []
    for state, name in enumerate(states.names):
        if state not in columns:
            sheet.faults.add(sheet.header_number, f"there is no column {shown('phi_' + name)}")
            continue
        has_blank |= columns[state].test(lambda cell: not cell)
        parts.append(sparse.csr_array(probabilities_of(sheet, columns[state], notation)[None]))
    if len(parts) < len(states.names):
        return sparse.csr_array((count, len(states.names)))
    moves = sparse.csr_array(sparse.vstack(parts).T)
    sheet.report(
        has_blank & (moves.sum(axis=1) < 1 - checks.SUM_TOLERANCE),
        lambda row: (
            "a phi_ cell is empty and the others sum to less than 1. Fill it in, with 0 "
            "if the game is to end"
        ),
    )
    return moves
