"""Checks on numbers and names that users pass in."""

import difflib
import math
import numbers
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np

from cmg_spiel.base.arrays import Array
from cmg_spiel.errors import InputError

SUM_TOLERANCE = 1e-5
"""How far a sum of probabilities may be from 1. This allows for float32 rounding."""


def number(
    name: str,
    value: Any,
    *,
    minimum: float = -math.inf,
    above: float = -math.inf,
    allow_inf: bool = False,
) -> float:
    """Validates the argument `name` as a finite real number, and returns it as a float.

    Raises InputError unless `value >= minimum` and `value > above`.

    With `allow_inf`, positive infinity passes too.
    """
    if type(value).__name__.endswith("Tracer"):
        raise InputError(
            f"{name} is traced by JAX, which would lose its gradient here. differentiable covers "
            "the rewards, and sensitivity any other parameter."
        )
    if getattr(value, "shape", None) == ():
        value = value.item()
    is_real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_real and (math.isfinite(value) or (allow_inf and value > 0))):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    if value < minimum:
        raise InputError(f"{name} must be at least {minimum:g}, not {value!r}.")
    if value <= above:
        raise InputError(f"{name} must be above {above:g}, not {value!r}.")
    return float(value)


def step_count(name: str, value: Any, *, minimum: int) -> int:
    """Returns `value` as an int, or raises InputError unless it is from `minimum` to below 2^62.

    Compiled loops count their steps in 64-bit integers.
    """
    if (count := integer(name, value, minimum=minimum)) >= 2**62:
        raise InputError(f"{name} must be below 2^62, not {value!r}.")
    return count


def integer(name: str, value: Any, *, minimum: int) -> int:
    """Returns `value` as an int, or raises InputError unless it is an integer >= `minimum`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise InputError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")
    return int(value)


def is_pandas(given: Any) -> bool:
    """Returns whether an object is a pandas frame or series, without importing pandas."""
    return hasattr(given, "axes") and hasattr(given, "iloc")


def is_default_pandas_index(axis: Any) -> bool:
    """Returns whether a pandas index is the default: unnamed, and counting 0, 1, 2, ..."""
    is_range = type(axis).__name__ == "RangeIndex"
    return is_range and axis.name is None and (axis.start, axis.step) == (0, 1)


def float_array(name: str, value: Any) -> Array:
    """Returns a float64 copy of `value`, or raises InputError unless it is an array of reals.

    Labelled arrays are refused too, since their labels would be ignored.
    """
    axes = value.axes if is_pandas(value) else getattr(value, "indexes", {}).values()
    if not all(map(is_default_pandas_index, axes)):
        raise InputError(f"{name} has labels that cannot be matched here. Pass its to_numpy().")
    try:
        if np.iscomplexobj(value):
            raise TypeError("they are complex")
        return np.array(value, dtype=np.float64, order="C")
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{name} must be a rectangular array of real numbers: {error}") from None


def boolean_mask(name: str, value: Any, shape: tuple[int, ...]) -> Array:
    """Validates the argument `name` as an array of 0s and 1s of `shape`, and returns a boolean
    copy.
    """
    is_boolean = isinstance(value, np.ndarray) and value.dtype == bool
    array = value if is_boolean else float_array(name, value)
    if array.shape != shape:
        raise InputError(f"{name} has shape {array.shape}, but must be {shape}.")
    if not is_boolean and not np.isin(array, (0, 1)).all():
        raise InputError(f"{name} must hold only True and False.")
    return np.array(array, dtype=bool, order="C")


def distinct_names(name: str, given: Any, count: int, prefix: str) -> tuple[str, ...]:
    """Returns `given` as `count` distinct strings, or raises InputError.

    If `given` is None, the names are `prefix` followed by 0, 1, 2, ...
    """
    if given is None:
        return tuple(f"{prefix}{index}" for index in range(count))
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise InputError(f"{name} must be a list of {count} names, not {given!r}.")
    names = tuple(str(item) for item in given)
    if len(names) != count:
        raise InputError(f"{name} has {len(names)} names, but {count} are needed.")
    if len(set(names)) < count:
        raise InputError(f"{name} repeats the name {Counter(names).most_common(1)[0][0]!r}.")
    return names


def suggestion(given: str, choices: Iterable[str]) -> str:
    """Returns "Did you mean ...?" with the valid name nearest to `given`, for an error message.

    If none of `choices` is near, the sentence lists the first twenty.
    """
    options = list(choices)
    by_folded = {option.casefold(): option for option in reversed(options)}
    nearest = difflib.get_close_matches(given.casefold()[:200], by_folded, n=1)
    if nearest:
        return f"Did you mean {by_folded[nearest[0]]!r}?"
    shown = ", ".join(repr(option) for option in options[:20])
    return f"Choose from {shown}{', ...' if len(options) > 20 else ''}."


def optional_bool(name: str, value: Any) -> bool | None:
    """Returns `value` as True, False or None, or raises InputError if it is anything else."""
    if not isinstance(value, bool | np.bool | None):
        raise InputError(f"{name} must be True, False or None, not {value!r}.")
    return None if value is None else bool(value)
