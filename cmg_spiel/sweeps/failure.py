"""What stands in the place of a result that could not be had."""

import dataclasses
import traceback

from cmg_spiel.errors import InputError


@dataclasses.dataclass(frozen=True)
class Failure:
    """A problem of a sweep that has no solution.

    It holds text and not the exception, which might not survive the way back from a worker.

    Attributes:
        message: What went wrong.
        traceback: Where, if an exception was the cause.
        converged: Always False, so that one test sorts all the results of a sweep.
    """

    message: str
    traceback: str = dataclasses.field(default="", repr=False)
    converged: bool = dataclasses.field(default=False, init=False, repr=False)

    def __str__(self) -> str:
        return f"Failed: {self.message}"


def failure_from(error: BaseException, context: str = "") -> Failure:
    kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
    return Failure(f"{context}{kind}{error}", "".join(traceback.format_exception(error)))
