"""The one place where files are read, and their bytes become text."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import warnings
import zlib

from cmg_spiel.base import checks, memory
from cmg_spiel.errors import InputError
from cmg_spiel.formats.atomic import PathLike, as_path, reporting
from cmg_spiel.model.naming.spelling import shown

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_ZIP = b"PK\x03\x04"
_PACKED = {rb"\x1f\x8b\x08": gzip.open, rb"BZh[1-9]1AY&SY": bz2.open, rb"\xfd7zXZ\0": lzma.open}
_BINARY = {
    rb"PAR1\x15": "a Parquet file",
    rb"ARROW1\0|FEA1\0": "a Feather file",
    rb"RD[ABX][23]\n|X\n\0\0\0": "a data file of R",
    rb"<stata_dta>|[\x69-\x73][\x01\x02]\x01\0": "a data file of Stata",
    rb"\$FL[23]@": "a data file of SPSS",
    rb"\0{12}\xc2\xea\x81": "a data file of SAS",
    rb"MATLAB \d": "a data file of MATLAB",
    rb"\x89HDF\r": "an HDF5 file",
    rb"\x93NUMPY": "an array of NumPy",
    rb"\x80[\x02-\x05][\x95c(\]}]": "a pickle",
    rb"SQLite format": "an SQLite database",
    rb"\xd0\xcf\x11\xe0": "an old Office file",
    rb"\x28\xb5\x2f\xfd": "packed with Zstandard",
    rb"7z\xbc\xaf|Rar!\x1a|(?s:.{257})ustar[\0 ]": "an archive",
}
"""What files begin with, and what that makes them."""
_CHUNK, _BYTES_PER_CHARACTER = 2**24, 10


def read_bytes(path: PathLike) -> bytes:
    file = as_path(path)
    with reporting("read", path):
        if not file.exists() and file.parent.is_dir():
            others = sorted(other.name for other in file.parent.iterdir())
            alike = [name for name in others if name.startswith(f"{file.stem}.")]
            alike += [name for name in others if file.suffix and name.endswith(file.suffix)]
            hint = f" {checks.suggestion(file.name, dict.fromkeys(alike))}" if alike else ""
            raise InputError(f"There is no file {path}.{hint}")
        content = file.read_bytes()
    if not content:
        raise InputError(f"{path} is empty.")
    return content


def read_text(path: PathLike, encoding: str | None = None) -> str:
    """Decodes by the byte-order mark, else by `encoding`, else as UTF-8, else as Windows-1252."""
    content = _unpacked(path, read_bytes(path))
    if content.startswith(_ZIP):
        raise InputError(
            f"{path} is no text file. If it is a workbook, end its name in .xlsx, and if it is a "
            "zip archive, unpack it."
        )
    for kind in (kind for start, kind in _BINARY.items() if re.match(start, content)):
        raise InputError(
            f"{path} is {kind}, and no text. Save it as .csv, or read it with pandas and pass the "
            "frame."
        )
    marked = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    known = marked or encoding or _unmarked_utf16(content)
    try:
        text = content.decode(known or "utf-8")
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        if known:
            raise InputError(f"Line {line} of {path} is not valid {known}.") from None
        text = _decode_code_page(path, content, line)
    except (LookupError, TypeError, ValueError):
        raise InputError(f"There is no encoding {encoding!r}. Try one such as 'cp1250'.") from None
    # Joined files have marks in the middle, and DOS ends a file with Ctrl-Z.
    return text.replace("\ufeff", "").rstrip("\x1a")


def _unpacked(path: PathLike, content: bytes) -> bytes:
    """The content of a gzip, bzip2 or xz file, and any other as it is."""
    for start, opened in _PACKED.items():
        if re.match(start, content):
            plain = bytearray()
            try:
                with opened(io.BytesIO(content)) as stream:  # type: ignore[operator]
                    while chunk := stream.read(_CHUNK):
                        plain += chunk
                        memory.check_fits(_BYTES_PER_CHARACTER * len(plain), f"Reading {path}", "")
            except (OSError, EOFError, lzma.LZMAError, zlib.error) as error:
                raise InputError(f"{path} is a packed file that is damaged: {error}.") from None
            return bytes(plain)
    return content


def cell_text(value: object) -> str:
    """A cell of a workbook or a frame, as a text file would hold it."""
    if isinstance(value, float):
        return repr(float(value)).removesuffix(".0")
    return "" if value is None else str(value)


def _unmarked_utf16(content: bytes) -> str | None:
    start = content[:400]
    for name, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if high_bytes.count(0) > len(start) / 4:
            return name
    return None


def _decode_code_page(path: PathLike, content: bytes, line: int) -> str:
    advice = "save it as UTF-8, or name its encoding, as in encoding='cp1250'"
    try:
        text = content.decode("cp1252")
    except UnicodeDecodeError:
        raise InputError(f"Line {line} of {path} is not UTF-8: {advice}.") from None
    # The guess can only misspell names: digits and delimiters are the same in all code pages.
    example = shown(text.split("\n", line)[line - 1].strip())
    warnings.warn(
        f"{path} is not UTF-8, and was read as Windows-1252: line {line} is {example}. "
        f"If that is wrong, {advice}.",
        stacklevel=2,
    )
    return text
