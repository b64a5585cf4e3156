"""A seeded stream of games of the kinds that break solvers, with and without terms."""

from typing import Any, NamedTuple

import numpy as np

from cmg_spiel import utilities
from cmg_spiel.model.game import MarkovGame
from tests.random_games import random_profile

PAYOFFS = ("uniform", "ties", "symmetric", "zero-sum", "common")
TERMS = ("entropy", "imitation", "balance", "cap", "safe region", "inequity", "custom", "sum")
_FIRST_WITH_LIMITS = 9_700_000
"""Tests name earlier seeds for what happens in them, so those keep their caps."""
DISCOUNTS = (0.0, 0.5, 0.9, 0.95, 0.99, 0.999)


class Case(NamedTuple):
    game: MarkovGame
    utility: Any
    payoffs: str
    term: str


def case(seed, max_states=100):
    """Odd seeds have terms; the kinds of payoffs and of terms take turns."""
    rng = np.random.default_rng(seed)
    payoffs = PAYOFFS[seed // 2 % len(PAYOFFS)]
    term = TERMS[seed // 2 % len(TERMS)] if seed % 2 else "none"
    term = "limit" if term == "cap" and seed >= _FIRST_WITH_LIMITS and seed // 16 % 4 else term
    players = 2 if payoffs == "zero-sum" else int(rng.choice([1, 2, 2, 2, 3, 3, 4, 5]))
    most_states = {1: 100, 2: 100, 3: 25, 4: 10, 5: 6}[players]
    most_states = min(most_states, max_states, 12 if term == "custom" else 100)
    states = round(most_states ** rng.random())
    actions = rng.integers(1, 6 if players < 3 else 4, size=players)
    if payoffs == "symmetric":
        actions[:] = max(actions[0], 2)
    shape = (states, *actions)

    transitions = _transitions(rng, shape)
    rewards = payoff_table(rng, shape, payoffs)
    legal = [rng.random((states, count)) > rng.choice([0, 0, 0.3]) for count in actions]
    for mask in legal:
        mask[np.arange(states), rng.integers(mask.shape[1], size=states)] = True
    discount = rng.choice(DISCOUNTS, size=players if rng.random() < 0.15 else None)
    if payoffs == "symmetric":
        transitions = _by_sorted_actions(transitions, range(1, players + 1))
        legal, discount = [legal[0]] * players, np.ravel(discount)[0]
    elif rng.random() < 0.25 and actions[0] > 1:
        transitions[:, 1], rewards[:, :, 1] = transitions[:, 0], rewards[:, :, 0]

    scale = 10.0 ** rng.choice([-6, -3, 0, 0, 0, 3, 6])
    shift = rng.choice([0, 0, -10, 1000])
    initial = np.eye(states)[0] if rng.random() < 0.5 else None
    game = MarkovGame(
        transitions, scale * (rewards + shift), discount, initial=initial, legal=legal
    )
    return Case(game, _utility(rng, game, term, scale), payoffs, term)


def _transitions(rng, shape):
    """Dense or deterministic; at times with an absorbing and an unreachable state."""
    states = shape[0]
    reached = states - 1 if states > 2 and rng.random() < 0.3 else states
    transitions = np.eye(states)[rng.integers(reached, size=shape)]
    if rng.random() < 0.5:
        transitions[..., :reached] = rng.dirichlet(np.ones(reached), size=shape)
    if states > 2 and rng.random() < 0.3:
        transitions[1] = np.eye(states)[1]
    return transitions


def payoff_table(rng, shape, payoffs):
    players = len(shape) - 1
    rewards = rng.random((players, *shape))
    if payoffs == "ties" or (payoffs != "uniform" and rng.random() < 0.5):
        rewards = np.floor(3 * rewards)
    if payoffs == "symmetric":
        first = _by_sorted_actions(rewards[0], range(2, players + 1))
        return np.stack([first.swapaxes(1, player + 1) for player in range(players)])
    if payoffs == "zero-sum":
        rewards[1] = -rewards[0]
    if payoffs == "common":
        rewards[:] = rewards[0]
    return rewards


def _by_sorted_actions(table, axes):
    """Makes a table blind to the order of the actions along `axes`."""
    index, axes = np.indices(table.shape), list(axes)
    index[axes] = np.sort(index[axes], axis=0)
    return table[tuple(index)]


def _utility(rng, game, term, scale):
    if term == "none":
        return None
    states, weight = game.num_states, scale * rng.choice([0.01, 0.1, 1.0])
    if term == "sum":
        first, second = (
            _utility(rng, game, kind, scale) for kind in rng.choice(TERMS[:-2], 2, replace=False)
        )
        return [a and b and a + b for a, b in zip(first, second, strict=True)]
    if term == "limit":
        return _limits(rng, game, weight)
    reference, kind = random_profile(game, rng.integers(1000)), rng.integers(4)

    def term_for(player, actions):
        match term:
            case "entropy":
                return utilities.Entropy(weight)
            case "imitation":
                return utilities.Imitation(reference, weight)
            case "balance":
                return utilities.Balance(*rng.integers(states, size=2), 10 * weight)
            case "cap":
                state = rng.integers(states) if rng.random() < 0.5 else None
                # A cap on what cannot be played is refused.
                action = game.legal[player][state].reshape(-1, actions).any(axis=0).argmax()
                return utilities.Cap(state, int(action), rng.choice([0, 0.05, 0.2]), 100 * weight)
            case "safe region":
                targets = rng.dirichlet(np.ones(actions)), rng.dirichlet(np.ones(states))
                return utilities.SafeRegion(targets[0], 0.05, targets[1], 0.1, 3 * weight)
            case "inequity":
                return utilities.InequityAversion(2 * weight / scale, 0.5 * weight / scale)
        return utilities.Custom(Formula(int(kind), float(weight)))

    terms = [term_for(*each) for each in enumerate(game.num_actions)]
    if game.num_players > 1 and rng.random() < 0.2:
        terms[-1] = None
    return terms


def _limits(rng, game, weight):
    """On a cost of the state, the own or the joint action, near its mean; own or shared."""
    form, sides = (
        rng.integers(3),
        [["at_most"], ["at_least"], ["at_least", "at_most"]][rng.integers(3)],
    )
    is_shared = (
        form != 1 and game.num_players > 1 and not np.ptp(game.discounts) and rng.random() < 0.5
    )

    def limit(actions):
        shape = [(game.num_states,), (game.num_states, actions), game.rewards.shape[1:]][form]
        bounds = dict(zip(sides, np.sort(rng.uniform(0.3, 0.7, len(sides))), strict=True))
        return utilities.Limit(rng.random(shape), **bounds, weight=100 * weight, shared=is_shared)

    return [limit(1)] * game.num_players if is_shared else list(map(limit, game.num_actions))


class Formula(NamedTuple):
    """Four concave functions, in JAX and, for checking, in cvxpy."""

    kind: int
    weight: float

    def __call__(self, time):
        import jax.numpy as jnp

        return self.weight * [
            lambda: -jnp.sum(time.own**2),
            lambda: jnp.min(time.states),
            lambda: -jnp.sum(time.states * jnp.log(time.states)),
            lambda: -jnp.linalg.norm(time.states - 1 / len(time.states)),
        ][self.kind]()  # fmt: skip

    def convex(self, own):
        import cvxpy as cp

        states = cp.sum(own, axis=1)
        return self.weight * [
            -cp.sum_squares(own),
            cp.min(states),
            cp.sum(cp.entr(states)),
            -cp.norm(states - 1 / own.shape[0]),
        ][self.kind]  # fmt: skip
