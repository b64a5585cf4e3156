"""Finds a name despite differences in case, in spaces, or in the way a number is written."""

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
"""Matches brackets, quotation marks, and the names of classes and of fields."""
_TRUTHS = {"true": "1", "false": "0"}
_COUNTS = re.compile(r"\{([^{}]*)\}\Z")
_MAX_NAMES_TO_COMPARE = 5000


def quote_truncated(text: str) -> str:
    """Returns a text in quotation marks, cut to 60 characters for a message."""
    return repr(text if len(text) <= 60 else f"{text[:57]}...")


def canonical_numeral(name: str) -> str:
    """Returns a canonical spelling of a number, so that "7", "07" and "7.0" compare equal.

    Text that is not a number is returned unchanged.
    """
    numeral = _NUMERAL.fullmatch(unicodedata.normalize("NFKC", name))
    if numeral is None:
        return name
    sign, whole, fraction = numeral.groups("")
    return f"{sign.strip('+')}{whole.lstrip('0')}.{fraction.rstrip('0')}"


def _rounded_numeral(name: str) -> str:
    """Returns the canonical spelling of a number, with long decimals rounded to single precision.

    So a value that was stored as float32 still matches. Other text is returned unchanged.
    """
    if _LONG_FRACTION.fullmatch(name):
        name = np.format_float_positional(np.float32(name.replace(",", ".")))
    return canonical_numeral(re.sub(r"\A(-?)\.(?=\d)", r"\g<1>0.", name))


def split_sequence_text(name: str) -> list[str] | None:
    """Splits the text of a tuple, list or array into its items: "(1, (2, 3))" gives three strings.

    It returns None for any other text.
    """
    if not _SEQUENCE.fullmatch(name):
        return None
    flat = _WRAPPING.sub("", name)
    items = (item.strip() for item in (flat.split(",") if "," in flat else flat.split()))
    return [_TRUTHS.get(item.casefold(), item) for item in items if item]


def normal_form(name: str) -> str:
    """Returns a key for comparing names that ignores case, spaces and the format of numbers."""
    if (parts := split_sequence_text(name)) is not None:
        name = f"({','.join(map(_rounded_numeral, parts))})"
    if name.endswith("}") and (counts := _COUNTS.search(name)):
        # The counts of a population's rivals have no order.
        items = sorted(re.findall(r"(\S.*?: *\d+) *(?:,|$)", counts[1]))
        kept = (item for item in items if not re.search(r": *0$", item))
        name = f"{name[: counts.start()]}{{{','.join(kept)}}}" if items else name
    return "".join(unicodedata.normalize("NFKC", _rounded_numeral(name)).casefold().split())


class NameLookup:
    """Finds the index of a name by its exact spelling, or else by a unique normal form.

    >>> states = NameLookup(["1", "Low"])
    >>> states.find("1.0"), states.find("LOW"), states.find("high")
    (0, 1, -1)
    """

    def __init__(self, names: Sequence[str]) -> None:
        self.names = names
        self._exact = {name: index for index, name in enumerate(names)}

    @functools.cached_property
    def _index_by_normal_form(self) -> dict[str, int]:
        """Maps each name's normal form to its index, or to -1 if several names have that form."""
        found: dict[str, int] = {}
        for index, name in enumerate(self.names):
            key = normal_form(name)
            found[key] = -1 if key in found else index
        return found

    @functools.cached_property
    def has_numerals(self) -> bool:
        """Whether some name is a number."""
        return any(map(_NUMERAL.fullmatch, self.names))

    def __contains__(self, name: str) -> bool:
        return name in self._exact

    def find(self, name: str) -> int:
        """Returns the index of a name, or -1."""
        index = self._exact.get(name)
        return self._index_by_normal_form.get(normal_form(name), -1) if index is None else index

    def has_ambiguous_spelling(self, name: str) -> bool:
        """Returns whether another known name differs from `name` only in case, spaces or number
        format.
        """
        return self._index_by_normal_form[normal_form(name)] < 0

    def complaint(self, kind: str, name: str) -> str:
        """Returns text such as "there is no state 'x'.", followed by the most similar known names.

        `kind` is the noun for the message, such as "state" or "action".
        """
        few = 0 < len(self.names) <= _MAX_NAMES_TO_COMPARE
        hint = f" {checks.suggestion(name, self.names)}" if few else ""
        return f"there is no {kind} {quote_truncated(name)}.{hint}"
