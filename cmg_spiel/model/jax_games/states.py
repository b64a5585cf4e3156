"""The states of a JAX game as rows of an array, with all that is computed from those on demand."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np

from cmg_spiel.base import memory
from cmg_spiel.base.arrays import Array
from cmg_spiel.base.backend import Tensor
from cmg_spiel.errors import InputError
from cmg_spiel.model.jax_games.batches import Batched
from cmg_spiel.model.jax_games.rules import Leaves, Outcomes, Rules, leaf_names
from cmg_spiel.model.naming.names import TERMINAL, value_to_name

_MOST_NAMED_NUMBERS = 64
"""States that differ in more numbers than this are named by their indices."""


class StateArrays:
    """The states of a JAX game. The terminal state, if there is one, follows the last row.

    Attributes:
        rows: `[S, W]`: each state's packed leaves.
    """

    def __init__(self, rules: Rules, rows: Array) -> None:
        self.rules, self.layout, self.rows = rules, rules.layout, rows

    def __reduce__(self) -> tuple[Any, ...]:
        # The rules hold local functions, which pickle itself refuses.
        return _unpickle, (cloudpickle.dumps(self.rules), self.rows)

    def values(self, indices: Array) -> Iterator[Any]:
        """Yields the states with these indices, with tuples for arrays and None for the end."""
        for index, leaves in zip(indices, self._plain_leaves(indices), strict=True):
            yield self.layout.state(leaves) if index < len(self.rows) else None

    def names(self, indices: Array) -> Iterator[str]:
        """Yields the names of the states with these indices."""
        layout, labels = self.layout, leaf_names(self.layout.example)
        is_plain = isinstance(layout.example, tuple | list | dict | jax.ShapeDtypeStruct)
        sizes = sum(layout.types[k].size for k in self._varying_leaves)
        if sizes > _MOST_NAMED_NUMBERS:
            names: Any = (f"s{index}" for index in indices)
        elif is_plain:
            names = map(value_to_name, map(layout.state, self._plain_leaves(indices)))
        else:
            titles = {
                k: labels[layout.stored[k]].removeprefix("state.") for k in self._varying_leaves
            }
            names = (
                ", ".join(f"{title}={leaves[k]}" for k, title in titles.items()) or "start"
                for leaves in self._plain_leaves(indices)
            )
        return (x if k < len(self.rows) else TERMINAL for k, x in zip(indices, names, strict=True))

    @functools.cached_property
    def _varying_leaves(self) -> list[int]:
        """The positions, among the stored leaves, of those shown that are not always the same."""
        leaves = zip(self.layout.stored, self.layout.unpack(self.rows), strict=True)
        return [
            k for k, (at, x) in enumerate(leaves) if at in self.layout.shown and (x != x[0]).any()
        ]

    def _plain_leaves(self, indices: Array) -> Iterator[list[Any]]:
        """Yields the stored leaves of some states, as Python's numbers and tuples."""

        def frozen(value: Any) -> Any:
            return tuple(map(frozen, value)) if isinstance(value, list) else value

        leaves = self.layout.unpack(self.rows.take(indices, axis=0, mode="clip"))
        return ([frozen(leaf[k].tolist()) for leaf in leaves] for k in range(len(indices)))

    @functools.cached_property
    def _sorted_keys(self) -> tuple[Array, Array]:
        """The states' identifying words in lexicographic order, and the states in that order."""
        keys = np.pad(self.rows[:, : self.layout.widths[0]], [(0, 0), (0, 1)])
        order = keys.astype(">u4").view(f"V{keys[0].nbytes}")[:, 0].argsort()
        return keys[order], order.astype(np.int32)

    def index(self, state: Any, timeline: Array | None = None) -> Tensor:
        """Returns the index of a user's state, which may be traced, or -1 if it is unknown.

        `timeline` is that of the game's `Names`, if its states hold the time.
        """
        with jax.enable_x64(self.layout.is_x64):
            try:
                leaves, time = self.layout.leaves(state)
            except (TypeError, ValueError) as error:
                raise InputError(
                    f"index takes one state of this game. For a batch, use jax.vmap. {error}"
                ) from None
            key = jnp.pad(self.layout.pack(leaves)[: self.layout.widths[0]], (0, 1))
            found = _binary_search(*self._sorted_keys, key)
            if timeline is None:
                return found
            # The last row and the last column are for unknown times and states.
            table = np.full((timeline[1, -1] + 1, len(self.rows) + 2), -1, np.int32)
            table[timeline[1, :-1], timeline[0, :-1]] = np.arange(timeline.shape[1] - 1)
            return jnp.asarray(table)[jnp.minimum(time, len(table) - 1), found]

    def apply(
        self, function: Callable[..., Any], states: Array, *others: Array, entries: int = 0
    ) -> Any:
        """Returns `function(leaves, *other entries)` for each of some states, as stacked arrays.

        `entries` is about how many numbers one call computes, if that exceeds the size of a state.
        """
        batched = Batched(function, max(entries, self.rows.shape[1]), self.layout.is_x64)
        return batched(
            len(states),
            lambda k: (self.layout.unpack(self.rows[states[k]]), *(each[k] for each in others)),
        )

    def expectations(
        self, function: Callable[..., tuple[Tensor, Tensor]], states: Array, *others: Array
    ) -> Array:
        """Returns `[K, ..]` means over the events, which are summed in double precision.

        `function` is as for `apply`, and gives the events' probabilities and values.
        """
        entries = len(self.rules.weights) * max(self.rows.shape[1], 1)
        batches = Batched(function, entries, self.layout.is_x64).batches(
            len(states),
            lambda k: (self.layout.unpack(self.rows[states[k]]), *(each[k] for each in others)),
        )
        # An event of the probability 0 may have any value.
        sums = (
            np.where(p.T > 0, x.T * (p.T / p.sum(axis=1, dtype=float)), 0).sum(-2)
            for p, x in batches
        )
        with np.errstate(invalid="ignore"):
            return np.concatenate(list(sums), axis=-1).T

    def observations(self, states: Array, times: Array) -> tuple[Array, ...]:
        """Returns each player's observations of some states at some times. The end has zeros."""
        assert self.rules.observe
        with jax.enable_x64(self.layout.is_x64):
            kinds = jax.eval_shape(self.rules.observe, self.layout.types, 0)
        size = sum(kind.size * kind.dtype.itemsize for kind in kinds)
        advice = "Observe only the states that you need, in the environment itself."
        memory.check_fits_in_memory(2 * size * len(states), "The observations", advice)
        known = np.minimum(states, len(self.rows) - 1)
        found = self.apply(self.rules.observe, known, times, entries=size)
        for own in found:
            own[states != known] = 0
        return tuple(found)

    def evaluate(
        self,
        label: str,
        function: Callable[..., Any],
        states: Array,
        times: Array | None,
        *,
        reads_next_state: bool = False,
        **actions: Array,
    ) -> Array:
        """Returns a user's JAX function for each of `K` states, and 0 for the terminal one.

        Args:
            label: What an error calls the function.
            function: Takes `state`, an entry of each of `actions`, and perhaps `next_state`.
            times: The time of each state, in a game whose states hold it.
            reads_next_state: Whether to pass `next_state`, and return the mean over the events.
        """
        layout, (kept,) = self.layout, np.nonzero(states < len(self.rows))

        def number(leaves: Leaves, time: Tensor, given: dict[str, Tensor]) -> Tensor:
            found = function(state=layout.state(leaves, None if times is None else time), **given)
            return jnp.asarray(found).reshape(())

        def by_event(leaves: Leaves, time: Tensor, given: dict[str, Tensor]) -> Any:
            def after(following: Leaves) -> Tensor:
                state = layout.state(following, None if times is None else time + 1)
                return number(leaves, time, given | {"next_state": state})

            found: Outcomes = self.rules.outcomes(leaves, given["joint_action"])
            return found.probabilities * self.rules.weights, jax.vmap(after)(found.leaves)

        def call(leaves: Leaves, time: Tensor, *given: Tensor) -> Any:
            own = by_event if reads_next_state else number
            return own(leaves, time, dict(zip(actions, given, strict=True)))

        values = np.zeros(len(states))
        columns = states, 0 * states if times is None else times, *actions.values()
        try:
            run = self.expectations if reads_next_state else self.apply
            values[kept] = run(call, *(column[kept] for column in columns))
        except Exception as error:
            absent = [x for k, x in enumerate(leaf_names(layout.example)) if k not in layout.shown]
            raise InputError(
                f"In a game from JAX, {label} must be a JAX function that gives one number, and "
                f"gets actions as indices. It raised {error!r:.300}."
                + f" These leaves are not in the game's states: {', '.join(absent)}."
                * bool(absent)
            ) from error
        return values


@jax.jit
def _binary_search(keys: Tensor, numbers: Tensor, key: Tensor) -> Tensor:
    """Returns the entry of `numbers` at the sorted row of `keys` that equals `key`, or -1."""

    def halve(step: Tensor, last_not_above: Tensor) -> Tensor:
        trial = jnp.minimum(last_not_above + (1 << (steps - 1 - step)), len(keys) - 1)
        first = jnp.argmax(keys[trial] != key)
        return jnp.where(keys[trial, first] <= key[first], trial, last_not_above)

    steps = len(keys).bit_length()
    place = jax.lax.fori_loop(0, steps, halve, 0)
    return jnp.where((keys[place] == key).all(), numbers[place], -1)


def _unpickle(rules: bytes, rows: Array) -> StateArrays:
    """Returns the `StateArrays` that `__reduce__` took apart."""
    return StateArrays(cloudpickle.loads(rules), rows)
