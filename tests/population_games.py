"""Populations with known answers."""

import itertools

import numpy as np

import cmg_spiel as cmg
from cmg_spiel.games.bertrand import bertrand_profits
from cmg_spiel.utilities import Effort

INVESTMENT = Effort("success", "failure", lambda p: p / (3 * (1 - p)))


def el_farol(players):
    """The bar pays 2 while fewer than three in five go, and home pays 1."""

    def pay(action, crowd):
        return 1 if action == "home" else 2 * (crowd["bar"] < 3 * players // 5)

    return cmg.PopulationGame(players, ["home", "bar"], pay, 0.9)


def ladder_functions(firms, rungs):
    """The reward and the move of Pakes and McGuire's ladder, without entry and exit."""
    listed = list(itertools.combinations_with_replacement(range(1, rungs + 1), firms))
    profits = dict(zip(listed, bertrand_profits(np.transpose(listed)).T.tolist(), strict=True))

    def reward(own, rivals):
        everyone = tuple(sorted([own, *rivals.elements()]))
        return profits[everyone][everyone.index(own)]

    def move(own, action, shock):
        return {min(max(own + (action == "success") - shock, 1), rungs): 1}

    return reward, move


def ladder(firms, rungs, functions=None):
    reward, move = functions or ladder_functions(firms, rungs)
    moving = {"move": move, "start": [1], "shocks": {0: 0.3, 1: 0.7}}
    return cmg.PopulationGame(firms, ["failure", "success"], reward, 0.925, **moving)
