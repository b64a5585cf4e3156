"""`jax.jit` with the compiler options that get a run finished soonest."""

import functools
from collections.abc import Callable
from typing import Any

import jax

# XLA's older emitters compile our many small kernels in half the time, and they run as fast.
_OPTIONS = {"xla_cpu_use_fusion_emitters": False}
_TINY_OPTIONS = {**_OPTIONS, "xla_backend_optimization_level": 0}


@functools.cache
def compiled(function: Callable[..., Any], *, tiny: bool, static: tuple[int, ...] = ()) -> Any:
    """On `tiny` arrays, optimizing the machine code takes far longer than it saves."""
    return jax.jit(function, static_argnums=static, compiler_options=_accepted_options(tiny))


@functools.cache
def _accepted_options(tiny: bool) -> dict[str, Any] | None:
    """The options, or None if this version of XLA does not know them."""
    options: dict[str, Any] = _TINY_OPTIONS if tiny else _OPTIONS
    try:
        jax.jit(lambda: 0, compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:
        return None
    return options
