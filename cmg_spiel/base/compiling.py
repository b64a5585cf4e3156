"""`jax.jit` with the compiler options that get a run finished soonest."""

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
def compiled(function: Callable[..., Any], *, tiny: bool, static: tuple[int, ...] = ()) -> Any:
    """On `tiny` arrays, optimizing the machine code takes far longer than it saves."""
    options = _accepted(_TINY_OPTIONS if tiny else _OPTIONS)
    return jax.jit(function, static_argnums=static, compiler_options=options)


@functools.cache
def compiled_for_long_runs(function: Callable[..., Any]) -> Any:
    """It takes a second longer than `compiled`, and saves a third of each step."""
    return jax.jit(function, compiler_options=_accepted(_LOOP_OPTIONS))


def _accepted(options: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if _is_known(name, value)}


@functools.cache
def _is_known(name: str, value: Any) -> bool:
    """To this version of XLA."""
    try:
        jax.jit(lambda: 0, compiler_options={name: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _give_back_compiling_time(event: str, duration_secs: float, **_: Any) -> None:
    if event.endswith(("/backend_compile_duration", "/jaxpr_to_mlir_module_duration")):
        clock.current().extend(duration_secs)


jax.monitoring.register_event_duration_secs_listener(_give_back_compiling_time)
