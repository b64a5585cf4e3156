"""Rounds off the kinks of a JAX function by rewriting the operations that make them."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend import core

_INNER_PROGRAM = {
    "jit": "jaxpr",
    "pjit": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}
_MARGIN_SIGN = {"gt": 1, "ge": 1, "lt": -1, "le": -1}


class _Comparison(NamedTuple):
    """A boolean array that remembers by what margin it is true."""

    truth: Any
    margin: Any


def smoothed(function: Callable[..., Any], width: Any, *arguments: Any) -> Any:
    """Calls `function` with its maxima, minima, absolute values, roots and `where`s softened.

    The result is smooth for a positive `width`, and tends to the true value as that falls.
    """
    program = jax.make_jaxpr(function)(*arguments)
    return _run(program, jax.tree.leaves(arguments), width)[0]


def _run(program: Any, inputs: Sequence[Any], width: Any) -> list[Any]:
    jaxpr = program.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*program.consts, *inputs], strict=True))

    def read(variable: Any) -> Any:
        return variable.val if isinstance(variable, core.Literal) else values[variable]

    for equation in jaxpr.eqns:
        outputs = _apply(equation, [read(variable) for variable in equation.invars], width)
        values.update(zip(equation.outvars, outputs, strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def _apply(equation: Any, inputs: list[Any], width: Any) -> list[Any]:
    name, params = equation.primitive.name, equation.params
    if name in _INNER_PROGRAM:
        return _run(params[_INNER_PROGRAM[name]], inputs, width)
    plain = [x.truth if isinstance(x, _Comparison) else x for x in inputs]
    exact = equation.primitive.bind(*plain, **params)
    if equation.primitive.multiple_results:
        return list(exact)
    if not plain or not jnp.issubdtype(equation.invars[-1].aval.dtype, jnp.floating):
        return [exact]
    match name:
        case "max":
            soft = _maximum(plain[0], plain[1], width)
        case "min":
            soft = -_maximum(-plain[0], -plain[1], width)
        case "abs":
            soft = _maximum(plain[0], -plain[0], width)
        case "reduce_max":
            soft = _reduce_maximum(plain[0], params["axes"], width)
        case "reduce_min":
            soft = -_reduce_maximum(-plain[0], params["axes"], width)
        case "sqrt":
            soft = jnp.sqrt(plain[0] + width**2)
        case "select_n" if isinstance(inputs[0], _Comparison):
            soft = _blend(inputs[0].margin, plain[2], plain[1], exact, width)
        case _ if name in _MARGIN_SIGN:
            return [_Comparison(exact, _MARGIN_SIGN[name] * (plain[0] - plain[1]))]
        case _:
            return [exact]
    return [soft.astype(exact.dtype)]


def _maximum(first: Any, second: Any, width: Any) -> Any:
    """A hyperbola. Its tails fall slowly, so Newton's method feels the kink from afar."""
    ahead = first > second
    gap = jnp.minimum(jnp.where(ahead, first - second, second - first), 1e100)
    return jnp.where(ahead, first, second) + 2 * width**2 / (jnp.sqrt(gap**2 + 4 * width**2) + gap)


def _reduce_maximum(array: Any, axes: Sequence[int], width: Any) -> Any:
    kept = [size for axis, size in enumerate(array.shape) if axis not in axes]
    count = math.prod(array.shape[axis] for axis in axes)
    rest = jnp.moveaxis(array, axes, range(len(axes))).reshape(count, *kept)
    while len(rest) > 1:
        half = len(rest) // 2
        pairs = _maximum(rest[:half], rest[half : 2 * half], width)
        rest = jnp.concatenate([pairs, rest[2 * half :]])
    return rest[0]


def _blend(margin: Any, if_true: Any, if_false: Any, exact: Any, width: Any) -> Any:
    # A `where` that guards against an infinity or NaN is no kink.
    finite = jnp.isfinite(if_true) & jnp.isfinite(if_false) & jnp.isfinite(margin)
    margin, if_true, if_false = (jnp.where(finite, x, 0.0) for x in (margin, if_true, if_false))
    share = (1 + margin / jnp.sqrt(margin**2 + 4 * width**2)) / 2
    return jnp.where(finite, share * if_true + (1 - share) * if_false, exact)
