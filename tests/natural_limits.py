"""A seeded stream of registered games of conflict, each with a limit that bites on a natural cost.

The limit is 30% to 90% of the cost's level in free play, averaged over the players.
"""

from typing import NamedTuple

import numpy as np

import cmg_spiel as cmg
from cmg_spiel.games.cells import STEPS
from cmg_spiel.utilities import Limit
from tests import conflict_games


class Case(NamedTuple):
    kind: str
    game: cmg.MarkovGame
    limit: Limit


def registered(name, **parameters):
    return cmg.tabularize(conflict_games.game_string(name, **parameters))


def between(rng, low, high):
    return round(float(rng.uniform(low, high)), 3)


def plays(name):
    return lambda action: action == name


def _theft(rng):
    fine, discount = between(rng, 1, 3), between(rng, 0.9, 0.97)
    return conflict_games.theft(rng.choice([3, 3, 4]), theft_cost=fine, discount=discount)


def _coins_one_way(rng):
    return _theft(rng)[0], plays(rng.choice(list(STEPS)))


def _hunt(rng):
    pay = {"together": between(rng, 3, 6), "plant": between(rng, 0.3, 1)}
    pace = {"wandering": between(rng, 0.2, 0.6), "discount": between(rng, 0.9, 0.95)}
    return registered("cmg_stag_hunt", side=rng.choice([3, 3, 4]), **pay, **pace)


def _hunt_one_way(rng):
    return _hunt(rng), plays(rng.choice(list(STEPS)))


def _beside_the_stag(rng):
    def is_close(state, player):
        return np.abs(np.subtract(state.hunters[player], state.stag)).sum() <= 1

    return _hunt(rng), is_close


def _last_apples(rng):
    length = rng.integers(5, 8)
    few = rng.integers(2, length - 2)
    return conflict_games.last_apples(few, length=length, discount=between(rng, 0.9, 0.96))


def _bare_trees(rng):
    return _last_apples(rng)[0], lambda state: len(state.apples) <= 1


def _shot_clock(rng):
    return conflict_games.shot_clock(between(rng, 0.9, 0.96))


def _market(rng):
    costs = {"entry_cost": between(rng, 0.5, 2), "competition": between(rng, 0.5, 3)}
    game = registered("cmg_entry_exit", firms=rng.integers(2, 6), **costs)
    return game, plays("in") if rng.random() < 0.5 else _count_of("in")


def _count_of(name):
    return lambda joint_action: joint_action.count(name)


def _investment(rng):
    sizes = {"rungs": rng.integers(8, 19), "investments": rng.integers(4, 9)}
    game = registered("cmg_quality_ladder", decline=between(rng, 0.3, 0.7), **sizes)
    return game, lambda action: float(action[1:])


def _crowd(rng):
    players = rng.integers(3, 6)
    game = registered("cmg_el_farol", players=players, crowd=rng.integers(2, players + 1))
    return game, plays("bar") if rng.random() < 0.5 else _count_of("bar")


def _free_riding(rng):
    if rng.random() < 0.5:
        return registered("cmg_ipd", temptation=between(rng, 0.8, 1.2)), plays("D")
    size = {"players": rng.integers(2, 5), "multiplier": between(rng, 1.1, 1.9)}
    return registered("cmg_public_goods", **size), plays("none")


def _haste(rng):
    game = registered("cmg_warehouse", fast_reward=between(rng, 1.5, 3), low=between(rng, 0.1, 0.3))
    return game, plays("fast")


KINDS = {
    "coins, theft": _theft,
    "coins, one way": _coins_one_way,
    "stag hunt, one way": _hunt_one_way,
    "stag hunt, beside the stag": _beside_the_stag,
    "harvest, last apples": _last_apples,
    "harvest, bare trees": _bare_trees,
    "soccer, shot clock": _shot_clock,
    "entry, being active": _market,
    "ladder, investment": _investment,
    "El Farol, crowd": _crowd,
    "dilemmas, free riding": _free_riding,
    "warehouse, haste": _haste,
}


def natural_case(seed):
    """The kinds take turns. A cost that is the same for all is under a shared limit."""
    rng, kind = np.random.default_rng(seed), list(KINDS)[seed % len(KINDS)]
    level = 0.0
    while level < 0.01:
        game, cost = KINDS[kind](rng)
        # Under a limit that never binds, play need be an equilibrium only from the game's start.
        free = cmg.solve(game, Limit(cost, 1e3, weight=1), tolerance=1e-3)
        charged = cmg.evaluate(game, free.profile, Limit(cost, 0, weight=1))
        level = np.mean(free.utilities - charged.utilities)
    is_shared = not {"action", "player"} & set(cost.__code__.co_varnames)
    return Case(kind, game, Limit(cost, level * rng.uniform(0.3, 0.9), shared=is_shared))
