"""Two robots that share a pickup point, each with a drop-off point of its own."""

import itertools

import numpy as np

from cmg_spiel.base.arrays import Array
from cmg_spiel.games.ranges import checked_probability
from cmg_spiel.model.game import MarkovGame
from cmg_spiel.spiel.game import register

_PLACES = ("pickup", "dropoff")


@register("cmg_warehouse")
def warehouse(
    slow_reward: float = 1.0,
    fast_reward: float = 2.0,
    alone_slow: float = 0.7,
    alone_fast: float = 0.8,
    back: float = 1.0,
    low: float = 0.2,
    mid: float = 0.5,
    high: float = 0.8,
    discount: float = 0.99,
) -> MarkovGame:
    """Two warehouse robots that can hurry, and get in each other's way at the pickup point."""
    leaving = np.array(
        [
            checked_probability("alone_slow", alone_slow),
            checked_probability("alone_fast", alone_fast),
        ]
    )
    staying = np.full(2, 1 - checked_probability("back", back))
    # One robot by itself: [place, action, next place].
    to_dropoff = np.stack([leaving, staying])
    alone = np.stack([1 - to_dropoff, to_dropoff], axis=-1)
    transitions = np.einsum("iak,jbl->ijabkl", alone, alone).reshape(4, 2, 2, 4)
    transitions[0] = _shared_pickup_transitions(
        checked_probability("low", low),
        checked_probability("mid", mid),
        checked_probability("high", high),
    )
    earnings = np.array([[0.0, 0.0], [slow_reward, fast_reward]])
    rewards = np.broadcast_arrays(earnings[:, None, :, None], earnings[None, :, None, :])
    return MarkovGame(
        transitions,
        np.reshape(rewards, (2, 4, 2, 2)),
        discount,
        state_names=map("/".join, itertools.product(_PLACES, repeat=2)),
        action_names=("slow", "fast"),
    )


def _shared_pickup_transitions(low: float, mid: float, high: float) -> Array:
    """Returns the transitions `[A_1, A_2, S']` of the state with both robots at the pickup.

    `low`, `mid` and `high` are the paper's three probabilities of leaving. If one robot is fast, it
    leaves alone with `high`, and every other way of leaving has `low`, as all do if both are fast.
    `mid` applies if both are slow.
    """
    # The probabilities that only the second robot leaves, only the first, and both.
    leaving = np.array(
        [
            [[mid * (1 - mid), mid * (1 - mid), mid], [high, low, low]],
            [[low, high, low], [low, low, low]],
        ]
    )
    # The paper's probabilities sum to 1.2 when one robot is fast, which leaves -0.2 for staying.
    totals = leaving.sum(axis=-1, keepdims=True)
    return np.concatenate([np.maximum(1 - totals, 0), leaving / np.maximum(totals, 1)], axis=-1)
