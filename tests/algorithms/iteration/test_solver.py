"""`NashIteration` through `solve`, judged by the plain evaluator and by known answers."""

import os
import signal
import subprocess
import sys
import threading

import numpy as np
import pytest

import cmg_spiel as cmg
from tests import field_games, reference
from tests.families import case
from tests.formats.helpers import SAMPLES
from tests.large_families import large_case
from tests.random_games import random_game


def solve(game, **settings):
    return cmg.solve(game, solver=cmg.NashIteration(**settings), tolerance=1e-9)


def notes(solution):
    return " ".join(record.note for record in solution.history)


@pytest.mark.parametrize("first", range(0, 400, 80))
def test_games_that_break_solvers(first):
    for seed in range(first, first + 80, 2):
        game = case(seed, 30).game
        assert reference.largest_gain(game, solve(game).profile) <= 1e-9, seed


@pytest.mark.parametrize("seed", range(30))
def test_sparse_episodic_and_many_action_games(seed):
    game = large_case(seed, 60).game
    assert reference.largest_gain(game, solve(game).profile) <= 1e-9


def test_a_game_without_cycles_takes_one_pass():
    solution = solve(cmg.tabularize("oshi_zumo(coins=4,size=1,horizon=4)", episodic=True))
    assert solution.converged
    assert solution.history[-1].step == 1


def test_savings_has_its_known_value():
    assert solve(field_games.savings(500)).utilities == pytest.approx([-1.363435], abs=1e-6)


def test_common_interests_get_the_best_joint_plan():
    # Both cross the 6 x 6 grid in 10 steps, again and again.
    best = (100 * 0.99**9 - 0.01 * (1 - 0.99**9) / 0.01) * 0.01 / (1 - 0.99**10)
    assert solve(field_games.open_grid(6)).utilities == pytest.approx([best] * 2, abs=1e-9)


def test_the_stag_is_hunted():
    assert solve(field_games.stag_hunt(3)).utilities.min() > 1


def test_mixing_that_no_stage_game_shows_goes_to_the_homotopy():
    solution = solve(SAMPLES / "nosde.csv")
    assert "homotopy takes" in notes(solution)
    exact = cmg.solve(SAMPLES / "nosde.csv", solver=cmg.Homotopy())
    for found, expected in zip(solution.profile, exact.profile, strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.parametrize("discounts", [(0.75, 0.75), (0.75, 0.76)])
def test_in_a_large_game_only_the_states_that_cycle_go(discounts):
    """NoSDE, joined to a ring of 400 states that nobody can steer."""
    small, size = cmg.read_game(SAMPLES / "nosde.csv"), 402
    transitions = np.zeros((size, *small.num_actions, size))
    transitions[:2, ..., :2], transitions[:2, ..., 2] = 0.999 * small.transitions, 0.001
    transitions[np.arange(2, size), ..., np.arange(3, size + 1) % size] = 1
    legal = [np.vstack([mask, [mask[0] & (mask[0].cumsum() == 1)] * 400]) for mask in small.legal]
    rewards = np.pad(small.rewards, [(0, 0), (0, 400), (0, 0), (0, 0)])
    game = cmg.MarkovGame(transitions, rewards, discounts, legal=legal)
    solution = solve(game)
    assert "takes 2 states" in notes(solution)
    assert reference.largest_gain(game, solution.profile) <= 1e-9


def test_a_seeded_cycle_calms_a_deterministic_game():
    game = field_games.garnet(500, (3, 3), 1, seed=8)
    solution = solve(game)
    assert "seeded cycle" in {record.kind for record in solution.history}
    assert reference.largest_gain(game, solution.profile) <= 1e-9


@pytest.mark.parametrize(
    "build",
    [
        field_games.learning_by_doing,
        lambda: cmg.tabularize("markov_soccer(horizon=12)", episodic=True),
    ],
    ids=["blocks", "levels"],
)
@pytest.mark.slow
def test_the_result_is_the_same_on_any_number_of_threads(build, monkeypatch):
    game, profiles = build(), []
    for threads in (1, 3):
        monkeypatch.setattr(
            "cmg_spiel.algorithms.iteration.thread_pool.usable_thread_count", lambda n=threads: n
        )
        profiles.append(solve(game).profile)
    np.testing.assert_equal(*profiles)


def test_huge_penalties_do_not_blur_the_result():
    plain = random_game(3, 20, (3, 3))
    rewards = plain.rewards.copy()
    rewards[0, :, 0] = -1e9
    solution = cmg.solve(
        cmg.MarkovGame(plain.transitions, rewards, 0.9), solver=cmg.NashIteration()
    )
    assert solution.converged
    assert solution.exploitability < 1e-4


def test_the_cap_on_passes_is_named():
    with pytest.warns(cmg.ConvergenceWarning, match="max_passes=2"):
        assert not solve(random_game(0, 30), max_passes=2).converged


@pytest.mark.parametrize("delay", [0.05, 0.3])
def test_ctrl_c_gives_the_profile_so_far(delay):
    game = field_games.garnet(5000, (3, 3), 3)
    solve(random_game(0))
    threading.Timer(delay, os.kill, [os.getpid(), signal.SIGINT]).start()
    with pytest.warns(cmg.ConvergenceWarning, match="interrupted"):
        solution = solve(game)
    assert solution.gains == pytest.approx(cmg.evaluate(game, solution).gains, abs=1e-11)


def test_progress_is_shown(capsys):
    cmg.solve(random_game(0), solver=cmg.NashIteration(), progress=True)
    assert "NashIteration" in capsys.readouterr().err


def test_a_later_process_loads_the_cache_and_writes_nothing_in_the_package():
    solve(random_game(0))
    program = "import cmg_spiel as c; assert c.solve('cmg_ipd', solver=c.NashIteration()).converged"
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert not [name for _, _, names in os.walk(cmg.__path__[0]) for name in names if ".nb" in name]


@pytest.mark.parametrize("settings", [{"max_passes": 0}, {"seed": -1}])
def test_bad_settings(settings):
    with pytest.raises(cmg.InputError, match=next(iter(settings))):
        cmg.NashIteration(**settings)


def test_the_fish_war_is_near_its_closed_form_in_every_state():
    solution = solve(field_games.fish_war())
    shares = np.array(solution.profile) @ np.linspace(0.01, 0.49, 49)
    np.testing.assert_allclose(shares, (1 - 0.475) / (2 - 0.475), atol=0.02)
    assert "homotopy" not in notes(solution)
