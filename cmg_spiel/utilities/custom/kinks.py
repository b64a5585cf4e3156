"""Removes the kinks from a JAX function, by rewriting the operations that create them.

A maximum of pieces keeps its value, but its derivative becomes the average of the pieces'
derivatives under a *mix*, a distribution that the caller supplies. A solver can treat the mix as an
adversary's strategy. That stays well conditioned however sharp the kink, whereas a rounded corner
does not.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend import core

from cmg_spiel.utilities.custom.norms import flatten_axes_to_last, sum_of_squares_roots

_INNER_PROGRAM = {"jit": "jaxpr", "pjit": "jaxpr", "remat2": "jaxpr", "closed_call": "call_jaxpr"}
_POLYNOMIAL_PIECES = (
    *("max", "min", "abs", "reduce_max", "reduce_min", "add", "sub", "neg", "mul", "reduce_sum"),
    *("convert_element_type", "broadcast_in_dim", "reshape", "slice", "squeeze"),
)
_CUSTOM_DERIVATIVES = ("custom_jvp_call", "custom_vjp_call")
_MARGIN_SIGN = {"gt": 1, "ge": 1, "lt": -1, "le": -1}


class _TrackedArray(NamedTuple):
    """An intermediate array of a JAX program, with the facts that `KinkRewriter` tracks about it.

    Attributes:
        varies: Whether the array depends on the function's arguments.
    """

    array: Any
    varies: bool
    margin: Any = None
    """For the result of a comparison: the difference of its sides, positive where it is true."""
    roots: Any = None
    """For a sum of squares: the numbers that were squared, along an extra last axis."""


class KinkRewriter:
    """Evaluates a JAX function once, replacing its derivative at each kink (max, min, abs, norm).

    The new derivative is a weighted average of the derivatives of the kink's pieces.

    Args:
        mix: A distribution over the pieces of each kink, concatenated, or None for uniform mixes.
        width: The width over which square roots are smoothed.

    Attributes:
        group_sizes: The number of pieces of each kink, once the call is done.
    """

    def __init__(self, mix: Any, width: Any) -> None:
        self._mix, self._width, self._used = mix, width, 0
        self._pieces = [jnp.zeros(0)]
        self.group_sizes: list[int] = []

    def __call__(self, function: Callable[..., Any], *arguments: Any) -> tuple[Any, Any]:
        """Returns the function's value, and the values of all kinks' pieces, concatenated."""
        inputs = [_TrackedArray(leaf, True) for leaf in jax.tree.leaves(arguments)]
        (result,) = self._evaluate_jaxpr(jax.make_jaxpr(function)(*arguments), inputs)
        return result.array, jnp.concatenate(self._pieces)

    def _evaluate_jaxpr(self, program: Any, inputs: Sequence[_TrackedArray]) -> list[_TrackedArray]:
        """Evaluates a jaxpr, equation by equation, and returns its outputs."""
        jaxpr = _unwrap_jaxpr(program)
        constants = [_TrackedArray(each, False) for each in getattr(program, "consts", ())]
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

        def read(name: Any) -> _TrackedArray:
            return (
                _TrackedArray(name.val, False) if isinstance(name, core.Literal) else values[name]
            )

        for equation in jaxpr.eqns:
            outputs = self._evaluate_equation(equation, [read(name) for name in equation.invars])
            values.update(zip(equation.outvars, outputs, strict=True))
        return [read(name) for name in jaxpr.outvars]

    def _evaluate_equation(self, equation: Any, inputs: list[_TrackedArray]) -> list[_TrackedArray]:
        """Evaluates one equation of a jaxpr, rewriting it if its primitive makes a kink."""
        name, params = equation.primitive.name, equation.params
        if name in _INNER_PROGRAM:
            return self._evaluate_jaxpr(params[_INNER_PROGRAM[name]], inputs)
        arrays, varies = [each.array for each in inputs], any(each.varies for each in inputs)
        if name in _CUSTOM_DERIVATIVES:
            if _is_piecewise_polynomial(params["call_jaxpr"]):
                return self._evaluate_jaxpr(params["call_jaxpr"], inputs)
            # Its author has already dealt with any kinks inside, as in softplus or slogdet.
            return [
                _TrackedArray(each, varies)
                for each in _evaluate_equation_unchanged(equation, arrays)
            ]
        if name == "sort" and varies and len(arrays) == 1:
            return [
                _TrackedArray(self._sort_by_pairwise_maxima(arrays[0], params["dimension"]), True)
            ]
        exact = equation.primitive.bind(*arrays, **params)
        if equation.primitive.multiple_results:
            return [_TrackedArray(each, varies) for each in exact]
        if not varies or not jnp.issubdtype(equation.invars[-1].aval.dtype, jnp.floating):
            return [_TrackedArray(exact, varies)]
        sign = -1 if name.endswith("min") else 1
        match name:
            case "max" | "min":
                options = jnp.stack(jnp.broadcast_arrays(*arrays), axis=-1)
                smooth = self._select_with_mixed_derivative(sign * options, options, exact)
            case "abs":
                options = jnp.stack([arrays[0], -arrays[0]], axis=-1)
                smooth = self._select_with_mixed_derivative(options, options, exact)
            case "reduce_max" | "reduce_min":
                options = flatten_axes_to_last(arrays[0], params["axes"])
                smooth = self._select_with_mixed_derivative(sign * options, options, exact)
            case "select_n" if inputs[0].margin is not None:
                margin = jnp.broadcast_to(inputs[0].margin, exact.shape)
                scores = jnp.stack([jnp.zeros_like(margin), margin], axis=-1)
                smooth = self._select_with_mixed_derivative(
                    scores, jnp.stack(arrays[1:], axis=-1), exact
                )
            case "sqrt" | "pow" if inputs[0].roots is not None and _is_square_root(equation):
                smooth = self._smoothed_norm(inputs[0].roots, exact)
            case "sqrt":
                smooth = jnp.sqrt(arrays[0] + self._width**2)
            case _ if name in _MARGIN_SIGN:
                return [_TrackedArray(exact, True, _MARGIN_SIGN[name] * (arrays[0] - arrays[1]))]
            case _:
                roots = sum_of_squares_roots(equation, inputs, exact.shape)
                return [_TrackedArray(exact, True, roots=roots)]
        return [_TrackedArray(smooth.astype(exact.dtype), True)]

    def _select_with_mixed_derivative(self, scores: Any, options: Any, exact: Any) -> Any:
        """Returns the value of a maximum or a selection, with its derivative averaged over the
        options.

        `exact` is that value: the option with the highest score. The average uses the next weights
        of the mix.

        `scores` and `options` have the pieces along their last axis. The scores are recorded as the
        kink's pieces.
        """
        mix = self._consume_mix_weights(scores.shape)
        # A choice that guards against an infinity or NaN is no kink.
        finite = jnp.all(jnp.isfinite(scores) & jnp.isfinite(options), axis=-1, keepdims=True)
        self._pieces.append(jnp.where(finite, scores, 0.0).ravel())
        smooth = _with_weighted_derivative(
            exact.astype(float), jnp.where(finite, options, 0.0), mix
        )
        return jnp.where(finite[..., 0], smooth, exact)

    def _sort_by_pairwise_maxima(self, array: Any, axis: int) -> Any:
        """Sorts an array by odd-even transposition, in which each swap is a maximum of two."""
        array = jnp.moveaxis(array, axis, -1)
        count = array.shape[-1]
        for start in (turn % 2 for turn in range(count)):
            end = start + (count - start) // 2 * 2
            pairs = array[..., start:end].reshape(*array.shape[:-1], (end - start) // 2, 2)
            higher = self._select_with_mixed_derivative(pairs, pairs, pairs.max(axis=-1))
            ordered = jnp.stack([pairs.sum(axis=-1) - higher, higher], axis=-1)
            array = array.at[..., start:end].set(ordered.reshape(*array.shape[:-1], end - start))
        return jnp.moveaxis(array, -1, axis)

    def _smoothed_norm(self, vectors: Any, exact: Any) -> Any:
        """Returns the smoothed Euclidean norm of `vectors`, with a gradient that is read from the
        mix.

        The unsmoothed norm `exact` is returned where a vector is not finite.

        The recorded pieces are the residuals of `direction = vectors / norm`, with both signs.
        """
        mix = self._consume_mix_weights((*vectors.shape, 2))
        finite = jnp.all(jnp.isfinite(vectors), axis=-1, keepdims=True)
        vectors, direction = jnp.where(finite, vectors, 0.0), mix[..., 0] - mix[..., 1]
        length = jnp.sqrt(jnp.sum(vectors**2, axis=-1, keepdims=True) + self._width**2)
        residual = vectors - direction * length
        self._pieces.append(jnp.stack([residual, -residual], axis=-1).ravel())
        smooth = _with_weighted_derivative(length[..., 0], vectors, direction)
        return jnp.where(finite[..., 0], smooth, jax.lax.stop_gradient(exact))

    def _consume_mix_weights(self, shape: tuple[int, ...]) -> Any:
        """Consumes and returns the next weights of the mix, for kinks whose pieces have this shape.

        The last axis of `shape` runs over the pieces of one kink.
        """
        start, self._used = self._used, self._used + math.prod(shape)
        self.group_sizes += [shape[-1]] * math.prod(shape[:-1])
        if self._mix is None:
            return jnp.full(shape, 1 / shape[-1])
        return self._mix[start : self._used].reshape(shape)


@jax.custom_jvp
def _with_weighted_derivative(value: Any, parts: Any, weights: Any) -> Any:
    """Returns `value`, but with the derivative of `sum(weights * parts, axis=-1)` in `parts`."""
    return value


@_with_weighted_derivative.defjvp
def _(primals: Any, tangents: Any) -> Any:
    return primals[0], jnp.sum(primals[2] * tangents[1], axis=-1)


def _unwrap_jaxpr(program: Any) -> Any:
    """Returns the jaxpr inside a `ClosedJaxpr`, or a bare jaxpr, as `jax.checkpoint` holds it."""
    return getattr(program, "jaxpr", program)


def _is_piecewise_polynomial(program: Any) -> bool:
    """Returns whether a jaxpr has only sums, products and maxima, as relu has.

    The derivative of such a function is safe without its custom rule.
    """
    return all(
        _is_piecewise_polynomial(step.params[_INNER_PROGRAM[name]])
        if (name := step.primitive.name) in _INNER_PROGRAM
        else name in _POLYNOMIAL_PIECES
        for step in _unwrap_jaxpr(program).eqns
    )


def _evaluate_equation_unchanged(equation: Any, arrays: Sequence[Any]) -> list[Any]:
    """Evaluates one equation of a jaxpr as JAX would, keeping its custom derivative rule."""
    pairs = zip(equation.invars, arrays, strict=True)
    given = {name: array for name, array in pairs if not isinstance(name, core.Literal)}
    template = jax.make_jaxpr(lambda *_: [0.0] * len(equation.outvars))(*given.values())
    alone = template.jaxpr.replace(invars=list(given), outvars=equation.outvars, eqns=[equation])
    return list(jax.core.eval_jaxpr(alone, [], *given.values()))


def _is_square_root(equation: Any) -> bool:
    """Returns whether a jaxpr equation is `sqrt`, or `pow` with the literal exponent 0.5."""
    last = equation.invars[-1]
    return equation.primitive.name == "sqrt" or (isinstance(last, core.Literal) and last.val == 0.5)
