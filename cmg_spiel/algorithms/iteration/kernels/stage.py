"""One state's game in normal form, and the conditions for an equilibrium on a given support.

`payoffs` is `[n, moves]`, with each player's entries from 0 to 1. A `mix` holds all players'
probabilities end to end, and player `i`'s stand from `offsets[i]` to `offsets[i + 1]`.
"""

import numpy as np

from cmg_spiel.algorithms.iteration.kernels.dense import gaussian_elimination
from cmg_spiel.base.arrays import Array
from cmg_spiel.base.kernels import inlined_kernel, inner_kernel

_NEWTON_STEPS = 8
_NOTHING, _RIGHT_ALREADY = 1e-14, 0.1


@inlined_kernel
def next_joint_action(joint: Array, offsets: Array) -> None:
    """Advances `joint` to the next joint action in place, as an odometer does."""
    for player in range(len(joint) - 1, -1, -1):
        joint[player] += 1
        if joint[player] < offsets[player + 1]:
            break
        joint[player] = offsets[player]


@inlined_kernel
def probability_of_others(mix: Array, joint: Array, first: int, second: int) -> float:
    """Returns the probability under `mix` that all players other than `first` and `second` play
    their actions in the joint action `joint`.
    """
    probability = 1.0
    for player in range(len(joint)):
        if player != first and player != second:
            probability *= mix[joint[player]]
    return probability


@inner_kernel
def action_values(payoffs: Array, offsets: Array, mix: Array) -> Array:
    """Returns each action's expected payoff against the others' mixed strategies."""
    values, joint = np.zeros(len(mix)), offsets[:-1].copy()
    for move in range(payoffs.shape[1]):
        for player in range(len(joint)):
            probability = probability_of_others(mix, joint, player, player)
            values[joint[player]] += probability * payoffs[player, move]
        next_joint_action(joint, offsets)
    return values


@inner_kernel
def relative_regret(values: Array, offsets: Array, mix: Array, slacks: Array) -> float:
    """Returns the largest gain from deviating from `mix`, given the action `values`. Each player's
    gain is divided by their tolerance in `slacks`, so at most 1 means an equilibrium.
    """
    worst = 0.0
    for player in range(len(slacks)):
        best, earned = 0.0, 0.0
        for action in range(offsets[player], offsets[player + 1]):
            best, earned = max(best, values[action]), earned + mix[action] * values[action]
        gain = (best - earned) / slacks[player]
        worst = max(worst, gain) if gain < np.inf else np.inf
    return worst


@inner_kernel
def indifference_system(
    payoffs: Array, offsets: Array, mix: Array, sides: np.int64
) -> tuple[Array, Array]:
    """Builds the Jacobian of the equilibrium conditions on the support of `mix`: each action in the
    support earns its player's value, and each player's probabilities sum to 1.

    Returns:
        The system, with room for right sides, and each action's row in it, or -1. The actions'
        rows and columns come first, and then those of the players.
    """
    rows, used, players = np.empty(len(mix), np.int64), 0, len(payoffs)
    for action in range(len(mix)):
        rows[action] = used if mix[action] != 0 else -1
        used += mix[action] != 0
    system, joint = np.zeros((used + players, used + players + sides)), offsets[:-1].copy()
    for move in range(payoffs.shape[1]):
        lowest = 0
        for player in range(players):
            lowest = min(lowest, rows[joint[player]])
        for player in range(players if lowest == 0 else 0):
            for other in range(players):
                if other != player:
                    slope = probability_of_others(mix, joint, player, other) * payoffs[player, move]
                    system[rows[joint[player]], rows[joint[other]]] += slope
        next_joint_action(joint, offsets)
    for player in range(players):
        for action in range(offsets[player], offsets[player + 1]):
            if rows[action] >= 0:
                system[rows[action], used + player] = -1.0
                system[used + player, rows[action]] = 1.0
    return system, rows


@inner_kernel
def normalize(offsets: Array, mix: Array) -> None:
    for player in range(len(offsets) - 1):
        total = 0.0
        for action in range(offsets[player], offsets[player + 1]):
            mix[action] = mix[action] if mix[action] > _NOTHING else 0.0
            total += mix[action]
        for action in range(offsets[player], offsets[player + 1]):
            mix[action] /= total


@inner_kernel
def refine_on_support(payoffs: Array, offsets: Array, mix: Array, slacks: Array) -> float:
    """Refines the mixed strategies `mix` in place, by Newton's method on their support. Returns
    their `relative_regret`, which is at most 1 for an equilibrium.
    """
    values = action_values(payoffs, offsets, mix)
    gain = relative_regret(values, offsets, mix, slacks)
    # Among ties the equations are singular, and a step may spoil what is right.
    if gain <= _RIGHT_ALREADY:
        return gain
    for _ in range(_NEWTON_STEPS if len(payoffs) > 2 else 1):
        system, rows = indifference_system(payoffs, offsets, mix, np.int64(1))
        for action in range(len(mix)):
            if rows[action] >= 0:
                system[rows[action], -1] = -values[action]
        step, _ = gaussian_elimination(system)
        largest = 0.0
        for action in range(len(mix)):
            if rows[action] >= 0:
                mix[action] += step[rows[action], 0]
                largest = max(largest, abs(step[rows[action], 0]))
        normalize(offsets, mix)
        values = action_values(payoffs, offsets, mix)
        if not largest > 1e-8:
            break
    return relative_regret(values, offsets, mix, slacks)
