"""A game and its policies as flat arrays, and the payoffs of a state's moves."""

from typing import NamedTuple

import numpy as np

from cmg_spiel.base.arrays import Array
from cmg_spiel.base.kernels import inlined_kernel, inner_kernel

MIXED, UNSET = -1, -2


class FlatGame(NamedTuple):
    """A game as flat arrays. `(rewards - origins) * scales` is in units of the reward range.

    Attributes:
        counts: `[S, n]`: the numbers of legal actions.
        first_moves, first_choices: `[S + 1]`. A state's choices are its players', end to end.
        starts, targets, probabilities: The transitions `[R, S]`, in compressed sparse rows.
        rewards: `[n, R]`.
    """

    counts: Array
    first_moves: Array
    first_choices: Array
    starts: Array
    targets: Array
    probabilities: Array
    rewards: Array
    origins: Array
    scales: Array
    discounts: Array


class FlatProfile(NamedTuple):
    """A profile as flat arrays, with a joint action for each state where play is pure.

    Attributes:
        moves: `[S]`: the state's joint action, counted from its first; or `MIXED` or `UNSET`.
        mixes: By choice. Only the entries of the states that are `MIXED` count.
        changes: `[S]`: how often the support has changed.
    """

    moves: Array
    mixes: Array
    changes: Array


@inlined_kernel
def stage_payoff(game: FlatGame, values: Array, player: int, move: int) -> float:
    """Returns a player's `reward + discount * P V` for one move, where `values` is `[S, n]`."""
    future, row, own = 0.0, np.uint64(move), np.uint64(player)
    # A `range` would be unrolled for long rows, and most are short.
    k, last = np.uint64(game.starts[row]), np.uint64(game.starts[row + np.uint64(1)])
    while k < last:
        future += game.probabilities[k] * values[game.targets[k], own]
        k += np.uint64(1)
    reward = (game.rewards[own, row] - game.origins[own]) * game.scales[own]
    return float(reward + game.discounts[own] * future)


@inner_kernel
def stage_game(
    game: FlatGame, values: Array, state: int, slack: float
) -> tuple[Array, Array, Array, Array]:
    """Returns a state's stage game: the `[n, moves]` payoffs scaled to [0, 1], the index of each
    player's first action, and each player's lowest payoff and payoff range. A range is at least
    `slack`.
    """
    players, first = len(game.discounts), game.first_moves[state]
    payoffs = np.empty((players, game.first_moves[state + 1] - first))
    offsets, floors, spreads = np.zeros(players + 1, np.int64), np.empty(players), np.empty(players)
    for player in range(players):
        low, high = np.inf, -np.inf
        for move in range(payoffs.shape[1]):
            payoffs[player, move] = paid = stage_payoff(game, values, player, first + move)
            low, high = min(low, paid), max(high, paid)
        floors[player], spreads[player] = low, max(high - low, slack)
        scale = 1 / spreads[player]
        for move in range(payoffs.shape[1]):
            payoffs[player, move] = (payoffs[player, move] - low) * scale
        offsets[player + 1] = offsets[player] + game.counts[state, player]
    return payoffs, offsets, floors, spreads


@inner_kernel
def state_probabilities(game: FlatGame, profile: FlatProfile, state: int) -> Array:
    """Returns a copy of all players' probabilities in a state, or zeros if it is `UNSET`."""
    first, move = game.first_choices[state], profile.moves[state]
    mix = np.zeros(game.first_choices[state + 1] - first)
    end = len(mix)
    for action in range(end if move == MIXED else 0):
        mix[action] = profile.mixes[first + action]
    for player in range(len(game.discounts) - 1 if move >= 0 else -1, -1, -1):
        end -= game.counts[state, player]
        mix[end + move % game.counts[state, player]] = 1.0
        move //= game.counts[state, player]
    return mix
