"""Names that come from OpenSpiel's strings."""


def one_line(text: str) -> str:
    """A drawing of a state, with slashes between its lines."""
    return "/".join(line.strip() for line in text.strip().splitlines())
