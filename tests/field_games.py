"""Games that economists and multi-agent researchers solve. They use the public interface alone.

The parameters are those commonly quoted for each model, and were not checked against the papers.
"""

import functools
import itertools
import math

import numpy as np
from scipy import sparse, special

import cmg_spiel as cmg


def _lottery_game(rewards, lotteries, discount, **settings):
    """Each lottery is a next state and its chance, which broadcast to `[S, A_1..A_n]`."""
    shape = rewards[0].shape
    targets, chances = (
        np.concatenate([np.broadcast_to(lottery[part], shape).ravel() for lottery in lotteries])
        for part in (0, 1)
    )
    rows = np.tile(np.arange(math.prod(shape)), len(lotteries))
    matrix = sparse.coo_array((chances, (rows, targets)), shape=(math.prod(shape), shape[0]))
    return cmg.MarkovGame(matrix, rewards, discount, **settings)


def _explored(start, actions, step, discount):
    """Two players; `step(state, joint)` gives the rewards and `[(next state, chance), ..]`."""
    numbers, queue, rewards, entries = {start: 0}, [start], [], []
    for state, joint in ((s, j) for s in queue for j in itertools.product(actions, repeat=2)):
        paid, lottery = step(state, joint)
        for target, chance in lottery:
            if numbers.setdefault(target, len(numbers)) == len(queue):
                queue.append(target)
            entries.append((len(rewards), numbers[target], chance))
        rewards.append(paid)
    rows, columns, chances = zip(*entries, strict=True)
    return cmg.MarkovGame(
        sparse.coo_array((chances, (rows, columns))),
        np.transpose(rewards).reshape(2, len(queue), len(actions), len(actions)),
        discount,
        initial=np.arange(len(queue)) == 0,
    )


def savings(points=500):
    """Growth with log utility. The action is the next stock."""
    stock = np.linspace(0.01, 1, points)
    consumption = stock[:, None] ** 0.5 - stock[None, :]
    rewards = np.log(consumption, out=np.zeros_like(consumption), where=consumption > 0)
    return _lottery_game(rewards[None], [(np.arange(points), 1.0)], 0.95, legal=[consumption > 0])


def garnet(states, actions, successors, seed=1, discount=0.95):
    """Uniform rewards, and a few random successors for each joint action."""
    rng, shape = np.random.default_rng(seed), (states, *actions)
    targets = rng.integers(states, size=(*shape, successors))
    chances = rng.dirichlet(np.ones(successors), size=shape)
    lotteries = [(targets[..., k], chances[..., k]) for k in range(successors)]
    return _lottery_game(rng.random((len(actions), *shape)), lotteries, discount)


def _bertrand_profits(firms, rungs):
    """`[firms, S]`, under logit demand in a market of size 5, at the marginal cost 5."""
    level = np.arange(1.0, rungs + 1)
    appeal = np.where(level <= 5, 3 * level - 4, 12 + np.log(2 - np.exp(16 - 3 * level.clip(6))))
    surplus = appeal[np.indices([rungs] * firms).reshape(firms, -1)] - 5
    markups, change = np.ones_like(surplus), np.inf
    while change > 1e-13:
        pull = np.exp(surplus - markups)
        replies = 1 + special.wrightomega(surplus - 1 - np.log1p(pull.sum(axis=0) - pull))
        markups, change = replies, np.abs(replies - markups).max()
    return 5 * (markups - 1)


def pakes_mcguire(firms=2, investments=21, rungs=18):
    """The quality ladder of Pakes and McGuire (1994), without entry and exit."""
    success = np.linspace(0, 15 / 16, investments)
    state, *odds = np.ix_(np.arange(rungs**firms), *[success] * firms)
    levels, profits = np.unravel_index(state, [rungs] * firms), _bertrand_profits(firms, rungs)
    rewards = [profit[state] - p / (3 - 3 * p) for profit, p in zip(profits, odds, strict=True)]
    lotteries = []
    for fall, gains in itertools.product((0, 1), itertools.product((0, 1), repeat=firms)):
        moved = [level + gain - fall for level, gain in zip(levels, gains, strict=True)]
        chances = (p if gain else 1 - p for p, gain in zip(odds, gains, strict=True))
        target = np.ravel_multi_index(moved, [rungs] * firms, mode="clip")
        lotteries.append((target, math.prod(chances, start=(0.3, 0.7)[fall])))
    return _lottery_game(np.array(np.broadcast_arrays(*rewards)), lotteries, 0.925)


def learning_by_doing(prices=(-2, 13, 31), levels=30, forgetting=0.0275):
    """Besanko, Doraszelski, Kryukov and Satterthwaite (2010). `prices` are those of `linspace`."""
    state, *asked = np.ix_(np.arange(levels**2), *[np.linspace(*prices)] * 2)
    know_how = np.array(np.divmod(state, levels)) + 1
    first_sells = special.expit(asked[1] - asked[0])
    sells, keeps = (first_sells, 1 - first_sells), (1 - forgetting) ** know_how
    costs = 10 * np.minimum(know_how, 15) ** np.log2(0.85)
    lotteries = []
    for seller, *forgets in itertools.product((0, 1), repeat=3):
        moved = [know_how[i] - 1 + (i == seller) - forgets[i] for i in (0, 1)]
        chance = math.prod(1 - keeps[i] if forgets[i] else keeps[i] for i in (0, 1))
        target = np.ravel_multi_index(moved, (levels, levels), mode="clip")
        lotteries.append((target, sells[seller] * chance))
    rewards = np.array([sells[i] * (asked[i] - costs[i]) for i in (0, 1)])
    return _lottery_game(rewards, lotteries, 1 / 1.05)


def calvano(count=15):
    """The pricing game of Calvano, Calzolari, Denicolo and Pastorello (2020)."""
    competitive, collusive = 1.47293, 1.92498
    prices = competitive + (collusive - competitive) * np.linspace(-0.1, 1.1, count)
    asked = np.array(np.meshgrid(prices, prices, indexing="ij"))
    pull = np.exp(4 * (2 - asked))
    profits = (asked - 1) * pull / (1 + pull.sum(axis=0))
    last_prices = np.arange(count**2).reshape(count, count)
    return _lottery_game(profits[:, None].repeat(count**2, axis=1), [(last_prices, 1.0)], 0.95)


def fish_war(stocks=101, shares=49):
    """Levhari and Mirman (1980). An action is a share of the stock, whose log is on a grid."""
    lowest = np.log(0.02)
    stock, *caught = np.ix_(np.linspace(lowest, 0, stocks), *[np.linspace(0.01, 0.49, shares)] * 2)
    place = (stocks - 1) * (1 - (stock + np.log(1 - sum(caught))) / (2 * lowest))
    floor = place.astype(int).clip(0, stocks - 2)
    above = (place - floor).clip(0, 1)
    rewards = np.array(np.broadcast_arrays(*(stock + np.log(own) for own in caught)))
    return _lottery_game(rewards, [(floor, 1 - above), (floor + 1, above)], 0.95)


def open_grid(side, door=False):
    """Two agents cross a square, corner to corner. With `door`, a wall cuts it in two."""
    cells = np.full((side, side), ".")
    if door:
        cells[side // 2] = np.where(np.arange(side) == side // 2, ".", "*")
    cells[[0, 0, -1, -1], [0, -1, 0, -1]] = list("ABba")
    grid = "/".join(map("".join, cells))
    return cmg.tabularize(f"cmg_pathfinding(grid={grid})", max_states=side**4)


def stag_hunt(side=4):
    """Our own grid. The stag pays two hunters 5 each and costs one 2; two corners pay 0.6."""
    cells, steps = (
        list(itertools.product(range(side), repeat=2)),
        [(0, 1), (0, -1), (1, 0), (-1, 0)],
    )

    @functools.cache
    def walk(cell, step):
        return tuple(np.clip(np.add(cell, step), 0, side - 1).tolist())

    def step(state, joint):
        *before, stag = state
        hunters = tuple(map(walk, before, joint))
        if set(hunters) == {stag}:
            return (5, 5), [((*hunters, c), 1 / (side**2 - 1)) for c in cells if c != stag]
        plant = 0.6 * len(set(hunters)) / 2
        paid = [
            -2 if now == stag else plant * (now != was and sorted(now) == [0, side - 1])
            for was, now in zip(before, hunters, strict=True)
        ]
        return paid, [*(((*hunters, walk(stag, s)), 0.1) for s in steps), ((*hunters, stag), 0.6)]

    return _explored((cells[0], cells[-1], (side // 2, side // 2)), steps, step, 0.95)


def harvest(length=7):
    """Our own commons on a line. Standing still picks an apple, and more apples regrow faster."""
    trees = range(1, length - 1)

    def step(state, joint):
        *before, apples = state
        at = [min(max(x + move, 0), length - 1) for x, move in zip(before, joint, strict=True)]
        picks = [x if x in apples and not move else None for x, move in zip(at, joint, strict=True)]
        apples -= set(picks)
        rate = (0.002, 0.03, 0.08, 0.15, 0.2)[min(len(apples), 4)]
        growth = [((*at, apples | {tree}), rate) for tree in trees if tree not in apples]
        paid = [0 if x is None else 1 / picks.count(x) for x in picks]
        return paid, [((*at, apples), 1 - rate * len(growth)), *growth]

    return _explored((0, length - 1, frozenset(trees)), (-1, 0, 1), step, 0.95)


def door_cap(game, side, weight=200):
    """At most 8% of the time may someone stand in the door of `open_grid`."""
    door = f"r{side // 2}c{side // 2}"
    return cmg.utilities.Cap(
        [s for s in game.state_names if door in s.split("/")], None, 0.08, weight
    )


def halves(game, side):
    """The states of `open_grid` with the first agent above the wall, and the others."""
    above = np.array([int(name[1 : name.index("c")]) < side // 2 for name in game.state_names])
    return np.flatnonzero(above), np.flatnonzero(~above)


def squares(time):
    return -20 * (time.own**2).sum()


def state_entropy(time):
    import jax.numpy as jnp

    return -0.1 * jnp.sum(time.states * jnp.log(time.states))


def rust_bus(first_replacement=0):
    """Rust (1987). The actions are to keep the engine and to replace it; use `Logit()`."""
    mileage, replaces = np.ix_(np.arange(90), [0, 1])
    driven = mileage * (1 - replaces)
    lotteries = [((driven + k).clip(0, 89), p) for k, p in enumerate([0.3919, 0.5953, 0.0128])]
    legal = (replaces == 0) | (mileage >= first_replacement)
    rewards = -10.075 * replaces - 0.002293 * driven
    return _lottery_game(rewards[None], lotteries, 0.9999, legal=[legal])


def entry_game(firms=5, entry_cost=1.0, competition=1.0, demand=1.0, fixed_costs=None):
    """Aguirregabiria and Mira (2007). Action 1 is to be active; use `Logit()`."""
    state, *active = np.ix_(np.arange(5 * 2**firms), *[[0, 1]] * firms)
    size, *before = np.unravel_index(state, (5, *[2] * firms))
    margin = demand * (size + 1) - competition * np.log(np.maximum(sum(active), 1))
    costs = fixed_costs or [1.9 - 0.1 * i for i in range(firms)]
    rewards = [active[i] * (margin - costs[i] - entry_cost * (1 - before[i])) for i in range(firms)]
    lotteries = [
        (np.ravel_multi_index((size + step, *active), (5, *[2] * firms), mode="clip"), chance)
        for step, chance in ((-1, 0.2), (0, 0.6), (1, 0.2))
    ]
    return _lottery_game(np.array(rewards), lotteries, 0.95)


def pesendorfer_schmidt_dengler(monopoly=1.2, rivalry=2.4, entry_cost=0.2):
    """Their game of 2008. A state is who was active, and action 1 is to be so; use `Probit()`."""
    state, *active = np.ix_(np.arange(4), [0, 1], [0, 1])
    before = np.divmod(state, 2)
    rewards = [
        np.where(
            active[i],
            monopoly - rivalry * active[1 - i] - entry_cost * (1 - before[i]),
            0.1 * before[i],
        )
        for i in (0, 1)
    ]
    return _lottery_game(np.array(rewards), [(2 * active[0] + active[1], 1.0)], 0.9)
