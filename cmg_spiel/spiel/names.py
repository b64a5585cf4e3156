"""Turns OpenSpiel's strings into names."""


def join_lines(text: str) -> str:
    """Returns the lines of a text, such as a drawing of a board, joined by slashes."""
    return "/".join(line.strip() for line in text.strip().splitlines())
