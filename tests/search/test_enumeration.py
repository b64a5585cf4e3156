"""The search is complete on small games of one state and two players, and says so only then."""

import pickle

import numpy as np
import pytest

import cmg_spiel as cmg
from cmg_spiel.algorithms.history import Record
from cmg_spiel.search import ranking_table
from tests import known_equilibria as known
from tests.known_equilibria import one_shot


def assert_lists(found, expected):
    assert len(found) == len(expected)
    for profile in expected:
        assert min(known.gap(solution.profile, profile) for solution in found) < 1e-9


@pytest.mark.slow
def test_200_games_agree_with_support_enumeration():
    for seed in range(200):
        game = known.bimatrix(seed)
        found = cmg.find_equilibria(game)
        assert found.complete, seed
        assert_lists(found, list(known.by_support_enumeration(game)))


def test_it_says_that_the_list_is_complete_until_the_list_is_changed():
    found = cmg.find_equilibria(one_shot([[5, 5], [4, 8], [0, 9]], [[2, 1], [0, 4], [3, 0]]))
    mixes = [(1, 0, 0), (1, 0)], [(0.8, 0.2, 0), (0.75, 0.25)], [(0, 3 / 7, 4 / 7), (0.2, 0.8)]
    assert_lists(found, [[[mix] for mix in profile] for profile in mixes])
    assert "The list is complete" in ranking_table(found)
    assert "The list is complete" in found[0].message
    assert pickle.loads(pickle.dumps(found)).complete
    again = cmg.solve(found[1].game, solver=found[1].solver)
    np.testing.assert_array_equal(again.profile[0], found[1].profile[0])
    found.pop()
    assert not found.complete
    assert "There may be others" in ranking_table(found)


@pytest.mark.parametrize("scale", [1, 0.1, 1e-7 / 3])
def test_a_continuum_is_given_by_its_corners(scale):
    # Against the first row the columns tie, and that row is best until the second has 2/3.
    game = one_shot(*scale * np.array([[[3, 3], [2, 5], [0, 6]], [[3, 3], [2, 6], [3, 1]]]))
    found = cmg.find_equilibria(game)
    mixes = [(1, 0, 0), (1, 0)], [(1, 0, 0), (2 / 3, 1 / 3)], [(0, 1 / 3, 2 / 3), (1 / 3, 2 / 3)]
    assert_lists(found, [[[mix] for mix in profile] for profile in mixes])
    assert not found.complete
    assert "every extreme equilibrium" in ranking_table(found)


@pytest.mark.parametrize("seed", range(40))
def test_in_a_game_of_ties_every_other_equilibrium_mixes_the_listed_ones(seed):
    from scipy import optimize

    rng = np.random.default_rng(seed)
    game = one_shot(*rng.integers(3, size=(2, 4, 4)))
    corners = np.array([np.hstack(each.profile)[0] for each in cmg.find_equilibria(game)])
    for _ in range(3):
        prior = rng.dirichlet(np.ones(4), size=(2, 1))
        solution = cmg.solve(game, solver=cmg.Homotopy(prior), tolerance=1e-10)
        assert optimize.nnls(corners.T, np.hstack(solution.profile)[0])[1] < 1e-4


def test_equilibria_that_are_very_close_are_told_apart():
    assert len(cmg.find_equilibria(one_shot([[1, 0], [0, 1e3]], [[1, 0], [0, 1e3]]))) == 3


def test_illegal_actions_and_players_without_a_choice_are_left_out():
    rewards = np.zeros((3, 1, 3, 2, 2))
    rewards[0, 0, :, 1], rewards[2, 0, :, 1] = [[9, 9], [3, 0], [0, 2]], [[9, 9], [2, 0], [0, 3]]
    legal = [[[0, 1, 1]], [[0, 1]], [[1, 1]]]
    found = cmg.find_equilibria(cmg.MarkovGame(np.ones((1, 3, 2, 2, 1)), rewards, 0.5, legal=legal))
    assert (len(found), found.complete) == (3, True)
    assert known.gap(found[2].profile, [[[0, 0.6, 0.4]], [[0, 1]], [[0.4, 0.6]]]) < 1e-12
    (alone,) = cmg.find_equilibria(one_shot([1, 3, 2]))
    assert alone.profile[0].tolist() == [[0, 1, 0]]


@pytest.mark.parametrize("shape", [(2, 30, 30), (3, 2, 2, 2)])
def test_a_larger_game_makes_no_such_claim(shape):
    found = cmg.find_equilibria(one_shot(*np.random.default_rng(0).random(shape)), starts=2)
    assert found
    assert not found.complete


def test_a_list_is_not_complete_if_polishing_has_left_a_vertex(monkeypatch):
    monkeypatch.setattr(
        cmg.Homotopy,
        "_run",
        lambda _, __, monitor: monitor.evaluate_and_record(Record(0, profile=pure)),
    )
    pure = (np.array([[1.0, 0.0]]),) * 2
    assert not cmg.find_equilibria("matrix_bos").complete
