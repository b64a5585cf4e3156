"""Finite-horizon dynamic programming on dense tables, written apart from the package."""

import numpy as np


def _average(tensor, profile, skip=None):
    """Averages `[S, A_1..A_n]` over every player's actions but those of `skip`."""
    for player in reversed(range(len(profile))):
        if player != skip:
            tensor = np.einsum(
                "s...a,sa->s...", np.moveaxis(tensor, player + 1, -1), profile[player]
            )
    return tensor


def returns_and_nash_conv(game, profile, horizon):
    """Each player's expected return over `horizon` steps, and the sum of their best gains."""
    returns, gains = [], 0.0
    for player, discount in enumerate(game.discounts):
        value = best = np.zeros(game.num_states)
        for _ in range(horizon):
            value = _average(game.rewards[player] + discount * game.transitions @ value, profile)
            options = _average(
                game.rewards[player] + discount * game.transitions @ best, profile, player
            )
            best = np.where(game.legal[player], options, -np.inf).max(axis=1)
        returns.append(game.initial @ value)
        gains += game.initial @ (best - value)
    return np.array(returns), gains


def assert_same_tables(first, second):
    np.testing.assert_array_equal(first.rewards, second.rewards)
    np.testing.assert_array_equal(first.discounts, second.discounts)
    np.testing.assert_array_equal(first.initial, second.initial)
    assert (first.sparse_transitions != second.sparse_transitions).nnz == 0
    assert first.state_names == second.state_names
    assert first.action_names == second.action_names
