"""Tests a `Custom` function at sample occupancies, to refuse a faulty function before a solve."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from cmg_spiel.base.arrays import Array, Profile
from cmg_spiel.errors import InputError
from cmg_spiel.model.chains.occupancy import state_occupancies
from cmg_spiel.model.tables import Tables
from cmg_spiel.utilities.custom.autodiff import CustomDerivatives, mask_waiting_states, total
from cmg_spiel.utilities.custom.tracing import Traced, trace_and_hash

_INNER_POINTS, _CORNERS = 16, 128
_STEP, _LARGEST_RELATIVE_STEP = 1e-6, 1e-3


@contextlib.contextmanager
def _custom_errors_as_input_errors(function: Callable[..., Any]) -> Iterator[str]:
    """Turns an exception from a `Custom` function into an InputError with advice.

    It yields the function's description, as the subject of a message.
    """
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


def trace_function(function: Callable[..., Any], player: int, tables: Tables) -> Traced:
    """Traces a player's `Custom` function with JAX, and returns the function with its hash.

    The hash covers the present values of the variables that the function reads.
    """
    with _custom_errors_as_input_errors(function):
        return trace_and_hash(
            mask_waiting_states(function, tables.acting), player, tables.uniform_profile()
        )


def validate_custom_function(function: Callable[..., Any], player: int, tables: Tables) -> Traced:
    """Returns a traced `Custom` function, or raises InputError if it fails at sample points.

    The function must be finite and concave there, and JAX's gradient must match its values.
    """
    result, profile = trace_function(function, player, tables), tables.uniform_profile()
    points = _sample_occupancies(tables.legal[player] & tables.timed[player][:, None])
    sums_to_one = not tables.undiscounted[player]
    if not sums_to_one:
        # Episodes are of any length from one step on.
        longest = 2 * state_occupancies(tables, profile)[player].sum()
        points *= longest ** np.random.default_rng(0).random((len(points), 1, 1))
    with _custom_errors_as_input_errors(function) as subject:
        with jax.enable_x64():
            _check_indices_in_range(result.function, player, points[0], profile)
        custom = CustomDerivatives((result,), player, profile)
        values, gradients = map(
            np.array, zip(*map(custom.value_and_supergradient, points), strict=True)
        )
    if not (np.isfinite(values).all() and np.isfinite(gradients).all()):
        raise InputError(f"{subject} or its gradient is NaN or infinite at some occupancies.")
    if _is_gradient_wrong(custom, points, values, gradients, sums_to_one):
        raise InputError(
            f"{subject} has a gradient that is not the slope of its values, so no gain could be "
            "bounded. Take out stop_gradient, or mend the rule of a custom_jvp or custom_vjp."
        )
    if excess := _concavity_violation(points, values, gradients):
        raise InputError(
            f"{subject} is not concave in the player's occupancy: it rises {excess:.3g} above "
            "one of its tangents. Is a minus sign missing, or does it jump?"
        )
    return result


def _sample_occupancies(support: Array) -> Array:
    """Returns `[P, S, A]` random occupancies at which to test a `Custom` function.

    They are positive only on the `[S, A]` mask `support`. Some are nearly uniform, some are
    concentrated, and some are close to a vertex of the simplex.
    """
    rng = np.random.default_rng(0)
    powers = np.linspace(0.5, 6, _INNER_POINTS)[:, None]
    inner = rng.exponential(size=(_INNER_POINTS, support.size)) ** powers
    cells = rng.permutation(np.flatnonzero(support))[:_CORNERS]
    corners = (np.arange(support.size) == cells[:, None]) + 1e-3 / support.size
    points = np.concatenate([inner, corners]) * support.ravel()
    return np.asarray(points / points.sum(axis=1, keepdims=True)).reshape(-1, *support.shape)


def _check_indices_in_range(
    function: Callable[..., Any], player: int, own: Array, profile: Profile
) -> None:
    """Calls the function on NumPy arrays, so that an index out of range raises an IndexError.

    JAX would silently clamp such an index.
    """
    # These errors arise from JAX features that NumPy arrays lack, and are no fault.
    with contextlib.suppress(AttributeError, TypeError, ValueError), np.errstate(all="ignore"):
        jax.eval_shape(lambda: total((function,), player, own, profile))


def _is_gradient_wrong(
    custom: CustomDerivatives, points: Array, values: Array, gradients: Array, sums_to_one: bool
) -> bool:
    """Returns whether JAX's gradient disagrees with finite differences at some sample point.

    A true supergradient, also at a kink, predicts a change between the two one-sided differences.
    """
    cells = (1, 2)
    directions = np.random.default_rng(0).normal(size=points.shape)
    if sums_to_one:
        # A constant in the gradient then does no harm.
        directions -= (directions * points).sum(axis=cells, keepdims=True)
    steps = directions * points
    lengths = np.abs(steps).sum(axis=cells, keepdims=True)
    steps *= _STEP / np.maximum(lengths, _STEP / _LARGEST_RELATIVE_STEP)
    forward, backward = (
        sign
        * (
            np.array([custom.value_and_supergradient(point)[0] for point in points + sign * steps])
            - values
        )
        for sign in (1, -1)
    )
    spread = np.abs(forward - backward)
    residual = np.abs((gradients * steps).sum(axis=cells) - (forward + backward) / 2) - spread
    sizes = np.abs(values) + np.abs(gradients * points).sum(axis=cells) + np.median(np.abs(values))
    # The inner points lie on no kink, so the spread there shows the function's own rounding.
    noise = (spread / np.maximum(sizes, 1e-300))[:_INNER_POINTS].max(initial=1e-14)
    return bool(np.any(residual > 10 * noise * sizes))


def _concavity_violation(points: Array, values: Array, gradients: Array) -> float:
    """Returns how far a function rises above its tangent planes, among some sample points.

    `values` and `gradients` are the function's at `points`. For a concave function the result is 0.
    """
    points, gradients = (each.reshape(len(each), -1) for each in (points, gradients))
    heights = gradients @ points.T
    excess = values[None, :] - values[:, None] - (heights - heights.diagonal()[:, None])
    sizes = np.abs(gradients) @ points.T
    rounding = 1e-7 * (sizes + sizes.diagonal()[:, None] + np.abs(values).max())
    # A function that is 0 but for rounding, as a square of others' occupancy may be, has no size.
    rounding = np.maximum(rounding, np.finfo(float).eps ** 2 * 100)
    return float(excess.max(where=excess > rounding, initial=0.0))
