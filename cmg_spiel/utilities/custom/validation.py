"""Tries a `Custom` function out, so that a faulty one is refused before any solve."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from cmg_spiel.base.arrays import Array, Profile
from cmg_spiel.errors import InputError
from cmg_spiel.model.chains.occupancy import visits
from cmg_spiel.model.tables import Tables
from cmg_spiel.utilities.custom.autodiff import Differentiated, total, without_waiting
from cmg_spiel.utilities.custom.tracing import Traced, traced

_INNER_POINTS, _CORNERS = 16, 128
_STEP, _LARGEST_RELATIVE_STEP = 1e-6, 1e-3


@contextlib.contextmanager
def _blaming(function: Callable[..., Any]) -> Iterator[str]:
    subject = f"The Custom function {getattr(function, '__name__', type(function).__name__)}"
    try:
        yield subject
    except InputError:
        raise
    except Exception as error:
        advice = "Its argument has the fields own, states, players, joint and player."
        if isinstance(error, jax.errors.JAXTypeError):
            advice = "Write it with jax.numpy, and without `if` on the occupancies."
        elif "verifier errors" in str(error):
            advice = "If one of its arrays was used in single precision before, give it a copy."
        cause = str(error).partition("\n")[0].rstrip(".:")
        raise InputError(f"{subject} raised {type(error).__name__}: {cause}. {advice}") from error


def program_of(function: Callable[..., Any], player: int, tables: Tables) -> Traced:
    """The function as it is now, traced for a player of a game."""
    with _blaming(function):
        return traced(without_waiting(function, tables.acting), player, tables.uniform_profile())


def validated(function: Callable[..., Any], player: int, tables: Tables) -> Traced:
    """Prepares a function; refuses it unless it is concave and JAX gives its true gradient."""
    result, profile = program_of(function, player, tables), tables.uniform_profile()
    points = _trial_points(tables.legal[player] & tables.timed[player][:, None])
    keeps_sum = not tables.undiscounted[player]
    if not keeps_sum:
        # Episodes are of any length from one step on.
        longest = 2 * visits(tables, profile)[player].sum()
        points *= longest ** np.random.default_rng(0).random((len(points), 1, 1))
    with _blaming(function) as subject:
        with jax.enable_x64():
            _check_indices(result.function, player, points[0], profile)
        custom = Differentiated((result,), player, profile)
        values, slopes = map(np.array, zip(*map(custom.tangent, points), strict=True))
    if not (np.isfinite(values).all() and np.isfinite(slopes).all()):
        raise InputError(f"{subject} or its gradient is NaN or infinite at some occupancies.")
    if _has_foreign_gradient(custom, points, values, slopes, keeps_sum):
        raise InputError(
            f"{subject} has a gradient that is not the slope of its values, so no gain could be "
            "bounded. Take out stop_gradient, or mend the rule of a custom_jvp or custom_vjp."
        )
    if excess := _rise_above_tangents(points, values, slopes):
        raise InputError(
            f"{subject} is not concave in the player's occupancy: it rises {excess:.3g} above "
            "one of its tangents. Is a minus sign missing, or does it jump?"
        )
    return result


def _trial_points(support: Array) -> Array:
    """`[P, S, A]` occupancies: flat ones, sharp ones, and some close to the corners."""
    rng = np.random.default_rng(0)
    powers = np.linspace(0.5, 6, _INNER_POINTS)[:, None]
    inner = rng.exponential(size=(_INNER_POINTS, support.size)) ** powers
    cells = rng.permutation(np.flatnonzero(support))[:_CORNERS]
    corners = (np.arange(support.size) == cells[:, None]) + 1e-3 / support.size
    points = np.concatenate([inner, corners]) * support.ravel()
    return np.asarray(points / points.sum(axis=1, keepdims=True)).reshape(-1, *support.shape)


def _check_indices(function: Callable[..., Any], player: int, own: Array, profile: Profile) -> None:
    """JAX clamps an index that is out of range, where NumPy raises an IndexError."""
    # These come of JAX's own features, which NumPy arrays lack.
    with contextlib.suppress(AttributeError, TypeError, ValueError), np.errstate(all="ignore"):
        jax.eval_shape(lambda: total((function,), player, own, profile))


def _has_foreign_gradient(
    custom: Differentiated, points: Array, values: Array, slopes: Array, keeps_sum: bool
) -> bool:
    """A true gradient, also at a kink, predicts a change between the two one-sided differences."""
    cells = (1, 2)
    shares = np.random.default_rng(0).normal(size=points.shape)
    if keeps_sum:
        # A constant in the gradient then does no harm.
        shares -= (shares * points).sum(axis=cells, keepdims=True)
    moves = shares * points
    lengths = np.abs(moves).sum(axis=cells, keepdims=True)
    moves *= _STEP / np.maximum(lengths, _STEP / _LARGEST_RELATIVE_STEP)
    ahead, behind = (
        sign * (np.array([custom.tangent(point)[0] for point in points + sign * moves]) - values)
        for sign in (1, -1)
    )
    spread = np.abs(ahead - behind)
    miss = np.abs((slopes * moves).sum(axis=cells) - (ahead + behind) / 2) - spread
    sizes = np.abs(values) + np.abs(slopes * points).sum(axis=cells) + np.median(np.abs(values))
    # The inner points lie on no kink, so the spread there shows the function's own rounding.
    noise = (spread / np.maximum(sizes, 1e-300))[:_INNER_POINTS].max(initial=1e-14)
    return bool(np.any(miss > 10 * noise * sizes))


def _rise_above_tangents(points: Array, values: Array, slopes: Array) -> float:
    """The most by which a value exceeds the tangent at another point, past rounding error."""
    points, slopes = (each.reshape(len(each), -1) for each in (points, slopes))
    heights = slopes @ points.T
    excess = values[None, :] - values[:, None] - (heights - heights.diagonal()[:, None])
    sizes = np.abs(slopes) @ points.T
    rounding = 1e-7 * (sizes + sizes.diagonal()[:, None] + np.abs(values).max())
    # A function that is 0 but for rounding, as a square of others' time may be, has no size.
    rounding = np.maximum(rounding, np.finfo(float).eps ** 2 * 100)
    return float(excess.max(where=excess > rounding, initial=0.0))
