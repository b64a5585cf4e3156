"""Games whose terms act through a few prices, checked by the plain evaluator."""

import numpy as np
import pytest

import cmg_spiel as cmg
from cmg_spiel.algorithms.homotopy import run
from cmg_spiel.algorithms.homotopy.responses import response_hints
from cmg_spiel.algorithms.iteration.priced import PriceIteration
from cmg_spiel.algorithms.monitor import Monitor
from cmg_spiel.evaluation.problem import Problem, Target
from cmg_spiel.utilities import Cap, InequityAversion
from cmg_spiel.utilities.term import objectives_of
from tests import field_games, reference
from tests.families import case
from tests.random_games import ending_game


def watched(game, utility):
    problem = Problem(game, objectives_of(game, utility), 1e-7)
    return problem, Monitor(problem, Target(), response_hints, "", progress=False)


@pytest.mark.parametrize("seed", [3483, 2000581, 2003323, 3005655], ids=lambda s: case(s).term)
def test_sharp_conflict_that_stalls_the_paths(seed):
    game, utility, *_ = case(seed)
    problem, monitor = watched(game, utility)
    prices = PriceIteration(problem, monitor, seed=0)
    assert prices.straight_ahead(60) or prices.search(6000)
    assert reference.largest_gain(game, monitor.best, utility) <= 1e-7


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
    problem, monitor = watched(game, utility)
    assert PriceIteration(problem, monitor, seed).straight_ahead(60)
    assert cmg.evaluate(game, monitor.best, utility).exploitability < 1e-7


def test_a_partner_gets_its_turn_between_the_paths(monkeypatch):
    problem, monitor = watched(*case(27, max_states=10)[:2])
    monkeypatch.setattr(run, "steps_towards", lambda *_: iter(()))
    monkeypatch.setattr(run, "damped_stage", lambda *_: iter(()))
    turns, near = [], problem.tables.uniform_profile()
    homotopy = run.HomotopyRun(problem, monitor, 0.0, 100)
    assert homotopy.finish(near, 0, lambda steps: not turns.append(steps)) == ""
    assert np.count_nonzero(turns) == 1
