"""Reads files as bytes or as text, and writes the values of cells as text."""

import os
import warnings
from pathlib import Path

import numpy as np

from cmg_spiel.base import checks, memory
from cmg_spiel.errors import InputError
from cmg_spiel.formats.atomic import PathLike, as_path, os_errors_as_input_errors
from cmg_spiel.formats.refusals import as_input_error

_WINDOWS = "windows-1252"
_CHUNK_BYTES, _PEAK_BYTES_PER_CHARACTER = 2**24, 10


def require_existing_file(path: PathLike) -> Path:
    """Returns `path` if it exists. Otherwise raises an InputError that suggests a similar file."""
    file = as_path(path)
    with os_errors_as_input_errors("read", path):
        if not file.exists() and file.parent.is_dir():
            names = sorted(os.listdir(file.parent))
            similar = [name for name in names if name.startswith(f"{file.stem}.")]
            similar += [name for name in names if file.suffix and name.endswith(file.suffix)]
            hint = f" {checks.suggestion(file.name, dict.fromkeys(similar))}" if similar else ""
            raise InputError(f"There is no file {path}.{hint}")
        file.stat()
    return file


def read_bytes(path: PathLike) -> bytes:
    """Returns the content of a file, unpacked if its name ends in .gz, .bz2 or .xz."""
    file, content = str(require_existing_file(path).absolute()), bytearray()
    with (
        as_input_error(f"{path} is a packed file that is damaged"),
        os_errors_as_input_errors("read", path),
        np.lib.npyio.DataSource().open(file, "rb") as stream,
    ):
        while chunk := stream.read(_CHUNK_BYTES):
            content += chunk
            memory.check_fits_in_memory(
                _PEAK_BYTES_PER_CHARACTER * len(content), f"Reading {path}", ""
            )
    if not content:
        raise InputError(f"{path} is empty.")
    return bytes(content)


def read_text(path: PathLike, encoding: str | None = None) -> str:
    """Returns the text of a file.

    The encoding is that of the byte-order mark, else `encoding`, else UTF-8, else Windows-1252.
    """
    from bs4 import UnicodeDammit

    tried = [str(encoding).lower()] if encoding else ["utf-8", _WINDOWS]
    decoded = UnicodeDammit(read_bytes(path), user_encodings=tried)
    text, used = decoded.unicode_markup or "", decoded.original_encoding
    advice = "save it as UTF-8, or name its encoding, as in encoding='cp1250'"
    if "\0" in text or used not in (*tried, decoded.detector.sniffed_encoding or "utf-8"):
        raise InputError(
            f"{path} is no text in {encoding or 'UTF-8'}. If it is text, {advice}. A file of "
            "another kind needs its usual suffix, such as .xlsx, .dta, .parquet or .gz."
        )
    if used == _WINDOWS and not encoding:
        # All code pages have the same digits and delimiters, so only names can be misspelt.
        warnings.warn(
            f"{path} was read as Windows-1252. If names look wrong, {advice}.", stacklevel=2
        )
    # Concatenated files have byte-order marks in the middle, and DOS ends a file with Ctrl-Z.
    return text.replace("\ufeff", "").rstrip("\x1a")


def cell_text(value: object) -> str:
    """Returns the value of a cell in a workbook or a frame as a CSV file would hold it."""
    if isinstance(value, float | np.floating):
        return str(value).removesuffix(".0")
    if isinstance(value, np.ndarray | list):
        return f"({', '.join(map(cell_text, value))}{',' * (len(value) == 1)})"
    return "" if value is None else str(value)
