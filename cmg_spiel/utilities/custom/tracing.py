"""Identifies a `Custom` function by a hash of its traced value and derivatives.

JAX caches compiled code by a function's identity, which goes stale when a variable that the
function reads has changed. A hash of the value's program is not enough either: two functions with
the same values may differ in their derivatives or kinks, through `stop_gradient` or `custom_jvp`.
"""

import dataclasses
import functools
import hashlib
import re
from collections.abc import Callable
from typing import Any

import jax

from cmg_spiel.base.arrays import Profile
from cmg_spiel.utilities.custom import autodiff

_CUSTOM_RULE = re.compile(r"\bcustom_")
_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")


class PythonCallback:
    """Stands in for the hash of a JAX program that calls back into Python.

    A callback's behaviour cannot be hashed, so each instance equals only itself.
    """


@dataclasses.dataclass(frozen=True)
class Traced:
    """A `Custom` function that compares and hashes by the digest of its traced program."""

    function: Callable[..., Any] = dataclasses.field(compare=False)
    digest: str | PythonCallback

    def __call__(self, given: autodiff.Occupancies) -> Any:
        return self.function(given)


def trace_and_hash(function: Callable[..., Any], player: int, profile: Profile) -> Traced:
    """Traces a `Custom` function for a player, and returns the function with its digest."""
    value = functools.partial(autodiff.total, (function,), player)
    with jax.enable_x64():
        program = jax.jit(value).trace(profile[player], profile)
        # JAX's own text shows how it will differentiate, but not what a custom rule says.
        text = str(program.jaxpr)
        if _CUSTOM_RULE.search(text):
            everything = functools.partial(autodiff.all_derivatives, (function,), player)
            program = jax.jit(everything).trace(profile)
        # The compiler's text holds the constants.
        text = _ADDRESS.sub("", text) + program.lower().as_text()
    if "python_cpu_callback" in text or "python_gpu_callback" in text:
        return Traced(function, PythonCallback())
    return Traced(function, hashlib.sha256(text.encode()).hexdigest())
