"""Names in the cells of a table: quoting the odd ones, and finding those that are referred to."""

import difflib
import functools
import re
import unicodedata
from collections.abc import Sequence

from cmg_spiel.formats.text import shown
from cmg_spiel.model import checks

FORMULA_STARTS = ("=", "+", "-", "@")
_ESCAPE = re.compile(r"\\(n|\\|x[0-9a-f]{2}|u[0-9a-f]{4}|U000[0-9a-f]{5}|U0010[0-9a-f]{4})")
_NUMERAL = re.compile(r"([+-]?)(\d+)(?:[.,](\d*))?")
_NUMPY_SCALAR = re.compile(r"np\.\w+\(([^()]*)\)")
_MAX_NAMES_TO_COMPARE = 5000


def quote(name: str, *, formulas: bool = True, reserved: str = "", force: bool = False) -> str:
    r"""Puts a name in apostrophes if a cell would not keep it as it is.

    >>> print(quote("home"), quote("=1+1"), quote("x.\n.o"), quote("a,b", reserved=","))
    home '=1+1' 'x.\n.o' 'a\x2cb'

    Args:
        formulas: Whether a spreadsheet would take a name such as `=A1` for a formula.
        reserved: Characters that must not appear.
    """
    plain = (
        name
        and name == name.strip()
        and name.isprintable()
        and unicodedata.is_normalized("NFC", name)
        and not name.startswith(("'", *FORMULA_STARTS) if formulas else "'")
        and not any(character in name for character in reserved)
    )
    if plain and not force:
        return name
    return "'" + "".join(_escape(character, reserved) for character in name) + "'"


def unquote(cell: str) -> str:
    if len(cell) < 2 or cell[0] != "'" or cell[-1] != "'":
        return unicodedata.normalize("NFC", cell)  # An accent can be typed in two ways.
    return _ESCAPE.sub(lambda found: found[0].encode().decode("unicode_escape"), cell[1:-1])


def _escape(character: str, reserved: str) -> str:
    if character in reserved or character in "\t\r":
        return f"\\x{ord(character):02x}"
    if character.isprintable() and character != "\\":
        return character
    return character.encode("unicode_escape").decode()


def plain_numeral(name: str) -> str:
    """One spelling for 7, 07 and 7.0. What is no number stays as it is."""
    numeral = _NUMERAL.fullmatch(unicodedata.normalize("NFKC", name))
    if numeral is None:
        return name
    sign, whole, fraction = numeral.groups("")
    return f"{sign.strip('+')}{whole.lstrip('0')}.{fraction.rstrip('0')}"


def _loosely(name: str) -> str:
    if name.startswith("(") and name.endswith(")"):
        # A tuple's numbers may have passed through NumPy or pandas.
        items = _NUMPY_SCALAR.sub(r"\1", name)[1:-1].split(",")
        name = f"({','.join(plain_numeral(item.strip()) for item in items)})"
    return "".join(unicodedata.normalize("NFKC", plain_numeral(name)).casefold().split())


def look_alike(one: str, other: str) -> bool:
    """Whether one name may be a typo for the other. Names such as s1 and s2 are not alike."""
    if _loosely(one) == _loosely(other):
        return True
    first, second = (re.sub(r"\d", "", name[:200].casefold()) for name in (one, other))
    return 0.6 <= difflib.SequenceMatcher(None, first, second).ratio() < 1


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
            key = _loosely(name)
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
        return self._loose.get(_loosely(name), -1) if index is None else index

    def has_lookalike(self, name: str) -> bool:
        """For one of the names: whether another matches it loosely."""
        return self._loose[_loosely(name)] < 0

    def complaint(self, kind: str, name: str) -> str:
        few = 0 < len(self.names) <= _MAX_NAMES_TO_COMPARE
        hint = f" {checks.suggestion(name, self.names)}" if few else ""
        return f"there is no {kind} {shown(name)}.{hint}"
