"""The time limit, warnings and messages that `sensitivity`, `follow`, `fit` and `design` share."""

import contextlib
import warnings
from collections.abc import Iterable, Iterator

from cmg_spiel.base import clock
from cmg_spiel.errors import ConvergenceWarning, InputError

NO_EFFECT = "To first order, nothing changes with {}. Check that the model uses it, unrounded."


def interruption_message() -> str:
    """Returns the sentence for a run that Ctrl-C or the time limit has ended."""
    return f"The run {clock.current().cause}; this is what it had found so far."


@contextlib.contextmanager
def time_limited(seconds: float) -> Iterator[None]:
    """Runs a block under a time limit, and turns a timeout that escapes it into InputError."""
    with clock.with_time_limit(seconds) as deadline:
        try:
            yield
        except KeyboardInterrupt:
            if not deadline.has_run_out:
                raise
            raise InputError(
                f"The time_limit of {seconds:g} s passed before a first equilibrium was found."
            ) from None


def issue_result_warnings(converged: bool, message: str, caveats: Iterable[str]) -> None:
    """Warns with `message` unless the result has `converged`, and then with each of the `caveats`.

    The warnings point at the user's line that called the public function.
    """
    if not converged:
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    for caveat in caveats:
        warnings.warn(caveat, stacklevel=3)


def join_names(names: Iterable[str]) -> str:
    """Returns one or more names in the form "a, b and c"."""
    *others, last = names
    return f"{', '.join(others)} and {last}" if others else last
