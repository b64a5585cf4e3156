"""Parses numbers as people type them: fractions, percentages, decimal commas, grouped digits."""

import math
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from cmg_spiel.base.arrays import Array
from cmg_spiel.model.naming.spelling import quote_truncated

_FULL_WIDTH = {code + 0xFEE0: code for code in range(ord("!"), ord("~"))}
_TYPOGRAPHY = _FULL_WIDTH | str.maketrans("\u2212\u2013\u00a0\u202f\u2009\u2019", "--   '")
_PLAIN = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([eE][+-]?\d+)?")
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}([, ']\d{3})+(\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}([. ']\d{3})+(,\d*)?"),
}
_DATE = re.compile(r"\d+[-./ ]+([^\W\d]{3,}|\d+[-./]\d+).*|[^\W\d]{3}[- ]\d+")


def parse_number(text: str, mark: str = ".") -> float:
    """Returns the finite number in `text` under the decimal `mark`, or NaN if there is none.

    >>> parse_number("1/4"), parse_number("25%"), parse_number("1.234,5", ","), parse_number("inf")
    (0.25, 0.25, 1234.5, nan)
    """
    if not text.isascii():
        text = text.translate(_TYPOGRAPHY)
    if text.startswith("(") and text.endswith(")") and "/" not in text:
        text = f"-{text[1:-1]}"  # As accountants write a loss.
    top, slash, bottom = text.partition("/")
    if slash:
        value = _parse_decimal(top, mark) / (_parse_decimal(bottom, mark) or math.nan)
    elif text.endswith("%"):
        value = _parse_decimal(text[:-1], mark, exponent="e-2")
    else:
        value = _parse_decimal(text, mark)
    return value if math.isfinite(value) else math.nan


def _parse_decimal(text: str, mark: str, exponent: str = "") -> float:
    """Parses a decimal number with the decimal `mark` and optional thousands separators, or gives
    NaN.

    `exponent` is appended before parsing, as "e-2" is for a percentage.
    """
    text = text.strip()
    if _GROUPED[mark].fullmatch(text):
        text = re.sub(rf"[^\d{mark}-]", "", text)
    elif mark == "," and "." in text:
        return math.nan
    text = text.replace(mark, ".") + exponent
    return float(text) if _PLAIN.fullmatch(text) else math.nan


class NumberFormat(NamedTuple):
    """What is known about a file's decimal mark, with methods that parse its numbers accordingly.

    A number such as 1,234 has two readings, and is read only if the user or the rest of the file
    settles which.

    Attributes:
        delimiter: What separates the file's cells; None for a workbook or a frame.
        decimal: The decimal mark, if the user has named it.
        marks: The decimal marks without which some number of the file cannot be read.
    """

    delimiter: str | None
    decimal: str | None
    marks: frozenset[str] = frozenset()

    def with_marks_inferred_from(self, texts: Iterable[str]) -> "NumberFormat":
        """Returns this notation updated with the decimal marks that the numbers in `texts` reveal.

        A text reveals a mark if it is a valid number under that mark only, as "0,5" is.
        """
        marks = set(self.marks)
        for text in texts:
            if "," in text or ("." in text and "." not in marks):
                marks.update(
                    readable if len(readable := _values_by_decimal_mark(text)) == 1 else ()
                )
        return self._replace(marks=frozenset(marks))

    def values(self, texts: Sequence[str]) -> Array:
        """Parses each text as a number. An invalid text, or an ambiguous one such as "1,234", gives
        NaN.
        """
        return np.fromiter(map(self._parse_one, texts), float)

    def complaint(self, text: str) -> str:
        """Returns why `text` could not be parsed as a number, as a phrase such as "is empty"."""
        if not text:
            return "is empty"
        if not (readings := _values_by_decimal_mark(text)):
            hint = " (a spreadsheet may have turned a fraction into a date)"
            return f"is {quote_truncated(text)}, not a finite number" + hint * bool(
                _DATE.fullmatch(text)
            )
        if self.decimal:
            return (
                f"is {quote_truncated(text)}, not a number with the decimal mark {self.decimal!r}"
            )
        return (
            f"is {quote_truncated(text)}, which could mean {readings['.']:g} or {readings[',']:g}: "
            "name the decimal mark with decimal='.' or decimal=','"
        )

    def _parse_one(self, text: str) -> float:
        """Parses one text as a number, or returns NaN if it is invalid or ambiguous."""
        if self.decimal:
            return parse_number(text, self.decimal)
        # A shortcut for most numbers: only three decimals can be a group of thousands too.
        if text[-4:-3] != "." and "_" not in text:
            try:
                return value if math.isfinite(value := float(text)) else math.nan
            except ValueError:
                pass
        readings, mark = _values_by_decimal_mark(text), "," if "," in text else "."
        if len(set(readings.values())) < 2:
            return max(readings.values(), default=math.nan)
        if self.marks == {mark}:
            return readings[mark]
        if mark == ".":
            # Cells of a workbook are written with a point, and semicolons suggest decimal commas.
            has_point = self.delimiter is None or (not self.marks and self.delimiter != ";")
        else:
            has_point = self.delimiter == "," and self.marks == {"."}
        return readings["."] if has_point else math.nan


def _values_by_decimal_mark(text: str) -> dict[str, float]:
    """Parses `text` with "." and with "," as the decimal mark, and returns `{mark: value}`.

    A mark under which the text is no valid number is left out.
    """
    return {mark: value for mark in ".," if not math.isnan(value := parse_number(text, mark))}
