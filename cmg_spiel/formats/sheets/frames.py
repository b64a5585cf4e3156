"""Reads pandas frames, and the files that pandas reads, as rows of text."""

import sys
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from cmg_spiel.errors import import_extra
from cmg_spiel.formats.atomic import PathLike
from cmg_spiel.formats.refusals import as_input_error
from cmg_spiel.formats.text import cell_text, require_existing_file

READERS = {".dta": "read_stata", ".parquet": "read_parquet", ".feather": "read_feather"}


def is_frame(given: object) -> bool:
    """Returns whether `given` is a pandas frame, without importing pandas."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(given, pandas.DataFrame)


def read_frame(path: PathLike, suffix: str) -> Any:
    """Returns the frame in a file whose `suffix` is a key of `READERS`."""
    file, pandas = require_existing_file(path), import_extra("pandas", "frames")
    if suffix != ".dta":
        import_extra("pyarrow", "frames")
    with as_input_error(f"{path} is not a readable {suffix} file"):
        return getattr(pandas, READERS[suffix])(file)


def frame_rows(frame: Any) -> Iterator[Sequence[str]]:
    """Yields a frame's titles and then its rows, as text. A named index counts as columns."""
    frame = frame.reset_index([name for name in frame.index.names if name and name not in frame])
    yield tuple(map(str, frame.columns))
    yield from zip(*(_column_texts(column) for _, column in frame.items()), strict=True)


def _column_texts(column: Any) -> Iterator[str]:
    """Yields the cells of a series as text, with "" for a missing value."""
    # As an object, the 0.1 of single precision would have the digits 0.10000000149.
    cells = values if (values := np.asarray(column)).dtype == np.float32 else column.astype(object)
    return ("" if is_na else cell_text(x) for x, is_na in zip(cells, column.isna(), strict=True))
