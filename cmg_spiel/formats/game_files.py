"""Reads and writes games, in the format that the file's suffix names."""

import contextlib
import csv
import warnings

from numpy.typing import ArrayLike

from cmg_spiel.errors import InputError
from cmg_spiel.formats import nfg
from cmg_spiel.formats.atomic import PathLike, as_path, atomic_write_path, refuse_overwrite_error
from cmg_spiel.formats.game_tables import header
from cmg_spiel.formats.game_tables.costs import CostColumns
from cmg_spiel.formats.game_tables.reader import read_game_table
from cmg_spiel.formats.game_tables.writer import game_table_rows
from cmg_spiel.formats.saved import game_arrays
from cmg_spiel.formats.sheets import workbook
from cmg_spiel.formats.sheets.reader import read_sheet, suffix_of
from cmg_spiel.formats.sheets.sheet import TableSource
from cmg_spiel.model.game import MarkovGame, tables_of
from cmg_spiel.spiel.loading import as_markov_game
from cmg_spiel.spiel.strings import GameLike

_DELIMITERS = {".csv": ",", ".txt": ",", ".tsv": "\t"}


def read_game(
    path: TableSource,
    *,
    discount: ArrayLike | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> MarkovGame:
    """Reads a table in sgamesolver's layout, `.npz`, or Gambit's `.nfg`.

    Args:
        path: A table is text, `.xlsx`, `.dta`, `.parquet` or `.feather`, or a pandas frame.
        discount: One number, or one per player, in place of the file's own. An `.nfg` file has
            none, and gets 0.
        encoding: Of a text file that is not UTF-8 and has no byte-order mark.
        decimal: "." or ",", for a table that leaves open what 1,234 means.
        sheet: The sheet of a workbook, needed if several visible ones hold a table.

    Raises:
        InputError: It lists a table's faults together, with their row numbers.
    """
    return read_game_and_cost_columns(path, discount, encoding, decimal, sheet)[0]


def read_game_and_cost_columns(
    path: TableSource,
    discount: ArrayLike | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> tuple[MarkovGame, CostColumns | None]:
    """Reads a game as `read_game` does, and also returns a table's extra columns, which may hold
    costs.

    For a file that is no table, the second result is None.
    """
    if suffix_of(path) == ".npz":
        return game_arrays.read_npz(path, discount), None
    if suffix_of(path) == ".nfg":
        return nfg.read_nfg(path, discount, encoding), None
    table = read_sheet(
        path, header.is_game_column_title, header.REQUIRED_COLUMNS, encoding, decimal, sheet
    )
    return read_game_table(table, discount)


def write_game(game: GameLike, path: PathLike) -> None:
    """Writes a game so that `read_game` gives it back. A failure leaves the old file as it was.

    It replaces only a file that holds a game and nothing else.

    Args:
        game: A `MarkovGame`, an OpenSpiel game or a game string.
        path: Ends in `.csv`, `.tsv` or `.xlsx` for a table, in `.npz` for a large game, or in
            `.nfg` for a game with one state.
    """
    suffix = as_path(path).suffix.lower()
    if suffix not in (*_DELIMITERS, ".xlsx", ".npz", ".nfg"):
        raise InputError(f"Cannot write a game to {path}: end it in .csv, .xlsx, .npz or .nfg.")
    _check_replaceable(path)
    with atomic_write_path(path) as temporary:
        tables_of(game := as_markov_game(game), "write_game")  # Refuses a population.
        if suffix == ".npz":
            game_arrays.write_npz(game, temporary)
        elif suffix == ".xlsx":
            workbook.write_rows(temporary, game_table_rows(game, quote_formulas=False))
        else:
            with temporary.open("w", encoding="utf-8", newline="") as file:
                if suffix == ".nfg":
                    file.write(nfg.nfg_text(game))
                else:
                    writer = csv.writer(file, delimiter=_DELIMITERS[suffix], lineterminator="\n")
                    writer.writerows(game_table_rows(game, quote_formulas=True))


def _check_replaceable(path: PathLike) -> None:
    """Raises InputError if `path` is a file with any content but a game."""
    if not (file := as_path(path)).is_file() or not file.stat().st_size:
        return
    with contextlib.suppress(InputError), warnings.catch_warnings(action="ignore"):
        _, further = read_game_and_cost_columns(path, discount=0.0)
        has_columns = further and any(any(column.cells) for column in further.sheet.columns)
        if not (has_columns or (suffix_of(path) == ".xlsx" and workbook.sheet_count(path) > 1)):
            return
    raise refuse_overwrite_error(path, "a game alone, without further columns or sheets")
