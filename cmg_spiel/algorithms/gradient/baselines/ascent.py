"""Each player's gradient ascent on their own utility, as `loop.Method`s."""

from typing import Any, NamedTuple

import jax

from cmg_spiel.algorithms.gradient import loop
from cmg_spiel.algorithms.gradient.jax_game import JaxGame
from cmg_spiel.base.arrays import Profile


class InTurn(NamedTuple):
    """Gradient ascent in turns, in which each player has an optimizer of their own."""

    game: JaxGame
    optimizer: loop.Optimizer

    def start(self, logits: Profile) -> Any:
        return tuple(map(self.optimizer.init, logits))

    def step(self, logits: Profile, memory: Any, moving: Any) -> tuple[Profile, Any, loop.Report]:
        moved, states = list(logits), list(memory)
        for player, state in enumerate(memory):
            moved[player], states[player] = _ascend(self, player, tuple(moved), state)
        return tuple(moved), tuple(states), loop.Report(self.game.policies(logits))


class Together(NamedTuple):
    """Gradient ascent of all at once, which reports the mean of all its policies so far."""

    game: JaxGame
    optimizer: loop.Optimizer

    def start(self, logits: Profile) -> Any:
        return tuple(map(self.optimizer.init, logits)), tuple(0 * values for values in logits)

    def step(self, logits: Profile, memory: Any, moving: Any) -> tuple[Profile, Any, loop.Report]:
        moves = (_ascend(self, player, logits, state) for player, state in enumerate(memory[0]))
        moved, states = zip(*moves, strict=True)
        sums = jax.tree.map(lambda past, now: past + now, memory[1], self.game.policies(logits))
        mean = tuple(total / total.sum(axis=1, keepdims=True) for total in sums)
        return moved, (states, sums), loop.Report(mean)


def _ascend(method: InTurn | Together, player: int, logits: Profile, state: Any) -> tuple[Any, Any]:
    def cost(own: Any) -> Any:
        profile, seats = method.game.seats((*logits[:player], own, *logits[player + 1 :]))
        return -method.game.utility(player, seats[player].own, seats[player].log_own, profile)

    value, gradient = jax.value_and_grad(cost)(logits[player])
    return method.optimizer.descend(cost, value, gradient, logits[player], state)
