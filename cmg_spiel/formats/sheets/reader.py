"""Reads a text file, a workbook or a frame as a `Sheet`."""

import array
import collections
import contextlib
import csv
import io
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np

from cmg_spiel.errors import InputError
from cmg_spiel.formats.atomic import PathLike, as_path
from cmg_spiel.formats.sheets import frames, workbook
from cmg_spiel.formats.sheets.numerals import NumberFormat
from cmg_spiel.formats.sheets.sheet import Column, Sheet, TableSource
from cmg_spiel.formats.text import read_text
from cmg_spiel.model.naming.spelling import quote_truncated

_Rows: TypeAlias = Iterable[Sequence[str]]

_DELIMITERS = ",;\t|"
_HEADER_WITHIN_ROWS = 100
_CHUNK_ROWS = 512
_LAST_LINE = "\0end"
"""Is put after a text. If it does not come back as a row, a quotation mark was left open."""


def suffix_of(source: TableSource) -> str:
    """Returns the suffix of a path in lower case, or "" for a frame."""
    return "" if frames.is_frame(source) else as_path(source).suffix.lower()


def source_name(source: TableSource) -> PathLike:
    """Returns what messages call a table: its path, or "The frame"."""
    return "The frame" if frames.is_frame(source) else source


def read_sheet(
    source: TableSource,
    is_title: Callable[[str], bool],
    required: str,
    encoding: str | None,
    decimal: str | None,
    worksheet: str | None,
) -> Sheet:
    """Reads a text file, a workbook or a frame as a `Sheet`.

    The header row and the delimiter are detected as those that give the most known column titles.

    Args:
        is_title: Tells whether a cell is a known title.
        required: Describes the columns that are needed, for the error of a table without any.
        encoding, decimal, worksheet: As `read_game`'s `encoding`, `decimal` and `sheet`.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal must be '.' or ',', not {decimal!r}.")
    path, suffix = source_name(source), suffix_of(source)

    def title_counts(rows: _Rows) -> list[int]:
        """Returns the number of known titles in each row that could be the header."""
        top = itertools.islice(rows, _HEADER_WITHIN_ROWS)
        return [sum(is_title(cell.strip()) for cell in row) for row in top] or [0]

    def sheet_below_header(rows: _Rows, delimiter: str | None = None) -> Sheet:
        """Returns the sheet under the first row with the most known titles."""
        top = list(itertools.islice(rows := iter(rows), _HEADER_WITHIN_ROWS))
        counts = title_counts(top)
        if not any(counts):
            raise InputError(f"{path} has no header row with {required}.")
        at = counts.index(max(counts))
        return _build_sheet(
            path, itertools.chain(top[at:], rows), at + 1, NumberFormat(delimiter, decimal)
        )

    if frames.is_frame(source) or suffix in frames.READERS:
        frame = frames.read_frame(path, suffix) if suffix else source
        if not any(title_counts(itertools.islice(frames.frame_rows(frame), 1))):
            raise InputError(f"{path} needs {required}.")
        return _build_sheet(path, frames.frame_rows(frame), -1, NumberFormat(None, decimal))
    if suffix in workbook.SUFFIXES:
        return sheet_below_header(
            workbook.read_rows(path, worksheet, lambda rows: max(title_counts(rows)))
        )
    if suffix in (".xls", ".xlsb", ".ods", ".numbers"):
        raise InputError(f"Cannot read {suffix} files such as {path}. Save it as .csv or .xlsx.")
    if worksheet is not None:
        raise InputError(f"sheet picks a sheet of a workbook, but {path} is a text file.")
    lines = io.StringIO(read_text(path, encoding), newline="").readlines()
    with contextlib.ExitStack() as stack:
        # A cell that lists thousands of next states is longer than `csv` allows by default.
        stack.callback(csv.field_size_limit, csv.field_size_limit(2**31 - 1))
        first_lines = lines[:_HEADER_WITHIN_ROWS]
        delimiter = max(
            _DELIMITERS, key=lambda mark: max(title_counts(_split_csv_lines(first_lines, mark)))
        )
        return sheet_below_header(_checked_csv_rows(path, lines, delimiter), delimiter)


def _split_csv_lines(lines: Iterable[str], delimiter: str) -> _Rows:
    """Returns the rows of cells in lines of CSV."""
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _checked_csv_rows(path: PathLike, lines: list[str], delimiter: str) -> _Rows:
    """Yields the rows of a CSV file. Raises InputError if a quotation mark is never closed."""
    for number, row in enumerate(_split_csv_lines([*lines, _LAST_LINE], delimiter), 1):
        if not (row and row[-1].endswith(_LAST_LINE)):
            yield row
        elif row != [_LAST_LINE]:
            raise InputError(f"{path}, row {number}: a quotation mark is never closed.")


def _build_sheet(path: PathLike, rows: _Rows, header_number: int, notation: NumberFormat) -> Sheet:
    """Builds a `Sheet` from rows of text, of which the first is the header.

    Blank rows, comments and repeated headers are skipped. `header_number` is the header's row
    number in the file.
    """
    header = next(rows := iter(rows))
    titles = list(map(str.strip, header))
    while not titles[-1]:
        titles.pop()
    width, row_numbers, faults = len(titles), array.array("q"), list[Any]()

    def data_rows() -> Iterator[Sequence[str]]:
        """Yields the rows that hold data, each with as many cells as there are titles."""
        for number, row in enumerate(rows, header_number + 1):
            is_comment = not "".join(row[1:]).strip() and "".join(row).strip()[:1] in ("", "#")
            if is_comment or row == header:
                continue
            if len(row) > width and (extra := "".join(row[width:]).strip()):
                advice = "Put a cell that holds the delimiter in quotation marks, and give a column"
                cell = quote_truncated(extra)
                fault = f"{cell} stands beyond the last column. {advice} of notes a title."
                faults.append((number, fault))
            row_numbers.append(number)
            yield row if len(row) == width else (*row, *[""] * width)[:width]

    # Each distinct text gets the next code. Chunks keep a large file from being held as cells.
    indices: list[Any] = [collections.defaultdict(itertools.count().__next__) for _ in titles]
    codes, remaining = [array.array("i") for _ in titles], data_rows()
    while chunk := list(itertools.islice(remaining, _CHUNK_ROWS)):
        for index, column, texts in zip(indices, codes, zip(*chunk, strict=True), strict=True):
            column.extend(map(index.__getitem__, map(str.strip, texts)))
    if not row_numbers:
        raise InputError(f"{path} has no rows under its header.")
    columns = list(map(Column, titles, map(list, indices), (np.array(c, np.intp) for c in codes)))
    return Sheet(path, columns, header_number, np.asarray(row_numbers), notation, faults)
