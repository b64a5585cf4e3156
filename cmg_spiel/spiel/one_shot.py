"""One-shot and repeated games that were built in memory, and so have no string that loads."""

import itertools
from typing import Any

import numpy as np
import pyspiel

from cmg_spiel.base.arrays import Array


def first_round(game: Any) -> tuple[list[list[str]], Array]:
    """Each player's action names, and the payoffs `[n, A_1..A_n]` of the first joint action."""
    start = game.new_initial_state()
    legal = [start.legal_actions(player) for player in range(game.num_players())]
    payoffs = []
    for joint in itertools.product(*legal):
        state = start.clone()
        state.apply_actions(list(joint))
        payoffs.append(state.returns())
    names = [[start.action_to_string(p, a) for a in actions] for p, actions in enumerate(legal)]
    return names, np.transpose(payoffs).reshape(-1, *map(len, legal))


def build(names: list[list[str]], payoffs: Array, repetition: dict[str, Any] | None) -> Any:
    """The one-shot game, or with `repetition` the `repeated_game` of those parameters."""
    stage = pyspiel.create_tensor_game(
        "stage", "Stage game", names, list(payoffs.reshape(len(names), -1))
    )
    return stage if repetition is None else pyspiel.create_repeated_game(stage, repetition)
