"""Games whose terms act through a few prices, checked by the plain evaluator."""

import numpy as np
import pytest

import cmg_spiel as cmg
from cmg_spiel.algorithms.methods.price_search import PriceSearch
from cmg_spiel.utilities import Cap, InequityAversion
from tests import field_games, reference
from tests.algorithms.alone import run_alone
from tests.families import case
from tests.random_games import ending_game


@pytest.mark.parametrize("seed", [3483, 2000581, 2003323, 3005655], ids=lambda s: case(s).term)
def test_sharp_conflict_that_stalls_the_paths(seed):
    game, utility, *_ = case(seed)
    profile = run_alone(PriceSearch(), game, utility)
    assert reference.largest_gain(game, profile, utility) <= 1e-7


def test_a_slack_limit_takes_one_ordinary_solve():
    solution = cmg.solve("cmg_coin_game", Cap(None, "up", 0.9))
    assert len(solution.history) == 1
    assert solution.prices[0] == solution.prices[1] == [0]
    assert cmg.evaluate(solution.game, solution).exploitability < 1e-7


@pytest.mark.parametrize("utility", [Cap(None, 0, 0.999), InequityAversion(0.5, 0.25)])
def test_terms_that_cost_nothing_leave_a_team_its_best_plan(utility):
    game = field_games.open_grid(7, door=True)
    np.testing.assert_allclose(cmg.solve(game, utility).utilities, cmg.solve(game).utilities)


@pytest.mark.parametrize("seed", range(4))
def test_a_game_that_ends(seed):
    game, utility = ending_game(seed), InequityAversion(0.1, 0.05) + Cap(None, None, 0, 0.2)
    profile = cmg.solve(game, utility, solver=cmg.NashIteration(seed=seed)).profile
    assert cmg.evaluate(game, profile, utility).exploitability < 1e-7
