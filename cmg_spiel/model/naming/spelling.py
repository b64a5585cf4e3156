"""Finds a name however it is spelt: in another case, with other spaces, or as another numeral."""

import functools
import re
import unicodedata
from collections.abc import Sequence

from cmg_spiel.base import checks

_NUMERAL = re.compile(r"([+-]?)(\d+)(?:[.,](\d*))?")
_NUMPY_SCALAR = re.compile(r"np\.\w+\(([^()]*)\)")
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


def loosely(name: str) -> str:
    """The form that all spellings of a name share."""
    if name.startswith("(") and name.endswith(")"):
        # A tuple's numbers may have passed through NumPy or pandas.
        items = _NUMPY_SCALAR.sub(r"\1", name)[1:-1].split(",")
        name = f"({','.join(plain_numeral(item.strip()) for item in items)})"
    return "".join(unicodedata.normalize("NFKC", plain_numeral(name)).casefold().split())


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
