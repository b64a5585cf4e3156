"""`differentiable`: an equilibrium as a JAX function of the rewards."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from cmg_spiel.base import placement
from cmg_spiel.base.arrays import Array, Profile
from cmg_spiel.base.threads import one_blas_thread
from cmg_spiel.errors import InputError
from cmg_spiel.model.game import MarkovGame, game_from_tables, names_of, tables_of, with_tables
from cmg_spiel.model.naming import labelled
from cmg_spiel.model.naming.labels import player_labels, state_and_joint_action_labels
from cmg_spiel.model.profile import PolicyLike
from cmg_spiel.parameters.adjoint.reward_gradient import reward_gradient
from cmg_spiel.parameters.equilibria import Equilibrium, find_equilibrium
from cmg_spiel.parameters.model import make_instance
from cmg_spiel.parameters.reporting import issue_result_warnings
from cmg_spiel.spiel.loading import as_markov_game
from cmg_spiel.spiel.policies.conversion import to_profile
from cmg_spiel.spiel.strings import GameLike
from cmg_spiel.utilities.term import Utility


def differentiable(
    game: GameLike, utility: Utility = None, *, start: "PolicyLike | None" = None
) -> Callable[[Any], tuple[tuple[Any, ...], tuple[Any, ...]]]:
    """Returns a function from rewards `[n, S, A_1..A_n]` to their `(profile, occupancy)`.

    It works under `jax.grad`, `jit` and `vmap`, but has no forward or second derivatives. Each call
    solves the game in float64, on the CPU, and answers in the precision of the rewards. A gradient
    takes one more linear system, however many rewards there are; where there is none, it fails as
    `sensitivity` does.

    Args:
        game: The game whose rewards the function replaces. Rewards of illegal joint actions are
            ignored, and with discount 1 those after the end.
        utility: As for `solve`.
        start: A policy near the equilibrium that is meant. If left out, that of `solve`.
    """
    import jax
    import jax.numpy as jnp

    host = _HostSolver(as_markov_game(game), utility, start)

    @jax.custom_vjp
    def equilibrium(rewards: Any) -> Any:
        shapes = tuple(jax.ShapeDtypeStruct(shape, rewards.dtype) for shape in host.policy_shapes)
        return _call_on_host(host.forward, (shapes, shapes), rewards)

    def backward(rewards: Any, cotangents: Any) -> tuple[Any]:
        shape = jax.ShapeDtypeStruct(rewards.shape, rewards.dtype)
        return (_call_on_host(host.backward, shape, rewards, *cotangents),)

    equilibrium.defvjp(lambda rewards: (equilibrium(rewards), rewards), backward)

    def checked_equilibrium(rewards: Any) -> Any:
        rewards = jnp.asarray(labelled.align_by_labels("rewards", rewards, *host.axes))
        if rewards.shape != host.shape:
            raise InputError(f"rewards has shape {rewards.shape}, but must be {host.shape}.")
        return equilibrium(rewards.astype(jnp.promote_types(jnp.result_type(rewards, 1.0), "f4")))

    return checked_equilibrium


def _call_on_host(function: Callable[..., Any], shapes: Any, *arguments: Any) -> Any:
    """Calls a NumPy function from JAX: through a callback under tracing, and else directly.

    `shapes` gives the shapes and dtypes of the function's results.

    The direct call lets errors through with their own type.
    """
    import jax

    def call(*given: Any) -> Any:
        with placement.numpy_only():
            found = function(*jax.tree.map(lambda leaf: np.asarray(leaf).astype(float), given))
        return jax.tree.map(lambda leaf, like: np.array(leaf, like.dtype), found, shapes)

    if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(arguments)):
        return jax.device_put(call(*arguments))
    return jax.lax.platform_dependent(
        *arguments,
        cpu=functools.partial(_cpu_callback, call, shapes),
        default=functools.partial(_accelerator_callback, call, shapes),
    )


def _cpu_callback(function: Callable[..., Any], shapes: Any, *arguments: Any) -> Any:
    """Calls a NumPy function from a CPU computation, where `pure_callback` can deadlock.

    With one core, `pure_callback` waits for the very thread that runs it.
    """
    import jax
    from jax.experimental.buffer_callback import buffer_callback

    def write_results_to_buffers(_: Any, buffers: Any, *given: Any) -> None:
        results = function(*given)
        for buffer, result in zip(*map(jax.tree.leaves, (buffers, results)), strict=True):
            np.asarray(buffer)[...] = result

    return buffer_callback(write_results_to_buffers, shapes, vmap_method="sequential")(*arguments)


def _accelerator_callback(function: Callable[..., Any], shapes: Any, *arguments: Any) -> Any:
    """Calls a NumPy function from a computation on an accelerator, by copying its arrays.

    Numbers travel as bytes, since `pure_callback` rounds them unless every thread has 64 bits on.
    """
    import jax

    dtype, cast = jax.tree.leaves(shapes)[0].dtype, jax.lax.bitcast_convert_type

    def as_bytes(tree: Any) -> Any:
        return jax.tree.map(lambda leaf: cast(leaf, np.uint8), tree)

    def call(*given: Any) -> Any:
        results = function(*jax.tree.map(lambda leaf: np.array(leaf).view(dtype)[..., 0], given))
        return jax.tree.map(lambda leaf: leaf[..., None].view(np.uint8), results)

    sizes = jax.eval_shape(as_bytes, shapes)
    found = jax.pure_callback(call, sizes, *as_bytes(arguments), vmap_method="sequential")
    return jax.tree.map(lambda leaf: cast(leaf, dtype), found)


class _HostSolver:
    """Solves a game in NumPy for `differentiable`, and caches the result for the backward pass."""

    def __init__(self, game: MarkovGame, utility: Utility, start: "PolicyLike | None") -> None:
        tables = tables_of(game, "differentiable")
        self._start = None if start is None else to_profile(game, start, "start")
        self._utility = make_instance(game, utility, np.zeros(0)).problem.utility
        self._game = game_from_tables(tables, names_of(game))
        self._rows = tables.moves.indices_in_dense_table()
        self._is_before_end = ~tables.ended[tables.moves.states]
        self._latest: tuple[Array, Equilibrium] | None = None
        self.shape = (game.num_players, *tables.moves.shape)
        self.axes = player_labels(names_of(game)), *state_and_joint_action_labels(names_of(game))
        self.policy_shapes = [legal.shape for legal in game.legal]

    def forward(self, rewards: Array) -> tuple[Profile, Profile]:
        """Solves the game with these rewards, and returns its profile and occupancy."""
        solution, _, remarks, _ = self._solve(rewards)
        issue_result_warnings(solution.converged, solution.message, remarks)
        return solution.profile, solution.occupancy

    @one_blas_thread()
    def backward(
        self, rewards: Array, profile_gradient: Profile, occupancy_gradient: Profile
    ) -> Array:
        """Backpropagates through the equilibrium, and returns a loss's gradient in the rewards.

        `profile_gradient` and `occupancy_gradient` are the loss's gradients in the two outputs of
        `forward`.
        """
        gradient = np.zeros(self.shape)
        by_move = reward_gradient(self._solve(rewards), profile_gradient, occupancy_gradient)
        gradient.reshape(len(gradient), -1)[:, self._rows] = by_move * self._is_before_end
        return gradient

    @one_blas_thread()
    def _solve(self, rewards: Array) -> Equilibrium:
        by_move = np.where(self._is_before_end, rewards.reshape(len(rewards), -1)[:, self._rows], 0)
        if (latest := self._latest) and np.array_equal(latest[0], by_move):
            return latest[1]
        if not np.isfinite(by_move).all():
            raise InputError("rewards must be finite at every legal joint action.")
        game = with_tables(self._game, rewards=np.ascontiguousarray(by_move))
        instance = make_instance(game, self._utility, np.zeros(0))
        equilibrium = find_equilibrium(instance, self._start, separate_occupancies=False)
        self._latest = by_move, equilibrium
        return equilibrium
