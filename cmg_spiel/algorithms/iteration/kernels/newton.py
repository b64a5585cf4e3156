"""The linear equations of a Newton step on the values, with every state's support held.

In a pure state that is policy evaluation. In a mixed one the mixes move too, so as to keep the
players indifferent. In a zero-sum game they drop out, by the envelope theorem, which leaves
Pollatschek and Avi-Itzhak, "Algorithms for stochastic games with geometrical interpretation",
Management Science 15, 1969.
"""

import numpy as np

from cmg_spiel.algorithms.iteration.kernels.caching import inner, kernel
from cmg_spiel.algorithms.iteration.kernels.dense import eliminate
from cmg_spiel.algorithms.iteration.kernels.game import (
    FlatGame,
    Plan,
    mix_of,
    payoff,
    stage_game,
)
from cmg_spiel.algorithms.iteration.kernels.stage import (
    advance,
    chance_without,
    indifference_system,
)
from cmg_spiel.model.arrays import Array

_NEGLIGIBLE = 1e-13


@kernel
def linearize(
    game: FlatGame, plan: Plan, values: Array, states: Array, places: Array, slack: float,
    holds_mixes: bool,
) -> tuple[Array, Array, Array, Array]:  # fmt: skip
    """`step = right + A step`, with a row for each of `states` and each player.

    Args:
        places: `[S]`: each state's place in `states`, or -1.
        holds_mixes: Plain policy evaluation, in the mixed states too.

    Returns:
        `A` in compressed sparse rows, and `right`.
    """
    players = len(game.discounts)
    starts, right = np.zeros(len(states) * players + 1, np.uint32), np.zeros(len(states) * players)
    columns, entries, count = np.empty(4 * len(right), np.uint32), np.empty(4 * len(right)), 0
    weights = np.zeros((players, players, 1))
    for place in range(len(states)):
        state = states[place]
        first, is_pure = game.first_moves[state], plan.moves[state] >= 0
        if is_pure:
            first, moves = first + plan.moves[state], 1
        else:
            weights = _weights(game, plan, values, state, slack, holds_mixes)
            moves = weights.shape[2]
        for player in range(players):
            row = place * players + player
            for other in range(player if is_pure else 0, player + 1 if is_pure else players):
                for move in range(first, first + moves):
                    weight = 1.0 if is_pure else weights[player, other, move - first]
                    if abs(weight) < _NEGLIGIBLE:
                        continue
                    right[row] += weight * (
                        payoff(game, values, other, move) - values[state, other]
                    )
                    if count + game.starts[move + 1] - game.starts[move] > len(entries):
                        columns, entries = _grown(columns, entries, len(values))
                    for k in range(game.starts[move], game.starts[move + 1]):
                        if places[game.targets[k]] >= 0:
                            columns[count] = places[game.targets[k]] * players + other
                            entries[count] = weight * game.discounts[other] * game.chances[k]
                            count += 1
            starts[row + 1] = count
    return starts, columns, entries, right


@inner
def _grown(columns: Array, entries: Array, at_least: int) -> tuple[Array, Array]:
    size = 2 * len(entries) + at_least
    more_columns, more_entries = np.empty(size, np.uint32), np.empty(size)
    for k in range(len(entries)):
        more_columns[k], more_entries[k] = columns[k], entries[k]
    return more_columns, more_entries


@inner
def _weights(
    game: FlatGame, plan: Plan, values: Array, state: int, slack: float, holds_mixes: bool
) -> Array:
    """`[n, n, moves]`: the slope of each player's value in each player's payoff of each move."""
    payoffs, offsets, _, spreads = stage_game(game, values, state, slack)
    players, mix, used = len(payoffs), mix_of(game, plan, state), 0
    for action in range(len(mix)):
        used += mix[action] != 0
    system, rows = indifference_system(payoffs, offsets, mix, np.int64(used))
    for row in range(used):
        system[row, used + players + row] = -1.0
    response, is_regular = eliminate(system)
    weights, joint = np.zeros((players, players, payoffs.shape[1])), offsets[:-1].copy()
    for move in range(payoffs.shape[1]):
        for other in range(players):
            chance, row = chance_without(mix, joint, other, other), rows[joint[other]]
            if holds_mixes or not is_regular:
                weights[other, other, move] = chance * mix[joint[other]]
            elif row >= 0:
                for player in range(players):
                    slope = response[used + player, row] * spreads[player] / spreads[other]
                    weights[player, other, move] = chance * slope
        advance(joint, offsets)
    return weights
