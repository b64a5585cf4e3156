"""Reads the periods of a log, which are whole numbers, dates, months or quarters."""

import contextlib
import datetime
import re
from collections.abc import Sequence

import numpy as np

from cmg_spiel.base.arrays import Array
from cmg_spiel.formats.sheets.sheet import Column, Sheet
from cmg_spiel.model.naming.spelling import quote_truncated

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


def read_periods(sheet: Sheet, column: Column) -> Array:
    """Returns each row's period as a number that rises by 1 from one period to the next."""
    if readings := _periods_by_date_format(column.cells):
        if len({tuple(reading.argsort()) for reading in readings}) > 1:
            fault = f"in {column.title}, the day or the month could come first. Write 2024-01-31"
            sheet.add_fault(fault, 0)
        # 1/2/2024 and 1/3/2024 are a day or a month apart. The wrong reading has more gaps.
        return np.asarray(1.0 + min(readings, key=np.max)[column.codes])
    periods = sheet.parse_numbers(column)
    sheet.add_faults_where(
        (periods % 1 > 0) | (np.abs(periods) > 1e15),
        lambda row: f"{column.title} is {quote_truncated(column[row])}, not a whole number",
    )
    return periods


def _periods_by_date_format(cells: Sequence[str]) -> list[Array]:
    """Parses the cells as dates, and returns one array of period numbers for each format that fits
    all.

    Periods count from 0. The list is empty if the cells are not dates.
    """
    found, texts = [], [_MIDNIGHT.sub("", cell) for cell in cells]
    with contextlib.suppress(ValueError):
        return [_dates_to_period_numbers(list(map(_parse_unambiguous_date, texts)))]
    for form in _FORMATS:
        with contextlib.suppress(ValueError):
            found.append(
                _dates_to_period_numbers([datetime.datetime.strptime(text, form) for text in texts])
            )
    return found


def _parse_unambiguous_date(text: str) -> datetime.datetime:
    """Parses a date whose format is unambiguous, and returns the start of its period.

    That is a quarter such as 2024Q1, a month such as 202412, an ISO day or week, or a spreadsheet's
    serial day.

    Raises:
        ValueError: The text is none of those, and no spreadsheet's count of days.
    """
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


def _dates_to_period_numbers(dates: list[datetime.datetime]) -> Array:
    """Numbers the dates as periods from 0. A period is the greatest common divisor of their gaps.

    Spans are whole months if each date has a month to itself, and else seconds.
    """
    months, seconds = (np.array(dates, f"datetime64[{unit}]").astype(np.int64) for unit in "Ms")
    times = months if len(set(months)) == len(set(seconds)) else seconds
    return np.asarray((times - times.min()) // (np.gcd.reduce(times - times.min()) or 1))
