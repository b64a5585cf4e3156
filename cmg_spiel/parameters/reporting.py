"""What the calls on a model say of their results."""

import warnings
from collections.abc import Iterable

from cmg_spiel.errors import ConvergenceWarning

INTERRUPTED = "The run was interrupted; this is what it had found so far."
IDLE = "To first order, nothing changes with {}. Check that the model uses it, unrounded."


def announce(converged: bool, message: str, doubts: Iterable[str] = ()) -> None:
    """Call it from the public function, to point at its caller."""
    if not converged:
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=3)


def listed(names: Iterable[str]) -> str:
    *others, last = names
    return f"{', '.join(others)} and {last}" if others else last
