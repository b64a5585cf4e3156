"""Models with parameters everywhere, and small ones with closed forms."""

import numpy as np
from scipy import sparse

import cmg_spiel as cmg
from cmg_spiel import utilities
from tests.families import Formula
from tests.random_games import random_game, random_profile

TERMS = {
    "none": lambda weight, game: None,
    "logit": lambda weight, game: utilities.Logit(weight),
    "probit": lambda weight, game: utilities.Probit(weight),
    "entropy": lambda weight, game: utilities.Entropy(weight),
    "imitation": lambda weight, game: utilities.Imitation(random_profile(game, 1), weight),
    "balance": lambda weight, game: utilities.Balance(0, 1, 30 * weight),
    "soft cap": lambda weight, game: utilities.Cap(None, 0, 0.1, weight) + utilities.Logit(0.1),
    "hard cap": lambda weight, game: utilities.Cap(None, 0, 1.7 * weight),
    "safe region": lambda weight, game: [
        utilities.SafeRegion([0.3, 0.7], weight / 2, np.ones(game.num_states), 1.0, 2.0),
        None,
    ],
    "inequity": lambda weight, game: (
        utilities.InequityAversion(2 * weight, weight) + utilities.Logit(0.2)
    ),
    "custom": lambda weight, game: [utilities.Custom(Formula(0, 10 * weight)), None],
}
EVERYWHERE = {"bonus": 0.3, "blend": 0.2, "patience": 0.9, "first_start": 0.4, "weight": 0.1}


def seeded_model(seed, term, states=4, actions=(2, 2), **options):
    """Its parameters are in the rewards, the transitions, one discount, the start and a term."""
    first, second = (random_game(seed + k, states, actions, **options) for k in (0, 1000))
    # Conflict makes players mix.
    rewards = first.rewards - 0.7 * first.rewards[::-1]

    def model(bonus, blend, patience, first_start, weight):
        moves = (1 - blend) * first.sparse_transitions + blend * second.sparse_transitions
        initial = np.append(first_start, np.full(states - 1, (1 - first_start) / (states - 1)))
        game = cmg.MarkovGame(
            sparse.csr_array(moves),
            rewards + np.sin(bonus) * second.rewards,
            [patience] + [0.9] * (len(actions) - 1),
            initial=initial,
        )
        return game, TERMS[term](weight, game)

    return model


def one_shot(first, second):
    """From each player's payoffs, with the first player's actions as rows."""
    shape = np.shape(first)
    return cmg.MarkovGame(np.ones((1, *shape, 1)), np.array([[first], [second]], float), 0.0)


def inspection(fine=3.0, cost=1.0):
    """The worker shirks with probability cost / fine, and is inspected with 1 / fine."""
    return one_shot([[1 - fine, 1], [0, 0]], [[fine - cost, 0], [-cost, 0]])


def coordination(bonus, noise=0.25):
    """A match pays 1, and the first action `bonus` on top."""
    payoffs = np.eye(2) + np.array([[bonus], [0]])
    return one_shot(payoffs, payoffs.T), utilities.Logit(noise)


def coordination_fold(noise=0.25):
    """The probability of the first action at the lower fold, and the bonus there.

    On the branch `bonus = noise * logit(p) - (2 p - 1)`, which turns at `p (1 - p) = noise / 2`.
    """
    share = (1 - np.sqrt(1 - 2 * noise)) / 2
    return share, noise * np.log(share / (1 - share)) - (2 * share - 1)


def capped_warehouse(limit):
    return "cmg_warehouse", utilities.Cap("pickup/pickup", "fast", limit)
