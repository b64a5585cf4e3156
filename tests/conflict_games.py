"""Games in which interests clash, or many players meet."""

import numpy as np

import cmg_spiel as cmg
from cmg_spiel.utilities import Cap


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


def coins_on_a_torus(side=3):
    """The coin game, with the states that differ by a shift of the board made one."""
    game = cmg.tabularize(f"cmg_coin_game(side={side})")
    views = [(*(np.subtract(s.agents, s.coin) % side).flat, s.owner) for s in game.states]
    _, first, classes = np.unique(views, axis=0, return_index=True, return_inverse=True)
    merge, joint = np.eye(len(first))[classes], np.prod(game.num_actions)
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
