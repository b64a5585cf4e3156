"""Values and derivatives of `Custom` terms. NumPy goes in and comes out."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cmg_spiel.base import memory
from cmg_spiel.base.arrays import Array, Profile, outer_product
from cmg_spiel.base.compiling import compiled
from cmg_spiel.errors import InputError
from cmg_spiel.utilities.custom.kinks import Unkinked

Functions = tuple[Callable[..., Any], ...]

# Stands in for an occupancy of zero, so that a user's logarithm and its derivatives are finite.
FLOOR, _SINGLE_FLOOR = 1e-100, 1e-12
_TINY_CELLS = 64


@dataclasses.dataclass(frozen=True)
class Occupancies:
    """What a `Custom` function is given: time, under this player's discount."""

    own: Any
    states: Any
    players: tuple[Any, ...]
    player: int
    _factors: tuple[Any, ...] = dataclasses.field(repr=False)

    @functools.cached_property
    def joint(self) -> Any:
        shape = (len(self.own), *(factor.shape[1] for factor in self._factors))
        memory.check_fits(8 * math.prod(shape), "Custom's `joint`", "Use `players` in its place.")
        return outer_product(self._factors).reshape(shape) + floor_for(self.own)


def floor_for(time: Any) -> float:
    """`FLOOR`, or in single precision what serves as well."""
    return FLOOR if time.dtype == np.float64 else _SINGLE_FLOOR


def without_waiting(function: Callable[..., Any], acting: Array) -> Callable[..., Any]:
    """The function, given no time for an action where its player only waits."""

    def of_actions_taken(given: Occupancies) -> Any:
        pairs = zip(given.players, acting, strict=True)
        players = tuple(time * acts[:, None] + floor_for(time) for time, acts in pairs)
        return function(dataclasses.replace(given, own=players[given.player], players=players))

    return function if acting.all() else of_actions_taken


def total(functions: Functions, player: int, own: Any, profile: Profile) -> Any:
    """The sum of the functions, when `player` has occupancy `own` and the others keep theirs."""
    floor = floor_for(own)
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


def single_total(functions: Functions, player: int, own: Any, profile: Profile) -> Any:
    """`total` in single precision.

    JAX 0.10 keeps a NumPy constant in the precision in which it was first traced, which is double.
    """
    program = jax.make_jaxpr(functools.partial(total, functions, player))(own, profile)
    constants = [
        jnp.asarray(np.array(c)) if not isinstance(c, jax.Array) else c for c in program.consts
    ]
    return jax.core.eval_jaxpr(program.jaxpr, constants, own, *profile)[0]


def _tangent(functions: Functions, player: int, own: Any, profile: Profile) -> Any:
    return jax.value_and_grad(total, argnums=2)(functions, player, own, profile)


class Site(NamedTuple):
    """Where the unkinked functions are taken, or a batch of directions from there."""

    visits: Any
    profile: Profile
    mix: Any
    width: Any


def _gradient_and_pieces(functions: Functions, player: int, site: Site) -> Any:
    def unkinked(own: Any) -> Any:
        exact = functools.partial(total, functions, player)
        return Unkinked(site.mix, site.width)(exact, own, site.profile)

    gradient, pieces = jax.grad(unkinked, has_aux=True)(site.visits[:, None] * site.profile[player])
    return jnp.concatenate([gradient.ravel(), pieces])


def _slopes(functions: Functions, player: int, site: Site, directions: Site) -> Any:
    outputs = functools.partial(_gradient_and_pieces, functions, player)
    return jax.vmap(lambda direction: jax.jvp(outputs, (site,), (direction,))[1])(directions)


def _pulled_back(functions: Functions, player: int, site: Site, weights: Any) -> Any:
    return jax.grad(lambda at: _gradient_and_pieces(functions, player, at) @ weights)(site)


def all_outputs(functions: Functions, player: int, profile: Profile) -> Any:
    """All that `Differentiated` computes, with every input varying. It is only ever traced."""
    own, count = profile[player], sum(_count_pieces(functions, player, profile))
    site = Site(own.sum(axis=1), profile, jnp.resize(own, (count,)), own.sum())
    outputs = functools.partial(_gradient_and_pieces, functions, player)
    return _tangent(functions, player, own, profile), jax.jvp(outputs, (site,), (site,))


def _count_pieces(functions: Functions, player: int, profile: Profile) -> list[int]:
    """The number of pieces of each kink."""
    call = Unkinked(None, 1.0)
    exact = functools.partial(total, functions, player)
    jax.eval_shape(lambda at: call(exact, at[player], at), profile)
    return call.group_sizes


@functools.lru_cache(maxsize=64)
def _group_sizes(functions: Functions, player: int, shapes: tuple[Any, ...]) -> list[int]:
    with jax.enable_x64():
        return _count_pieces(functions, player, tuple(np.ones(shape) for shape in shapes))


@dataclasses.dataclass(frozen=True, eq=False)
class Differentiated:
    """One player's `Custom` functions.

    With `opponents` set, a profile passed to a method holds this player's policy alone.
    """

    functions: Functions
    player: int
    opponents: Profile | None

    def tangent(self, own: Array, profile: Profile | None = None) -> tuple[float, Array]:
        """The exact value and a supergradient `[S, A_i]`, against `profile` or the opponents."""
        profile = profile or self.opponents
        value, slope = self._call(_tangent, own.size, own, profile)
        if np.isnan(slope).any():
            # Right at its tip, a norm has the gradient 0 / 0; any from beside it will do.
            beside = own * np.linspace(1 + 1e-14, 1 + 1e-13, own.size).reshape(own.shape)
            slope = self._call(_tangent, own.size, beside, profile)[1]
        return float(value), slope

    def groups(self, profile: Profile) -> Array:
        """`[K]`: the kink to which each piece belongs, counting up from 0."""
        shapes = tuple(pi.shape for pi in self.opponents or profile)
        sizes = _group_sizes(self.functions, self.player, shapes)
        return np.repeat(np.arange(len(sizes)), sizes)

    def gradient_and_pieces(self, site: tuple[Array, Profile, Array, float]) -> Array:
        """`[S * A_i + K]`: the gradient in the player's occupancy, then the kinks' pieces."""
        at = self._complete(Site(*site), self.opponents)
        return np.asarray(self._call(_gradient_and_pieces, at.profile[self.player].size, at))

    def slopes(
        self,
        site: tuple[Array, Profile, Array, float],
        directions: tuple[Array, Profile, Array, Array],
    ) -> Array:
        """`[B, S * A_i + K]`: how `gradient_and_pieces` changes along each of the directions."""
        count = len(directions[0])
        still = self.opponents and tuple(np.zeros((count, *pi.shape)) for pi in self.opponents)
        at = self._complete(Site(*site), self.opponents)
        moves = self._complete(Site(*directions), still)
        return np.asarray(self._call(_slopes, at.profile[self.player].size, at, moves))

    def pulled_back(self, site: tuple[Array, Profile, Array, float], weights: Array) -> Site:
        """The gradient of `gradient_and_pieces @ weights`, in a game of all players."""
        at = self._complete(Site(*site), None)
        return Site(*self._call(_pulled_back, at.profile[self.player].size, at, weights))

    def _call(self, program: Callable[..., Any], cells: int, *arguments: Any) -> Any:
        # A solve may begin while the caller's own `jit` traces, and still needs numbers.
        with jax.enable_x64(), jax.core.eval_context():
            run = compiled(program, tiny=cells <= _TINY_CELLS, static=(0, 1))
            return jax.tree.map(np.asarray, run(self.functions, self.player, *arguments))

    def _complete(self, site: Site, others: Profile | None) -> Site:
        profile = site.profile
        if others is not None:
            profile = (*others[: self.player], profile[0], *others[self.player + 1 :])
        return site._replace(profile=profile, width=np.asarray(site.width, dtype=float))
