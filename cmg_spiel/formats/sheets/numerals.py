"""Numbers as people type them: fractions, percentages, decimal commas, grouped digits."""

import math
import re
from collections.abc import Iterable, Sequence

import numpy as np

from cmg_spiel.base.arrays import Array
from cmg_spiel.errors import InputError
from cmg_spiel.model.naming.spelling import shown

_FULL_WIDTH = {code + 0xFEE0: code for code in range(ord("!"), ord("~"))}
_TYPOGRAPHY = _FULL_WIDTH | str.maketrans("\u2212\u2013\u00a0\u202f\u2009\u2019", "--   '")
_PLAIN = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([eE][+-]?\d+)?")
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}([, ']\d{3})+(\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}([. ']\d{3})+(,\d*)?"),
}
_DATE = re.compile(r"\d+[-./ ]+([^\W\d]{3,}|\d+[-./]\d+).*|[^\W\d]{3}[- ]\d+")


def parse(text: str, mark: str = ".") -> float:
    """The finite number in `text`, given the decimal mark, or else NaN.

    >>> parse("1/4"), parse("25%"), parse("1.234,5", ","), parse("inf")
    (0.25, 0.25, 1234.5, nan)
    """
    if not text.isascii():
        text = text.translate(_TYPOGRAPHY)
    if text.startswith("(") and text.endswith(")") and "/" not in text:
        text = f"-{text[1:-1]}"  # As accountants write a loss.
    top, slash, bottom = text.partition("/")
    if slash:
        value = _decimal(top, mark) / (_decimal(bottom, mark) or math.nan)
    elif text.endswith("%"):
        value = _decimal(text[:-1], mark, shift="e-2")
    else:
        value = _decimal(text, mark)
    return value if math.isfinite(value) else math.nan


def _decimal(text: str, mark: str, shift: str = "") -> float:
    text = text.strip()
    if _GROUPED[mark].fullmatch(text):
        text = re.sub(rf"[^\d{mark}-]", "", text)
    elif mark == "," and "." in text:
        return math.nan
    text = text.replace(mark, ".") + shift
    return float(text) if _PLAIN.fullmatch(text) else math.nan


class Notation:
    """How one file writes its numbers.

    Most numbers have one reading. One such as 1,234 has two, and is read only if the rest of the
    file, or the user, settles which.

    Args:
        texts: Every number in the file.
        delimiter: Between the file's cells; None for a workbook.
        decimal: The decimal mark, if the user has named it.
    """

    def __init__(self, texts: Iterable[str], delimiter: str | None, decimal: str | None) -> None:
        if decimal not in (None, ".", ","):
            raise InputError(f"decimal must be '.' or ',', not {decimal!r}.")
        self._decimal = decimal
        marks = _proven_marks(texts)
        # For the mark in a number with two readings: the decimal mark to read it by.
        self._settled = {mark: mark for mark in marks} if len(marks) == 1 else {}
        if delimiter is None or (not marks and delimiter != ";"):
            self._settled["."] = "."
        if delimiter == "," and marks == {"."}:
            self._settled[","] = "."

    def values(self, texts: Sequence[str]) -> Array:
        """NaN where a text is no number, or could be two."""
        return np.fromiter(map(self._value, texts), dtype=float, count=len(texts))

    def complaint(self, text: str) -> str:
        """Why `text` has no value."""
        if not text:
            return "is empty"
        point, comma = parse(text, "."), parse(text, ",")
        if math.isnan(point) and math.isnan(comma):
            hint = " (a spreadsheet may have turned a fraction into a date)"
            return f"is {shown(text)}, not a finite number{hint if _DATE.fullmatch(text) else ''}"
        if self._decimal:
            return f"is {shown(text)}, not a number with the decimal mark {self._decimal!r}"
        return (
            f"is {shown(text)}, which could mean {point:g} or {comma:g}: "
            "name the decimal mark with decimal='.' or decimal=','"
        )

    def _value(self, text: str) -> float:
        if self._decimal:
            return parse(text, self._decimal)
        # A shortcut for most numbers: only three decimals can be a group of thousands too.
        if text[-4:-3] != "." and "_" not in text:
            try:
                return value if math.isfinite(value := float(text)) else math.nan
            except ValueError:
                pass
        point, comma = parse(text, "."), parse(text, ",")
        if math.isnan(point) or point == comma:
            return comma
        if math.isnan(comma):
            return point
        mark = self._settled.get("," if "," in text else ".")
        return math.nan if mark is None else parse(text, mark)


def _proven_marks(texts: Iterable[str]) -> set[str]:
    """The decimal marks without which some number cannot be read."""
    marks: set[str] = set()
    for text in texts:
        if "," in text or ("." in text and "." not in marks):
            readable = [mark for mark in ".," if not math.isnan(parse(text, mark))]
            if len(readable) == 1:
                marks.update(readable)
    return marks
