"""Replaces the random draws of a program by one numbered event, with its exact probability.

An event is a number in a mixed radix, with a digit for each choice that chance makes. A uniform or
Gumbel variable is no such choice by itself. It is followed through affine operations, until a
comparison or an argmax leaves finitely many outcomes.
"""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from cmg_spiel.base.arrays import Array
from cmg_spiel.base.backend import Tensor
from cmg_spiel.errors import InputError
from cmg_spiel.spiel.tabularizer.jax_environments.programs import (
    Program,
    bind,
    draw_name,
    operation_name,
    result_type,
)

_MOST_EVENTS = 2**22
_RESHAPING = ("broadcast_in_dim", "reshape", "squeeze", "slice", "transpose")
_COMPARISONS = ("lt", "le", "gt", "ge")


@dataclasses.dataclass
class _Draw:
    """An array of independent uniform or Gumbel variables.

    Attributes:
        intervals: For each variable that has been used, the interval in which it is known to lie.
    """

    equation: core.JaxprEqn
    intervals: dict[int, Any] = dataclasses.field(default_factory=dict)


class _Continuous(NamedTuple):
    """The array `slope * variables[places] + offset`, where `variables` are those of `draw`."""

    draw: _Draw
    places: Array
    slope: Tensor
    offset: Tensor


class Event:
    """One outcome of all the draws of a program.

    Args:
        labels: What an error calls each output of the program.
        number: The index of the event, which may be traced.
        widest: The number of outcomes that are listed for a `randint` whose bounds vary.

    Attributes:
        count, probability: The number of all events, and this one's probability, once it has run.
        has_varying_bounds: Whether `widest` was used. If it is too low, probability is missing.
    """

    def __init__(self, program: Program, labels: Sequence[str], number: Any, widest: int) -> None:
        self._program, self._labels, self._number, self._widest = program, labels, number, widest
        self.count, self.probability, self.has_varying_bounds = 1, jnp.ones(()), False

    def run(self, inputs: Mapping[int, Any]) -> list[Any]:
        """Returns the program's outputs in this event, for its inputs by position."""
        outputs = self._program.run(inputs, self._apply)
        for output in (each for each in outputs if isinstance(each, _Continuous)):
            raise self._refusal(output.draw.equation, "is continuous")
        return outputs

    def _refusal(self, draw: core.JaxprEqn, fact: str) -> InputError:
        """Returns the error for a draw that cannot be listed, which names what depends on it."""
        sources, program = self._program.sources(), self._program
        position = ~next(k for k, each in enumerate(program.equations) if each is draw)
        pairs = zip(self._labels, program.outputs, strict=True)
        reached = dict.fromkeys(label for label, output in pairs if position in sources(output))
        name = {"shuffle": "permutation"}.get(name := draw_name(draw) or "", name)
        return InputError(
            f"its draw by jax.random.{name} {fact}, and reaches {', '.join(reached)}. Only draws "
            "with few outcomes can be listed: randint, bernoulli, choice, categorical, "
            "permutation, and uniform before a comparison"
        )

    def _choose(self, draw: core.JaxprEqn, weights: Tensor) -> Tensor:
        """Returns the event's next digit, whose values have the probabilities `weights`."""
        if self.count * len(weights) > _MOST_EVENTS:
            raise self._refusal(draw, f"makes more than {_MOST_EVENTS:,} outcomes of one call")
        digit = self._number // self.count % len(weights)
        self.count *= len(weights)
        self.probability *= jnp.nan_to_num(weights[digit])
        return digit

    def _apply(self, equation: core.JaxprEqn, *operands: Any) -> list[Any]:
        """Returns the results of one equation in this event."""
        name, result = draw_name(equation), result_type(equation)
        if any(isinstance(each, _Continuous) for each in operands):
            return self._transform(equation, operands)
        if name is None:
            return bind(equation, *operands)
        if name == "shuffle" and result.ndim == 1:
            return [self._shuffle(equation, operands[1])]
        # Under vmap, the axes of a bound would have to be matched with those of the keys.
        is_batched = bool(getattr(equation.invars[0].aval, "shape", ()))
        is_unclear = is_batched and any(np.ndim(x) not in (0, result.ndim) for x in operands[1:])
        if name not in ("randint", "uniform", "gumbel") or is_unclear:
            raise self._refusal(equation, "cannot be listed")
        if name == "randint":
            return [self._integers(equation, *operands[1:])]
        low, high = (jnp.full(result.shape, x, result.dtype) for x in operands[1:] or (0, 1))
        index = np.arange(result.size).reshape(result.shape)
        return [_Continuous(_Draw(equation), index, high - low, low)]

    def _integers(self, draw: core.JaxprEqn, low: Any, high: Any) -> Tensor:
        """Returns the outcome of `randint`."""
        result = result_type(draw)
        varies = any(isinstance(bound, jax.core.Tracer) for bound in (low, high))
        self.has_varying_bounds |= varies
        xp = jnp if varies else np
        spans = xp.broadcast_to(xp.maximum(xp.subtract(high, low), 1), result.shape).ravel()
        digits = [
            self._choose(draw, (jnp.arange(self._widest if varies else span) < span) / span)
            for span in spans
        ]
        return (jnp.reshape(jnp.array(digits), result.shape) + low).astype(result.dtype)

    def _shuffle(self, draw: core.JaxprEqn, items: Tensor) -> Tensor:
        """Returns the outcome of a Fisher-Yates shuffle, carried only as far as it is read."""
        items, (result,) = jnp.asarray(items), draw.outvars
        readers = [x for x in self._program.equations if any(y is result for y in x.invars)]
        lengths = [each.params.get("limit_indices", items.shape)[0] for each in readers]
        is_output = any(each is result for each in self._program.outputs)
        for place in range(len(items) if is_output else max(lengths)):
            other = place + self._choose(draw, jnp.full(left := len(items) - place, 1 / left))
            items = items.at[place].set(items[other]).at[other].set(items[place])
        return items

    def _transform(self, equation: core.JaxprEqn, operands: Sequence[Any]) -> list[Any]:
        """Returns the results of an equation that has a continuous operand."""
        name, shape = operation_name(equation), result_type(equation).shape
        side, *others = (k for k, each in enumerate(operands) if isinstance(each, _Continuous))
        own: _Continuous = operands[side]
        is_uniform = draw_name(own.draw.equation) == "uniform"

        def applied(array: Any) -> Any:
            return bind(equation, *operands[:side], array, *operands[side + 1 :])[0]

        is_float = jnp.issubdtype(result_type(equation).dtype, jnp.floating)
        is_linear = name in ("mul", "neg") or (name == "div" and side == 0)
        if others:
            pass
        elif name in _RESHAPING:
            with jax.ensure_compile_time_eval():
                index = np.asarray(applied(own.places.astype(np.int32)))
            return [_Continuous(own.draw, index, applied(own.slope), applied(own.offset))]
        elif (is_uniform and is_linear) or (name == "convert_element_type" and is_float):
            index = np.broadcast_to(own.places, shape)
            return [_Continuous(own.draw, index, applied(own.slope), applied(own.offset))]
        elif name == "add" or (name == "sub" and (is_uniform or side == 0)):
            slope = jnp.broadcast_to(-own.slope if name == "sub" and side else own.slope, shape)
            index = np.broadcast_to(own.places, shape)
            return [_Continuous(own.draw, index, slope, applied(own.offset))]
        elif is_uniform and name in _COMPARISONS:
            exceeds = self._exceeds(own, operands[1 - side])
            return [exceeds if name.startswith("g") == (side == 0) else ~exceeds]
        elif is_uniform and name == "searchsorted" and side == 1:
            column = _Continuous(own.draw, *(each[..., None] for each in own[1:]))
            return [self._exceeds(column, operands[0]).sum(-1, result_type(equation).dtype)]
        elif not is_uniform and name in ("argmax", "top_k"):
            return self._largest(equation, own)
        raise self._refusal(own.draw.equation, f"is continuous where it enters {name}")

    def _exceeds(self, own: _Continuous, thresholds: Tensor) -> Tensor:
        """Returns the outcome of `own > thresholds`, for uniform variables.

        The thresholds cut each variable's interval into parts, and the event picks one of those.
        """
        cuts = (thresholds - own.offset) / own.slope
        index, lows = np.broadcast_to(own.places, cuts.shape), jnp.zeros(cuts.shape, cuts.dtype)
        for variable in np.unique(index).tolist():
            low, high = own.draw.intervals.get(variable, (0.0, 1.0))
            inner = jnp.sort(
                jnp.clip(jnp.nan_to_num(cuts.ravel()[index.ravel() == variable]), low, high)
            )
            edges = jnp.hstack([low, inner, high])
            part = self._choose(own.draw.equation, jnp.diff(edges) / (high - low))
            own.draw.intervals[variable] = edges[part], edges[part + 1]
            lows = jnp.where(index == variable, edges[part], lows)
        return (lows >= cuts) == (own.slope >= 0)

    def _largest(self, equation: core.JaxprEqn, own: _Continuous) -> list[Any]:
        """Returns the outcome of an argmax or a `top_k` of logits plus Gumbel variables.

        The largest is drawn by the softmax of the logits, and the next likewise from the rest.
        """
        if own.draw.intervals or len(np.unique(own.places)) < own.places.size:
            raise self._refusal(own.draw.equation, "is used twice")
        own.draw.intervals[0] = None
        logits = jnp.moveaxis(own.offset, equation.params.get("axes", [-1])[0], -1)
        picks, result = [], result_type(equation)
        for row in logits.reshape(math.prod(logits.shape[:-1]), -1):
            for _ in range(equation.params.get("k", 1)):
                picks.append(self._choose(own.draw.equation, jax.nn.softmax(row)))
                row = row.at[picks[-1]].set(-jnp.inf)
        indices = jnp.array(picks, result.dtype).reshape(result.shape)
        # The values of `top_k` stay continuous, so any later use of them is refused.
        values = own._replace(places=np.zeros((), int))
        return [values, indices][-len(equation.outvars) :]
