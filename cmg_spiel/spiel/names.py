"""Names for states and actions that come from OpenSpiel's strings."""

from collections import Counter
from collections.abc import Iterable


def distinct(names: Iterable[str]) -> list[str]:
    """Numbers the repeats.

    >>> distinct(["a", "b", "a"])
    ['a', 'b', 'a #2']
    """
    taken: dict[str, None] = {}
    repeats: Counter[str] = Counter()
    for name in names:
        unique = name
        while unique in taken:
            repeats[name] += 1
            unique = f"{name} #{repeats[name] + 1}"
        taken[unique] = None
    return list(taken)


def one_line(text: str) -> str:
    """A drawing of a state, with slashes between its lines."""
    return "/".join(line.strip() for line in text.strip().splitlines())
