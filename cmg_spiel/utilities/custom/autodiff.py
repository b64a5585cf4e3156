"""Values and derivatives of `Custom` terms, computed by JAX from and to NumPy arrays."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cmg_spiel.base import memory
from cmg_spiel.base.arrays import Array, Profile, rowwise_outer_product
from cmg_spiel.base.compiling import jit_for_fast_compile
from cmg_spiel.errors import InputError
from cmg_spiel.utilities.custom.kinks import KinkRewriter

Functions = tuple[Callable[..., Any], ...]

# Stands in for an occupancy of zero, so that a user's logarithm and its derivatives are finite.
FLOOR, _SINGLE_FLOOR = 1e-100, 1e-12
_TINY_CELLS = 64


@dataclasses.dataclass(frozen=True)
class Occupancies:
    """The argument of a `Custom` function: occupancies under one player's discount."""

    own: Any
    states: Any
    players: tuple[Any, ...]
    player: int
    _factors: tuple[Any, ...] = dataclasses.field(repr=False)

    @functools.cached_property
    def joint(self) -> Any:
        """The `[S, A_1..A_n]` occupancy of states and joint actions, computed on first use."""
        shape = (len(self.own), *(factor.shape[1] for factor in self._factors))
        memory.check_fits_in_memory(
            8 * math.prod(shape), "Custom's `joint`", "Use `players` in its place."
        )
        return rowwise_outer_product(self._factors).reshape(shape) + occupancy_floor(self.own)


def occupancy_floor(occupancy: Any) -> float:
    """Returns the tiny positive number that is added to an occupancy to keep its logarithm finite.

    The number depends on whether `occupancy` is in single or double precision.
    """
    return FLOOR if occupancy.dtype == np.float64 else _SINGLE_FLOOR


def mask_waiting_states(function: Callable[..., Any], acting: Array) -> Callable[..., Any]:
    """Wraps a `Custom` function so that a player's occupancy is 0 in states where that player
    waits.

    `acting` is the `[n, S]` mask of the states in which each player has a move.
    """

    def masked(given: Occupancies) -> Any:
        pairs = zip(given.players, acting, strict=True)
        players = tuple(
            occupancy * acts[:, None] + occupancy_floor(occupancy) for occupancy, acts in pairs
        )
        return function(dataclasses.replace(given, own=players[given.player], players=players))

    return function if acting.all() else masked


def total(functions: Functions, player: int, own: Any, profile: Profile) -> Any:
    """Returns the sum of a player's `Custom` functions at the player's `[S, A_i]` occupancy `own`.

    The other players keep their policies in `profile`.
    """
    floor = occupancy_floor(own)
    own = own + floor
    states = own.sum(axis=1)
    players = [own if j == player else states[:, None] * pi + floor for j, pi in enumerate(profile)]
    factors = tuple(own if j == player else pi for j, pi in enumerate(profile))
    given = Occupancies(own, states, tuple(players), player, factors)
    values = [jnp.asarray(function(given), dtype=float) for function in functions]
    for value in values:
        if value.size != 1:
            raise InputError(f"A Custom function must return one number, not shape {value.shape}.")
    return sum(value.reshape(()) for value in values)


def float32_function_sum(functions: Functions, player: int, own: Any, profile: Profile) -> Any:
    """Returns the sum of `Custom` functions as `total` does, but in single precision.

    JAX 0.10 keeps a NumPy constant in the precision in which it was first traced, which is double.
    """
    program = jax.make_jaxpr(functools.partial(total, functions, player))(own, profile)
    constants = [
        jnp.asarray(np.array(c)) if not isinstance(c, jax.Array) else c for c in program.consts
    ]
    return jax.core.eval_jaxpr(program.jaxpr, constants, own, *profile)[0]


def _value_and_gradient(functions: Functions, player: int, own: Any, profile: Profile) -> Any:
    """Returns the sum of `Custom` functions and its gradient in the player's occupancy."""
    return jax.value_and_grad(total, argnums=2)(functions, player, own, profile)


class KinkInputs(NamedTuple):
    """The arguments of a custom term whose maxima are replaced by weighted means of their pieces,
    or a batch of tangents to those arguments.

    Attributes:
        visits: `[S]`: the occupancy of the states.
        profile: The players' policies.
        mix: A distribution over the pieces of each kink, concatenated.
        width: The width over which square roots are smoothed.
    """

    visits: Any
    profile: Profile
    mix: Any
    width: Any


def _gradient_and_pieces(functions: Functions, player: int, inputs: KinkInputs) -> Any:
    """Returns one vector: the functions' gradient in the occupancy, then the values of all pieces.

    At each kink (a maximum of pieces), the gradient averages the pieces' gradients with the weights
    `inputs.mix`.
    """

    def unkinked(own: Any) -> Any:
        exact = functools.partial(total, functions, player)
        return KinkRewriter(inputs.mix, inputs.width)(exact, own, inputs.profile)

    own = inputs.visits[:, None] * inputs.profile[player]
    gradient, pieces = jax.grad(unkinked, has_aux=True)(own)
    return jnp.concatenate([gradient.ravel(), pieces])


def _batched_jvp(
    functions: Functions, player: int, inputs: KinkInputs, directions: KinkInputs
) -> Any:
    """Returns the derivatives of `_gradient_and_pieces` along a batch of directions."""
    outputs = functools.partial(_gradient_and_pieces, functions, player)
    return jax.vmap(lambda direction: jax.jvp(outputs, (inputs,), (direction,))[1])(directions)


def _vjp(functions: Functions, player: int, inputs: KinkInputs, weights: Any) -> Any:
    """Returns the gradient of `_gradient_and_pieces @ weights` in all inputs."""
    return jax.grad(lambda at: _gradient_and_pieces(functions, player, at) @ weights)(inputs)


def all_derivatives(functions: Functions, player: int, profile: Profile) -> Any:
    """Returns the value and every kind of derivative that solvers take of `Custom` functions.

    This is never run: it is traced, so that a digest covers custom derivative rules.
    """
    own, count = profile[player], sum(_count_kink_pieces(functions, player, profile))
    inputs = KinkInputs(own.sum(axis=1), profile, jnp.resize(own, (count,)), own.sum())
    outputs = functools.partial(_gradient_and_pieces, functions, player)
    exact = _value_and_gradient(functions, player, own, profile)
    return exact, jax.jvp(outputs, (inputs,), (inputs,))


def _count_kink_pieces(functions: Functions, player: int, profile: Profile) -> list[int]:
    """Returns the number of pieces of each kink in the functions, found by tracing them."""
    call = KinkRewriter(None, 1.0)
    exact = functools.partial(total, functions, player)
    jax.eval_shape(lambda at: call(exact, at[player], at), profile)
    return call.group_sizes


@functools.lru_cache(maxsize=64)
def _cached_kink_piece_counts(
    functions: Functions, player: int, shapes: tuple[Any, ...]
) -> list[int]:
    """Returns the number of pieces of each kink, cached by the shapes of the policies."""
    with jax.enable_x64():
        return _count_kink_pieces(functions, player, tuple(np.ones(shape) for shape in shapes))


@dataclasses.dataclass(frozen=True, eq=False)
class CustomDerivatives:
    """Evaluates one player's `Custom` functions and their derivatives by JAX, on NumPy arrays.

    If `opponents` is set, the inputs of the kink methods hold this player's policy alone.
    """

    functions: Functions
    player: int
    opponents: Profile | None

    def value_and_supergradient(
        self, own: Array, profile: Profile | None = None
    ) -> tuple[float, Array]:
        """Returns the exact value and an `[S, A_i]` supergradient at the occupancy `own`.

        The other players play `profile`, or by default `opponents`.
        """
        profile = profile or self.opponents
        value, gradient = self._run_compiled(_value_and_gradient, own.size, own, profile)
        if np.isnan(gradient).any():
            # At its tip, a norm has the gradient 0 / 0. A gradient from nearby is a supergradient.
            nearby = own * np.linspace(1 + 1e-14, 1 + 1e-13, own.size).reshape(own.shape)
            gradient = self._run_compiled(_value_and_gradient, own.size, nearby, profile)[1]
        return float(value), gradient

    def groups(self, profile: Profile) -> Array:
        """Returns, for each piece of the functions' kinks (maxima), the index of its kink."""
        shapes = tuple(pi.shape for pi in self.opponents or profile)
        sizes = _cached_kink_piece_counts(self.functions, self.player, shapes)
        return np.repeat(np.arange(len(sizes)), sizes)

    def gradient_and_pieces(self, inputs: tuple[Array, Profile, Array, float]) -> Array:
        """Returns one vector: the `[S * A_i]` gradient in the occupancy, then all pieces' values.

        `inputs` holds the fields of `KinkInputs`. A piece is one argument of a maximum in the
        functions.
        """
        at = self._with_opponents(KinkInputs(*inputs), self.opponents)
        return np.asarray(
            self._run_compiled(_gradient_and_pieces, at.profile[self.player].size, at)
        )

    def slopes(
        self,
        inputs: tuple[Array, Profile, Array, float],
        directions: tuple[Array, Profile, Array, Array],
    ) -> Array:
        """Returns the Jacobian-vector products of `gradient_and_pieces` at `inputs`, one row per
        direction.
        """
        count = len(directions[0])
        zero_directions = self.opponents and tuple(
            np.zeros((count, *pi.shape)) for pi in self.opponents
        )
        at = self._with_opponents(KinkInputs(*inputs), self.opponents)
        tangents = self._with_opponents(KinkInputs(*directions), zero_directions)
        return np.asarray(
            self._run_compiled(_batched_jvp, at.profile[self.player].size, at, tangents)
        )

    def vjp(self, inputs: tuple[Array, Profile, Array, float], weights: Array) -> KinkInputs:
        """Returns the gradient of `gradient_and_pieces(inputs) @ weights` with respect to the
        inputs.

        Here `inputs` must hold every player's policy, even if `opponents` is set.
        """
        at = self._with_opponents(KinkInputs(*inputs), None)
        return KinkInputs(*self._run_compiled(_vjp, at.profile[self.player].size, at, weights))

    def _run_compiled(self, program: Callable[..., Any], cells: int, *arguments: Any) -> Any:
        """Compiles and runs `program(functions, player, *arguments)` in float64, returning NumPy
        arrays.

        `cells` is the size `S * A_i` of the occupancy. A tiny program is compiled without
        optimization.
        """
        # A solve may begin while the caller's own `jit` traces, and still needs numbers.
        with jax.enable_x64(), jax.core.eval_context():
            run = jit_for_fast_compile(program, tiny=cells <= _TINY_CELLS, static=(0, 1))
            return jax.tree.map(np.asarray, run(self.functions, self.player, *arguments))

    def _with_opponents(self, inputs: KinkInputs, others: Profile | None) -> KinkInputs:
        """Returns the inputs with a full profile: the player's one policy in `inputs`, among
        `others`.

        If `others` is None, the inputs already hold a full profile.
        """
        profile = inputs.profile
        if others is not None:
            profile = (*others[: self.player], profile[0], *others[self.player + 1 :])
        return inputs._replace(profile=profile, width=np.asarray(inputs.width, dtype=float))
