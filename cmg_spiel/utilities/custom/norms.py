"""Recognizes sums of squares in a JAX program, so that their square roots are treated as norms."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp


def flatten_axes_to_last(array: Any, axes: Sequence[int]) -> Any:
    """Returns the array with `axes` moved to the end and flattened into one axis."""
    moved = jnp.moveaxis(array, axes, range(-len(axes), 0))
    return moved.reshape(*moved.shape[: -len(axes)], -1)


def sum_of_squares_roots(equation: Any, inputs: Sequence[Any], shape: tuple[int, ...]) -> Any:
    """If a jaxpr equation's result is a sum of squares, returns the numbers that were squared.

    They have the shape `[*shape, k]`, where `shape` is the result's. For any other equation it
    returns None.

    Args:
        inputs: The equation's operands, each with `array`, `varies` and its own components `roots`.
    """
    name, params, first = equation.primitive.name, equation.params, inputs[0]
    is_twice = len(inputs) == 2 and equation.invars[0] is equation.invars[1]
    if name == "square" or (name == "mul" and is_twice) or params.get("y") == 2:
        return first.array[..., None]
    if name == "dot_general" and is_twice and first.array.ndim == 1 and not shape:
        return first.array
    if all(each.roots is None for each in inputs):
        return None
    cases = inputs[1:] if name == "select_n" else inputs
    if any(each.varies and each.roots is None for each in cases):
        return None
    if name not in ("reduce_sum", "add", "mul", "div", "select_n"):
        return first.roots if name == "convert_element_type" else None
    parts = [
        jnp.sqrt(each.array)[..., None] if each.roots is None else each.roots for each in cases
    ]
    if name == "reduce_sum":
        return flatten_axes_to_last(parts[0], (*params["axes"], first.array.ndim))
    parts = [jnp.broadcast_to(part, (*shape, part.shape[-1])) for part in parts]
    if name == "add":
        return jnp.concatenate(parts, axis=-1)
    if name == "select_n" and not first.varies:
        chosen = jnp.asarray(first.array)[..., None]
        return jnp.concatenate([jnp.where(chosen == i, x, 0) for i, x in enumerate(parts)], axis=-1)
    if name == "mul" and not (first.varies and inputs[1].varies):
        return parts[0] * parts[1]
    return parts[0] / parts[1] if name == "div" and not inputs[1].varies else None
