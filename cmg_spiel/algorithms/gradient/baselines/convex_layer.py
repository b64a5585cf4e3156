"""Exploitability as a differentiable function, with best responses from cvxpylayers."""

import warnings
from typing import Any

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from cvxpylayers.jax import CvxpyLayer
from diffcp import SolverError
from jax.flatten_util import ravel_pytree

from cmg_spiel.algorithms.gradient import loop
from cmg_spiel.algorithms.gradient.jax_game import JaxGame, Terms, joint_with
from cmg_spiel.base.arrays import Profile
from cmg_spiel.errors import InputError
from cmg_spiel.evaluation.problem import Problem

_SCS_SETTINGS = {"eps": 1e-8, "max_iters": 20_000}
# Below the layer's accuracy; it keeps the logarithm of a best response finite.
_FLOOR = 1e-12


class ThroughLayer:
    """Descent on exploitability as a `loop.Method`. The layer cannot be compiled.

    Attributes:
        fault: Why the last step failed, if it did.
    """

    def __init__(self, problem: Problem, optimizer: loop.Optimizer) -> None:
        game = JaxGame.of(problem)
        self._layer = _layer(game)
        self._game, self._optimizer = jax.device_put((game, optimizer))
        self.fault = "its value or derivative was not finite"

    def start(self, logits: Profile) -> Any:
        return self._optimizer.init(logits)

    def exploitability(self, logits: Profile) -> Any:
        (responses,) = self._layer(_layer_input(self._game, logits))
        return _largest_gain(self._game, logits, responses)

    def step(self, logits: Profile, memory: Any, moving: Any) -> tuple[Profile, Any, loop.Report]:
        try:
            with warnings.catch_warnings():
                # The exact evaluator judges the profile, however rough a layer's answer was.
                warnings.filterwarnings("ignore", "Solved/Inaccurate")
                value, gradient = jax.value_and_grad(self.exploitability)(logits)
        except (SolverError, RuntimeError) as error:
            # SCS takes Ctrl-C for itself while it runs.
            if "interrupted" in str(error).lower():
                raise KeyboardInterrupt from error
            self.fault = str(error).rstrip(".")
            return logits, memory, loop.Report(self._game.policies(logits), jnp.nan)
        return _descend(self._game, self._optimizer, value, gradient, logits, memory)


def _layer(game: JaxGame) -> CvxpyLayer:
    """All the best responses, given `_layer_input`. Each call is costly, so one serves everyone."""
    shapes = [matrix.shape for matrix in jax.eval_shape(_matrices, game, game.live)]
    ends = np.cumsum([0, *(rows * columns for rows, columns in shapes)])
    given = cp.Parameter(ends[-1])
    # Cells that are not live are no variables: the entropy's cone has no interior at zero.
    counts = np.cumsum([0, *(np.count_nonzero(live) for live in game.live)])
    responses = cp.Variable(counts[-1], nonneg=True)
    welfare, constraints = 0, []
    for player, (terms, live) in enumerate(zip(game.terms, game.live, strict=True)):
        own = responses[counts[player] : counts[player + 1]]
        matrix = cp.reshape(given[ends[player] : ends[player + 1]], shapes[player], order="C")
        linear = matrix[:, np.flatnonzero(live)] @ own
        states, size = np.flatnonzero(live.any(axis=1)), len(live)
        constraints.append(linear[states] == game.sources[player][states])
        welfare += _terms(terms, own, live, linear[size:]) / game.scales[player]
    program = cp.Problem(cp.Maximize(welfare), constraints)
    return CvxpyLayer(program, [given], [responses], solver_args=_SCS_SETTINGS)


def _terms(terms: Terms, own: Any, live: Any, statistics: Any) -> Any:
    """A utility in cvxpy, from its linear part, the terms' squares and their pieces."""
    value, first_piece = statistics[0], 1
    if terms.entropy.any():
        value += terms.entropy[np.nonzero(live)[0], 0] @ cp.entr(own)
    if terms.squares is not None:
        first_piece += terms.squares.count
        value -= cp.sum_squares(statistics[1:first_piece])
    for group in range(terms.num_groups):
        members = np.flatnonzero(terms.groups == group)
        value -= cp.max(statistics[first_piece + members] + terms.offsets[members])
    return value


def _matrices(game: JaxGame, logits: Profile) -> list[Any]:
    """Each player's flow and inputs to `_terms`, as linear maps of their occupancy."""
    profile, seats = game.seats(logits)

    def statistics(player: int, own: Any) -> Any:
        terms, joint = game.terms[player], joint_with(player, own, profile)
        linear = (joint * game.rewards[player]).sum() + (own * terms.linear).sum()
        return jnp.hstack([linear, *(x.at(joint) for x in (terms.squares, terms.pieces) if x)])

    matrices = []
    for player, seat in enumerate(seats):
        slopes = jax.jacrev(statistics, argnums=1)(player, seat.own).reshape(-1, seat.own.size)
        flow = seat.flow.dense().columns.reshape(seat.own.size, -1)
        matrices.append(jnp.vstack([flow.T, slopes]))
    return matrices


@jax.jit
def _layer_input(game: JaxGame, logits: Profile) -> Any:
    return jnp.concatenate([matrix.ravel() for matrix in _matrices(game, logits)])


@jax.jit
def _largest_gain(game: JaxGame, logits: Profile, responses: Any) -> Any:
    profile, seats = game.seats(logits)
    live, by_player = ravel_pytree(game.live)
    responses = by_player(
        jnp.zeros_like(live).at[jnp.nonzero(live, size=len(responses))].set(responses)
    )
    gains = [
        game.utility(player, best, jnp.log(jnp.maximum(best, _FLOOR)), profile)
        - game.utility(player, seat.own, seat.log_own, profile)
        for player, (seat, best) in enumerate(zip(seats, responses, strict=True))
    ]
    return jnp.stack(gains).max()


@jax.jit
def _descend(
    game: JaxGame, optimizer: loop.Optimizer, value: Any, gradient: Any, logits: Profile, state: Any
) -> tuple[Profile, Any, loop.Report]:
    moved, state = optimizer.descend(_refuse_line_search, value, gradient, logits, state)
    return moved, state, loop.Report(game.policies(logits), value)


def _refuse_line_search(logits: Profile) -> Any:
    raise InputError("MinExploitability cannot use an optimizer that searches along a line.")
