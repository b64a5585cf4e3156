"""A seeded stream of games that are too large for the homotopy by default, or that end."""

import numpy as np

from cmg_spiel.model.game import MarkovGame
from tests.families import PAYOFFS, Case, payoff_table

KINDS = ("sparse", "local", "many actions", "acyclic", "ending", "in turns")


def large_case(seed, size=300):
    """The kinds of games and of payoffs take turns. `term` holds the kind."""
    rng, kind, payoffs = np.random.default_rng(seed), KINDS[seed % 6], PAYOFFS[seed // 6 % 5]
    players = 2 if payoffs == "zero-sum" else int(rng.choice([1, 2, 2, 2, 3]))
    states, actions = int(size * rng.uniform(0.85, 1.3)), rng.integers(2, 7 - players, size=players)
    if kind == "many actions":
        states = int(rng.integers(2, 3 + size // 30))
        actions = rng.integers(*[(50, 200), (10, 30), (4, 8)][players - 1], size=players)
    if payoffs == "symmetric":
        actions[:] = actions[0]
    shape = (states, *actions)
    rewards, here = payoff_table(rng, shape, payoffs), np.indices(shape)[0]

    transitions = np.zeros((*shape, states))
    for chance in np.moveaxis(rng.dirichlet(np.ones(rng.integers(1, 4)), size=shape), -1, 0):
        if kind in ("local", "acyclic"):
            steps = rng.integers(*((-2, 3) if kind == "local" else (1, 20)), size=shape)
            targets = (here + steps).clip(0, states - 1)
        else:
            targets = rng.integers(states, size=shape)
        transitions[*np.indices(shape), targets] += chance

    acting = np.ones((players, states), bool)
    if kind == "in turns":
        acting = np.arange(players)[:, None] == rng.integers(players, size=states)
    discount = rng.choice([0.5, 0.9, 0.95, 0.99], size=players if rng.random() < 0.15 else None)
    if kind in ("acyclic", "ending"):
        transitions[..., -1] += (kind == "ending") * rng.uniform(0.02, 0.3, size=shape)
        transitions[-1], rewards[:, -1], acting[:, -1] = np.eye(states)[-1], 0, False
        transitions, discount = transitions / transitions.sum(axis=-1, keepdims=True), 1
    legal = [
        (rng.random((states, count)) > 0.1) & acts[:, None]
        for count, acts in zip(actions, acting, strict=True)
    ]
    for mask in legal:
        mask[~mask.any(axis=1), 0] = True
    game = MarkovGame(transitions, rewards, discount, legal=legal, acting=acting)
    return Case(game, None, payoffs, kind)
