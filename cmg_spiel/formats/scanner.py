"""The tokenizer that the parsers of Gambit's files and of `--utility` share."""

import re

from cmg_spiel.errors import InputError
from cmg_spiel.model.naming.spelling import quote_truncated


class Scanner:
    """Consumes a text from left to right by regular expressions.

    Args:
        source: The file that the text came from, if any. Errors then give its name and the line.
        space: A pattern for what may stand between tokens.
    """

    def __init__(self, text: str, source: object = None, space: str = r"\s*") -> None:
        self._text, self._source, self._space = text, source, re.compile(space)
        self._start = self._end = 0

    def consume_if_matches(self, pattern: str) -> re.Match[str] | None:
        """Consumes the next token and returns its match, or returns None if `pattern` fails."""
        self._start = self._space.match(self._text, self._end).end()  # type: ignore[union-attr]
        if match := re.compile(pattern).match(self._text, self._start):
            self._end = match.end()
        return match

    def expect(self, pattern: str, expected: str) -> str:
        """Consumes and returns the next token. Raises InputError unless `pattern` matches it."""
        if match := self.consume_if_matches(pattern):
            return match[0]
        raise self.syntax_error(expected)

    def syntax_error(self, expected: str) -> InputError:
        """Returns an error that says what was `expected` in place of the token last looked at."""
        line = self._text.count("\n", 0, self._start) + 1
        rest = self._text[self._start :].partition("\n")[0]
        opening = f"{self._source}, line {line}: expected" if self._source else "Expected"
        return InputError(
            f"{opening} {expected}, but found {quote_truncated(rest) if rest else 'the end'}."
        )
