"""Reads and writes Excel workbooks as rows of cells."""

import contextlib
import io
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from cmg_spiel.base import checks
from cmg_spiel.errors import InputError, import_extra
from cmg_spiel.formats.atomic import PathLike
from cmg_spiel.formats.refusals import as_input_error
from cmg_spiel.formats.sheets.labels import FORMULA_STARTS
from cmg_spiel.formats.text import cell_text, read_bytes

SUFFIXES = (".xlsx", ".xlsm")
_MAX_ROWS, _MAX_COLUMNS, _MAX_CHARACTERS = 1_048_576, 16_384, 32_767


def read_rows(
    path: PathLike, name: str | None, count_titles: Callable[[Iterable[Sequence[str]]], int]
) -> list[list[str]]:
    """Returns the cells of a worksheet as text. A formula gives the result that was saved with it.

    Args:
        name: The worksheet. If None, it is the one visible sheet that holds a table.
        count_titles: Gives the number of known titles in the header of some rows.
    """
    with _open_worksheets(path, computed=False) as sheets:
        if name is None:
            tables = [title for title in sheets if count_titles(_text_rows(sheets[title])) > 2]
            name = _choose_worksheet(path, sheets, tables)
        elif name not in sheets:
            raise InputError(
                f"{path} has no sheet {name!r}. {checks.suggestion(str(name), sheets)}"
            )
        rows = list(_text_rows(sheets[name]))
    if any(cell.startswith("=") for row in rows for cell in row):
        with _open_worksheets(path, computed=True) as sheets:
            _fill_in_formula_results(path, rows, sheets[name])
    return rows


def sheet_count(path: PathLike) -> int:
    """Returns the number of worksheets in a workbook."""
    with _open_worksheets(path, computed=False) as sheets:
        return len(sheets)


def _choose_worksheet(path: PathLike, sheets: dict[str, Any], tables: list[str]) -> str:
    """Chooses the worksheet to read, and returns its title.

    `tables` names the sheets that hold a table. Exactly one of them must be visible, or InputError
    is raised. If `tables` is empty, the first visible sheet is chosen.
    """
    visible = [title for title in sheets if sheets[title].sheet_state == "visible"]
    candidates = [title for title in tables if title in visible]
    if tables and len(candidates) != 1:
        where = "the sheets" if candidates else "hidden sheets only:"
        raise InputError(
            f"{path} has tables on {where} {', '.join(map(repr, candidates or tables))}. Pick one, "
            f"as in sheet={(candidates or tables)[0]!r}."
        )
    return [*candidates, *visible, *sheets][0]


@contextlib.contextmanager
def _open_worksheets(path: PathLike, computed: bool) -> Iterator[dict[str, Any]]:
    """Yields a workbook's sheets by title. If `computed`, formulas give their saved results."""
    with as_input_error(f"{path} is not a readable .xlsx workbook"), warnings.catch_warnings():
        # These are about styles and extensions, which do not matter here.
        warnings.filterwarnings("ignore", module="openpyxl")
        content, openpyxl = io.BytesIO(read_bytes(path)), import_extra("openpyxl", "xlsx")
        sheets = openpyxl.load_workbook(content, read_only=True, data_only=computed).worksheets
        for sheet in sheets:
            sheet.reset_dimensions()  # Some programs record the wrong size.
        yield {sheet.title: sheet for sheet in sheets}


def _text_rows(sheet: Any) -> Iterator[list[str]]:
    """Yields the rows of a worksheet as text, without their trailing empty cells."""
    for row in sheet.iter_rows(values_only=True):
        # One formatted cell far to the right brings thousands of empty ones with it.
        filled, texts = len(row) - row.count(None), []
        for value in row:
            if not filled:
                break
            filled -= value is not None
            # An array formula comes as an object.
            texts.append("=" if hasattr(value, "ref") else cell_text(value))
        yield texts


def _fill_in_formula_results(path: PathLike, rows: list[list[str]], sheet: Any) -> None:
    """Replaces the formulas in `rows` by their results in the computed worksheet `sheet`."""
    for row, cells in zip(rows, sheet.iter_rows(max_col=max(map(len, rows))), strict=True):
        for position, cell in enumerate(cells[: len(row)]):
            if row[position].startswith("=") and cell.value is None and cell.data_type == "n":
                raise InputError(
                    f"{path}: the formula in cell {cell.coordinate} was never computed. "
                    "Open the workbook in a spreadsheet and save it."
                )
            row[position] = cell_text(cell.value)


def write_rows(path: Path, rows: Iterable[Sequence[str | float]]) -> None:
    """Writes a workbook of one sheet, in which numbers are exact and no text is a formula."""
    openpyxl = import_extra("openpyxl", "xlsx")
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("game")

    def cell_of(value: str | float) -> Any:
        # Left to itself, openpyxl rounds numbers to 16 digits and makes formulas of texts.
        cell = openpyxl.cell.WriteOnlyCell(sheet, str(value))
        cell.data_type = "s" if isinstance(value, str) else "n"
        if isinstance(value, str) and value.startswith(FORMULA_STARTS):
            cell.quotePrefix = True
        return cell

    try:
        for number, row in enumerate(rows, 1):
            longest = max(len(str(value)) for value in row)
            if number > _MAX_ROWS or len(row) > _MAX_COLUMNS or longest > _MAX_CHARACTERS:
                raise InputError("This game is too large for a worksheet. Write .npz or .csv.")
            sheet.append([None if value == "" else cell_of(value) for value in row])
    finally:
        book.save(path)  # Only saving removes openpyxl's own temporary file.
