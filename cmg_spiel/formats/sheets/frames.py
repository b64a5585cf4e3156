"""pandas frames as rows of text, and the files that pandas reads."""

import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

from cmg_spiel.errors import InputError, import_extra
from cmg_spiel.formats.atomic import PathLike
from cmg_spiel.formats.text import cell_text, existing

READERS = {".dta": "read_stata", ".parquet": "read_parquet", ".feather": "read_feather"}


def is_frame(given: object) -> bool:
    """Without importing pandas: nobody has a frame who has not."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(given, pandas.DataFrame)


def read_frame(path: PathLike) -> Any:
    """A file whose suffix is one of `READERS`."""
    file, pandas = existing(path), import_extra("pandas", "frames")
    if (suffix := file.suffix.lower()) != ".dta":
        import_extra("pyarrow", "frames")
    try:
        return getattr(pandas, READERS[suffix])(file)
    except Exception as error:  # A damaged file fails in any way.
        raise InputError(f"{path} is not a readable {suffix} file: {error}") from None


def frame_rows(frame: Any) -> Iterator[list[str]]:
    """The titles, and then the rows. A named index counts as columns."""
    if named := [name for name in frame.index.names if name and name not in frame.columns]:
        frame = frame.reset_index(named)
    yield [str(title) for title in frame.columns]
    yield from map(list, zip(*(_texts(column) for _, column in frame.items()), strict=True))


def _texts(column: Any) -> Iterator[str]:
    # As an object, the 0.1 of single precision would have the digits 0.10000000149.
    cells = values if (values := np.asarray(column)).dtype == np.float32 else column.astype(object)
    return ("" if lacks else cell_text(x) for x, lacks in zip(cells, column.isna(), strict=True))
