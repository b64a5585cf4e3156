"""A result for a neighbouring game says so, and one of a game that ends leads with its return."""

import re

import numpy as np
import pyspiel
import pytest
from open_spiel.python.algorithms import exploitability

import cmg_spiel as cmg
from cmg_spiel.utilities import Entropy

OSHI_ZUMO = "oshi_zumo(coins=4,size=1,horizon=4)"
pytestmark = pytest.mark.filterwarnings("error")


def stated_gain(solution):
    return float(re.search(r"deviator .*?gains ([\d.e-]+),", solution.message)[1])


def test_the_stated_gain_is_openspiels():
    solution = cmg.solve(cmg.tabularize(OSHI_ZUMO, episodic=False))
    assert "with the discount 0.99 and without the time limit" in solution.message
    game = pyspiel.load_game(OSHI_ZUMO)
    measured = exploitability.nash_conv(game, solution.policy, return_only_nash_conv=False)
    assert measured.nash_conv == pytest.approx(1.16, abs=0.005)
    assert stated_gain(solution) == pytest.approx(measured.player_improvements.max(), abs=0.001)


def test_an_added_discount_is_worth_something():
    solution = cmg.solve(cmg.tabularize("oshi_zumo(coins=6,size=1)", discount=0.99))
    assert stated_gain(solution) == pytest.approx(0.02, abs=0.001)


def test_under_terms_the_stated_gain_counts_rewards_alone():
    game = cmg.tabularize("nim(pile_sizes=1;2)", discount=0.9)
    assert "who counts rewards alone" in cmg.solve(game, Entropy(0.1)).message


@pytest.mark.parametrize(
    "name", ["cmg_ipd", OSHI_ZUMO, "matrix_rps", "python_iterated_prisoners_dilemma"]
)
def test_the_game_itself_has_no_caveat(name):
    assert "neighbouring" not in cmg.solve(name).message


@pytest.mark.parametrize("episodic", [False, True])
def test_a_forced_loss_prints_as_minus_one(episodic):
    solution = cmg.solve(cmg.tabularize("nim(pile_sizes=1;2;3)", episodic=episodic))
    heading, first, second = re.search(r"player .*\n.*\n.*", str(solution))[0].splitlines()
    assert heading.split()[1] == "return"
    assert [first.split()[1], second.split()[1]] == ["-1", "1"]
    assert "terminal" not in str(solution)


def test_a_waiting_player_shows_no_move():
    solution = cmg.solve("nim(pile_sizes=1;2)")
    rows = [row for row in str(solution).splitlines() if row.startswith("(")]
    assert len(rows) == np.count_nonzero(solution.game.acting.any(axis=0))
    assert all(len(re.findall(r"take:\d; 1\.000", row)) <= 1 for row in rows)
    assert any("take:" in row for row in rows)
