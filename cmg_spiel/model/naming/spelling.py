"""Finds a name however it is spelt: in another case, with other spaces, or as another numeral."""

import functools
import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from cmg_spiel.base import checks

_NUMERAL = re.compile(r"([+-]?)(\d+)(?:[.,](\d*))?")
_LONG_FRACTION = re.compile(r"-?[0-9]{0,4}[.,][0-9]{6,}")
_SEQUENCE = re.compile(r"([A-Z]\w*(?=\(\w+=))?\(.*\)|\[.*\]")
_WRAPPING = re.compile(r"(?<![\w.])[A-Za-z_][\w.]*[(=]|[][()'\"]")
"""Brackets, quotation marks, and the names of classes and of fields."""
_TRUTHS = {"true": "1", "false": "0"}
_COUNTS = re.compile(r"\{([^{}]*)\}\Z")
_MAX_NAMES_TO_COMPARE = 5000


def shown(text: str) -> str:
    """A name or a piece of a file, short enough for a message."""
    return repr(text if len(text) <= 60 else f"{text[:57]}...")


def plain_numeral(name: str) -> str:
    """One spelling for 7, 07 and 7.0. What is no number stays as it is."""
    numeral = _NUMERAL.fullmatch(unicodedata.normalize("NFKC", name))
    if numeral is None:
        return name
    sign, whole, fraction = numeral.groups("")
    return f"{sign.strip('+')}{whole.lstrip('0')}.{fraction.rstrip('0')}"


def _short_numeral(name: str) -> str:
    """As `plain_numeral`, and without the digits of a fraction that single precision lacks."""
    if _LONG_FRACTION.fullmatch(name):
        name = np.format_float_positional(np.float32(name.replace(",", ".")))
    return plain_numeral(re.sub(r"\A(-?)\.(?=\d)", r"\g<1>0.", name))


def parts_of(name: str) -> list[str] | None:
    """The items of a tuple, a list or an array as Python writes it, with any nesting taken out."""
    if not _SEQUENCE.fullmatch(name):
        return None
    flat = _WRAPPING.sub("", name)
    items = (item.strip() for item in (flat.split(",") if "," in flat else flat.split()))
    return [_TRUTHS.get(item.casefold(), item) for item in items if item]


def loosely(name: str) -> str:
    """The form that all spellings of a name share."""
    if (parts := parts_of(name)) is not None:
        name = f"({','.join(map(_short_numeral, parts))})"
    if name.endswith("}") and (counts := _COUNTS.search(name)):
        # The counts of a population's rivals have no order.
        items = sorted(re.findall(r"(\S.*?: *\d+) *(?:,|$)", counts[1]))
        kept = (item for item in items if not re.search(r": *0$", item))
        name = f"{name[: counts.start()]}{{{','.join(kept)}}}" if items else name
    return "".join(unicodedata.normalize("NFKC", _short_numeral(name)).casefold().split())


class Lookup:
    """Finds a name as it is spelt, or else the only one that it loosely matches.

    >>> states = Lookup(["1", "Low"])
    >>> states.find("1.0"), states.find("LOW"), states.find("high")
    (0, 1, -1)
    """

    def __init__(self, names: Sequence[str]) -> None:
        self.names = names
        self._exact = {name: index for index, name in enumerate(names)}

    @functools.cached_property
    def _loose(self) -> dict[str, int]:
        found: dict[str, int] = {}
        for index, name in enumerate(self.names):
            key = loosely(name)
            found[key] = -1 if key in found else index
        return found

    @functools.cached_property
    def has_numerals(self) -> bool:
        return any(map(_NUMERAL.fullmatch, self.names))

    def __contains__(self, name: str) -> bool:
        return name in self._exact

    def find(self, name: str) -> int:
        """The position of `name`, or -1."""
        index = self._exact.get(name)
        return self._loose.get(loosely(name), -1) if index is None else index

    def has_lookalike(self, name: str) -> bool:
        """For one of the names: whether another matches it loosely."""
        return self._loose[loosely(name)] < 0

    def complaint(self, kind: str, name: str) -> str:
        few = 0 < len(self.names) <= _MAX_NAMES_TO_COMPARE
        hint = f" {checks.suggestion(name, self.names)}" if few else ""
        return f"there is no {kind} {shown(name)}.{hint}"
