"""The linear equations of a Newton step on the values, with the support of every state's policy
fixed.

In a pure state that is policy evaluation. In a mixed one the mixes move too, so as to keep the
players indifferent. In a zero-sum game they drop out, by the envelope theorem, which leaves
Pollatschek and Avi-Itzhak, "Algorithms for stochastic games with geometrical interpretation",
Management Science 15, 1969.
"""

import numpy as np

from cmg_spiel.algorithms.iteration.kernels.dense import gaussian_elimination
from cmg_spiel.algorithms.iteration.kernels.game import (
    FlatGame,
    FlatProfile,
    stage_game,
    stage_payoff,
    state_probabilities,
)
from cmg_spiel.algorithms.iteration.kernels.stage import (
    indifference_system,
    next_joint_action,
    probability_of_others,
)
from cmg_spiel.base.arrays import Array
from cmg_spiel.base.kernels import inlined_kernel, inner_kernel, kernel

_NEGLIGIBLE = 1e-13


@kernel
def build_newton_system(
    game: FlatGame, profile: FlatProfile, values: Array, states: Array, places: Array, slack: float,
    holds_mixes: bool,
) -> tuple[Array, Array, Array, Array]:  # fmt: skip
    """Builds the Newton system `step = right + A step`, with a row for each state and player.

    Args:
        places: `[S]`: each state's place in `states`, or -1.
        holds_mixes: Plain policy evaluation, in the mixed states too.

    Returns:
        `A` in compressed sparse rows, and `right`.
    """
    players = len(game.discounts)
    starts, right = np.zeros(len(states) * players + 1, np.uint32), np.zeros(len(states) * players)
    # Room that is never written takes no memory.
    room = np.int64(0)
    for state in states:
        first = game.first_moves[state]
        last = game.first_moves[state + 1]
        move = profile.moves[state]
        if move >= 0:
            first, last = first + move, first + move + 1
        room += players ** (1 if move >= 0 else 2) * np.int64(
            game.starts[last] - game.starts[first]
        )
    columns, entries, count = np.empty(room, np.uint32), np.empty(room), 0
    for place in range(len(states)):
        state = states[place]
        first = game.first_moves[state]
        if profile.moves[state] >= 0:
            for player in range(players):
                row, move = place * players + player, first + profile.moves[state]
                right[row] = stage_payoff(game, values, player, move) - values[state, player]
                count = _append_transitions(
                    game, places, player, move, 1.0, columns, entries, count
                )
                starts[row + 1] = count
            continue
        weights = _value_sensitivities(game, profile, values, state, slack, holds_mixes)
        for player in range(players):
            row = place * players + player
            for other in range(players):
                for move in range(first, game.first_moves[state + 1]):
                    weight = weights[player, other, move - first]
                    if abs(weight) > _NEGLIGIBLE:
                        advantage = stage_payoff(game, values, other, move) - values[state, other]
                        right[row] += weight * advantage
                        count = _append_transitions(
                            game, places, other, move, weight, columns, entries, count
                        )
            starts[row + 1] = count
    return starts, columns, entries, right


@inlined_kernel
def _append_transitions(
    game: FlatGame, places: Array, player: int, move: int, weight: float, columns: Array,
    entries: Array, count: int,
) -> int:  # fmt: skip
    """Appends `weight * discount` times a move's transition probabilities to the sparse row in
    `columns` and `entries`, from index `count` on. Returns the new number of entries.
    """
    k, last = np.uint64(game.starts[move]), np.uint64(game.starts[move + 1])
    while k < last:
        place = places[game.targets[k]]
        if place >= 0:
            columns[np.uint64(count)] = place * len(game.discounts) + player
            entries[np.uint64(count)] = weight * game.discounts[player] * game.probabilities[k]
            count += 1
        k += np.uint64(1)
    return count


@inner_kernel
def _value_sensitivities(
    game: FlatGame, profile: FlatProfile, values: Array, state: int, slack: float, holds_mixes: bool
) -> Array:
    """Returns `[n, n, moves]`: the derivative of each player's equilibrium value in a state, with
    respect to each player's stage payoff for each move. If `holds_mixes`, the mixed strategies do
    not adjust.
    """
    payoffs, offsets, _, spreads = stage_game(game, values, state, slack)
    players, mix, used = len(payoffs), state_probabilities(game, profile, state), 0
    for action in range(len(mix)):
        used += mix[action] != 0
    system, rows = indifference_system(payoffs, offsets, mix, np.int64(used))
    for row in range(used):
        system[row, used + players + row] = -1.0
    response, is_regular = gaussian_elimination(system)
    weights, joint = np.zeros((players, players, payoffs.shape[1])), offsets[:-1].copy()
    for move in range(payoffs.shape[1]):
        for other in range(players):
            probability, row = probability_of_others(mix, joint, other, other), rows[joint[other]]
            if holds_mixes or not is_regular:
                weights[other, other, move] = probability * mix[joint[other]]
            elif row >= 0:
                for player in range(players):
                    slope = response[used + player, row] * spreads[player] / spreads[other]
                    weights[player, other, move] = probability * slope
        next_joint_action(joint, offsets)
    return weights
