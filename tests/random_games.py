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
