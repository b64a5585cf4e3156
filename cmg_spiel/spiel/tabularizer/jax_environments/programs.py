"""A traced JAX function as one flat list of operations, which can be simplified and analysed."""

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from cmg_spiel.errors import InputError

_CALLS = ("jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "checkpoint", "remat2")
_ABSORBING = {"mul": 0, "and": False, "or": True}
"""For some operations, the operand that decides the result alone."""


def operation_name(equation: core.JaxprEqn) -> str:
    """Returns the name of an equation's primitive, or of the function that it calls."""
    is_call = equation.primitive.name == "jit"
    return str(equation.params["name"] if is_call else equation.primitive.name)


def result_type(equation: core.JaxprEqn) -> Any:
    """Returns the shape and the dtype of an equation's last result."""
    return equation.outvars[-1].aval


def _is_key(variable: Any) -> bool:
    """Returns whether a variable of a trace holds random keys."""
    return bool(jax.dtypes.issubdtype(variable.aval.dtype, jax.dtypes.prng_key))


def draw_name(equation: core.JaxprEqn) -> str | None:
    """Returns the function of `jax.random` that an equation stands for, or None for no draw."""
    name = operation_name(equation)
    is_sampler = name.startswith("_") and (hasattr(jax.random, name[1:]) or name == "_shuffle")
    if is_sampler and equation.invars and _is_key(equation.invars[0]):
        return name[1:]
    return {"random_bits": "bits", "random_gamma": "gamma"}.get(name)


def _operands(equation: core.JaxprEqn) -> list[Any]:
    """Returns the variables that an equation reads. A draw does not read its key."""
    variables = equation.invars[draw_name(equation) is not None :]
    return [each for each in variables if not isinstance(each, core.Literal)]


class Program(NamedTuple):
    """A function from a list of arrays to a list of arrays, without any unused operation."""

    inputs: Sequence[Any]
    equations: Sequence[core.JaxprEqn]
    outputs: Sequence[Any]
    constants: Mapping[Any, Any]

    @classmethod
    def from_trace(cls, trace: core.ClosedJaxpr, fixed: Mapping[int, Any]) -> "Program":
        """Flattens a trace, and simplifies it for the `fixed` values of some inputs."""

        def simplified(*arguments: Any) -> list[Any]:
            return _inline(trace, [fixed.get(k, each) for k, each in enumerate(arguments)])

        flat = jax.make_jaxpr(simplified)(*trace.in_avals)
        constants = dict(zip(flat.jaxpr.constvars, flat.consts, strict=True))
        return cls(flat.jaxpr.invars, flat.eqns, (), constants).computing(flat.jaxpr.outvars)

    def computing(self, outputs: Iterable[Any]) -> "Program":
        """Returns the part of the program that computes some of its variables."""
        outputs, kept = list(outputs), []
        needed = {each for each in outputs if not isinstance(each, core.Literal)}
        for equation in reversed(self.equations):
            if not needed.isdisjoint(equation.outvars):
                kept.append(equation)
                needed.update(_operands(equation))
        return self._replace(equations=kept[::-1], outputs=outputs)

    def part(self, positions: Iterable[int]) -> "Program":
        """Returns the part of the program that computes the outputs at some positions."""
        return self.computing(self.outputs[position] for position in positions)

    def sources(self) -> Callable[[Any], frozenset[int]]:
        """Returns a function that gives the positions of the inputs on which a variable depends.

        A draw counts as an input too, whose position is `~k` if it is equation number `k`.
        """
        found = {each: frozenset([k]) for k, each in enumerate(self.inputs)}
        for k, equation in enumerate(self.equations):
            own = frozenset([~k] if draw_name(equation) else [])
            own = own.union(*(found.get(each, ()) for each in _operands(equation)))
            found |= dict.fromkeys(equation.outvars, own)
        return lambda x: frozenset() if isinstance(x, core.Literal) else found.get(x, frozenset())

    def used_inputs(self) -> set[int]:
        """Returns the positions of the inputs on which some output depends."""
        return {k for own in map(self.sources(), self.outputs) for k in own if k >= 0}

    def constant_output(self, position: int) -> Any:
        """Returns an output's value if the trace shows it to be a fixed scalar, and else None."""
        output = self.outputs[position]
        return output.val if isinstance(output, core.Literal) else self.constants.get(output)

    def run(self, inputs: Mapping[int, Any], apply: Callable[..., Any] | None = None) -> list[Any]:
        """Returns the outputs for the `inputs` by position, of which unused ones may be missing.

        `apply(equation, *operands)` gives the list of an equation's results, as `bind` does.
        """
        values = {**self.constants, **{self.inputs[k]: each for k, each in inputs.items()}}

        def read(variable: Any) -> Any:
            return variable.val if isinstance(variable, core.Literal) else values.get(variable)

        for equation in self.equations:
            results = (apply or bind)(equation, *map(read, equation.invars))
            values.update(zip(equation.outvars, results, strict=True))
        return list(map(read, self.outputs))


def bind(equation: core.JaxprEqn, *operands: Any) -> list[Any]:
    """Applies an equation's operation to some operands, and returns the list of its results."""
    results = equation.primitive.bind(*operands, **equation.params)
    return list(results) if equation.primitive.multiple_results else [results]


def _inline(trace: Any, arguments: Sequence[Any]) -> list[Any]:
    """Runs a trace with its inner calls, its branches and its loops that draw written out."""
    jaxpr = getattr(trace, "jaxpr", trace)
    constants = dict(zip(jaxpr.constvars, getattr(trace, "consts", ()), strict=True))
    program = Program(jaxpr.invars, jaxpr.eqns, jaxpr.outvars, constants)
    return program.run(dict(enumerate(arguments)), _inline_equation)


def _inline_equation(equation: core.JaxprEqn, *operands: Any) -> list[Any]:
    """Applies one equation for `_inline`, and folds what constants decide.

    Folding shows that a draw is unused, as that of a reset is before the time is up.
    """
    kind, settings, name = equation.primitive.name, equation.params, operation_name(equation)
    # A Bernoulli draw is a uniform one and a comparison, and `draws` lists those.
    if (draw_name(equation) or "bernoulli") != "bernoulli" or name == "searchsorted":
        return bind(equation, *operands)
    if kind in _CALLS:
        return _inline(settings.get("jaxpr") or settings["call_jaxpr"], operands)
    if kind == "cond":
        branches = [_inline(branch, operands[1:]) for branch in settings["branches"]]
        return [_select(operands[0], *cases) for cases in zip(*branches, strict=True)]
    if kind in ("scan", "while") and "random_bits" in str(equation):
        if kind == "while":
            raise InputError("it draws in a while loop, so the number of draws has no bound")
        return _unroll_scan(operands, **settings)
    if kind == "select_n":
        return [_select(*operands)]
    known, result = list(map(_uniform_value, operands)), result_type(equation)
    is_absorbed = kind in _ABSORBING and any(each == _ABSORBING[kind] for each in known)
    if is_absorbed and (kind == "mul" or result.dtype == bool):
        return [np.full(result.shape, _ABSORBING[kind], result.dtype)]
    if operands and None not in known and not _is_key(equation.outvars[0]):
        if kind in ("broadcast_in_dim", "convert_element_type"):
            return [np.full(result.shape, known[0]).astype(result.dtype)]
        if len(equation.outvars) == 1 and not result.shape:
            with jax.ensure_compile_time_eval():
                return [np.asarray(bind(equation, *operands)[0])]
    return bind(equation, *operands)


def _uniform_value(array: Any) -> Any:
    """Returns the number in a constant array whose entries are all equal, and else None."""
    if isinstance(array, jax.core.Tracer) or jax.dtypes.issubdtype(
        jax.typeof(array).dtype, jax.dtypes.prng_key
    ):
        return None
    values = np.ravel(np.asarray(array))
    return values[0] if len(values) and (values == values[0]).all() else None


def _select(index: Any, *cases: Any) -> Any:
    """Returns `lax.select_n(index, *cases)`, or the one case that it is known to give."""
    if (known := _uniform_value(index)) is not None or all(each is cases[0] for each in cases):
        return cases[int(known or 0)]
    return jax.lax.select_n(index, *cases)


def _unroll_scan(
    operands: Sequence[Any], jaxpr: Any, length: int, reverse: bool, **settings: Any
) -> list[Any]:
    """Runs the steps of a `lax.scan` one by one, so that each of its draws is an equation."""
    first, last = settings["num_consts"], settings["num_consts"] + settings["num_carry"]
    carry, outputs = operands[first:last], {}
    for k in range(length)[:: -1 if reverse else 1]:
        item = functools.partial(jax.lax.index_in_dim, index=k, keepdims=False)
        results = _inline(jaxpr, [*operands[:first], *carry, *map(item, operands[last:])])
        carry, outputs[k] = results[: len(carry)], results[len(carry) :]
    return [*carry, *map(jnp.stack, zip(*map(outputs.get, range(length)), strict=True))]  # type: ignore[arg-type]
