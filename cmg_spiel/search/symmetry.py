"""Recognizes a game that looks the same from each player's seat."""

import math

import numpy as np

from cmg_spiel.base.arrays import Array, Matrix
from cmg_spiel.model.building.padded import padded_matrix, padded_rewards
from cmg_spiel.model.tables import Tables

_ROUNDS = 20
_DIGITS = 9
_MAX_CELLS = 10_000_000


def seat_states(tables: Tables) -> Array | None:
    """`[n, S]`: what each state is to the first player, `result[i, state]` is to player i.

    None if no such order of the states is found. The players must number their actions alike.
    """
    players, states = tables.num_players, tables.num_states
    if players == 1 or len(set(tables.num_actions)) > 1 or np.ptp(tables.discounts):
        return None
    # Players who mostly wait would take far more room here than in the game.
    if math.prod(tables.moves.shape) > max(_MAX_CELLS, tables.moves.size):
        return None
    # The same game after each player has taken the seat of the one before.
    joint = np.moveaxis(np.arange(math.prod(tables.num_actions)).reshape(tables.num_actions), 0, -1)
    rows = (np.arange(states)[:, None] * joint.size + joint.ravel()).ravel()
    rewards = padded_rewards(tables) / tables.reward_ranges.max()
    moves = padded_matrix(tables.moves, tables.transitions)
    turned_rewards, turned_moves = np.roll(rewards, -1, axis=0)[:, rows], moves[rows]
    own, turned = _signatures(rewards, moves), _signatures(turned_rewards, turned_moves)
    image = np.empty(states, dtype=int)
    image[own.argsort(kind="stable")] = turned.argsort(kind="stable")
    rows = (image[:, None] * joint.size + np.arange(joint.size)).ravel()
    if (
        np.abs(turned_rewards[:, rows] - rewards).max() > 10.0**-_DIGITS
        or abs(turned_moves[rows][:, image] - moves).max() > 10.0**-_DIGITS
    ):
        return None
    seats = [np.arange(states)]
    while len(seats) < players:
        seats.append(image[seats[-1]])
    return np.array(seats)


def _signatures(rewards: Array, moves: Matrix) -> Array:
    """`[S]`: numbers that a renumbering of the states leaves with them, by colour refinement."""
    states = moves.shape[1]
    rng = np.random.default_rng(0)
    by_row = np.tile(rng.random(moves.shape[0] // states), states)
    own = (rng.random(len(rewards)) @ rewards * by_row).reshape(states, -1).sum(axis=1)
    colours = np.zeros(states, dtype=int)
    for _ in range(_ROUNDS):
        ahead, behind, before = rng.random((3, states))[:, colours]
        successors = (by_row * (moves @ ahead)).reshape(states, -1).sum(axis=1)
        predecessors = (by_row * behind.repeat(len(by_row) // states)) @ moves
        sums = own + successors + predecessors + before
        order = sums.argsort()
        colours[order] = np.cumsum(np.diff(sums[order], prepend=-np.inf) > 10.0**-_DIGITS) - 1
    return colours
