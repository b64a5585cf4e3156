"""The rules of a JAX game as functions of a state's leaves, and the packing of those into a row."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cmg_spiel.base.arrays import Array
from cmg_spiel.base.backend import Tensor

Leaves = Sequence[Tensor]


class Outcomes(NamedTuple):
    """What a joint action leads to in a state, with a first axis for the `E` events."""

    probabilities: Tensor
    rewards: Tensor
    leaves: Leaves
    ended: Tensor


def leaf_names(state: Any) -> list[str]:
    """Returns how each leaf of a pytree is written in Python, such as `state.position`."""
    return [f"state{jax.tree_util.keystr(path)}" for path, _ in jax.tree.leaves_with_path(state)]


@dataclasses.dataclass(frozen=True)
class StateLayout:
    """Says which leaves of a state are stored, and packs those into a row of 32-bit words.

    Attributes:
        example: A state whose leaves are `jax.ShapeDtypeStruct`s.
        stored: The positions of the stored leaves among all leaves.
        shown: The positions of those that a user's function sees. It gets None for the others.
        key: Maps a state to what identifies it, or is None if all stored leaves do.
        clock: The position of the leaf that only counts towards a time limit, if there is one.
        first_time: The value of that leaf at the start.
        is_x64: Whether the game's functions run in JAX's double precision.
    """

    example: Any
    stored: Sequence[int]
    shown: Sequence[int]
    key: Callable[[Any], Any] | None = None
    clock: int | None = None
    first_time: int = 0
    is_x64: bool = dataclasses.field(default_factory=lambda: jax.config.read("jax_enable_x64"))

    @functools.cached_property
    def structure(self) -> Any:
        """The tree structure of a state."""
        return jax.tree.structure(self.example)

    @functools.cached_property
    def types(self) -> list[Any]:
        """The shape and the dtype of each stored leaf."""
        return [jax.tree.leaves(self.example)[position] for position in self.stored]

    @functools.cached_property
    def widths(self) -> tuple[int, int]:
        """The number of words that identify a state, and the number in its whole row."""
        with jax.enable_x64(self.is_x64):
            (whole,) = jax.eval_shape(self.pack, self.types).shape
        return whole - (sum(map(_words, self.types)) if self.key else 0), whole

    def state(self, leaves: Sequence[Any], time: Any = None) -> Any:
        """Returns the user's kind of state from its stored leaves, `time` steps after the start."""
        known = {k: x for k, x in zip(self.stored, leaves, strict=True) if k in self.shown}
        if self.clock is not None and time is not None:
            known[self.clock] = self.first_time + time
        return self.structure.unflatten(list(map(known.get, range(self.structure.num_leaves))))

    def leaves(self, state: Any) -> tuple[Leaves, Tensor]:
        """Returns the stored leaves of a user's state, and the steps since the start."""
        given = self.structure.flatten_up_to(state)
        leaves = [
            jnp.zeros(own.shape, own.dtype)
            if given[k] is None
            else jnp.asarray(given[k]).astype(own.dtype).reshape(own.shape)
            for k, own in zip(self.stored, self.types, strict=True)
        ]
        time = None if self.clock is None else given[self.clock]
        return leaves, 0 if time is None else time - self.first_time

    def pack(self, leaves: Leaves) -> Tensor:
        """Returns the row of a state: the words of its key, if it has one, and of its leaves."""
        if self.key:
            given = iter(jax.tree.flatten(self.state(leaves, 0), lambda leaf: leaf is None)[0])
            whole = jax.tree.map(
                lambda own: jnp.zeros_like(own) if (leaf := next(given)) is None else leaf,
                self.example,
            )
            leaves = [*jax.tree.leaves(self.key(whole)), *leaves]
        return to_words(leaves)

    def unpack(self, rows: Array) -> list[Array]:
        """Returns the stored leaves of `[K, W]` rows, each with a first axis of length `K`."""
        leaves, end = [], rows.shape[1]
        for own in reversed(self.types):
            words = rows[:, end - _words(own) : end].view(own.dtype)
            leaves.append(words[:, : math.prod(own.shape)].reshape(len(rows), *own.shape))
            end -= _words(own)
        return leaves[::-1]


def _words(leaf: Any) -> int:
    """Returns the number of 32-bit words that an array takes up."""
    return int(-(-math.prod(leaf.shape) * leaf.dtype.itemsize // 4))


def to_words(leaves: Leaves) -> Tensor:
    """Returns the bytes of some arrays as one vector of 32-bit words."""
    parts = [jnp.zeros(0, jnp.uint32)]
    for leaf in map(jnp.ravel, map(jnp.asarray, leaves)):
        leaf = leaf.astype(jnp.uint8) if leaf.dtype == bool else leaf
        if jnp.issubdtype(leaf.dtype, jnp.floating):
            leaf = jnp.where(leaf == 0, 0, leaf)  # Or else -0.0 would be another state.
        if (per_word := 4 // leaf.dtype.itemsize) > 1:
            leaf = jnp.pad(leaf, (0, -len(leaf) % per_word)).reshape(-1, per_word)
        parts.append(jax.lax.bitcast_convert_type(leaf, np.uint32).ravel())
    return jnp.concatenate(parts)


@dataclasses.dataclass(frozen=True)
class Rules:
    """A game's rules, as JAX functions of the stored leaves of one state.

    Attributes:
        weights: `[E]` factors of the events' probabilities, which stay in double precision.
        outcomes: Maps the leaves and a joint action to their `Outcomes`.
        legal: Maps the leaves to a mask of actions for each player. None allows all actions.
        observe: Maps the leaves and the time to an observation for each player, or is None.
    """

    layout: StateLayout
    weights: Array
    outcomes: Callable[[Leaves, Tensor], Outcomes]
    legal: Callable[[Leaves], Leaves] | None
    observe: Callable[[Leaves, Tensor], Leaves] | None
