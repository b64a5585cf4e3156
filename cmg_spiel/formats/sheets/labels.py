"""Quotes the names that a table's cell would not keep, and recognizes likely typos."""

import difflib
import re
import unicodedata

from cmg_spiel.model.naming.spelling import normal_form

FORMULA_STARTS = ("=", "+", "-", "@")
_ESCAPE = re.compile(r"\\(n|\\|x[0-9a-f]{2}|u[0-9a-f]{4}|U000[0-9a-f]{5}|U0010[0-9a-f]{4})")


def quote(name: str, *, formulas: bool = True, reserved: str = "", force: bool = False) -> str:
    r"""Returns a name for a cell: in apostrophes, with escapes, if it would not be read back as is.

    >>> print(quote("home"), quote("=1+1"), quote("x.\n.o"), quote("a,b", reserved=","))
    home '=1+1' 'x.\n.o' 'a\x2cb'

    Args:
        formulas: Also quotes a name such as `=A1`, which a spreadsheet would take for a formula.
        reserved: Characters that must be escaped.
        force: Quotes any name.
    """
    is_plain = (
        name
        and name == name.strip()
        and name.isprintable()
        and unicodedata.is_normalized("NFC", name)
        and not name.startswith(("'", *FORMULA_STARTS) if formulas else "'")
        and not any(character in name for character in reserved)
    )
    if is_plain and not force:
        return name
    return "'" + "".join(_escape(character, reserved) for character in name) + "'"


def unquote(cell: str) -> str:
    """Returns the name in a cell, undoing `quote`."""
    if len(cell) < 2 or cell[0] != "'" or cell[-1] != "'":
        return unicodedata.normalize("NFC", cell)  # An accent can be typed in two ways.
    return _ESCAPE.sub(lambda found: found[0].encode().decode("unicode_escape"), cell[1:-1])


def _escape(character: str, reserved: str) -> str:
    """Returns a character, or its Python escape if it is reserved or cannot be printed."""
    if character in reserved or character in "\t\r":
        return f"\\x{ord(character):02x}"
    if character.isprintable() and character != "\\":
        return character
    return character.encode("unicode_escape").decode()


def may_be_typo_for(one: str, other: str) -> bool:
    """Returns whether two names are similar enough for one to be a typo for the other.

    Names that differ only in their digits, such as s1 and s2, do not count.
    """
    if normal_form(one) == normal_form(other):
        return True
    first, second = (re.sub(r"\d", "", name[:200].casefold()) for name in (one, other))
    return 0.6 <= difflib.SequenceMatcher(None, first, second).ratio() < 1
