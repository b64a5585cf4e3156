"""The steps of `Simultaneous` and `RoundRobin`: gradient ascent on each player's own utility."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from cmg_spiel.algorithms.gradient import loop
from cmg_spiel.algorithms.gradient.flow import FlowConstraints
from cmg_spiel.algorithms.gradient.jax_game import JaxGame
from cmg_spiel.algorithms.gradient.recycling import WarmStartedSolver
from cmg_spiel.base.arrays import Profile


class RoundRobinAscent(NamedTuple):
    """Gradient ascent in which the players update their policies one after another, each with a
    separate optimizer state.
    """

    game: JaxGame
    optimizer: loop.Optimizer

    def initial_memory(self, logits: Profile) -> Any:
        return tuple(map(self.optimizer.init, logits))

    def step(
        self, logits: Profile, memory: Any, moving: Any, recycler: WarmStartedSolver
    ) -> tuple[Profile, Any, loop.StepReport]:
        moved, states = list(logits), list(memory)
        for player, state in enumerate(memory):
            ascents = _make_player_update(self, tuple(moved), recycler)
            moved[player], states[player] = ascents(player, state)
        return tuple(moved), tuple(states), loop.StepReport(self.game.profile(logits))


class SimultaneousAscent(NamedTuple):
    """Simultaneous gradient ascent, which reports the mean of all its policies so far."""

    game: JaxGame
    optimizer: loop.Optimizer

    def initial_memory(self, logits: Profile) -> Any:
        return tuple(map(self.optimizer.init, logits)), tuple(0 * values for values in logits)

    def step(
        self, logits: Profile, memory: Any, moving: Any, recycler: WarmStartedSolver
    ) -> tuple[Profile, Any, loop.StepReport]:
        moves = itertools.starmap(_make_player_update(self, logits, recycler), enumerate(memory[0]))
        moved, states = zip(*moves, strict=True)
        sums = jax.tree.map(lambda past, now: past + now, memory[1], self.game.profile(logits))
        mean = tuple(total / total.sum(axis=1, keepdims=True) for total in sums)
        return moved, (states, sums), loop.StepReport(mean)


def _make_player_update(
    method: RoundRobinAscent | SimultaneousAscent, logits: Profile, recycler: WarmStartedSolver
) -> Callable[[int, Any], tuple[Any, Any]]:
    """Returns a function `(player, optimizer state) -> (new logits, new optimizer state)`, which
    takes one gradient step on that player's utility while the rivals keep `logits`.
    """
    game, rivals = method.game, jnp.exp(method.game.log_policy(logits))

    def flow_of(own: Profile) -> FlowConstraints:
        return FlowConstraints(game, rivals, jnp.exp(game.log_policy(own)))

    def costs(occupancy: Any, own: Profile) -> Any:
        flow, logs = flow_of(own), game.log_occupancy(occupancy, game.log_policy(own))
        return -game.utilities(flow.play, occupancy * flow.policy * game.live, logs)

    # Each player's cost depends on their own logits alone, so one gradient serves all.
    _, (gradients,) = recycler.value_and_grad(
        lambda d, _, own: costs(d, own).sum(), flow_of, logits
    )
    values = costs(recycler.guesses.occupancies[1], logits)

    def ascend(player: int, state: Any) -> tuple[Any, Any]:
        def cost(trial: Any) -> Any:
            own = (*logits[:player], trial, *logits[player + 1 :])
            return costs(flow_of(own).occupancy(), own)[player]

        return method.optimizer.apply_gradient(
            cost, values[player], gradients[player], logits[player], state
        )

    return ascend
