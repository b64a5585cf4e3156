"""The observations of the registered board games, and their sizes."""

import numpy as np
import pytest

import cmg_spiel as cmg
from cmg_spiel.games.harvest import HarvestState


def marked(game, state, player):
    board = game.observations[player][game.index(state)]
    return [np.argwhere(plane).tolist() for plane in np.moveaxis(board, -1, 0)]


@pytest.mark.parametrize(
    ("name", "state", "second_players"),
    [
        ("cmg_coin_game", "r0c0/r1c2/coin0@r2c1", [[[1, 2]], [[0, 0]], [], [[2, 1]]]),
        (
            "cmg_stag_hunt(side=2)",
            "r0c0/r1c1/stag@r0c1",
            [[[1, 1]], [[0, 0]], [[0, 1]], [[0, 1], [1, 0]]],
        ),
        ("cmg_harvest(length=4)", "0/3/apples@2", [[[0, 3]], [[0, 0]], [[0, 2]]]),
        (
            "cmg_pathfinding(grid=aB*/Ab.)",
            "r0c0/r1c1",
            [[[1, 1]], [[0, 0]], [[0, 1]], [[1, 0]], [[0, 2]]],
        ),
    ],
)
def test_each_player_sees_the_whole_board_from_their_side(name, state, second_players):
    game = cmg.tabularize(name)
    assert marked(game, state, 1) == second_players
    assert len(np.unique(game.observations[0], axis=0)) == game.num_states


def test_a_game_with_a_horizon_keeps_its_boards():
    game = cmg.tabularize("cmg_harvest(length=4,horizon=3)")
    assert marked(game, "t=1: 1/3/apples@12", 0) == [[[0, 1]], [[0, 3]], [[0, 1], [0, 2]]]
    assert marked(game, "terminal", 0) == [[]] * 3


def test_the_trees_of_a_long_line_have_distinct_names():
    assert len({str(HarvestState((0, 0), frozenset(trees))) for trees in ([1, 2], [12])}) == 2


@pytest.mark.parametrize(
    "name", ["coin_game(side=40)", "stag_hunt(side=40)", "harvest(length=999)"]
)
def test_a_board_that_cannot_fit_is_refused_at_once(name):
    with pytest.raises(cmg.InputError, match="GB of memory"):
        cmg.tabularize(f"cmg_{name}")
