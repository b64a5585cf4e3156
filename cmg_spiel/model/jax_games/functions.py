"""Checks the arguments of `MarkovGame.from_jax`, and turns its functions into `Rules`."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cmg_spiel.base import checks
from cmg_spiel.base.arrays import Array
from cmg_spiel.base.backend import Tensor
from cmg_spiel.errors import InputError
from cmg_spiel.model.building.action_sets import ActionSets
from cmg_spiel.model.jax_games import search
from cmg_spiel.model.jax_games.rules import Leaves, Outcomes, Rules, StateLayout, leaf_names
from cmg_spiel.model.naming.names import Names, names_of_values
from cmg_spiel.model.tables import Tables


def build_tables(
    step: Callable[..., Any],
    start: Any,
    actions: Any,
    discount: Any,
    events: Any,
    legal: Callable[[Any], Any] | None,
    observe: Callable[[Any], Any] | None,
    max_states: int | None,
    progress: bool | None,
) -> tuple[Tables, Names]:
    """Returns the tables and the names of a game from the arguments of `MarkovGame.from_jax`."""
    if max_states is not None:
        max_states = checks.integer("max_states", max_states, minimum=1)
    names, starts = read_action_names(actions), _stack_starts(start)
    widths = list(map(len, names.actions))
    example = jax.eval_shape(lambda states: jax.tree.map(lambda x: x[0], states), starts)
    joint = jnp.zeros(len(widths), jnp.int32)
    structure: Any = jax.tree.structure(example)

    def transition(state: Any, joint: Tensor, event: Tensor) -> tuple[Tensor, Leaves, Tensor]:
        rewards, following, *ended = step(state, joint, event)
        rewards, leaves = jnp.ravel(jnp.asarray(rewards)), structure.flatten_up_to(following)
        if rewards.size != len(widths) or len(ended) > 1:
            raise ValueError(f"there are {rewards.size} rewards for {len(widths)} players")
        return rewards, list(map(jnp.asarray, leaves)), jnp.asarray(ended or 0, bool).reshape(())

    form = "(rewards, next_state) or (rewards, next_state, ended)"
    try:
        with explain_failure("step(state, joint_action, event)", form):
            _, following, _ = jax.eval_shape(transition, example, joint, 0)
        types = list(map(_common_type, leaf_names(example), jax.tree.leaves(example), following))
    except InputError as error:
        if isinstance(start, list | range):
            raise
        raise InputError(
            f"{error} Each row of start was read as a state. For one state, write [state]."
        ) from error
    positions = range(len(types))
    layout = StateLayout(example := structure.unflatten(types), positions, positions)
    if callable(events):
        with explain_failure("events(state, joint_action)", "a vector of probabilities"):
            (count,) = jax.eval_shape(lambda *x: jnp.asarray(events(*x)), example, joint).shape
        weights = np.ones(count)
    elif (weights := checks.float_array("events", [1] if events is None else events)).ndim != 1:
        raise InputError("events must list the events' probabilities, or be a function that does.")

    def outcomes(leaves: Leaves, joint: Tensor) -> Outcomes:
        state, numbers = layout.state(leaves), jnp.arange(len(weights))
        rewards, after, ended = jax.vmap(transition, (None, None, 0))(state, joint, numbers)
        probabilities = jnp.asarray(events(state, joint) if callable(events) else [1.0])
        after = [leaf.astype(own.dtype) for leaf, own in zip(after, types, strict=True)]
        return Outcomes(probabilities, rewards, after, ended)

    def masks(leaves: Leaves) -> Leaves:
        given = zip(legal(layout.state(leaves)), widths, strict=True)  # type: ignore[misc]
        return [jnp.asarray(mask, bool).reshape(width) for mask, width in given]

    def observations(leaves: Leaves, _: Tensor) -> Leaves:
        given = zip(observe(layout.state(leaves)), widths, strict=True)  # type: ignore[misc]
        return [jnp.asarray(own) for own, _ in given]

    rules = Rules(layout, weights, outcomes, legal and masks, observe and observations)
    with explain_failure(
        "legal(state)", f"a list of one mask for each player, of lengths {widths}"
    ):
        _ = legal and jax.eval_shape(masks, types)
    with explain_failure("observe(state)", "a list of one array for each player"):
        _ = observe and jax.eval_shape(observations, types, 0)
    first = [x.astype(own.dtype) for x, own in zip(jax.tree.leaves(starts), types, strict=True)]
    return search.explore(
        rules, first, np.ones(len(first[0])), names, discount, max_states, progress
    )


@contextlib.contextmanager
def explain_failure(call: str, result: str) -> Iterator[None]:
    """A context that turns an error in tracing a user's function into an InputError."""
    try:
        yield
    except Exception as error:
        cause = str(error).partition("\n")[0]
        raise InputError(
            f"{call} must return {result}, and be a JAX function that jit can compile. "
            f"{type(error).__name__}: {cause:.300}"
        ) from error


def read_action_names(actions: Any, players: Any = None) -> Names:
    """Returns the names of the actions and the players, from a count or a list for each player."""
    if not isinstance(actions, list | tuple):
        raise InputError(f"actions must have a count or a list for each player, not {actions!r}.")
    lists = [range(own) if isinstance(own, int | np.integer) else own for own in actions]
    sets = ActionSets(lists, None, players)
    if any(own == (None,) for own in sets.all_actions()):
        raise InputError("Each player needs at least one action.")
    return names_of_values([], sets.all_actions(), tuple(sets.players.names))


def _stack_starts(start: Any) -> Any:
    """Returns the first states as one state whose leaves have a first axis that lists them."""
    if isinstance(start, np.ndarray | jax.Array) and start.ndim and len(start):
        return np.asarray(start)
    if isinstance(start, Mapping) or not isinstance(start, list | range) or not len(start):
        raise InputError("start must be a list of states. For one state, write [state].")
    try:
        return jax.tree.map(lambda *leaves: np.array(leaves), *start)
    except ValueError as error:
        raise InputError(f"The states of start differ in their form: {error}") from None


def _common_type(name: str, first: Any, following: Array) -> Any:
    """Returns the type that holds a leaf both at the start and after a step."""
    if first.shape != following.shape:
        raise InputError(f"{name} has the shape {first.shape}, but after step {following.shape}.")
    if (dtype := jnp.promote_types(first.dtype, following.dtype)).kind not in "biu":
        raise InputError(
            f"{name} has the type {dtype} at the start or after step, but a state must hold "
            "integers or booleans. Put what is continuous on a grid, and store its index."
        )
    return jax.ShapeDtypeStruct(first.shape, dtype)
