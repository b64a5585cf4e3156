"""`--flagfile`. absl's own reader trips on a byte-order mark, on quotes and on `--flag value`."""

import os
import re
from collections.abc import Iterable, Iterator

from cmg_spiel.errors import InputError
from cmg_spiel.formats.text import read_text

_FLAG_AND_VALUE = re.compile(r"""(--?\w+)(?:\s*=\s*|\s+)(?:'([^']*)'|"([^"]*)"|(.*))""")


def expanded(arguments: Iterable[str], within: tuple[str, ...] = ()) -> Iterator[str]:
    """The arguments, with the flags in each file in place of its `--flagfile`."""
    words = iter(arguments)
    for word in words:
        flag, sign, path = word.partition("=")
        if flag not in ("--flagfile", "-flagfile"):
            yield word
            continue
        path = path if sign else next(words, "")
        if not path:
            raise InputError("--flagfile is empty.")
        if os.path.realpath(path) in within:
            raise InputError(f"The flag file {path} includes itself.")
        yield from expanded(_flags_in(path), (*within, os.path.realpath(path)))


def _flags_in(path: str) -> Iterator[str]:
    for line in map(str.strip, read_text(path).splitlines()):
        if match := _FLAG_AND_VALUE.fullmatch(line):
            flag, *value = match.groups("")
            yield f"{flag}={''.join(value)}"
        elif line and not line.startswith(("#", "//")):
            yield line
