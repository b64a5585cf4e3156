"""A CSV file or a worksheet as titled columns, and the faults that are found in its rows."""

import array
import collections
import contextlib
import csv
import dataclasses
import io
import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from cmg_spiel.base.arrays import Array
from cmg_spiel.errors import InputError
from cmg_spiel.formats.atomic import PathLike, as_path
from cmg_spiel.formats.sheets import frames, workbook
from cmg_spiel.formats.sheets.labels import unquote
from cmg_spiel.formats.sheets.numerals import Notation
from cmg_spiel.formats.text import read_text
from cmg_spiel.model.naming.spelling import shown

if TYPE_CHECKING:
    from pandas import DataFrame

IsTitle: TypeAlias = Callable[[str], bool]
TableSource: TypeAlias = "PathLike | DataFrame"

FRAME_NAME = "The frame"
_DELIMITERS = ",;\t|"
_HEADER_WITHIN_ROWS = 100
_CHUNK_ROWS = 512
_SHOWN_OF_A_KIND = 8
_SHOWN_FAULTS = 40
_NUMBER_LIKE = re.compile(r"[+-]?[.,]?\d[\d\s.,/%eE+-]*")
_MINUS_INFINITY = re.compile("[-\u2212](inf|infinity|\u221e)", re.IGNORECASE)
_UNREADABLE = (".xls", ".xlsb", ".ods", ".numbers")
# Follows the last line: if it does not come back as a row, a quotation mark was left open.
_LAST_LINE = "\0end"


@dataclasses.dataclass(frozen=True, eq=False)
class Column:
    """Row `r` holds `cells[codes[r]]`, so that a text that recurs is parsed once."""

    title: str
    cells: list[str]
    codes: Array

    def __getitem__(self, row: int) -> str:
        return str(self.cells[self.codes[row]])

    def test(self, holds: Callable[[str], object]) -> Array:
        """Boolean `[rows]`."""
        return np.array([bool(holds(cell)) for cell in self.cells], dtype=bool)[self.codes]

    def holds_numbers(self) -> bool:
        """Whether it has some, in any notation, and nothing else but blanks."""
        return any(self.cells) and all(map(_NUMBER_LIKE.fullmatch, filter(None, self.cells)))

    def select(self, rows: Array) -> "Column":
        """These rows alone, with the cells in the order in which they first appear."""
        used, first, codes = np.unique(self.codes[rows], return_index=True, return_inverse=True)
        order = np.argsort(first)
        cells = [self.cells[code] for code in used[order].tolist()]
        return Column(self.title, cells, np.argsort(order)[codes])

    @staticmethod
    def joined(columns: "Sequence[Column]", form: Callable[[list[str]], str]) -> "Column":
        """One column, whose cell is `form` of the cells of several."""
        _, rows, codes = np.unique(
            joint_codes(own.codes for own in columns), return_index=True, return_inverse=True
        )
        cells = [form([own[row] for own in columns]) for row in rows]
        return Column(", ".join(own.title for own in columns), cells, codes)

    def names(self, read: Callable[[str], str] = unquote) -> "Column":
        """Cells that `read` as the same name become one."""
        index = _numbering()
        codes = np.array([index[read(cell)] for cell in self.cells], dtype=np.intp)
        return Column(self.title, list(index), codes[self.codes])


class Faults:
    """Gathers what is wrong with a file, to report it all at once."""

    def __init__(self, path: PathLike) -> None:
        self._path = path
        self._lines: list[tuple[int, str]] = []
        self._count = 0

    def add(self, row_number: int, message: str) -> None:
        self._count += 1
        if len(self._lines) < _SHOWN_FAULTS:
            self._lines.append((row_number, message + "." * (message[-1] not in ".?")))

    def add_each(self, row_numbers: Array, faulty: Array, describe: Callable[[int], str]) -> None:
        """Describes the first few of one kind of fault, and counts the rest."""
        positions = np.flatnonzero(faulty)
        for position in positions[:_SHOWN_OF_A_KIND].tolist():
            self.add(int(row_numbers[position]), describe(position))
        self._count += len(positions[_SHOWN_OF_A_KIND:])

    def raise_any(self) -> None:
        lines = [
            f"row {number}: {message}" if number >= 0 else f"in its titles: {message}"
            for number, message in sorted(self._lines)
        ]
        if self._count == 1:
            raise InputError(f"{self._path}, {lines[0]}")
        if self._count > len(lines):
            lines.append(f"and {self._count - len(lines)} more.")
        if lines:
            raise InputError("\n  ".join([f"{self._path} has {self._count} faults:", *lines]))


@dataclasses.dataclass(frozen=True, eq=False)
class Sheet:
    """The rows under a header.

    Attributes:
        row_numbers: Of each row, as a spreadsheet shows them; in a frame, its position from 0.
        delimiter: None for a workbook or a frame.
    """

    path: PathLike
    columns: list[Column]
    header_number: int
    row_numbers: Array
    delimiter: str | None
    faults: Faults

    def report(self, faulty: Array | np.bool, describe: Callable[[int], str]) -> None:
        self.faults.add_each(self.row_numbers, np.asarray(faulty), describe)

    def select(self, rows: Array) -> "Sheet":
        columns = [column.select(rows) for column in self.columns]
        return dataclasses.replace(self, columns=columns, row_numbers=self.row_numbers[rows])


def plain_title(title: str) -> str:
    """`To State`, `to.state`, `toState` and `to_state` all become `tostate`."""
    return re.sub(r"[\W_]+", "", title.casefold())


def read_sheet(
    path: TableSource, is_title: IsTitle, wanted: str, encoding: str | None, worksheet: str | None
) -> Sheet:
    """Finds the header, and with it the delimiter, as the row with the most known titles.

    Args:
        wanted: Describes the header, for a file that has none.
    """
    suffix = "" if frames.is_frame(path) else as_path(path).suffix.lower()
    if frames.is_frame(path) or suffix in frames.READERS:
        name, frame = (path, frames.read_frame(path)) if suffix else (FRAME_NAME, path)
        header = next(rows := frames.frame_rows(frame))
        if not any(_scores([header], is_title)):
            raise InputError(f"{name} needs {wanted}.")
        return _gather(name, enumerate(itertools.chain([header], rows), -1), None)
    if suffix in _UNREADABLE:
        raise InputError(f"Cannot read {suffix} files such as {path}. Save it as .csv or .xlsx.")

    def score(rows: Iterable[Sequence[str]]) -> int:
        return max(_scores(rows, is_title), default=0)

    def gather(rows: Callable[[], Iterable[list[str]]], delimiter: str | None) -> Sheet:
        scores = _scores(rows(), is_title)
        if not any(scores):
            raise InputError(f"{path} has no header row with {wanted}.")
        numbered = itertools.islice(enumerate(rows(), 1), scores.index(max(scores)), None)
        return _gather(path, numbered, delimiter)

    if suffix in workbook.SUFFIXES:
        cells = workbook.read_rows(path, worksheet, score)
        return gather(lambda: cells, None)
    if worksheet is not None:
        raise InputError(f"sheet picks a sheet of a workbook, but {path} is a text file.")
    lines = io.StringIO(read_text(path, encoding), newline="").readlines()
    with _long_cells():
        start = lines[:_HEADER_WITHIN_ROWS]
        delimiter = max(_DELIMITERS, key=lambda candidate: score(_split(start, candidate)))
        return gather(lambda: _text_rows(path, lines, delimiter), delimiter)


def _scores(rows: Iterable[Sequence[str]], is_title: IsTitle) -> list[int]:
    start = itertools.islice(rows, _HEADER_WITHIN_ROWS)
    return [sum(is_title(cell.strip()) for cell in row) for row in start]


@contextlib.contextmanager
def _long_cells() -> Iterator[None]:
    """A cell that lists thousands of next states is longer than `csv` allows by default."""
    limit = csv.field_size_limit(2**31 - 1)
    try:
        yield
    finally:
        csv.field_size_limit(limit)


def _split(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _text_rows(path: PathLike, lines: list[str], delimiter: str) -> Iterator[list[str]]:
    for number, row in enumerate(_split(itertools.chain(lines, [_LAST_LINE]), delimiter), 1):
        if not (row and row[-1].endswith(_LAST_LINE)):
            yield row
        elif row != [_LAST_LINE]:
            raise InputError(f"{path}, row {number}: a quotation mark is never closed.")


def _numbering() -> dict[str, int]:
    """Gives each new key the next number."""
    return collections.defaultdict(itertools.count().__next__)


def _gather(
    path: PathLike, numbered: Iterator[tuple[int, list[str]]], delimiter: str | None
) -> Sheet:
    header_number, header = next(numbered)
    titles = [cell.strip() for cell in header]
    while not titles[-1]:
        titles.pop()
    faults = Faults(path)
    row_numbers = array.array("q")
    indices = [_numbering() for _ in titles]
    codes = [array.array("i") for _ in titles]
    body = _body(numbered, header, len(titles), faults)
    while chunk := list(itertools.islice(body, _CHUNK_ROWS)):
        numbers, cells = zip(*chunk, strict=True)
        row_numbers.extend(numbers)
        for index, column, texts in zip(indices, codes, zip(*cells, strict=True), strict=True):
            column.extend(map(index.__getitem__, map(str.strip, texts)))
    if not row_numbers:
        raise InputError(f"{path} has no rows under its header.")
    columns = [
        Column(title, list(index), np.asarray(column, dtype=np.intp))
        for title, index, column in zip(titles, indices, codes, strict=True)
    ]
    return Sheet(path, columns, header_number, np.asarray(row_numbers), delimiter, faults)


def _body(
    rows: Iterable[tuple[int, list[str]]], header: list[str], width: int, faults: Faults
) -> Iterator[tuple[int, list[str]]]:
    """Rows of one width, without blank ones, comments and repeats of the header."""
    for number, row in rows:
        if row == header:
            continue
        if not "".join(row[1:]).strip() and "".join(row).strip()[:1] in ("", "#"):
            continue
        if len(row) > width and (extra := "".join(row[width:]).strip()):
            faults.add(
                number,
                f"{shown(extra)} stands beyond the last column. Put a cell that holds the "
                "delimiter in quotation marks, and give a column of notes a title.",
            )
        yield number, row if len(row) == width else (row + [""] * width)[:width]


def numbers_of(
    sheet: Sheet,
    column: Column,
    notation: Notation,
    blank: float = np.nan,
    *,
    may_forbid: bool = False,
) -> Array:
    """`[rows]`: NaN where a cell is reported as faulty. With `may_forbid`, it may be -inf."""
    values = notation.values(column.cells)
    for code in np.flatnonzero(np.isnan(values)) if may_forbid else ():
        values[code] = -np.inf if _MINUS_INFINITY.fullmatch(column.cells[code]) else np.nan
    values[[not cell for cell in column.cells]] = blank
    values = values[column.codes]
    sheet.report(np.isnan(values), lambda row: f"{column.title} {notation.complaint(column[row])}")
    return np.asarray(values)


def joint_codes(columns: Iterable[Array]) -> Array:
    """Numbers the distinct combinations of several columns of codes, in lexical order."""
    joint = np.zeros(1, dtype=np.intp)
    for codes in columns:
        joint = np.unique(joint * (codes.max() + 1) + codes, return_inverse=True)[1]
    return joint


def first_rows(codes: Array) -> Array:
    """For each row, the first row that has the same code."""
    _, first, inverse = np.unique(codes, return_index=True, return_inverse=True)
    return np.asarray(first[inverse])
