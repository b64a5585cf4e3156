"""Finds equilibria of a stage game, and chooses one."""

import numpy as np

from cmg_spiel.algorithms.iteration.kernels.lemke_howson import lemke_howson
from cmg_spiel.algorithms.iteration.kernels.logit_path import logit_path_equilibrium
from cmg_spiel.algorithms.iteration.kernels.stage import (
    action_values,
    next_joint_action,
    refine_on_support,
    relative_regret,
)
from cmg_spiel.base.arrays import Array
from cmg_spiel.base.kernels import inner_kernel

_TRIES, _TRIES_IN_NEED = 4, 8
_FEW_MOVES = 36
_UNUSABLE = 1e30
_TIE = 1e-10
"""Distances this close count as equal, so that rounding does not part states that are alike."""


@inner_kernel
def select_equilibrium(
    payoffs: Array, offsets: Array, old: Array, slacks: Array, aims: Array, weights: Array,
    seed: int,
) -> tuple[Array, bool]:  # fmt: skip
    """Returns the stage equilibrium whose payoffs are nearest to the target payoffs `aims`, in the
    1-norm with `weights`, and whether any was found. `slacks` are the players' tolerances.

    Mixed ones are sought if there is no pure one, or if `old` was mixed.
    """
    mix, least = _nearest_pure_equilibrium(payoffs, offsets, slacks, aims, weights)
    movers, used = 0, 0
    for player in range(len(payoffs)):
        movers += offsets[player + 1] - offsets[player] > 1
    for action in range(len(old)):
        used += old[action] != 0
    is_easy = movers == 2 and payoffs.shape[1] <= _FEW_MOVES
    tries = (_TRIES if is_easy else 1) if used > len(payoffs) or (used and least == np.inf) else 0
    start = old if used else mix
    for attempt in range(_TRIES_IN_NEED):
        if least < _UNUSABLE and attempt >= tries:
            break
        if is_easy:
            found = lemke_howson(payoffs, offsets, seed + attempt)
        else:
            found = _double_oracle(payoffs, offsets, start, slacks, seed + attempt)
        values = action_values(payoffs, offsets, found)
        gain = relative_regret(values, offsets, found, slacks)
        if gain > 1:
            gain = refine_on_support(payoffs, offsets, found, slacks)
        distance = _UNUSABLE * gain if gain > 1 else 0.0
        for player in range(len(payoffs)):
            earned = 0.0
            for action in range(offsets[player], offsets[player + 1]):
                earned += found[action] * values[action]
            distance += weights[player] * abs(earned - aims[player])
        if distance < least:
            mix, least = found, distance
    return mix, least < _UNUSABLE


@inner_kernel
def _double_oracle(payoffs: Array, offsets: Array, start: Array, slacks: Array, seed: int) -> Array:
    """Returns an equilibrium of a stage game. It solves the game restricted to the support of
    `start`, and adds best responses until no player gains more than their slack.

    This is the double oracle of McMahan, Gordon and Blum, ICML 2003.
    """
    players, mix = len(payoffs), start
    places, bounds = np.zeros(len(start), np.int64), np.zeros(players + 1, np.int64)
    is_in = np.zeros(len(start), np.int64)
    for _ in range(len(start)):
        values, before = action_values(payoffs, offsets, mix), bounds[-1]
        if relative_regret(values, offsets, mix, slacks) <= 1:
            break
        moves, movers = 1, 0
        for player in range(players):
            best, count = offsets[player], bounds[player]
            for action in range(offsets[player], offsets[player + 1]):
                best = action if values[action] > values[best] else best
            for action in range(offsets[player], offsets[player + 1]):
                if is_in[action] or mix[action] or action == best:
                    is_in[action], places[count], count = 1, action, count + 1
            bounds[player + 1], moves = count, moves * (count - bounds[player])
            movers += count - bounds[player] > 1
        if bounds[-1] == before:
            break
        part, joint = np.empty((players, moves)), bounds[:-1].copy()
        for move in range(moves):
            whole = 0
            for player in range(players):
                whole *= offsets[player + 1] - offsets[player]
                whole += places[joint[player]] - offsets[player]
            for player in range(players):
                part[player, move] = payoffs[player, whole]
            next_joint_action(joint, bounds)
        found, distance = _nearest_pure_equilibrium(part, bounds, slacks, slacks, np.zeros(players))
        if distance == np.inf and movers == 2:
            found = lemke_howson(part, bounds, seed)
        elif distance == np.inf:
            found = logit_path_equilibrium(part, bounds, slacks, seed)
        mix = np.zeros(len(start))
        for action in range(len(found)):
            mix[places[action]] = found[action]
    return mix


@inner_kernel
def _nearest_pure_equilibrium(
    payoffs: Array, offsets: Array, slacks: Array, aims: Array, weights: Array
) -> tuple[Array, float]:
    """Returns the pure equilibrium whose payoffs are nearest to `aims`, and its distance.

    If there is none, it returns the joint action of least regret, and infinity.
    """
    players, moves = payoffs.shape
    regrets, stride = np.zeros(moves), moves
    for player in range(players):
        span, stride = stride, stride // (offsets[player + 1] - offsets[player])
        unit = 1 / slacks[player]
        for block in range(0, moves if span > stride else 0, span):
            for first in range(block, block + stride):
                best = 0.0
                for move in range(first, block + span, stride):
                    best = max(best, payoffs[player, move])
                for move in range(first, block + span, stride):
                    regrets[move] = max(regrets[move], (best - payoffs[player, move]) * unit)
    chosen, least = 0, np.inf
    for move in range(moves):
        distance = _UNUSABLE * regrets[move] if regrets[move] > 1 else 0.0
        for player in range(players if regrets[move] <= 1 else 0):
            distance += weights[player] * abs(payoffs[player, move] - aims[player])
        if distance < least - _TIE:
            chosen, least = move, distance
    mix = np.zeros(offsets[-1])
    for player in range(players - 1, -1, -1):
        count = offsets[player + 1] - offsets[player]
        mix[offsets[player] + chosen % count], chosen = 1.0, chosen // count
    return mix, least if least < _UNUSABLE else np.inf
