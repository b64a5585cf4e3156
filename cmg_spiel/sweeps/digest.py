"""Computes a digest of all that decides a problem's result, which is the same in every process.

Numbers count, and not their spelling: a game is its tables, wherever they were read from, and
code is the program that JAX traces, with every value that it reads.
"""

import dataclasses
import hashlib
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from cmg_spiel.formats.saved.encoding import POLICY_FIELDS
from cmg_spiel.model.game import MarkovGame, fingerprint, interface_of
from cmg_spiel.model.populations.game import PopulationGame
from cmg_spiel.spiel.policies.conversion import to_profile
from cmg_spiel.spiel.policies.embedded import with_policies_as_arrays
from cmg_spiel.utilities.objective import Objective
from cmg_spiel.utilities.term import objectives_of


class NoDigestError(Exception):
    """A setting has a type whose values cannot be turned into bytes for a digest."""


def digest_of(game: MarkovGame, **settings: Any) -> str:
    """Returns the SHA-256 digest of a game and all other arguments of `solve`."""
    digest = hashlib.sha256(fingerprint(game).encode())
    for name, value in sorted(settings.items()):
        for chunk in _encode_setting(name, value, game):
            digest.update(b"%d:%b" % (len(chunk), chunk))
    return digest.hexdigest()


def _encode_setting(name: str, value: Any, game: MarkovGame) -> Iterator[bytes]:
    """Yields the bytes of a named setting, with policies and terms in a canonical form."""
    if value is not None and name in POLICY_FIELDS:
        value = to_profile(game, value, name)
    elif value is not None and name == "optimizer":
        value = _optimizer_program(value, game)
    elif name == "utility" or (value is not None and name == "regularizer"):
        value = objectives_of(game, with_policies_as_arrays(value, game), name)
    yield name.encode()
    yield from _encode(value, game)


def _encode(value: Any, game: MarkovGame) -> Iterator[bytes]:
    """Yields the bytes of a scalar, an array, a sequence or a dataclass, recursively."""
    if value is None or isinstance(value, str | int | float | np.generic):
        yield repr(value.item() if isinstance(value, np.generic) else value).encode()
    elif isinstance(value, np.ndarray):
        yield repr(value.shape).encode()
        yield np.ascontiguousarray(value, dtype="<f8").tobytes()
    elif sparse.issparse(value):
        yield from _encode((value.shape, *sparse.find(value)), game)
    elif isinstance(value, list | tuple):
        yield b"[%d]" % len(value)
        for item in value:
            yield from _encode(item, game)
    elif dataclasses.is_dataclass(value):
        yield type(value).__qualname__.encode()
        # A traced function compares by the digest of its program, and not by the function.
        for field in dataclasses.fields(value):
            setting = getattr(value, field.name)
            if (
                isinstance(value, Objective)
                and sparse.issparse(setting)
                and not isinstance(game, PopulationGame)
            ):
                # The same numbers have the same digest, whether they are stored by move or not.
                setting = value.by_move(setting)
            if field.compare:
                yield from _encode_setting(field.name, setting, game)
    else:
        raise NoDigestError(f"it holds a {type(value).__name__}")


def _optimizer_program(optimizer: Any, game: MarkovGame) -> str:
    """Returns the text of JAX's traced program for an optax optimizer's `init` and update.

    The text stands for the optimizer in a digest.
    """
    import jax

    from cmg_spiel.algorithms.gradient.loop import Optimizer

    wrapped = Optimizer(None, optimizer)

    def loss(logits: Any) -> Any:
        return sum((table**2).sum() for table in logits)

    def step(value: Any, gradient: Any, logits: Any, state: Any) -> Any:
        return wrapped.init(logits), wrapped.apply_gradient(loss, value, gradient, logits, state)

    logits = interface_of(game).uniform_profile()
    with jax.enable_x64():
        state = jax.eval_shape(wrapped.init, logits)
        return str(jax.jit(step).lower(np.float64(0), logits, logits, state).as_text())
