"""Values and derivatives of `Custom` terms. NumPy goes in and comes out."""

import dataclasses
import functools
import hashlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cmg_spiel.errors import InputError
from cmg_spiel.model.arrays import Array, Profile
from cmg_spiel.model.tables import outer_product
from cmg_spiel.utilities.compiling import compiled
from cmg_spiel.utilities.kinks import Unkinked

Functions = tuple[Callable[..., Any], ...]

# Stands in for an occupancy of zero, so that a user's logarithm and its derivatives are finite.
_FLOOR = 1e-100
_TINY_CELLS = 64


@dataclasses.dataclass(frozen=True)
class Occupancies:
    """What a `Custom` function is given: shares of time, under this player's discount."""

    own: Any
    states: Any
    players: tuple[Any, ...]
    joint: Any
    player: int


def total(functions: Functions, player: int, own: Any, profile: Profile) -> Any:
    """The sum of the functions, when `player` has occupancy `own` and the others keep theirs."""
    own = own + _FLOOR
    states = own.sum(axis=1)
    players = [
        own if j == player else states[:, None] * pi + _FLOOR for j, pi in enumerate(profile)
    ]
    joint = outer_product(tuple(own if j == player else pi for j, pi in enumerate(profile)))
    joint = joint.reshape(len(own), *(pi.shape[1] for pi in profile)) + _FLOOR
    given = Occupancies(own, states, tuple(players), joint, player)
    values = [jnp.asarray(function(given), dtype=float) for function in functions]
    for value in values:
        if value.size != 1:
            raise InputError(f"A Custom function must return one number, not shape {value.shape}.")
    return sum(value.reshape(()) for value in values)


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


@functools.lru_cache(maxsize=64)
def _group_sizes(functions: Functions, player: int, shapes: tuple[Any, ...]) -> list[int]:
    sizes: list[int] = []

    def count(profile: Profile) -> None:
        call = Unkinked(None, 1.0)
        call(functools.partial(total, functions, player), profile[player], profile)
        sizes.extend(call.group_sizes)

    with jax.enable_x64():
        jax.eval_shape(count, tuple(np.ones(shape) for shape in shapes))
    return sizes


@dataclasses.dataclass(frozen=True, eq=False)
class Differentiated:
    """One player's `Custom` functions.

    With `opponents` set, a profile passed to a method holds this player's policy alone.
    """

    functions: Functions
    player: int
    opponents: Profile | None

    def tangent(self, own: Array) -> tuple[float, Array]:
        """The exact value and a supergradient `[S, A_i]`, against the fixed opponents."""
        value, slope = self._call(_tangent, own.size, own, self.opponents)
        if np.isnan(slope).any():
            # Right at its tip, a norm has the gradient 0 / 0; any from beside it will do.
            beside = own * np.linspace(1 + 1e-14, 1 + 1e-13, own.size).reshape(own.shape)
            slope = self._call(_tangent, own.size, beside, self.opponents)[1]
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

    def _call(self, program: Callable[..., Any], cells: int, *arguments: Any) -> Any:
        with jax.enable_x64():
            run = compiled(program, tiny=cells <= _TINY_CELLS, static=(0, 1))
            return jax.tree.map(np.asarray, run(self.functions, self.player, *arguments))

    def _complete(self, site: Site, others: Profile | None) -> Site:
        profile = site.profile
        if others is not None:
            profile = (*others[: self.player], profile[0], *others[self.player + 1 :])
        return site._replace(profile=profile, width=np.asarray(site.width, dtype=float))


@dataclasses.dataclass(frozen=True)
class _Traced:
    """A function that equals another if it computes the same.

    JAX keeps compiled code by the function's identity, which would go stale when a variable that
    the function reads has changed between two solves.
    """

    function: Callable[..., Any] = dataclasses.field(compare=False)
    digest: str

    def __call__(self, given: Occupancies) -> Any:
        return self.function(given)


def traced(function: Callable[..., Any], player: int, profile: Profile) -> _Traced:
    """Prepares a function; refuses it if JAX cannot differentiate it, or it is not concave."""
    name = getattr(function, "__name__", type(function).__name__)
    support = profile[player] > 0
    # Sharp and flat points, so that curvature shows both near the middle and near the edges.
    draws = np.random.default_rng(0).exponential(size=(16, *support.shape))
    points = draws ** np.linspace(0.5, 6, 16)[:, None, None] * support
    points /= points.sum(axis=(1, 2), keepdims=True)
    try:
        with jax.enable_x64():
            program = jax.jit(lambda *at: total((function,), player, *at)).lower(points[0], profile)
        result = _Traced(function, hashlib.sha256(program.as_text().encode()).hexdigest())
        custom = Differentiated((result,), player, profile)
        values, slopes = map(np.array, zip(*map(custom.tangent, points), strict=True))
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"The Custom function {name} failed under JAX with {type(error).__name__}: "
            f"{str(error).partition(chr(10))[0]} Write it with jax.numpy, on the fields own, "
            "states, players, joint and player, and without `if` on their values."
        ) from error
    if not (np.isfinite(values).all() and np.isfinite(slopes).all()):
        raise InputError(
            f"The Custom function {name} or its gradient is NaN or infinite at some occupancies."
        )
    rises = np.einsum("psa,pqsa->pq", slopes, points[None] - points[:, None])
    excess = values[None, :] - values[:, None] - rises
    rounding = 1e-12 * np.abs(slopes * points).sum(axis=(1, 2)).max()
    if excess.max() > 1e-6 * (np.abs(rises).max() + np.abs(values).max()) + rounding:
        raise InputError(
            f"The Custom function {name} is not concave in the player's occupancy: it rises "
            f"{excess.max():.3g} above one of its tangents. Is a minus sign missing?"
        )
    return result
