"""Seeded random games and profiles."""

import numpy as np

from cmg_spiel.model.game import MarkovGame


def random_game(seed, states=4, actions=(2, 3), *, discount=0.9, illegal=0.0, successors=None):
    """Uniform rewards. `illegal` is a share of the actions; `successors` limits each row's."""
    rng = np.random.default_rng(seed)
    transitions = rng.exponential(size=(states, *actions, states))
    if successors is not None and successors < states:
        transitions *= transitions >= np.sort(transitions, axis=-1)[..., [-successors]]
    transitions /= transitions.sum(axis=-1, keepdims=True)
    rewards = rng.random((len(actions), states, *actions))
    legal = [rng.random((states, count)) >= illegal for count in actions]
    for mask in legal:
        mask[np.arange(states), rng.integers(mask.shape[1], size=states)] = True
    return MarkovGame(transitions, rewards, discount, legal=legal)


def random_profile(game, seed):
    rng = np.random.default_rng(seed)
    weights = [rng.exponential(size=mask.shape) * mask for mask in game.legal]
    return tuple(rows / rows.sum(axis=1, keepdims=True) for rows in weights)


def ending_game(seed, states=4, actions=(2, 3)):
    """Discount 1: each step leads to a later state, and the last is the end. Players may wait."""
    rng = np.random.default_rng(seed)
    source = random_game(seed, states, actions)
    later = np.triu(np.ones((states, states)), 1)
    later[-1, -1] = 1
    transitions = source.transitions * later.reshape(states, *[1] * len(actions), states)
    transitions /= transitions.sum(axis=-1, keepdims=True)
    rewards = 2 * source.rewards - 1
    acting = rng.random((len(actions), states)) < 0.7
    acting[0, :2], acting[:, -1], rewards[:, -1] = (True, False), False, 0
    legal = [acts[:, None] | (np.arange(n) == 0) for acts, n in zip(acting, actions, strict=True)]
    initial = np.append(rng.dirichlet(np.ones(states - 1)), 0)
    return MarkovGame(transitions, rewards, 1, initial=initial, legal=legal, acting=acting)
