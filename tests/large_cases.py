"""A seeded stream of natural games of 5,000 to 50,000 states or views. Forty seeds have each kind.

Each of ten games comes with no terms but its shocks, with an own limit, a shared one, and entropy.
A limit is 50% to 90% of its cost's level after a few rounds of damped best responses, so that no
solver has a say in it.
"""

from typing import Any, NamedTuple

import numpy as np

import cmg_spiel as cmg
from cmg_spiel.games.cells import STEPS
from cmg_spiel.utilities import Entropy, Limit
from tests import conflict_games, large_games
from tests.natural_limits import between, plays, registered
from tests.population_games import INVESTMENT, ladder, ladder_functions


class Model(NamedTuple):
    """A game with a cost of each player's own, one that is the same for all, and its shocks."""

    game: cmg.MarkovGame
    own: Any
    shared: Any
    shocks: Any = None


def _stag_hunt(rng):
    pay = {"together": between(rng, 3, 6), "plant": between(rng, 0.3, 1)}
    pace = {"wandering": between(rng, 0.2, 0.6), "discount": between(rng, 0.9, 0.95)}

    game, way = registered("cmg_stag_hunt", side=5, **pay, **pace), rng.choice(list(STEPS))
    return Model(game, plays(way), lambda joint_action: joint_action.count(way))


def _coin_game(rng):
    fine, discount = between(rng, 1, 3), between(rng, 0.9, 0.97)
    game, steals = conflict_games.theft(rng.choice([4, 5]), theft_cost=fine, discount=discount)

    def thefts(state, joint_action):
        return sum(steals(state, action, player) for player, action in enumerate(joint_action))

    return Model(game, steals, thefts)


def _two_coins(rng):
    game = large_games.two_coins(between(rng, 0.9, 0.96), between(rng, 1, 3))
    red, blue, *_ = np.indices((9,) * 4).reshape(4, -1)
    return Model(game, plays("a1"), 1.0 * (red == blue))


def _adverts(rng):
    game = large_games.adverts(int(rng.integers(71, 150)), int(rng.integers(1000)))
    return Model(game, lambda action: action, lambda joint_action: sum(joint_action))


def _foragers(rng):
    side, agents, orchards = [(5, 3, 2), (7, 2, 4), (8, 2, 5)][rng.integers(3)]
    game, crashes = large_games.foragers(side, agents, orchards, loss=between(rng, 0.1, 0.5))
    return Model(game, lambda action: action != "a0", np.max(crashes, axis=0))


def _harvest(rng):
    few = rng.integers(3, 7)
    game, picks = conflict_games.last_apples(few, length=9, discount=between(rng, 0.9, 0.96))
    return Model(game, picks, lambda state: len(state.apples) <= few)


def _three_firms(rng):
    sizes = {"rungs": rng.integers(18, 23), "investments": rng.integers(3, 5)}
    game = registered("cmg_quality_ladder", firms=3, decline=between(rng, 0.3, 0.7), **sizes)

    def spending(action):
        return float(action[1:])

    return Model(game, spending, lambda joint_action: sum(map(spending, joint_action)))


def _quality(everyone):
    return sum(everyone.elements())


def _ladder(rng):
    return Model(ladder(4, int(rng.integers(13, 21))), plays("success"), _quality, INVESTMENT)


def _ladder_without_shocks(rng):
    """Four firms choose among three levels of investment."""
    rungs, decline = int(rng.integers(13, 17)), between(rng, 0.3, 0.7)
    profit, step = ladder_functions(4, rungs)

    def move(own, action, shock):
        success = 3 * action / (1 + 3 * action)
        (up,), (down,) = step(own, "success", shock), step(own, "failure", shock)
        return [(up, success), (down, 1 - success)]

    game = cmg.PopulationGame(
        *(4, [0, 0.4, 1.5], lambda own, action, rivals: profit(own, rivals) - action, 0.925),
        move=move,
        start=[1],
        shocks={0: 1 - decline, 1: decline},
    )
    return Model(game, lambda action: action, _quality)


def _cement(rng):
    costs = {"entry": between(rng, 8, 16), "invest": between(rng, 4, 8)}
    game, shocks = large_games.cement(int(rng.integers(7, 9)), 6, **costs)
    return Model(game, plays("invest"), _quality, shocks)


GAMES = {
    "stag hunt": _stag_hunt,
    "coin game": _coin_game,
    "two coins": _two_coins,
    "adverts": _adverts,
    "foragers": _foragers,
    "harvest": _harvest,
    "three firms": _three_firms,
    "population, effort": _ladder,
    "population, no shocks": _ladder_without_shocks,
    "population, cement": _cement,
}
TERMS = "no terms", "own limit", "shared limit", "entropy"


def large_case(seed):
    """The case's name, its game and its utility."""
    rng, name, kind = np.random.default_rng(seed), list(GAMES)[seed % 10], TERMS[seed // 10 % 4]
    game, own, shared, shocks = GAMES[name](rng)
    term = None
    if kind == "entropy":
        term = Entropy(between(rng, 0.02, 0.2))
    elif kind != "no terms":
        cost = own if kind == "own limit" else shared
        bound = _level(game, cost, shocks) * rng.uniform(0.5, 0.9)
        term = Limit(cost, float(f"{bound:.3g}"), shared=kind == "shared limit")
    return f"{name}, {kind}", game, shocks + term if shocks and term else shocks or term


def _level(game, cost, shocks, rounds=6):
    profile = [legal / legal.sum(axis=1, keepdims=True) for legal in game.legal]
    for _ in range(rounds):
        responses = cmg.evaluate(game, profile, shocks).best_responses
        profile = [(old + new) / 2 for old, new in zip(profile, responses, strict=True)]
    free, charged = (cmg.evaluate(game, profile, Limit(cost, 0, weight=w)) for w in (0, 1))
    return np.mean(free.utilities - charged.utilities)
