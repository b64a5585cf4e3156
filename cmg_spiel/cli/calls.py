"""Parses text such as `row: cap(state=[a, b], limit=0.1) + entropy`. Nothing is run as code."""

import dataclasses
import re
from collections.abc import Iterator
from typing import TypeAlias

from cmg_spiel.errors import InputError
from cmg_spiel.formats.sheets.labels import unquote
from cmg_spiel.model.naming.spelling import shown


class Word(str):
    """A name or a number. `typed` keeps its backslashes, as a path on Windows needs."""

    typed: str


Value: TypeAlias = Word | list[Word]

_QUOTED = r"""'[^']*'|"[^"]*\""""
_PLAYER = re.compile(rf"({_QUOTED}|[^():;+]++)\s*:")
_NAME = re.compile(r"([A-Za-z][\w-]*)")
_KEYWORD = re.compile(r"(\w++)\s*=")
_WORD = re.compile(rf"""({_QUOTED}|[^,=()\[\]'"][^,=()\[\]]*)""")


@dataclasses.dataclass(frozen=True)
class Call:
    """`player` is None for a call that stands for all players."""

    player: str | None
    name: str
    positional: list[Value]
    keywords: dict[str, Value]


class _Scanner:
    def __init__(self, text: str) -> None:
        self._text, self._position = text, 0

    def take(self, pattern: re.Pattern[str]) -> str | None:
        match = pattern.match(self._text, self._skip())
        if match is None:
            return None
        self._position = match.end()
        return match[1].strip()

    def accept(self, symbol: str) -> bool:
        found = self._text.startswith(symbol, self._skip())
        self._position += found
        return found

    def items_until(self, closing: str) -> Iterator[None]:
        """Pauses before each item of a list, and takes the commas and the bracket."""
        while not self.accept(closing):
            yield
            if not self.accept(","):
                if not self.accept(closing):
                    raise self.fault(f"',' or {closing!r}")
                return

    def at_end(self) -> bool:
        return self._skip() == len(self._text)

    def fault(self, expected: str) -> InputError:
        place = "the end" if self.at_end() else shown(self._text[self._position :])
        return InputError(f"Expected {expected} at {place}.")

    def _skip(self) -> int:
        while self._text[self._position : self._position + 1].isspace():
            self._position += 1
        return self._position


def parse_calls(text: str) -> list[Call]:
    """Calls joined by `+`, in groups that `;` separates. A group may start with `PLAYER:`.

    >>> parse_calls("1: balance(C/C, [D/C, 'D/D'], weight=2)")[0].positional
    ['C/C', ['D/C', 'D/D']]
    """
    scanner = _Scanner(text.strip())
    calls: list[Call] = []
    while True:
        player = scanner.take(_PLAYER)
        calls.append(_call(scanner, player and _unquoted(player)))
        while scanner.accept("+"):
            calls.append(_call(scanner, calls[-1].player))
        separated = scanner.accept(";")
        if scanner.at_end():
            return calls
        if not separated:
            raise scanner.fault("'+' between terms")


def _call(scanner: _Scanner, player: str | None) -> Call:
    name = scanner.take(_NAME)
    if name is None:
        raise scanner.fault("a name")
    call = Call(player, name, [], {})
    if not scanner.accept("("):
        return call
    for _ in scanner.items_until(")"):
        keyword = scanner.take(_KEYWORD)
        if keyword in call.keywords:
            raise InputError(f"{name} is given {keyword} twice.")
        if keyword:
            call.keywords[keyword] = _value(scanner)
        elif call.keywords and not scanner.at_end():
            raise scanner.fault("name=value (a list goes in [ ], and decimals take a point)")
        else:
            call.positional.append(_value(scanner))
    return call


def _value(scanner: _Scanner) -> Value:
    if scanner.accept("["):
        return [_word(scanner) for _ in scanner.items_until("]")]
    return _word(scanner)


def _word(scanner: _Scanner) -> Word:
    word = scanner.take(_WORD)
    if word is None:
        raise scanner.fault("a value (put quotes around a name with brackets or commas)")
    return _unquoted(word)


def _unquoted(word: str) -> Word:
    """Apostrophes take the escapes that tables have; quotation marks take none."""
    result = Word(word[1:-1] if re.fullmatch('"[^"]*"', word) else unquote(word))
    result.typed = word[1:-1] if re.fullmatch(_QUOTED, word) else word
    return result
