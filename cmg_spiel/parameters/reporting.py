"""What the calls on a model say of their results."""

import contextlib
import warnings
from collections.abc import Iterable, Iterator

from cmg_spiel.base import clock
from cmg_spiel.errors import ConvergenceWarning, InputError

IDLE = "To first order, nothing changes with {}. Check that the model uses it, unrounded."


def cut_short() -> str:
    """The sentence for a run that Ctrl-C or the time limit has ended."""
    return f"The run {clock.current().cause}; this is what it had found so far."


@contextlib.contextmanager
def within(seconds: float) -> Iterator[None]:
    """Sets a time limit, which is an error if the code inside has nothing to show by then."""
    with clock.limited(seconds) as deadline:
        try:
            yield
        except KeyboardInterrupt:
            if not deadline.has_run_out:
                raise
            raise InputError(
                f"The time_limit of {seconds:g} s passed before a first equilibrium was found."
            ) from None


def announce(converged: bool, message: str, doubts: Iterable[str] = ()) -> None:
    """Gives a result's warnings. Called from a public function, they point at its caller."""
    if not converged:
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=3)


def listed(names: Iterable[str]) -> str:
    *others, last = names
    return f"{', '.join(others)} and {last}" if others else last
