"""Models with parameters everywhere, and small ones with closed forms."""

import functools
import itertools
import math

import numpy as np
import pandas as pd
from scipy import sparse

import cmg_spiel as cmg
from cmg_spiel import utilities
from tests import field_games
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


ENTRY = {"competition": 4.0, "entry_cost": 1.0, "demand": 1.0}
ENTRY |= {f"cost_{firm}": 1.9 - 0.1 * firm for firm in range(5)}


def entry(competition, entry_cost, demand, **costs):
    """All eight parameters, as Dearing and Blevins estimate them."""
    game = field_games.entry_game(5, entry_cost, competition, demand, list(costs.values()))
    return game, utilities.Logit()


DUOPOLY = {"monopoly": 1.2, "rivalry": 2.4, "entry_cost": 0.2}
CHANCES_OF_STAYING_OUT = {
    "i": ([0.27, 0.39, 0.20, 0.25], [0.72, 0.58, 0.78, 0.71]),
    "ii": ([0.38, 0.69, 0.17, 0.39], [0.47, 0.16, 0.70, 0.42]),
    "iii": ([0.42, 0.70, 0.16, 0.41], [0.42, 0.16, 0.70, 0.41]),
}
"""Pesendorfer and Schmidt-Dengler's three kinds of equilibrium, as they round them."""


def duopoly(monopoly, rivalry, entry_cost):
    return field_games.pesendorfer_schmidt_dengler(
        monopoly, rivalry, entry_cost
    ), utilities.Probit()


def duopoly_equilibrium(kind):
    near = [np.transpose([out, 1 - np.array(out)]) for out in CHANCES_OF_STAYING_OUT[kind]]
    return cmg.solve(*duopoly(**DUOPOLY), solver=cmg.Homotopy(near, polish=True))


def cross_section(solution, markets, seed):
    """Counts of play in independent markets, each seen once in the long run."""
    rng = np.random.default_rng(seed)
    seen = rng.multinomial(markets, solution.long_run / solution.long_run.sum())
    return [rng.multinomial(seen, policy) for policy in solution.profile]


def sunk_costs(fixed=1.0, entry=2.0, rivalry=1.5):
    """A duopoly in which one choice is at stake in several states, so that ties come together."""

    def step(state, active):
        size, *before = state
        rewards = [
            active[i] * (size - fixed - rivalry * active[1 - i] - entry * (1 - before[i]))
            for i in (0, 1)
        ]
        sizes = (size, 0.7), (min(size + 1, 3), 0.15), (max(size - 1, 1), 0.15)
        return rewards, [((new, *active), chance) for new, chance in sizes]

    states = list(itertools.product((1, 2, 3), (0, 1), (0, 1)))
    return cmg.MarkovGame.from_functions(step, states, [[0, 1]] * 2, 0.9)


MARKET = {"fixed": 1.5, "competition": 1.5, "entry_cost": 1.0}


def market(fixed, competition, entry_cost, size=1.0, persistence=0.8, firms=3):
    """Equal firms enter and leave a market of some size, which booms or not."""

    def step(state, active):
        boom, *before = state
        margin = size * (1 + boom / 2) - fixed - competition * math.log(max(sum(active), 1))
        pairs = zip(active, before, strict=True)
        rewards = [now * (margin - entry_cost * (1 - was)) for now, was in pairs]
        return rewards, {(boom, *active): persistence, (1 - boom, *active): 1 - persistence}

    states = list(itertools.product((0, 1), repeat=firms + 1))
    return cmg.MarkovGame.from_functions(step, states, [[0, 1]] * firms, 0.9), utilities.Logit()


def panel(covariates, years, seed, model=market, truth=MARKET):
    """Each market's play from its long run on, by label."""
    seeds, play = np.random.default_rng(seed).integers(2**31, size=len(covariates)), {}
    solved = functools.cache(lambda **own: cmg.solve(*model(**truth, **own)))
    for (label, own), draw in zip(covariates.items(), seeds, strict=True):
        found = solved(**own)
        play[label] = cmg.simulate(found.game, found, steps=years, seed=draw, start=found.long_run)
    return play


def sizes(count, seed, **shared):
    drawn = np.random.default_rng([seed, 1]).uniform(0.5, 3, count)
    return {label: {"size": size, **shared} for label, size in enumerate(drawn.tolist())}


def log_of(play):
    return pd.concat([own.to_frame().assign(market=label) for label, own in play.items()])


def firms_in_the_long_run(**arguments):
    found = cmg.solve(*market(**arguments))
    return found.long_run @ [sum(state[1:]) for state in found.game.states]
