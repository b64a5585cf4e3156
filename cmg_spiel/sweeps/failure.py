"""`Failure`, which takes the place of a result when a problem raises an error or is lost."""

import dataclasses
import traceback

from cmg_spiel.errors import InputError


@dataclasses.dataclass(frozen=True)
class Failure:
    """The result of a problem in a sweep that could not be solved.

    It holds text and not the exception, which might not survive the way back from a worker.

    Attributes:
        message: What went wrong.
        traceback: The traceback as text, if an exception was the cause.
        converged: Always False, so that one test sorts all the results of a sweep.
    """

    message: str
    traceback: str = dataclasses.field(default="", repr=False)
    converged: bool = dataclasses.field(default=False, init=False, repr=False)

    def __str__(self) -> str:
        return f"Failed: {self.message}"


def failure_from_exception(error: BaseException, context: str = "") -> Failure:
    """Returns the failure for an exception, with `context` at the start of its message."""
    kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
    return Failure(f"{context}{kind}{error}", "".join(traceback.format_exception(error)))
