"""Calls users' functions whose arguments go by name, and explains their failures."""

import contextlib
import contextvars
import inspect
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from cmg_spiel.base import checks
from cmg_spiel.base.arrays import Array
from cmg_spiel.errors import InputError

_REPEATED_CALLS = 32

is_trusted = contextvars.ContextVar("is_trusted", default=False)


@contextlib.contextmanager
def skip_determinism_checks() -> Iterator[None]:
    """Within this context, building a game skips the check that user functions are deterministic.

    A model that is rebuilt for many parameter values needs that check only once.
    """
    token = is_trusted.set(True)
    try:
        yield
    finally:
        is_trusted.reset(token)


class UserFunction:
    """Wraps a user's function whose parameter names say which arguments it wants to receive.

    Each parameter must have one of the `allowed` names, or else a default value.

    Args:
        label: What errors call the function.
        allowed: The names that it may ask for.
        title: Text that is appended to the label when an error message shows a call.
        last: A name that goes to the end of `names`.

    Attributes:
        names: The allowed names that it asks for, in the order of its signature.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        label: str,
        allowed: Sequence[str],
        title: str = "",
        last: str = "",
    ) -> None:
        self.function, self._label = function, label + title
        self._sample: list[tuple[tuple[Any, ...], Any]] = []
        choice = f"{', '.join(allowed[:-1])} and {allowed[-1]}"
        if not callable(function):
            raise InputError(f"{label} must be a function of some of {choice}, not {function!r}.")
        try:
            parameters = list(inspect.signature(function).parameters.values())
        except (TypeError, ValueError):
            raise InputError(f"{label} {function!r} does not name its arguments.") from None
        for each in parameters:
            is_optional = each.default is not each.empty
            is_by_name = each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY)
            if not (is_optional or (each.name in allowed and is_by_name)):
                raise InputError(f"{label} has the argument {str(each)!r}. It may name {choice}.")
        names = (each.name for each in parameters if each.name in allowed)
        self.names = tuple(sorted(names, key=last.__eq__))
        self._is_positional = all(
            each.name == name and each.kind is each.POSITIONAL_OR_KEYWORD
            for each, name in zip(parameters, self.names, strict=False)
        )

    def call_each(self, calls: Sequence[tuple[Any, ...]]) -> list[Any]:
        """Calls the function once for each tuple of arguments in `calls`, and returns the results.

        Each tuple is in the order of `self.names`. An exception is re-raised as an InputError that
        shows the call.
        """
        function, names, found = self.function, self.names, list[Any]()
        try:
            if self._is_positional:
                found.extend(function(*call) for call in calls)
            else:
                found.extend(function(**dict(zip(names, call, strict=True))) for call in calls)
        except Exception as error:
            raise InputError(
                f"{self.describe_call(calls[len(found)])} raised {error!r}."
            ) from error
        stride = len(found) // _REPEATED_CALLS + 1
        self._sample += zip(calls[::stride], found[::stride], strict=True)
        return found

    def check_deterministic(self) -> None:
        """Repeats a sample of the calls so far, and raises InputError if a result differs."""
        spread = self._sample[:: len(self._sample) // (4 * _REPEATED_CALLS) + 1]
        count = 0 if is_trusted.get() else max(len(spread), _REPEATED_CALLS)
        for call, before in itertools.islice(itertools.cycle(spread), count):
            if self.call_each([call])[0] != before:
                raise InputError(
                    f"{self.describe_call(call)} has given two different answers. It must not "
                    "draw at random or keep count: give each outcome with its probability, or the "
                    "mean."
                )

    def tabulate_numbers(self, calls: Sequence[tuple[Any, ...]]) -> Array:
        """Calls the function on each tuple of arguments, and returns the results as a float array.

        It raises InputError if a result is not a finite number.
        """
        found = self.call_each(calls)
        if set(map(type, found)) <= {int, float, bool, np.float64} and _is_finite(sum(found)):
            return np.array(found, float)
        for call, given in zip(calls, found, strict=True):
            if not _is_finite(given):
                raise InputError(
                    f"{self.describe_call(call)} gave {given!r}, which is no finite number."
                )
        return np.fromiter(map(float, found), float, len(found))

    def describe_call(self, call: tuple[Any, ...]) -> str:
        """Returns a call as text for an error message, as in `reward(action='a')`."""
        pairs = zip(self.names, call, strict=True)
        return f"{self._label}({', '.join(f'{name}={value!r:.200}' for name, value in pairs)})"


def _is_finite(given: Any) -> bool:
    """Returns whether a value of any type is a finite real number."""
    try:
        return math.isfinite(given)
    except (TypeError, OverflowError):
        return False


def read_lottery(given: Any, tolerance: float) -> dict[Any, float]:
    """Returns `{outcome: probability}` from a dict or a list of pairs, without zero entries.

    Raises:
        ValueError: It is no probability distribution. The message is a clause that says why.
    """
    given = list(given.items()) if checks.is_pandas(given) else given
    if not isinstance(given, Mapping | list):
        raise ValueError(f"for a certain outcome, write {{{given!r:.100}: 1}}")
    found: dict[Any, float] = {}
    try:
        for outcome, probability in given.items() if isinstance(given, Mapping) else given:
            if not probability >= -1e-15:
                raise ValueError(f"the probability of {outcome!r} is {probability}")
            if probability > 0:
                found[outcome] = found.get(outcome, 0.0) + float(probability)
    except TypeError as error:
        raise ValueError(str(error)) from None
    if not abs((total := sum(found.values())) - 1) <= tolerance:
        advice = " A dict drops a key that comes twice, so list pairs instead" * (total < 1)
        raise ValueError(f"the probabilities sum to {total:.8g}.{advice}".rstrip("."))
    return (
        found
        if total == 1
        else {outcome: probability / total for outcome, probability in found.items()}
    )
