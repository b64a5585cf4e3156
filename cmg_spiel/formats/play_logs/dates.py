"""Dates and calendar periods, as numbers that rise by 1 from one period to the next."""

import contextlib
import datetime
import re
from collections.abc import Sequence

import numpy as np

from cmg_spiel.base.arrays import Array

_FORMATS = (
    *("%Y-%m", "%Ym%m", "%Y/%m", "%m/%Y", "%Y/%m/%d", "%b %Y", "%B %Y", "%b-%y", "%b-%Y"),
    *("%d%b%Y", "%d-%b-%Y", "%d-%b-%y", "%d %b %Y", "%d %B %Y", "%b %d, %Y", "%B %d, %Y"),
    *("%d.%m.%Y", "%d.%m.%y", "%m/%d/%Y", "%d/%m/%Y", "%m/%d/%y", "%d/%m/%y", "%d-%m-%Y"),
)
_YEAR = r"((?:1[89]|2[01])\d\d)"
_QUARTER = re.compile(_YEAR + r"(?:[ -]?[qQ]|[.:])?([1-4])|[qQ]([1-4])[ /-]?" + _YEAR)
_MONTH, _DAY = re.compile(_YEAR + r"(\d\d)"), re.compile(_YEAR + r"(\d{4}|-.*)")
_SERIAL = re.compile(r"(2[2-9]|[345]\d)\d{3}")
"""A spreadsheet's count of days, from 1960 to 2064."""
_MIDNIGHT = re.compile(r" (0?0:00(:00)?|12:00(:00)? AM)\Z")


def readings_of(cells: Sequence[str]) -> list[Array]:
    """The numbers of the periods, once for each format that all the cells have.

    The length of a period is the longest that fits all dates: a year, a quarter or a week, say.
    """
    found, texts = [], [_MIDNIGHT.sub("", cell) for cell in cells]
    with contextlib.suppress(ValueError):
        return [_numbered(list(map(_unambiguous, texts)))]
    for form in _FORMATS:
        with contextlib.suppress(ValueError):
            found.append(_numbered([datetime.datetime.strptime(text, form) for text in texts]))
    return found


def _unambiguous(text: str) -> datetime.datetime:
    """A quarter, a month such as 202412, or a day, of which pandas writes two for a week."""
    if quarter := _QUARTER.fullmatch(text):
        year, number = quarter[1] or quarter[4], quarter[2] or quarter[3]
        return datetime.datetime(int(year), 3 * int(number) - 2, 1)
    if month := _MONTH.fullmatch(text):
        return datetime.datetime(int(month[1]), int(month[2]), 1)
    if _SERIAL.fullmatch(text):
        return datetime.datetime(1899, 12, 30) + datetime.timedelta(int(text))
    if not _DAY.fullmatch(text):
        raise ValueError(text)
    return datetime.datetime.fromisoformat(text.partition("/")[0]).replace(tzinfo=None)


def _numbered(dates: list[datetime.datetime]) -> Array:
    """By months if each date has a month to itself, and else by seconds."""
    months, seconds = (np.array(dates, f"datetime64[{unit}]").astype(np.int64) for unit in "Ms")
    times = months if len(set(months)) == len(set(seconds)) else seconds
    return np.asarray((times - times.min()) // (np.gcd.reduce(times - times.min()) or 1))
