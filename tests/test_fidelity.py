"""A result for a neighbouring game says so, and one of a game that ends leads with its return."""

import re

import numpy as np
import pyspiel
import pytest
from open_spiel.python.algorithms import exploitability

import cmg_spiel as cmg
from cmg_spiel.utilities import Entropy

OSHI_ZUMO = "oshi_zumo(coins=4,size=1,horizon=4)"
pytestmark = pytest.mark.filterwarnings("ignore:The horizon of")


def stated_gain(solution):
    return float(re.search(r"deviator .*?gains ([\d.e-]+),", solution.message)[1])


def test_the_stated_gain_is_openspiels():
    with pytest.warns(UserWarning, match="neighbouring game.*without the time limit.*episodic"):
        solution = cmg.solve(OSHI_ZUMO)
    game = pyspiel.load_game(OSHI_ZUMO)
    measured = exploitability.nash_conv(game, solution.policy, return_only_nash_conv=False)
    assert measured.nash_conv == pytest.approx(1.16, abs=0.005)
    assert stated_gain(solution) == pytest.approx(measured.player_improvements.max(), abs=0.001)


def test_an_added_discount_is_worth_something():
    with pytest.warns(UserWarning, match="with the discount 0.99"):
        assert stated_gain(cmg.solve("oshi_zumo(coins=6,size=1)")) == pytest.approx(0.02, abs=0.001)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "problem",
    [
        lambda: ("nim(pile_sizes=1;2;3)",),
        lambda: (cmg.tabularize(OSHI_ZUMO, discount=0.9),),
        lambda: ("nim(pile_sizes=1;2)", Entropy(0.1)),
    ],
    ids=["no gain", "a discount that was asked for", "terms"],
)
@pytest.mark.filterwarnings("ignore:The horizon of")
def test_it_is_said_without_a_warning(problem):
    assert "neighbouring game" in cmg.solve(*problem()).message


@pytest.mark.parametrize("name", ["cmg_ipd", "matrix_rps", "python_iterated_prisoners_dilemma"])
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
