"""The loop of every gradient solver: compiled chunks of steps between exact evaluations."""

import dataclasses
import time
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
import optax
import threadpoolctl

from cmg_spiel.algorithms.gradient import recycling
from cmg_spiel.algorithms.gradient.flow import MOST_DENSE_STATES
from cmg_spiel.algorithms.gradient.jax_game import JaxGame
from cmg_spiel.algorithms.history import Event, Record
from cmg_spiel.algorithms.monitor import Monitor
from cmg_spiel.base.arrays import Profile
from cmg_spiel.base.compiling import jit_for_fast_compile, jit_for_long_runs
from cmg_spiel.base.device import STATIC

# Python hears Ctrl-C, and moves the progress bar, only between chunks.
_CHUNK_SECONDS = 0.25
_TINY_CELLS = 24
# Up to this size, more BLAS threads gain nothing, and while idle they spin on XLA's cores.
_ONE_THREAD_STATES = 1000


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Optimizer:
    """Wraps the user's optax optimizer, or else Adam. The learning rate is a JAX value, so changing
    it needs no new compilation.
    """

    learning_rate: Any
    custom: Any = dataclasses.field(metadata=STATIC)

    def init(self, parameters: Any) -> Any:
        return self._transformation().init(parameters)

    def apply_gradient(
        self, function: Callable[[Any], Any], value: Any, gradient: Any, parameters: Any, state: Any
    ) -> tuple[Any, Any]:
        """Takes one optimizer step, and returns the new parameters and state.

        Line searches, as in L-BFGS, call `function`.
        """
        updates, state = self._transformation().update(
            gradient, state, parameters, value=value, grad=gradient, value_fn=function
        )
        return optax.apply_updates(parameters, updates), state

    def _transformation(self) -> Any:
        return optax.with_extra_args_support(self.custom or optax.adam(self.learning_rate))


class StepReport(NamedTuple):
    """The profile, loss and temperature that a step reports for the history."""

    profile: Profile
    loss: Any = None
    temperature: Any = None


class GradientMethod(Protocol):
    """The interface of a gradient solver's update rule. An instance is a JAX pytree that holds the
    game.
    """

    @property
    def game(self) -> JaxGame: ...

    def initial_memory(self, logits: Profile) -> Any:
        """Returns the initial state that the method carries from step to step, such as the
        optimizer's moments.
        """

    def step(
        self, logits: Profile, memory: Any, moving: Any, recycler: recycling.WarmStartedSolver
    ) -> tuple[Profile, Any, StepReport]:
        """Takes one optimizer step. Returns the new logits, the new carried state (`memory`), and a
        report on the logits before the step.

        If `moving` is false only the report is used.
        """


class LoopState(NamedTuple):
    """The variables of a run after `step` steps. A failed run keeps its last finite logits."""

    logits: Profile
    memory: Any
    step: Any
    failed: Any
    report: StepReport
    guesses: recycling.WarmStarts
    inverses: recycling.CachedInverses | None


def initial_state(method: GradientMethod, logits: Profile, *figures: float) -> LoopState:
    """Returns the loop's state at step 0. `figures` are placeholders for the loss and the
    temperature, for a method that reports them.
    """
    inverses, guesses = recycling.initial_cache(method.game)
    state = LoopState(
        logits,
        method.initial_memory(logits),
        0,
        False,
        StepReport(logits, *figures),
        guesses,
        inverses,
    )
    # Python numbers would be typed weakly, and the first chunk compiled apart from the others.
    return jax.tree.map(lambda leaf: leaf if _is_random_key(leaf) else np.asarray(leaf), state)


def _is_random_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _take_step(
    method: GradientMethod, state: LoopState, moving: Any, inverses: Any = None
) -> LoopState:
    recycler = recycling.WarmStartedSolver(method.game, inverses, state.guesses)
    logits, memory, report = method.step(state.logits, state.memory, moving, recycler)
    numbers = jax.tree.leaves((logits, report.loss))
    sound = jnp.stack([jnp.isfinite(array).all() for array in numbers]).all()
    moved = moving & sound
    logits, memory, guesses = jax.tree.map(
        lambda new, old: jnp.where(moved, new, old),
        *((logits, memory, recycler.guesses), (state.logits, state.memory, state.guesses)),
    )
    return LoopState(logits, memory, state.step + moved, moving & ~sound, report, guesses, None)


def take_steps(method: GradientMethod, state: LoopState, steps: Any, then_report: Any) -> LoopState:
    """Takes `steps` optimizer steps. If `then_report` is true, the returned state's report
    describes the final logits, and not those before the last step.
    """

    def has_steps_left(at: tuple[Any, LoopState]) -> Any:
        return (at[0] < steps + then_report) & ~at[1].failed

    def stretch(at: tuple[Any, LoopState], inverses: Any) -> tuple[Any, LoopState]:
        """Takes steps until the cached inverses are stale."""
        return jax.lax.while_loop(
            lambda at: (
                has_steps_left(at) & (inverses is None or ~at[1].guesses.inverses_are_stale())
            ),
            lambda at: (at[0] + 1, _take_step(method, at[1], at[0] < steps, inverses)),
            at,
        )

    def renewed_stretch(at: tuple[Any, LoopState]) -> tuple[Any, LoopState]:
        count, state = at
        inverses, guesses = jax.lax.cond(
            state.guesses.inverses_are_stale(),
            lambda: recycling.refresh_inverses(method.game, state.logits, state.guesses),
            lambda: (state.inverses, state.guesses),
        )
        count, state = stretch((count, state._replace(inverses=None, guesses=guesses)), inverses)
        return count, state._replace(inverses=inverses)

    if state.inverses is None:
        return stretch((0, state), None)[1]
    return jax.lax.while_loop(has_steps_left, renewed_stretch, (0, state))[1]


def compiled_take_steps(state: LoopState) -> Any:
    """Returns `take_steps`, compiled with the options that suit a game of this size."""
    if len(state.logits[0]) > MOST_DENSE_STATES:
        return jit_for_long_runs(take_steps)
    return jit_for_fast_compile(
        take_steps, tiny=max(logits.size for logits in state.logits) <= _TINY_CELLS
    )


def advance_compiled(
    method: GradientMethod, state: LoopState, steps: int, then_report: bool
) -> Any:
    return compiled_take_steps(state)(method, state, steps, then_report)


def advance_uncompiled(
    method: GradientMethod, state: LoopState, steps: int, then_report: bool
) -> LoopState:
    """Takes steps in a Python loop, for a method whose step JAX cannot compile."""
    for index in range(steps + then_report):
        if not state.failed:
            state = _take_step(method, state, jnp.asarray(index < steps))
    return state


class ChunkTimer:
    """Sizes a run's chunks of steps so that each takes about a quarter of a second. The chunk sizes
    do not affect the result.
    """

    def __init__(self) -> None:
        self._size = 1

    def run_next_chunk(self, call: Callable[[int], Any], remaining: int) -> tuple[Any, int]:
        """Runs the next chunk as `call(steps)`, with at most `remaining` steps, and times it.
        Returns the call's result and `steps`.
        """
        steps, began = min(self._size, remaining), time.perf_counter()
        result = jax.block_until_ready(call(steps))
        if steps:
            pace = (time.perf_counter() - began) / steps
            self._size = max(1, int(_CHUNK_SECONDS / max(pace, 1e-7)))
        return result, steps


def run_with_checkpoints(
    method: GradientMethod,
    state: LoopState,
    checkpoints: list[int],
    monitor: Monitor,
    failure: str,
    advancer: Callable[[Any, LoopState, int, bool], LoopState] = advance_compiled,
) -> LoopState:
    """Runs a gradient method, and submits its profile to the exact evaluator at each step number in
    `checkpoints`. Returns the final state.

    A step that fails ends the run, with the note `failure` in the history.
    """
    monitor.open_progress_bar(checkpoints[-1])
    chunks = ChunkTimer()

    def chunk(steps: int) -> LoopState:
        return advancer(method, state, steps, int(state.step) + steps == checkpoint)

    checked, is_small = -1, len(state.logits[0]) <= _ONE_THREAD_STATES
    threads = threadpoolctl.threadpool_limits(1 if is_small else None, "blas")
    try:
        for checkpoint in checkpoints:
            while True:
                before = int(state.step)
                state, _ = chunks.run_next_chunk(chunk, checkpoint - before)
                monitor.advance_progress(int(state.step) - before)
                if state.failed or state.step == checkpoint:
                    break
            _submit_checkpoint(monitor, state, failure if state.failed else "")
            checked = int(state.step)
            if state.failed:
                break
    except KeyboardInterrupt:
        if state.step > checked:
            _submit_checkpoint(monitor, advancer(method, state, 0, True), "")
        raise
    finally:
        threads.restore_original_limits()
    return state


def _submit_checkpoint(monitor: Monitor, state: LoopState, note: str) -> None:
    profile, loss, temperature = jax.device_get(state.report)
    loss = None if loss is None or not np.isfinite(loss) else float(loss)
    temperature = None if temperature is None else float(temperature)
    facts = tuple(map(np.array, profile)), note, Event.FAILURE if note else ""
    monitor.evaluate_and_record(Record(int(state.step), temperature, loss, None, *facts))
