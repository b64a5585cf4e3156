"""A table as titled columns of text, the faults found in it, and ways to group its rows."""

import dataclasses
import re
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from cmg_spiel.base.arrays import Array
from cmg_spiel.errors import InputError
from cmg_spiel.formats.atomic import PathLike
from cmg_spiel.formats.sheets.labels import unquote
from cmg_spiel.formats.sheets.numerals import NumberFormat

if TYPE_CHECKING:
    from pandas import DataFrame

TableSource: TypeAlias = "PathLike | DataFrame"

_MAX_FAULTS_OF_A_KIND, _MAX_FAULTS = 8, 40
_NUMBER_LIKE = re.compile(r"[+-]?[.,]?\d[\d\s.,/%eE+-]*")
_MINUS_INFINITY = re.compile("(?i)[-\u2212](inf|infinity|\u221e)")


@dataclasses.dataclass(frozen=True, eq=False)
class Column:
    """A titled column whose row `r` holds `cells[codes[r]]`, so that each text is parsed once."""

    title: str
    cells: list[str]
    codes: Array

    def __getitem__(self, row: int) -> str:
        return self.cells[self.codes[row]]

    def rows_matching(self, predicate: Callable[[str], object]) -> Array:
        """Returns a boolean for each row: whether `predicate` holds of its cell."""
        return np.fromiter(map(bool, map(predicate, self.cells)), bool)[self.codes]

    def is_numeric(self) -> bool:
        """Returns whether the column has numbers, in any notation, and otherwise only blanks."""
        return any(self.cells) and all(map(_NUMBER_LIKE.fullmatch, filter(None, self.cells)))

    def select(self, rows: Array) -> "Column":
        """Returns a column of only the given rows, with its distinct cells renumbered by first
        appearance.
        """
        used, first, codes = np.unique(self.codes[rows], return_index=True, return_inverse=True)
        order = np.argsort(first)
        cells = [self.cells[code] for code in used[order].tolist()]
        return Column(self.title, cells, np.argsort(order)[codes])

    def names(self, read: Callable[[str], str] = unquote) -> "Column":
        """Returns the column with `read` applied to each cell. Cells that become equal share one
        code.
        """
        index: dict[str, int] = {}
        codes = np.array([index.setdefault(read(cell), len(index)) for cell in self.cells], np.intp)
        return Column(self.title, list(index), codes[self.codes])


class Sheet(NamedTuple):
    """A parsed table: its titled columns of text, and the faults that have been found in it so far.

    Attributes:
        path: The file, or "The frame".
        header_number, row_numbers: As a spreadsheet shows them. In a frame, -1 and the positions.
        faults: The row number and message of each fault so far, or None for one that is only
            counted. Selections of a sheet share this list, so that all are reported together.
    """

    path: PathLike
    columns: list[Column]
    header_number: int
    row_numbers: Array
    notation: NumberFormat
    faults: list[tuple[int, str] | None]

    def select(self, rows: Array) -> "Sheet":
        """Returns a sheet of only the given rows, which shares this sheet's list of faults."""
        columns = [column.select(rows) for column in self.columns]
        return self._replace(columns=columns, row_numbers=self.row_numbers[rows])

    def columns_titled(self, *titles: str) -> list[Column]:
        """Returns the columns that have any of `titles`, ignoring case and punctuation."""
        wanted = map(normalize_title, titles)
        return [c for title in wanted for c in self.columns if normalize_title(c.title) == title]

    def parse_numbers(
        self, column: Column, blank: float = np.nan, *, minus_inf: bool = False
    ) -> Array:
        """Parses a column as one number per row. An invalid cell gives NaN, and is recorded as a
        fault.

        Args:
            blank: The value of an empty cell.
            minus_inf: Whether -inf counts as a number.
        """
        notation = self.notation.with_marks_inferred_from(column.cells)
        values = notation.values(column.cells)[column.codes]
        values[~column.rows_matching(bool)] = blank
        if minus_inf and np.isnan(values).any():
            values[column.rows_matching(_MINUS_INFINITY.fullmatch)] = -np.inf
        self.add_faults_where(
            np.isnan(values), lambda row: f"{column.title} {notation.complaint(column[row])}"
        )
        return np.asarray(values)

    def add_fault(self, message: str, row: Any = None) -> None:
        """Records an error message for the row with index `row`, or for the header if None."""
        self.faults.append((self.header_number if row is None else self.row_numbers[row], message))

    def add_faults_where(
        self, faulty: Any, describe: Callable[[int], str], rows: Any = None
    ) -> None:
        """Records a fault for each true entry of `faulty`, and describes the first few.

        Args:
            describe: Gives the message for an index of `faulty`.
            rows: The row of each entry, if `faulty` does not have one entry for each row.
        """
        indices = np.flatnonzero(faulty)
        for index in indices[:_MAX_FAULTS_OF_A_KIND].tolist():
            self.add_fault(describe(index), index if rows is None else rows[index])
        self.faults.extend([None] * len(indices[_MAX_FAULTS_OF_A_KIND:]))

    def raise_faults(self) -> None:
        """Raises one InputError that lists all recorded faults, if there are any, and clears the
        list.
        """
        count, described = len(self.faults), list(filter(None, self.faults))[:_MAX_FAULTS]
        self.faults.clear()
        lines = [
            f"{f'row {number}' if number >= 0 else 'in its titles'}: {message}"
            + "." * (message[-1] not in ".?")
            for number, message in sorted(described)
        ]
        if count == 1:
            raise InputError(f"{self.path}, {lines[0]}")
        if count > len(lines):
            lines.append(f"and {count - len(lines)} more.")
        if lines:
            raise InputError("\n  ".join([f"{self.path} has {count} faults:", *lines]))


def normalize_title(title: str) -> str:
    """Returns a title in lower case without punctuation: `To State` and `to_state` are the same."""
    return re.sub(r"[\W_]+", "", title.casefold())


def join_columns(columns: Sequence[Column], template: str) -> Column:
    """Combines several columns into one, whose cell in each row is `template.format(*cells)`."""
    codes = group_ids_by_keys(*(column.codes for column in columns))
    rows = np.unique(codes, return_index=True)[1]
    cells = [template.format(*(column[row] for column in columns)) for row in rows]
    return Column(", ".join(column.title for column in columns), cells, codes)


def interleave_columns(columns: Sequence[Column]) -> Column:
    """Interleaves several columns into one: the first row of each, then the second of each, and so
    on.
    """
    cells: list[str] = []
    codes = []
    for column in columns:
        codes.append(column.codes + len(cells))
        cells += column.cells
    title = " or ".join(column.title for column in columns)
    return Column(title, cells, np.ravel(codes, "F")).names(str)


def group_ids_by_keys(*keys: Array) -> Array:
    """Returns a group number for each row, equal for rows that agree in all of the arrays `keys`.

    The numbers count from 0 without gaps, in the lexicographic order of the keys.
    """
    joint = np.zeros(1, np.intp)
    for key in keys:
        values, ranks = np.unique(key, return_inverse=True)
        joint = np.unique(joint * len(values) + ranks, return_inverse=True)[1]
    return joint


def first_row_with_same_keys(*keys: Array) -> Array:
    """Returns, for each row, the index of the first row that agrees with it in all of the arrays
    `keys`.
    """
    codes = group_ids_by_keys(*keys)
    return np.asarray(np.unique(codes, return_index=True)[1][codes])


def repeats_earlier_row(*keys: Array) -> Array:
    """Returns a boolean for each row: whether an earlier row has the same `keys`."""
    return np.asarray(first_row_with_same_keys(*keys) != np.arange(len(keys[0])))


def find_rows_in_group(groups: Array, keys: Array, wanted: Array) -> Array:
    """Returns, for each row r, the first row q with `groups[q] == groups[r]` and `keys[q] ==
    wanted[r]`.

    Where there is no such row, the result is -1.
    """
    found = first_row_with_same_keys(np.tile(groups, 2), np.append(keys, wanted))[len(keys) :]
    return np.where(found < len(keys), found, -1)
