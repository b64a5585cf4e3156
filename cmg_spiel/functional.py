"""The paper's quantities as pure JAX functions of a profile, for `grad`, `jit` and `vmap`.

They are the code that `PGL` and the baselines run. A profile is one `[S, A_i]` array of
probabilities per player, and the results have its precision. The game and the utility are
constants: close over them, and do not pass them through `jit`.
"""

import dataclasses
import functools
import weakref
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cmg_spiel.algorithms.gradient.jax_game import JaxGame, JaxSeat, Terms, terms_of
from cmg_spiel.algorithms.gradient.pgl.loss import loss_at
from cmg_spiel.algorithms.gradient.solver import check_size
from cmg_spiel.base import checks
from cmg_spiel.errors import InputError
from cmg_spiel.evaluation import limits
from cmg_spiel.evaluation.problem import Problem
from cmg_spiel.model.game import MarkovGame, tables_of
from cmg_spiel.resolving import resolved
from cmg_spiel.spiel.loading import as_markov_game
from cmg_spiel.spiel.strings import GameLike
from cmg_spiel.utilities import Entropy
from cmg_spiel.utilities.term import Utility, objectives_of, per_player

__all__ = ["occupancy", "projected_gradient_loss", "utilities"]


def occupancy(game: GameLike, profile: Sequence[Any]) -> tuple[jax.Array, ...]:
    """One `[S, A_i]` per player: the time in each state and action.

    >>> always_defect = [jnp.array([[0.0, 1.0]] * 4)] * 2
    >>> print(f"{occupancy('cmg_ipd(discount=0.6)', always_defect)[0][3, 1]:.3f}")
    0.700

    Args:
        game: As for `solve`; a constant.
        profile: One `[S, A_i]` array of probabilities per player, or one stacked array. It may be
            traced.
    """
    *_, seats = _seated(game, profile, None)
    return tuple(seat.own for seat in seats)


def utilities(game: GameLike, profile: Sequence[Any], utility: Utility = None) -> jax.Array:
    """The players' utilities as `[n]`, per step or with discount 1 per episode.

    A hard limit counts as a penalty of 30 reward ranges per unit of excess, so it has a gradient.

    Args:
        game, utility: As for `solve`; constants.
        profile: One `[S, A_i]` array of probabilities per player, or one stacked array. It may be
            traced.
    """
    built, policies, seats = _seated(game, profile, utility)
    found = (
        built.game.utility(i, seat.own, seat.log_own, policies) for i, seat in enumerate(seats)
    )
    return (jnp.stack(list(found)) + built.constants).astype(policies[0].dtype)


def projected_gradient_loss(
    game: GameLike, profile: Sequence[Any], utility: Utility = None, *, temperature: Any = 0.0
) -> jax.Array:
    """The paper's loss, in the game's own units. It is 0 at an equilibrium in which all mix fully.

    It sums, over the players, the squared length of the gradient in their occupancy, after that is
    projected on the directions that keep the flow constraints.

    Args:
        game, utility: As for `solve`; constants.
        profile: One `[S, A_i]` array of probabilities per player, or one stacked array. It may be
            traced.
        temperature: The weight of the occupancy's entropy in each utility. It may be traced.
    """
    if isinstance(temperature, int | float):
        checks.number("temperature", temperature, minimum=0)
    built, policies, seats = _seated(game, profile, utility)
    found: jax.Array = loss_at(policies, seats, temperature, built.game, built.entropies)
    return found.astype(policies[0].dtype)


@dataclasses.dataclass(frozen=True)
class _Built:
    game: JaxGame
    entropies: tuple[Terms, ...]
    constants: Any
    terms: Any
    """Holds the objects by whose identity this is remembered."""


_known: "weakref.WeakKeyDictionary[MarkovGame, dict[Any, _Built]]" = weakref.WeakKeyDictionary()
_REMEMBERED = 8


def _seated(
    game: GameLike, profile: Sequence[Any], utility: Utility
) -> tuple[_Built, tuple[Any, ...], list[JaxSeat]]:
    is_registered = isinstance(game, str) and game.startswith("cmg_") and "path" not in game
    markov = _loaded(str(game)) if is_registered else as_markov_game(game, reuse=True)
    shapes = [legal.shape for legal in tables_of(markov, "functional").legal]
    try:
        given = [jnp.asarray(policy) for policy in profile]
    except (TypeError, ValueError):
        given = []
    if [policy.shape for policy in given] != shapes:
        raise InputError(
            f"profile must be a list with one array per player, of the shapes {shapes}, such as a "
            "solution's profile. For a batch of them, use jax.vmap."
        )
    kind = jnp.result_type(float, *given, jnp.float32)
    entries = per_player(utility, markov.num_players)
    known, key = _known.setdefault(markov, {}), (kind, *map(id, entries))
    if key not in known:
        if len(known) >= _REMEMBERED:
            known.pop(next(iter(known)))
        # A call under `jit` must not trace what checks the terms.
        with jax.ensure_compile_time_eval():
            known[key] = _build(markov, entries, kind)
    built = known[key]
    policies: Any = tuple(
        own.astype(kind) * legal for own, legal in zip(given, built.game.legal, strict=True)
    )
    logs: Any = tuple(jnp.log(jnp.maximum(own, jnp.finfo(kind).tiny ** 0.5)) for own in policies)
    return built, policies, built.game.seats_at(policies, logs)


@functools.lru_cache(maxsize=4)
def _loaded(game: str) -> MarkovGame:
    return as_markov_game(game)


def _build(game: MarkovGame, entries: list[Any], kind: Any) -> _Built:
    tables = tables_of(game)
    if tables.can_stall:
        raise InputError(
            "With discount 1 this game can go on for ever, so its occupancy need not be finite. "
            "Use a discount below 1, or give the game a time limit."
        )
    check_size(tables, "functional")
    objectives = objectives_of(game, resolved(entries, game))
    problem = Problem(game, limits.penalized(tables, objectives, limits.WEIGHTS[0]), 0.0)
    constants = tables.reward_origins + [own.constant for own in problem.all_objectives]
    plain = dataclasses.replace(JaxGame.of(problem), scales=np.ones(game.num_players))

    def rounded(leaf: Any) -> Any:
        return np.asarray(leaf, kind) if np.asarray(leaf).dtype.kind == "f" else leaf

    entropies = terms_of(tables, objectives_of(game, Entropy()))
    return _Built(*jax.tree.map(rounded, (plain, entropies, constants)), entries)  # type: ignore[call-arg]
