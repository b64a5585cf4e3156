"""Context managers that say in an `InputError` which file or flag was at fault."""

import contextlib
from collections.abc import Iterator

from cmg_spiel.errors import InputError


@contextlib.contextmanager
def error_prefix(prefix: object) -> Iterator[None]:
    """Puts `prefix` and a colon before the message of any `InputError` raised in the block."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{prefix}: {error}") from error.__cause__


@contextlib.contextmanager
def as_input_error(message: str) -> Iterator[None]:
    """Turns a parser's failure in the block into an `InputError` that starts with `message`.

    A damaged file can raise almost any exception in zipfile, zlib, NumPy or pandas. Only those
    that are no fault of the file, or that already name the fault, pass unchanged.
    """
    try:
        yield
    except (InputError, ImportError, MemoryError, Warning):
        raise
    except Exception as error:
        raise InputError(f"{message}: {error!s:.300}") from error
