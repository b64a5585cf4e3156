"""The paper's quantities as pure JAX functions of a profile, for `grad`, `jit` and `vmap`.

They are the code that `PGL` and the baselines run. A profile is one `[S, A_i]` array of
probabilities per player, and the results have its precision. The game and the utility are
constants: close over them, and do not pass them through `jit`. Each row is conditioned on the legal
actions, and a row in which the player waits is ignored.

For a `PopulationGame`, one `[S, A]` array is the policy of all players. With own states, a player's
results are NaN unless their rivals all play alike.
"""

import dataclasses
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cmg_spiel.algorithms.gradient.flow import FlowConstraints
from cmg_spiel.algorithms.gradient.gains import Pieces, gain_bounds
from cmg_spiel.algorithms.gradient.jax_game import JaxGame, floor_occupancy
from cmg_spiel.algorithms.gradient.pgl.loss import loss
from cmg_spiel.base import checks
from cmg_spiel.base.arrays import Array, Profile
from cmg_spiel.base.backend import Tensor
from cmg_spiel.errors import InputError
from cmg_spiel.evaluation import limits
from cmg_spiel.evaluation.seating import build_problem
from cmg_spiel.model.game import MarkovGame, interface_of, names_of
from cmg_spiel.model.naming import labelled
from cmg_spiel.model.naming.labels import state_and_action_labels
from cmg_spiel.model.naming.names import Names
from cmg_spiel.model.populations.game import PopulationGame, population_tables_of
from cmg_spiel.resolving import resolve_utility
from cmg_spiel.spiel.loading import cached_markov_game
from cmg_spiel.spiel.strings import GameLike
from cmg_spiel.utilities import Entropy
from cmg_spiel.utilities.equality import terms_equal
from cmg_spiel.utilities.term import Utility, objectives_of

__all__ = ["gains", "occupancy", "projected_gradient_loss", "utilities"]


def occupancy(game: GameLike, profile: Sequence[Any] | jax.Array) -> tuple[jax.Array, ...]:
    """Returns each player's `[S, A_i]` occupancy: the discounted time in each state and action.

    >>> always_defect = [jnp.array([[0.0, 1.0]] * 4)] * 2
    >>> print(f"{occupancy('cmg_ipd(discount=0.6)', always_defect)[0][3, 1]:.3f}")
    0.700

    Args:
        game: As for `solve`; a constant.
        profile: One `[S, A_i]` array of probabilities per player, or one stacked array. It may be
            traced.
    """
    jax_problem, policy = _jax_problem_and_profile(game, profile, None)
    return tuple(jax_problem.map_players(_occupancy, policy))


def utilities(
    game: GameLike, profile: Sequence[Any] | jax.Array, utility: Utility = None
) -> jax.Array:
    """Returns the players' `[n]` utilities, per step or with discount 1 per episode.

    A hard limit counts as a penalty, so that it has a gradient: 30 reward ranges for an excess as
    large as the largest cost, which for a `Cap` is 1.

    Args:
        game, utility: As for `solve`; constants.
        profile: One `[S, A_i]` array of probabilities per player, or one stacked array. It may be
            traced.
    """
    jax_problem, policy = _jax_problem_and_profile(game, profile, utility)
    return jnp.asarray(jax_problem.map_players(_utilities, policy)) + jax_problem.constants


def gains(game: GameLike, profile: Sequence[Any] | jax.Array, utility: Utility = None) -> jax.Array:
    """Returns `[n]` upper bounds on what each player can gain by deviating alone.

    Without terms they are exact, as `evaluate` has them. With terms they come from the terms'
    tangent, and are 0 at an equilibrium. A player who breaks a hard limit has the gain inf.

    >>> always_cooperate = [jnp.array([[1.0, 0.0]] * 4)] * 2
    >>> print(f"{jax.jit(lambda profile: gains('cmg_ipd', profile))(always_cooperate)[0]:.3f}")
    0.333

    Args:
        game, utility: As for `solve`; constants.
        profile: One `[S, A_i]` array of probabilities per player, or one stacked array. It may be
            traced.
    """
    jax_problem, policy = _jax_problem_and_profile(game, profile, utility)
    return jnp.asarray(jax_problem.map_players(gain_bounds, policy, jax_problem.pieces))


def projected_gradient_loss(
    game: GameLike,
    profile: Sequence[Any] | jax.Array,
    utility: Utility = None,
    *,
    temperature: Any = 0.0,
) -> jax.Array:
    """Returns the paper's loss, in the game's units. It is 0 at a fully mixed equilibrium.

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
    jax_problem, policy = _jax_problem_and_profile(game, profile, utility)
    losses = jax_problem.map_players(_losses, policy, jnp.asarray(temperature, policy[0].dtype))
    return jnp.asarray(losses).sum()


@jax.jit
def _occupancy(game: JaxGame, rivals: Tensor, policy: Tensor) -> Profile:
    return game.tables(FlowConstraints(game, rivals, policy).occupancy() * policy * game.live)


@jax.jit
def _utilities(game: JaxGame, rivals: Tensor, policy: Tensor) -> Tensor:
    state_occupancy = (flow := FlowConstraints(game, rivals, policy)).occupancy()
    logs = game.log_occupancy(state_occupancy, jnp.log(floor_occupancy(policy)))
    return game.utilities(flow.play, state_occupancy * policy * game.live, logs)


@jax.jit
def _losses(game: JaxGame, rivals: Tensor, policy: Tensor, temperature: Tensor) -> Tensor:
    return loss(
        FlowConstraints(game, rivals, policy), jnp.log(floor_occupancy(policy)), temperature
    )


@dataclasses.dataclass(frozen=True)
class _JaxProblem:
    """A game and its terms as JAX arrays.

    A population has one seat, unless its players have no own states and may play differently.

    Attributes:
        constants: The part of each utility that does not depend on the profile.
        players: The number of players, which may exceed the number of seats.
        terms: The resolved terms that the arrays were built from.
        pieces: What the bounds on the gains need to know of the limits.
    """

    game: JaxGame
    constants: Any
    players: int
    terms: Any
    pieces: Pieces

    def map_players(self, function: Callable[..., Any], profile: Profile, *arguments: Any) -> Any:
        """Returns `function(game, rivals' policy, own policy, *arguments)` for each player."""
        game, seats = self.game, len(self.game.legal)
        if len(profile) == seats:
            found = function(game, *[game.by_node(profile)] * 2, *arguments)
            return found if seats == self.players else [found[0]] * self.players
        # With own states, a player's problem is known only against rivals who play alike.
        policies = jax.vmap(lambda own: game.by_node([own]))(jnp.stack(profile))
        rivals = (policies.sum(0) - policies) / (self.players - 1)
        found = jax.vmap(lambda *both: function(game, *both, *arguments)[0])(rivals, policies)
        gaps = jnp.abs(policies - rivals[:, None]).max((2, 3)) * (1 - jnp.eye(self.players))
        rivals_agree = gaps.max(1) <= 4 * self.players * jnp.finfo(policies.dtype).eps
        return [jnp.where(*pair, jnp.nan) for pair in zip(rivals_agree, found, strict=True)]


_cache: "weakref.WeakKeyDictionary[MarkovGame, list[tuple[Any, _JaxProblem]]]" = (
    weakref.WeakKeyDictionary()
)
_CACHED_PER_GAME = 8


def _jax_problem_and_profile(
    game: GameLike, profile: Sequence[Any] | jax.Array, utility: Utility
) -> tuple[_JaxProblem, Any]:
    """Returns the cached `_JaxProblem` of a game and utility, and the validated profile as JAX
    arrays.
    """
    markov = cached_markov_game(game)
    shapes = [legal.shape for legal in markov.legal]
    is_population = isinstance(markov, PopulationGame)
    is_one = is_population and getattr(profile, "shape", None) == shapes[0]
    names = names_of(markov)
    try:
        listed = [profile] if is_one else labelled.read_list_by_player("profile", profile, names)
        given = [
            jnp.asarray(_order_by_labels(policy, names, min(player, markov.num_players - 1)))
            for player, policy in enumerate(listed)
        ]
    except InputError:
        raise
    except (TypeError, ValueError):
        given = []
    if [policy.shape for policy in given] != shapes and not is_one:
        shown = (
            f"of the shape {shapes[0]}, or one for all,"
            if is_population
            else f"of the shapes {shapes},"
        )
        raise InputError(
            f"profile must be a list with one array per player, {shown} such as a solution's "
            "profile. For a batch of them, use jax.vmap."
        )
    dtype = jnp.result_type(float, *given, jnp.float32)
    # A call under `jit` must not trace what reads the terms.
    with jax.ensure_compile_time_eval():
        terms, cached = resolve_utility(utility, markov), _cache.setdefault(markov, [])
        jax_problem = next(
            (b for key, b in cached if key == (dtype, is_one) and terms_equal(b.terms, terms)), None
        )
        if jax_problem is None:
            jax_problem = _build_jax_problem(markov, terms, dtype, is_one)
            cached[:] = [((dtype, is_one), jax_problem), *cached[: _CACHED_PER_GAME - 1]]
    masks = zip(given, markov.legal, markov.acting, strict=False)
    return jax_problem, tuple(_masked(own.astype(dtype), *mask) for own, *mask in masks)


def _masked(policy: jax.Array, legal: Array, acting: Array) -> jax.Array:
    """Returns a policy conditioned on the legal actions, with the placeholder where it waits."""
    if legal.all() and acting.all():
        return policy
    policy = jnp.where(acting[:, None], policy, legal)
    return policy * legal * (policy.sum(axis=1) / (policy * legal).sum(axis=1))[:, None]


def _order_by_labels(policy: Any, names: Names, player: int) -> Any:
    """Returns a policy with its rows and columns in the game's order, if it has labels."""
    ordered = labelled.align_by_labels(
        "profile", policy, *state_and_action_labels(names, player), fill=0
    )
    return checks.float_array("profile", ordered) if checks.is_pandas(policy) else ordered


def _build_jax_problem(game: MarkovGame, terms: Utility, dtype: Any, is_one: bool) -> _JaxProblem:
    """Converts a game and its resolved terms to JAX arrays, with hard limits as penalties.

    `is_one` says that all players of a population use one policy.
    """
    if (roles := interface_of(game).roles) and roles.names:
        raise InputError("functional takes no population with roles. Use its to_markov_game().")
    has_own_states = isinstance(game, PopulationGame) and population_tables_of(game).has_own_states
    problem = build_problem(game, terms, 0.0, symmetric=is_one or has_own_states)
    tables, seats = problem.interface, len(problem.objectives)
    if tables.can_stall:
        raise InputError(
            "With discount 1 this game can go on for ever, so its occupancy need not be finite. "
            "Use a discount below 1, or give the game a time limit."
        )
    objectives = limits.penalize_hard_limits(tables, problem.objectives, limits.WEIGHTS[0])
    constants = tables.reward_origins + [own.constant if own else 0.0 for own in objectives]
    entropies = objectives_of(game, Entropy(), seats=seats)
    jax_problem = JaxGame.from_game(tables, objectives, entropies, np.ones(seats), dtype)
    pieces = Pieces.from_objectives(problem.objectives, objectives)
    return _JaxProblem(jax_problem, constants.astype(dtype), game.num_players, terms, pieces)
