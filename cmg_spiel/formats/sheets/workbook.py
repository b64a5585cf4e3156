"""Excel workbooks, as rows of text."""

import contextlib
import io
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from cmg_spiel.base import checks
from cmg_spiel.errors import InputError, import_extra
from cmg_spiel.formats.atomic import PathLike
from cmg_spiel.formats.sheets.labels import FORMULA_STARTS
from cmg_spiel.formats.text import cell_text, read_bytes

SUFFIXES = (".xlsx", ".xlsm")
_MAX_ROWS, _MAX_COLUMNS, _MAX_CHARACTERS = 1_048_576, 16_384, 32_767


def read_rows(
    path: PathLike, name: str | None, score: Callable[[Iterable[Sequence[str]]], int]
) -> list[list[str]]:
    """The sheet called `name`, or else the one visible sheet whose `score` shows a header."""
    content = read_bytes(path)
    with _opened(path, content, computed=False) as sheets:
        if name is not None and name not in sheets:
            raise InputError(
                f"{path} has no sheet {name!r}. {checks.suggestion(str(name), sheets)}"
            )
        tables = [title for title, sheet in sheets.items() if not name and score(_texts(sheet)) > 2]
        chosen = name or _only_table(path, sheets, tables)
        rows = list(_texts(sheets[chosen]))
    if any(cell.startswith("=") for row in rows for cell in row):
        with _opened(path, content, computed=True) as sheets:
            _fill_in_results(path, rows, sheets[chosen])
    return rows


def sheet_count(path: PathLike) -> int:
    with _opened(path, read_bytes(path), computed=False) as sheets:
        return len(sheets)


def _only_table(path: PathLike, sheets: dict[str, Any], tables: list[str]) -> str:
    visible = [title for title, sheet in sheets.items() if sheet.sheet_state == "visible"]
    on_view = [title for title in tables if title in visible]
    if len(on_view) > 1 or (tables and not on_view):
        where = "the sheets" if on_view else "hidden sheets only:"
        raise InputError(
            f"{path} has tables on {where} {', '.join(map(repr, on_view or tables))}. Pick one, "
            f"as in sheet={(on_view or tables)[0]!r}."
        )
    return [*on_view, *visible, *sheets][0]


@contextlib.contextmanager
def _opened(path: PathLike, content: bytes, computed: bool) -> Iterator[dict[str, Any]]:
    openpyxl = import_extra("openpyxl", "xlsx")
    try:
        with warnings.catch_warnings():
            # These are about styles and extensions, which do not matter here.
            warnings.filterwarnings("ignore", module="openpyxl")
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=computed)
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # Some programs record the wrong size.
            yield {sheet.title: sheet for sheet in book.worksheets}
    except InputError:
        raise
    except Exception as error:  # A damaged file fails in the zip, XML or cell parser, in any way.
        raise InputError(f"{path} is not a readable .xlsx workbook: {error}") from None


def _texts(sheet: Any) -> Iterator[list[str]]:
    for row in sheet.iter_rows(values_only=True):
        # One formatted cell far to the right brings thousands of empty ones with it.
        filled, texts = len(row) - row.count(None), []
        for value in row:
            if not filled:
                break
            filled -= value is not None
            texts.append(_text(value))
        yield texts


def _text(value: Any) -> str:
    # An array formula comes as an object.
    return "=" if hasattr(value, "ref") else cell_text(value)


def _fill_in_results(path: PathLike, rows: list[list[str]], sheet: Any) -> None:
    for row, cells in zip(rows, sheet.iter_rows(max_col=max(map(len, rows))), strict=True):
        for position, cell in enumerate(cells[: len(row)]):
            if row[position].startswith("=") and cell.value is None and cell.data_type == "n":
                raise InputError(
                    f"{path}: the formula in cell {cell.coordinate} was never computed. "
                    "Open the workbook in a spreadsheet and save it."
                )
            row[position] = _text(cell.value)


def write_rows(path: Path, rows: Iterable[Sequence[str | float]]) -> None:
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
            longest = max(len(value) for value in row if isinstance(value, str))
            if number > _MAX_ROWS or len(row) > _MAX_COLUMNS or longest > _MAX_CHARACTERS:
                raise InputError("This game is too large for a worksheet. Write .npz or .csv.")
            sheet.append([None if value == "" else cell_of(value) for value in row])
    finally:
        book.save(path)  # Only saving removes openpyxl's own temporary file.
