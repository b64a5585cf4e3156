"""Exploitability as a differentiable function, with best responses from cvxpylayers."""

import warnings
from typing import Any

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from cvxpylayers.jax import CvxpyLayer
from diffcp import SolverError

from cmg_spiel.algorithms.gradient import loop
from cmg_spiel.algorithms.gradient.flow import FlowConstraints
from cmg_spiel.algorithms.gradient.jax_game import JaxGame
from cmg_spiel.algorithms.gradient.solver import jax_game_of
from cmg_spiel.base.arrays import Profile, segment_starts
from cmg_spiel.errors import InputError
from cmg_spiel.evaluation.problem import Problem

_SCS_SETTINGS = {"eps": 1e-8, "max_iters": 20_000}
# Below the layer's accuracy; it keeps the logarithm of a best response finite.
_FLOOR = 1e-12


class ExploitabilityDescent:
    """Gradient descent on the exploitability, for `MinExploitability`. It runs without `jax.jit`,
    which cannot compile a cvxpylayers layer.

    Attributes:
        fault: Why the last step failed, if it did.
    """

    def __init__(self, problem: Problem, optimizer: loop.Optimizer) -> None:
        self.game, self._optimizer = jax_game_of(problem), optimizer
        self._layer, self._cells = _build_best_response_layer(self.game)
        self.fault = "its value or derivative was not finite"

    def initial_memory(self, logits: Profile) -> Any:
        return self._optimizer.init(logits)

    def exploitability(self, logits: Profile) -> Any:
        (responses,) = self._layer(_flat_best_response_data(self.game, logits))
        return _largest_gain(self.game, logits, responses, self._cells)

    def step(
        self, logits: Profile, memory: Any, moving: Any, _: Any
    ) -> tuple[Profile, Any, loop.StepReport]:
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
            return logits, memory, loop.StepReport(self.game.profile(logits), jnp.nan)
        return _descent_step(self.game, self._optimizer, value, gradient, logits, memory)


def _build_best_response_layer(game: JaxGame) -> tuple[CvxpyLayer, Any]:
    """Builds one differentiable convex program whose solution is every player's best-response
    occupancy. Also returns the flat index of each variable in an `[A, N]` array.

    Each call is costly, so one serves everyone.
    """
    players, size, terms = len(game.legal), len(game.legal[0]), jax.device_get(game.terms)
    height, width = jax.eval_shape(_best_response_program_data, game, game.legal).shape[1:]
    given = cp.Parameter(players * height * width)
    places = (
        np.arange(game.live.size).reshape(-1, players, size).swapaxes(0, 1).reshape(players, -1)
    )
    # Cells that are not live are no variables: the entropy's cone has no interior at zero.
    live = np.ravel(game.live)[places] > 0
    sources = np.reshape(game.operator.sources, (players, size))
    responses, firsts = cp.Variable(live.sum(), nonneg=True), segment_starts(live.sum(axis=1))
    welfare, constraints = 0, []
    for i, cells in enumerate(map(np.flatnonzero, live)):
        own, states = responses[firsts[i] : firsts[i + 1]], np.unique(cells % size)
        matrix = cp.reshape(
            given[i * height * width : (i + 1) * height * width], (height, width), order="C"
        )
        linear = matrix[:, cells] @ own
        constraints.append(linear[states] == sources[i, states])
        value, weights = linear[size], terms.entropy[i * size + cells % size]
        value += weights @ cp.entr(own) if weights.any() else 0
        for group in np.flatnonzero(terms.owners[i]):
            members = np.flatnonzero(terms.groups == group)
            levels = linear[size + 1 + members] + terms.offsets[members]
            value -= cp.sum_squares(levels) if terms.is_square[members[0]] else cp.max(levels)
        welfare += value / float(game.scales[i])
    program = cp.Problem(cp.Maximize(welfare), constraints)
    return CvxpyLayer(program, [given], [responses], solver_args=_SCS_SETTINGS), places[live]


def _best_response_program_data(game: JaxGame, logits: Profile) -> Any:
    """Returns the `[n, S + 1 + X, A * S]` data of each player's best-response program: `S` rows of
    flow constraints, one row of rewards, and `X` rows of statistics.
    """
    flow = FlowConstraints(game, jnp.exp(game.log_policy([1.0 * own for own in logits])))
    statistics = jax.jacrev(game.terms.statistics_at, 2)(game, flow.play, flow.policy)
    rows = jnp.concatenate([(flow.play.streams[0] + game.terms.linear)[None], statistics])
    rows = jnp.moveaxis(rows.reshape(len(rows), -1, flow.players, flow.size), 2, 0)
    return jnp.concatenate([flow.dense_matrices(), rows], 1).reshape(
        flow.players, flow.size + rows.shape[1], -1
    )


@jax.jit
def _flat_best_response_data(game: JaxGame, logits: Profile) -> Any:
    return _best_response_program_data(game, logits).ravel()


@jax.jit
def _largest_gain(game: JaxGame, logits: Profile, responses: Any, cells: Any) -> Any:
    flow = FlowConstraints(game, jnp.exp(logs := game.log_policy(logits)))
    best = jnp.zeros(logs.size).at[cells].set(responses).reshape(logs.shape)
    occupancy = flow.occupancy()
    own = occupancy * flow.policy * game.live, game.log_occupancy(occupancy, logs)
    deviated = best, jnp.log(jnp.maximum(best, _FLOOR))
    return (game.utilities(flow.play, *deviated) - game.utilities(flow.play, *own)).max()


@jax.jit
def _descent_step(
    game: JaxGame, optimizer: loop.Optimizer, value: Any, gradient: Any, logits: Profile, state: Any
) -> tuple[Profile, Any, loop.StepReport]:
    moved, state = optimizer.apply_gradient(_refuse_line_search, value, gradient, logits, state)
    return moved, state, loop.StepReport(game.profile(logits), value)


def _refuse_line_search(logits: Profile) -> Any:
    raise InputError("MinExploitability cannot use an optimizer that searches along a line.")
