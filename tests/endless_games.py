"""Games with discount 1 that can go on for ever, and their values in exact fractions."""

import itertools
import math
from fractions import Fraction

import numpy as np

import cmg_spiel as cmg
from tests import reference

ALMOST_ONE = 1 - Fraction(1, 10**40)


def endless_game(seed, states=4):
    """Chances are eighths. A move that cannot end the game is free or costs; the others may pay."""
    rng = np.random.default_rng(seed)
    actions = [(3,), (2,), (2, 2), (3, 2), (2, 2, 2)][seed % 5]
    shape = (states + 1, *actions)
    transitions = np.zeros((*shape, states + 1))
    first = rng.integers(states + 1, size=shape)
    for share in (0.5, 0.375, 0.125):
        targets = np.where(rng.random(shape) < 0.7, first, rng.integers(states + 1, size=shape))
        transitions[*np.indices(shape), targets] += share
    transitions[-1] = np.eye(states + 1)[-1]
    rewards = rng.integers(-4, 5, size=(len(actions), *shape)) / 2
    is_free = rng.random(rewards.shape) < rng.choice([0, 0.5, 1])
    rewards = np.where(transitions[..., -1] > 0, rewards, np.where(is_free, 0, -abs(rewards) - 0.5))
    rewards[:, -1], rewards[:, 0].flat[0] = 0, -1
    return cmg.MarkovGame(transitions, rewards, 1, initial=np.eye(states + 1)[0])


def sparse_profile(game, seed):
    """In quarters, and mostly pure, so that play often never ends."""
    rng = np.random.default_rng(seed)

    def policy(count):
        first, second = np.eye(count)[rng.integers(count, size=(2, game.num_states))]
        return np.where(rng.random((game.num_states, 1)) < 0.7, first, 0.25 * first + 0.75 * second)

    return tuple(map(policy, game.num_actions))


def _solved(matrix, right):
    rows = [[*row, value] for row, value in zip(matrix, right, strict=True)]
    for k, pivot in enumerate(rows):
        for row in rows:
            if row is not pivot and row[k]:
                factor = row[k] / pivot[k]
                row[:] = [a - factor * b for a, b in zip(row, pivot, strict=True)]
    return [row[-1] / row[k] for k, row in enumerate(rows)]


def exact_values(game, profile, player):
    """By the definition: the discounted totals, at a discount within 1e-40 of 1."""
    kernel = reference.faced(game, profile, player, game.transitions)
    paid = reference.faced(game, profile, player, game.rewards[player])
    chain = [list(map(Fraction, row)) for row in np.einsum("sa,sat->st", profile[player], kernel)]
    for state, row in enumerate(chain):
        row[state] += 1 - sum(row)
    system = [[(s == t) - ALMOST_ONE * p for t, p in enumerate(row)] for s, row in enumerate(chain)]
    totals = _solved(system, map(Fraction, (profile[player] * paid).sum(axis=1)))
    return np.array([-math.inf if total < -1e20 else float(total) for total in totals])


def exact_gains(game, profile, player):
    """`[S]`, over every pure policy."""
    count = game.num_actions[player]
    plans = itertools.product(range(count), repeat=game.num_states - 1)
    policies = (np.eye(count)[[*plan, 0]] for plan in plans)
    deviations = ((*profile[:player], policy, *profile[player + 1 :]) for policy in policies)
    best = np.max([exact_values(game, deviated, player) for deviated in deviations], axis=0)
    own = exact_values(game, profile, player)
    return np.subtract(best, own, out=np.zeros(len(own)), where=best > -math.inf)


def grid_walk(rows, columns, slip=0.0, cost=1.0):
    """Each step costs, and two opposite corners end the walk. It starts in a third."""

    def moved(cell, by):
        after = min(max(cell[0] + by[0], 0), rows - 1), min(max(cell[1] + by[1], 0), columns - 1)
        return None if after in ((0, 0), (rows - 1, columns - 1)) else after

    def step(cell, joint):
        down, right = by = joint[0]
        aside = [(moved(cell, (k * right, k * down)), slip / 2) for k in (-1, 1) if slip]
        return [-cost], [(moved(cell, by), 1 - slip), *aside]

    ways = [[(0, 1), (1, 0), (0, -1), (-1, 0)]]
    start = (0, columns - 1) if rows > 1 else (0, columns // 2)
    return cmg.MarkovGame.from_functions(step, [start], ways, 1)
