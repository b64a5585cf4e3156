"""`optimum` without terms, beside `solve` on the same game with one reward for all.

python -m benchmarks.planner

Each time is the least of three, with the certificate, and without building or compiling.
"""

import timeit

import numpy as np
from absl import app

import cmg_spiel as cmg
from cmg_spiel.model.game import game_from_tables, names_of, tables_of, with_tables
from tests.random_games import random_game

GAMES = ["cmg_el_farol", "cmg_quality_ladder", "cmg_coin_game", "cmg_harvest", "cmg_stag_hunt"]


def seconds(call, game):
    return min(timeit.repeat(lambda: call(game), number=1, repeat=3))


def main(_):
    games = {name: cmg.tabularize(name) for name in GAMES}
    games["coin game of side 5"] = cmg.tabularize("cmg_coin_game(side=5)")
    games["dense random"] = random_game(0, 300, (4, 4, 4))
    for name, game in games.items():
        game = game_from_tables(tables_of(game), names_of(game))
        rewards = tables_of(game).rewards
        team = with_tables(game, rewards=np.tile(rewards.sum(axis=0), (len(rewards), 1)))
        own = seconds(cmg.optimum, game)
        other = seconds(lambda game: cmg.solve(game, solver=cmg.NashIteration()), team)
        print(
            f"{name:22} {game.num_states:7,} states {own:7.3f} s, {own / other:.2f} of the team's"
        )


if __name__ == "__main__":
    app.run(main)
