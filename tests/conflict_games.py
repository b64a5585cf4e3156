"""Games in which interests clash, or many players meet."""

import collections
import functools
import itertools
import math

import numpy as np

import cmg_spiel as cmg
from cmg_spiel.games.cells import STEPS
from cmg_spiel.utilities import Cap, Limit


def distancing(players=8, weights=(1, 2, 4, 6)):
    """The congestion game of Leonardos, Overman, Panageas and Piliouras, ICLR 2022.

    A facility pays its weight for each visitor. Distancing costs everyone 100. It begins once over
    half of the players meet, and lasts for as long as over a quarter do.
    """
    choices = np.indices([len(weights)] * players)
    company = np.array([(choices == own).sum(axis=0) for own in choices])
    pay, largest = np.asarray(weights)[choices] * company, company.max(axis=0)
    moves = [np.eye(2)[(largest > share * players).astype(int)] for share in (0.5, 0.25)]
    rewards = pay[:, None] - np.reshape([0.0, 100.0], [2] + [1] * players)
    return cmg.MarkovGame(np.array(moves), rewards, 0.99, state_names=["safe", "distancing"])


def demand_response(players=8):
    """The energy market of Jordan, Barakat and He, AISTATS 2024, without their shared limit."""
    amounts = np.indices([5] * players)
    total, prices = amounts.sum(axis=0), np.reshape(1.25 ** np.arange(5), [5] + [1] * players)
    rewards = [own * (own * (2 - total / 4) - prices) for own in amounts]
    after = np.full((*total.shape, 5), 0.02)
    for weather in range(5):
        level = np.rint(weather + 2 * total / players).clip(max=4)
        after += 0.18 * (level[..., None] == np.arange(5))
    return cmg.MarkovGame(np.broadcast_to(after, (5, *after.shape)), np.array(rewards), 0.9)


def total_demand(players=8, at_most=2.456544):
    """The shared limit of `demand_response`, whose authors allow 16 over ten discounted steps."""
    total = np.indices([5] * players).sum(axis=0)
    return Limit(np.broadcast_to(total, (5, *total.shape)), at_most, shared=True)


def coins_on_a_torus(side=3):
    """The coin game, with the states that differ by a shift of the board made one."""
    game = cmg.tabularize(f"cmg_coin_game(side={side})")
    views = [(*(np.subtract(s.agents, s.coin) % side).flat, s.owner) for s in game.states]
    _, first, classes = np.unique(views, axis=0, return_index=True, return_inverse=True)
    merge, joint = np.eye(len(first))[classes.ravel()], np.prod(game.num_actions)
    moves = (game.transitions.reshape(game.num_states * joint, -1) @ merge).reshape(
        game.num_states, *game.num_actions, -1
    )
    return cmg.MarkovGame(
        moves[first],
        game.rewards[:, first],
        game.discounts,
        initial=game.initial @ merge,
        action_names=game.action_names,
    )


def rationed(seed, states=40):
    """Random payoffs and sure moves, with limits that leave each action a third of the time."""
    rng = np.random.default_rng(seed)
    moves = np.eye(states)[rng.integers(states, size=(states, 3, 3))]
    game = cmg.MarkovGame(moves, rng.normal(size=(2, states, 3, 3)), 0.95)
    return game, Cap(None, 0, 0.34) + Cap(None, 1, 0.34) + Cap(None, 2, 0.34)


def theft(side=3, **parameters):
    """The coin game, and the cost of stepping on the other's coin."""
    game = cmg.tabularize(game_string("cmg_coin_game", side=side, **parameters))

    def steals(state, action, player):
        (row, column), (down, right) = state.agents[player], STEPS[action]
        return (
            state.owner != player and ((row + down) % side, (column + right) % side) == state.coin
        )

    return game, steals


def last_apples(few=4, **parameters):
    """The harvest, and the cost of picking one of the last few apples."""

    def picks(state, action, player):
        return (
            action == "pick" and len(state.apples) <= few and state.agents[player] in state.apples
        )

    return cmg.tabularize(game_string("cmg_harvest", **parameters)), picks


def shot_clock(discount=0.95):
    """Soccer, and the cost of holding the ball."""
    return _soccer(discount), lambda state, player: "AB"[player] in state


@functools.cache
def _soccer(discount):
    return cmg.tabularize("markov_soccer", discount=discount)


def game_string(name, **parameters):
    return f"{name}({','.join(f'{key}={value}' for key, value in parameters.items())})"


def three_coins(cells=4, fine=2.0):
    """A coin game for three players on a ring, in which the coin's owner goes round."""

    def step(state, moves):
        before, coin, owner = state
        places = tuple((np.add(before, moves) % cells).tolist())
        takes = 1.0 * np.equal(places, coin)
        if not takes.any():
            return takes, {(places, coin, owner): 1.0}
        fines = fine * (takes.sum() - takes[owner]) * np.eye(3)[owner]
        free = set(range(cells)) - set(places)
        return takes - fines, {(places, cell, (owner + 1) % 3): 1 / len(free) for cell in free}

    start = [
        (tuple(places), coin, owner)
        for *places, coin, owner in np.ndindex(cells, cells, cells, cells, 3)
        if coin not in places
    ]
    return cmg.MarkovGame.from_functions(step, start, [(-1, 0, 1)] * 3, 0.95)


@functools.cache
def industry(firms, top=4):
    """Cournot firms that enter, invest and leave, after Ericson and Pakes. Level 0 is outside."""

    @functools.cache
    def margins(levels):
        costs = 3 - np.array(levels) / 2
        cheapest = np.sort(costs[np.array(levels) > 0])
        prices = (5 + np.cumsum([0, *cheapest])) / np.arange(1, len(cheapest) + 2)
        return np.maximum(prices.min() - costs, 0).tolist()

    @functools.cache
    def lottery(level, action):
        if isinstance(action, str):
            return [(int(action == "enter"), 1.0)]
        success, after = 2 * action / (1 + 2 * action), collections.Counter()
        for (gain, luck), (loss, wear) in itertools.product(
            enumerate([1 - success, success]), enumerate([0.6, 0.4])
        ):
            after[min(max(level + gain - loss, 1), top)] += luck * wear
        return [pair for pair in after.items() if pair[1]]

    def pay(level, action, margin):
        if not level:
            return -3.0 * (action == "enter")
        return margin**2 + (0.4 if action == "exit" else -0.6 - action)

    def step(levels, actions):
        draws = (
            zip(*each, strict=True) for each in itertools.product(*map(lottery, levels, actions))
        )
        after = {reached: math.prod(chances) for reached, chances in draws}
        return list(map(pay, levels, actions, margins(levels))), after

    def actions(levels):
        return [["exit", 0, 0.3, 1.0] if level else ["out", "enter"] for level in levels]

    return cmg.MarkovGame.from_functions(step, [(0,) * firms], actions, 0.925)
