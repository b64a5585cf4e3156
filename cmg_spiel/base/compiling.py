"""`jax.jit` with the XLA options that minimize the total of compile time and run time."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax

from cmg_spiel.base import clock

# XLA's older emitters compile our many small kernels in half the time, and they run as fast.
_OPTIONS = {"xla_cpu_use_fusion_emitters": False}
_TINY_OPTIONS = {**_OPTIONS, "xla_backend_optimization_level": 0}
# In a long loop of small kernels, calling a library costs more than it saves. And XLA drops its
# barriers before it fuses, after which it may repeat one gather for each entry of the next.
_LOOP_OPTIONS = {
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_disable_hlo_passes": "cse_barrier_expander",
}


@functools.cache
def jit_for_fast_compile(
    function: Callable[..., Any], *, tiny: bool, static: tuple[int, ...] = ()
) -> Any:
    """Returns `jax.jit(function)`, with options that favour a short compile time.

    With `tiny`, the machine code is not optimized, since on tiny arrays that takes far longer than
    it saves. `static` holds the indices of the static arguments.
    """
    options = _supported_options(_TINY_OPTIONS if tiny else _OPTIONS)
    return jax.jit(function, static_argnums=static, compiler_options=options)


@functools.cache
def jit_for_long_runs(function: Callable[..., Any]) -> Any:
    """Returns `jax.jit(function)`, with options that favour a short run time.

    Compared with `jit_for_fast_compile`, compiling takes about a second longer and each step a
    third less.
    """
    return jax.jit(function, compiler_options=_supported_options(_LOOP_OPTIONS))


def _supported_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """Returns those compiler options that the installed version of XLA accepts."""
    return {name: value for name, value in options.items() if _is_option_supported(name, value)}


@functools.cache
def _is_option_supported(name: str, value: Any) -> bool:
    """Returns whether the installed version of XLA accepts a compiler option."""
    try:
        jax.jit(lambda: 0, compiler_options={name: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _extend_deadline(event: str, duration_secs: float, **_: Any) -> None:
    """Postpones the current deadline by JAX's compile time, which a time limit excludes."""
    if event.endswith(("/backend_compile_duration", "/jaxpr_to_mlir_module_duration")):
        clock.current().extend(duration_secs)


jax.monitoring.register_event_duration_secs_listener(_extend_deadline)
