"""Simulated play against the exact figures."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import cmg_spiel as cmg
from cmg_spiel import utilities
from tests.random_games import ending_game, random_game, random_profile


@pytest.mark.parametrize("seed", range(3))
def test_frequencies_are_the_long_run_and_the_policy(seed):
    game = random_game(seed, 6, (2, 3), illegal=0.2, successors=3)
    exact = cmg.evaluate(game, random_profile(game, seed))
    play = cmg.simulate(game, exact.profile, steps=200_000, seed=seed)
    assert_allclose(np.bincount(play.states[0], minlength=6) / 200_000, exact.long_run, atol=0.005)
    for counts, policy in zip(play.counts, exact.profile, strict=True):
        assert_allclose(counts / 200_000, exact.long_run[:, None] * policy, atol=0.005)
    cells = (play.states[0], *play.actions[0].T)
    assert_array_equal(play.rewards[0].T, game.rewards[:, *cells])
    assert game.transitions[*(own[:-1] for own in cells), play.states[0, 1:]].all()


def test_episodes_end_and_waiting_is_no_action():
    game = ending_game(2)
    exact = cmg.evaluate(game, random_profile(game, 0))
    play = cmg.simulate(game, exact.profile, episodes=40_000, steps=5)
    assert (play.states[:, 3:] == -1).all() and (play.states[:, 0] >= 0).all()
    assert_array_equal(play.actions >= 0, game.acting.T[play.states])
    assert_allclose(play.rewards.sum(axis=1).mean(axis=0), exact.returns, atol=0.015)
    frame = play.to_frame()
    assert len(frame) == 2 * (play.states >= 0).sum()
    assert_allclose(frame.groupby("player").reward.sum(), play.rewards.sum(axis=(0, 1)))
    logged = cmg.read_play(frame.dropna()[["state", "player", "action"]], game)
    for own, other in zip(logged.profile, play.profile, strict=True):
        assert_allclose(own, other)


def test_the_seed_decides_and_it_serves_as_a_log(tmp_path):
    uniform = np.full((2, 4, 2), 0.5)
    play, same, other = (cmg.simulate("cmg_ipd", uniform, seed=seed) for seed in (1, 1, 2))
    assert np.array_equal(play.actions, same.actions) and (play.actions != other.actions).any()
    solution = cmg.solve("cmg_ipd", utilities.Imitation(play, 100), solver=cmg.Homotopy(play))
    assert_allclose(solution.profile, play.profile, atol=0.1)
    solution.save(tmp_path / "s.json")
    assert_array_equal(cmg.load_solution(tmp_path / "s.json").utility.reference.counts, play.counts)


@pytest.mark.parametrize("settings", [{"steps": 0}, {"episodes": 1.5}, {"steps": 10**14}])
def test_bad_sizes_are_refused(settings):
    with pytest.raises(cmg.InputError, match=r"steps|episodes"):
        cmg.simulate("cmg_ipd", np.full((2, 4, 2), 0.5), **settings)
