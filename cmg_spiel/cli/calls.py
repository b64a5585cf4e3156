"""Parses text such as `row: cap(state=[a, b], limit=0.1) + entropy`. Nothing is run as code."""

import os
import re
from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

from cmg_spiel.formats.scanner import Scanner
from cmg_spiel.formats.sheets.labels import unquote

Value: TypeAlias = str | list[str]
"""A word or a list of words, as typed, with any quotation marks."""

_QUOTED = r"""'[^']*'|"[^"]*\""""
_WORD = rf"""{_QUOTED}|[^,=()\[\]'"][^,=()\[\]]*"""


class ParsedCall(NamedTuple):
    """One parsed term or schedule: a name with arguments, such as `cap(a, limit=0.1)`.

    Attributes:
        player: The name before the colon, or None for a call that stands for all players.
        arguments: Each keyword with its value. The keyword of a positional argument is "".
    """

    player: str | None
    name: str
    arguments: list[tuple[str, Value]]


def parse_calls(text: str) -> list[ParsedCall]:
    """Parses a flag's text into calls, which `+` joins within a group and `;` between groups.

    A group may start with `PLAYER:`.

    >>> parse_calls("1: balance(C/C, [D/C, D/D], weight=2)")[0].arguments
    [('', 'C/C'), ('', ['D/C', 'D/D']), ('weight', '2')]
    """
    scanner, calls = Scanner(text), []
    while True:
        prefix = scanner.consume_if_matches(rf"({_QUOTED}|[^():;+]++)\s*:")
        player = unquote_name(prefix[1].strip()) if prefix else None
        calls.append(_read_call(scanner, player))
        while scanner.consume_if_matches(r"\+"):
            calls.append(_read_call(scanner, player))
        if scanner.consume_if_matches(r";?\s*\Z"):
            return calls
        scanner.expect(";", "'+' between terms")


def _read_call(scanner: Scanner, player: str | None) -> ParsedCall:
    """Consumes one call from the scanner: a name and, if brackets follow, its arguments.

    The returned `ParsedCall` applies to `player`, or to all players if that is None.
    """
    call = ParsedCall(player, scanner.expect(r"[A-Za-z][\w-]*", "a name"), [])
    for _ in _iterate_list_items(scanner, ")") if scanner.consume_if_matches(r"\(") else ():
        keyword = scanner.consume_if_matches(r"(\w++)\s*=")
        if not keyword and any(key for key, _ in call.arguments):
            raise scanner.syntax_error("name=value (a list goes in [ ], and decimals take a point)")
        is_list = scanner.consume_if_matches(r"\[")
        value = (
            [_read_word(scanner) for _ in _iterate_list_items(scanner, "]")]
            if is_list
            else _read_word(scanner)
        )
        call.arguments.append((keyword[1] if keyword else "", value))
    return call


def _iterate_list_items(scanner: Scanner, bracket: str) -> Iterator[None]:
    """Yields once per item of a comma-separated list, so that the caller can consume the item.

    The generator itself consumes the commas and the closing `bracket`.
    """
    while not scanner.consume_if_matches(rf"\{bracket}"):
        yield
        scanner.expect(rf",|(?=\{bracket})", f"',' or {bracket!r}")


def _read_word(scanner: Scanner) -> str:
    """Reads a name or a number, with any quotation marks."""
    return scanner.expect(
        _WORD, "a value (put quotes around a name with brackets or commas)"
    ).strip()


def unquote_name(word: str) -> str:
    """Returns a typed word without its enclosing quotes.

    Backslash escapes are decoded only inside single quotes, as in a game table.
    """
    return word[1:-1] if re.fullmatch('"[^"]*"', word) else unquote(word)


def unquote_path(word: str) -> str:
    """Returns the file path in a typed word, without its enclosing quotes.

    Backslashes stay as typed, for Windows paths, unless only the unescaped path exists.
    """
    typed = word[1:-1] if re.fullmatch(_QUOTED, word) else word
    return next(filter(os.path.exists, (typed, unquote_name(word))), typed)
