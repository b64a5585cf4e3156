"""Derives the `Rules` of an environment from its trace: the leaves that matter, and its clock."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cmg_spiel.base.arrays import Array
from cmg_spiel.base.backend import Tensor
from cmg_spiel.errors import InputError
from cmg_spiel.model.jax_games.batches import Batched
from cmg_spiel.model.jax_games.functions import explain_failure
from cmg_spiel.model.jax_games.rules import Leaves, Outcomes, Rules, StateLayout, leaf_names
from cmg_spiel.spiel.tabularizer.jax_environments.draws import Event
from cmg_spiel.spiel.tabularizer.jax_environments.libraries import Environment
from cmg_spiel.spiel.tabularizer.jax_environments.programs import Program, draw_name

_LONGEST_LIMIT = 2**20


class TracedEnvironment:
    """An environment as flat programs of its state's `L` leaves, with chance as numbered events.

    The inputs of a program are the leaves, the joint action and a key. The outputs of a step are
    the next leaves, the rewards, the ending and each player's legal actions.

    Args:
        state_key: As for `tabularize`.
        widest: As for `Event`.

    Attributes:
        limit: The steps of an episode, if a clock does nothing but end it then. Else None.
        last_step_pays_otherwise: Whether the rewards of step number `limit` read the clock.
        has_noisy_observations: Whether the observations depend on a draw.
        has_varying_bounds: Whether a draw may have more than `widest` outcomes.
    """

    def __init__(self, env: Environment, state_key: Any, widest: int) -> None:
        self.env, self._state_key, self._widest = env, state_key, widest
        self.has_varying_bounds = False
        key, joint = jax.random.key(0), jnp.zeros(len(env.num_actions), jnp.int32)
        first = jax.eval_shape(env.reset, key)
        following = jax.eval_shape(lambda *x: env.step(*x, as_played=False)[0], key, first, joint)
        self.example = jax.tree.map(_common_type, first, following)
        self._size = len(names := leaf_names(self.example))
        self._labels = [*names, "the rewards", "the ending", *["the legal actions"] * len(joint)]

        def trace(function: Callable[..., Any]) -> Any:
            return jax.make_jaxpr(function)(self.example, joint, key)

        def transition(state: Any, joint: Tensor, key: Tensor) -> Any:
            following, *results = env.step(key, state, joint, as_played=False)
            return self.cast(following), *results, env.legal(state)

        self._trace = trace(transition)
        self._reset = Program.from_trace(trace(lambda _, __, key: self.cast(env.reset(key))), {})
        self._observe: Program | None
        try:
            observed = trace(lambda state, _, key: list(map(jnp.asarray, env.observe(key, state))))
            self._observe = Program.from_trace(observed, {})
        except (NotImplementedError, TypeError):
            self._observe = None
        equations = self._observe.equations if self._observe else ()
        self.has_noisy_observations = any(map(draw_name, equations))
        self._observe = None if self.has_noisy_observations else self._observe
        step = Program.from_trace(self._trace, {})
        self._step, self.limit, clock = self._stop_clock(step)
        self.last_step_pays_otherwise = clock in step.part([self._size]).used_inputs()
        seen = self._observe.used_inputs() if self._observe else set()
        stored = shown = sorted(self._leaves_that_matter(self._step, seen - {clock}))
        if state_key is not None:
            with explain_failure("state_key(state)", "some leaves of the state"):
                read = Program.from_trace(trace(lambda state, *_: state_key(state)), {})
            shown = sorted(read.used_inputs().intersection(stored))
        first_time = 0 if clock is None else int(self._reset.constant_output(clock))
        self.layout = StateLayout(self.example, stored, shown, state_key, clock, first_time)

    def __reduce__(self) -> tuple[Any, ...]:
        # A trace cannot be pickled, so it is made again.
        return _trace_again, (self.layout.is_x64, self.env, self._state_key, self._widest)

    def cast(self, state: Any) -> Any:
        """Returns a state with the dtypes of `example`."""
        return jax.tree.map(lambda x, own: jnp.asarray(x, own.dtype), state, self.example)

    def _leaves_that_matter(self, step: Program, seen: set[int]) -> set[int]:
        """Returns the leaves in `seen`, and all that reach those, the rewards, the ending or the
        legal actions in any number of steps.
        """
        sources, found = step.sources(), set(seen)
        queue = [*seen, *range(self._size, len(step.outputs))]
        for output in queue:
            new = {k for k in sources(step.outputs[output]) if 0 <= k < self._size} - found
            found |= new
            queue += new
        return found

    def _stop_clock(self, step: Program) -> tuple[Program, int | None, int | None]:
        """Returns the step with its clock held at the start, the time limit, and the clock's leaf.

        A leaf is a clock if it counts the steps, and the rules are the same at all times until the
        one at which every episode ends. Without such a leaf, the result is `step, None, None`.
        """
        sources = step.sources()
        for leaf in sorted(sources(step.outputs[self._size + 1]) & set(range(self._size))):
            first, own = self._reset.constant_output(leaf), step.inputs[leaf].aval
            is_counter = not own.shape and own.dtype != bool
            if first is None or not is_counter or sources(step.outputs[leaf]) != {leaf}:
                continue
            # The rules know the time only by these values, which are functions of the clock alone.
            used = step.part(
                [
                    *self._leaves_that_matter(step, set()) - {leaf},
                    *range(self._size, len(step.outputs)),
                ]
            )
            mixing = (each for each in used.equations if sources(each.outvars[0]) != {leaf})
            read = [*used.outputs, *(variable for each in mixing for variable in each.invars)]
            clock = step.computing([step.outputs[leaf], *(x for x in read if sources(x) == {leaf})])
            last = _first_change(clock, leaf, np.asarray(first, own.dtype))
            if last is None:
                continue
            final = Program.from_trace(self._trace, {leaf: np.asarray(first + last, own.dtype)})
            if final.constant_output(self._size + 1):
                self._last_rewards = final.part([self._size])
                stopped = Program.from_trace(self._trace, {leaf: np.asarray(first, own.dtype)})
                return stopped, last + 1, leaf
        return step, None, None

    def _enumerate(self, program: Program, labels: Sequence[str]) -> tuple[int, Callable[..., Any]]:
        """Returns the number of a program's events, and a function that runs one of them.

        That takes the event, the stored leaves and a joint action, and gives the event's
        probability and the outputs.
        """
        events: list[Event] = []

        def run(number: Tensor, leaves: Leaves, joint: Tensor) -> tuple[Tensor, list[Tensor]]:
            events[:] = [Event(program, labels, number, self._widest)]
            inputs = dict(zip(self.layout.stored, leaves, strict=True)) | {self._size: joint}
            outputs = events[0].run(inputs)
            return events[0].probability, outputs

        jax.eval_shape(run, 0, self.layout.types, jnp.zeros(len(self.env.num_actions), jnp.int32))
        self.has_varying_bounds |= events[0].has_varying_bounds
        return events[0].count, run

    def _all_events(self, program: Program, labels: Sequence[str]) -> tuple[int, Any]:
        """Returns `_enumerate`'s results, with a function that runs all events at once."""
        count, run = self._enumerate(program, labels)
        return count, lambda *move: jax.vmap(lambda k: run(k, *move))(jnp.arange(count))

    @functools.cached_property
    def _transitions(self) -> tuple[int, Any]:
        """The result of `_all_events` for the rewards, the ending and the next stored leaves."""
        positions = [self._size, self._size + 1, *self.layout.stored]
        return self._all_events(self._step.part(positions), [self._labels[k] for k in positions])

    def rules(self) -> Rules:
        """Returns the rules of the game without its time limit."""
        observe = self._observe and self._observations
        weights = np.ones(self._transitions[0])
        return Rules(self.layout, weights, self._outcomes, self._legal, observe)

    def _outcomes(self, leaves: Leaves, joint: Tensor) -> Outcomes:
        """Returns what a joint action leads to in each event."""
        probabilities, (rewards, ended, *following) = self._transitions[1](leaves, joint)
        return Outcomes(probabilities, rewards, following, ended)

    def _legal(self, leaves: Leaves) -> Leaves:
        """Returns each player's mask of legal actions."""
        masks = self._step.part(range(self._size + 2, len(self._labels)))
        return masks.run(dict(zip(self.layout.stored, leaves, strict=True)))

    def _observations(self, leaves: Leaves, time: Tensor) -> Leaves:
        """Returns each player's observation at a time."""
        assert self._observe
        inputs = dict(zip(self.layout.stored, leaves, strict=True))
        if (clock := self.layout.clock) is not None:
            dtype = self._observe.inputs[clock].aval.dtype
            inputs[clock] = jnp.asarray(self.layout.first_time + time, dtype)
        return self._observe.run(inputs)

    def last_rewards(self, leaves: Leaves, joint: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the probabilities and the rewards of the events of an episode's last step."""
        probabilities, (rewards,) = self._all_events(self._last_rewards, ["the rewards"])[1](
            leaves, joint
        )
        return probabilities, rewards

    def starts(self) -> tuple[list[Array], Array]:
        """Returns the stored leaves of the first state in each possible event of a reset, and the
        probabilities of those events.
        """
        layout = self.layout
        labels = [self._labels[k] for k in layout.stored]
        count, run = self._enumerate(self._reset.part(layout.stored), labels)
        unused = [np.zeros(own.shape, own.dtype) for own in layout.types], 0
        batched = Batched(lambda k: run(k, *unused), layout.widths[1], layout.is_x64)
        probabilities, leaves = batched(count, lambda numbers: (numbers,))
        is_possible = probabilities > 0
        return [leaf[is_possible] for leaf in leaves], probabilities[is_possible].astype(float)


def _common_type(first: Any, following: Any) -> Any:
    """Returns the type that holds a leaf both after a reset and after a step."""
    if first.shape != following.shape:
        raise InputError(f"a leaf has the shape {first.shape}, and after a step {following.shape}")
    is_same = first.dtype == following.dtype
    dtype = first.dtype if is_same else jnp.result_type(first, following)
    return jax.ShapeDtypeStruct(first.shape, dtype)


def _first_change(clock: Program, leaf: int, first: Array) -> int | None:
    """Returns the first time at which a leaf does not count on, or the rules differ from the start.

    The outputs of `clock` are the leaf's next value, and all that the rules read of it.
    """

    def differs(time: Tensor) -> Tensor:
        following, *now = clock.run({leaf: first + time.astype(first.dtype)})
        pairs = zip(now, clock.run({leaf: first})[1:], strict=True)
        return jnp.array([following != first + time + 1, *((x != y).any() for x, y in pairs)]).any()

    search = jax.jit(
        lambda: jax.lax.while_loop(lambda t: (t < _LONGEST_LIMIT) & ~differs(t), lambda t: t + 1, 0)
    )
    return None if (time := int(search())) == _LONGEST_LIMIT else time


def _trace_again(is_x64: bool, *arguments: Any) -> TracedEnvironment:
    """Returns `TracedEnvironment(*arguments)` in the precision that it had before pickling."""
    with jax.enable_x64(is_x64):
        return TracedEnvironment(*arguments)
