"""The solver on the kinds of game that break others, and its promises about a run."""

import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import cmg_spiel as cmg
from cmg_spiel import utilities
from cmg_spiel.algorithms import history as histories
from cmg_spiel.algorithms import monitor
from cmg_spiel.algorithms.homotopy import stages
from cmg_spiel.base import clock
from cmg_spiel.cli import main
from tests import reference
from tests.algorithms.homotopy.test_known_answers import bimatrix
from tests.families import case
from tests.random_games import random_game, random_profile

BACH_OR_STRAVINSKY = bimatrix([[3, 0], [0, 2]], [[2, 0], [0, 3]])
# Ties at a low temperature, a long path, a high discount with various terms, and a
# maximum with two pieces that move alike.
HARD = [232, 292, 762, 310, 647, 579, 585, 4063]


def notes(solution):
    return [r.note for r in solution.history if r.note and "by default" not in r.note]


@pytest.mark.parametrize("seed", [*range(0, 120, 2), *range(1, 49, 2), *HARD])
def test_a_sample_of_the_reliability_benchmark(seed):
    game, utility, *_ = case(seed, max_states=100 if seed in HARD else 25)
    tolerance = 1e-9 if utility is None else 1e-7
    solution = cmg.solve(game, utility, tolerance=tolerance)
    assert solution.converged
    assert reference.largest_gain(game, solution.profile, utility) <= tolerance


@pytest.mark.parametrize(("scale", "shift"), [(1e-6, 0), (1e6, 0), (1, -1e6), (1e-100, 0)])
def test_the_units_of_the_payoffs_do_not_matter(scale, shift):
    game = random_game(5, states=6, actions=(3, 3))
    moved = cmg.MarkovGame(game.transitions, game.rewards * scale + shift, 0.9)
    assert_allclose(cmg.solve(moved).profile, cmg.solve(game).profile, atol=1e-6)


def test_a_player_with_tiny_stakes_is_held_to_their_own_range():
    game = random_game(5, states=6, actions=(3, 3))
    uneven = cmg.MarkovGame(game.transitions, game.rewards * [[[[1e6]]], [[[1e-6]]]], 0.9)
    assert reference.largest_gain(game, cmg.solve(uneven).profile) <= 1e-7


@pytest.mark.parametrize("size", [2, 3, 5])
@pytest.mark.parametrize("sign", [1, -1])
def test_the_bifurcation_of_a_symmetric_game_is_not_taken_for_the_end(size, sign):
    payoffs = sign * np.diag([2.0, 2.0, *[1.0] * (size - 2)])
    game = bimatrix(payoffs, payoffs)
    assert reference.largest_gain(game, cmg.solve(game).profile) <= 1e-7


@pytest.mark.parametrize("utility", [None, utilities.Entropy(0.1)])
@pytest.mark.parametrize("actions", [(1,), (3,), (1, 1), (1, 3), (2, 2, 2)])
@pytest.mark.parametrize("constant", [True, False])
def test_games_with_hardly_a_choice(actions, constant, utility):
    game = random_game(0, states=2, actions=actions)
    if constant:
        game = cmg.MarkovGame(game.transitions, np.full_like(game.rewards, 7.0), 0.9)
    assert reference.largest_gain(game, cmg.solve(game, utility).profile, utility) <= 1e-7


def test_the_cap_on_the_steps_ends_the_run_with_a_warning_and_a_profile():
    game = random_game(0, states=10)
    with pytest.warns(cmg.ConvergenceWarning, match="max_steps=3") as caught:
        solution = cmg.solve(game, solver=cmg.Homotopy(max_steps=3))
    assert not solution.converged
    assert str(caught[0].message) == solution.message
    assert solution.history[-1].step == 3
    assert solution.exploitability == cmg.evaluate(game, solution.profile).exploitability


def test_a_tolerance_below_rounding_error_ends_soon_and_says_so():
    with pytest.warns(cmg.ConvergenceWarning, match="larger tolerance"):
        solution = cmg.solve(random_game(1, states=10, actions=(3, 3)), tolerance=1e-30)
    assert solution.exploitability < 1e-13
    assert solution.history[-1].step < 1000


def test_the_same_seed_gives_the_same_result_through_restarts():
    game = random_game(2, states=70, actions=(4, 4), discount=0.999, successors=1)
    first, again = (cmg.solve(game, solver=cmg.Homotopy(seed=3)) for _ in range(2))
    assert "restart from a perturbed prior" in notes(first)
    np.testing.assert_array_equal(first.profile, again.profile)


def test_a_stalled_path_is_left_for_the_descent(monkeypatch):
    monkeypatch.setattr(stages, "follow_to_zero", lambda *_: iter([None]))
    game, cap = random_game(1, states=5), utilities.Cap(0, 0, 0.02, 10)
    solution = cmg.solve(game, cap)
    assert notes(solution) == ["descent off the path"]
    assert reference.largest_gain(game, solution.profile, cap) <= 1e-7


def test_ctrl_c_gives_the_best_profile_so_far(monkeypatch):
    game, calls = random_game(0, states=10), iter(range(6))

    def advance(*_):
        if next(calls, None) is None:
            raise KeyboardInterrupt

    monkeypatch.setattr(monitor.Monitor, "advance_progress", advance)
    with pytest.warns(cmg.ConvergenceWarning, match="interrupted"):
        solution = cmg.solve(game)
    at_the_start = cmg.evaluate(game, solution.history[0].profile).exploitability
    assert solution.exploitability == cmg.evaluate(game, solution.profile).exploitability
    assert solution.exploitability < at_the_start / 2


def test_the_history_is_the_logit_path():
    first, second = np.array([[3, 0], [1, 2]]), np.array([[1, 0], [0, 4]])
    history = cmg.solve(bimatrix(first, second)).history
    assert history[0].temperature == np.inf
    warm = [record for record in history[1:] if record.temperature > 0.2]
    assert len(warm) > 2
    for record in warm:
        weights = np.exp(first @ record.profile[1][0] / record.temperature)
        assert_allclose(record.profile[0][0], weights / weights.sum(), atol=0.02)


def test_a_long_history_keeps_evenly_spaced_profiles(monkeypatch):
    monkeypatch.setattr(histories, "_MOST_BYTES", 8 * 10 * 5 * 4)
    history = cmg.solve(random_game(0, states=10)).history
    kept = [index for index, record in enumerate(history) if record.profile is not None]
    assert kept[0] == 0
    assert kept[-1] == len(history) - 1
    assert len(kept) <= 6 < len(history)
    assert len(set(np.diff(kept[:-1]))) == 1


def test_a_logit_equilibrium_weighs_the_prior():
    game = random_game(7, states=3, actions=(2, 3))
    prior = random_profile(game, 0)
    profile = cmg.solve(game, solver=cmg.Homotopy(prior, temperature=0.2), tolerance=1e-12).profile
    for player in range(2):
        kernel = reference.faced(game, profile, player, game.transitions)
        rewards, values = reference.faced(game, profile, player, game.rewards[player]), np.zeros(3)
        for _ in range(400):
            weights = prior[player] * np.exp((rewards + 0.9 * kernel @ values) / 0.2)
            values = 0.2 * np.log(weights.sum(axis=1))
        assert_allclose(profile[player], weights / weights.sum(axis=1, keepdims=True), atol=1e-6)


def test_polishing_keeps_to_an_unstable_equilibrium_that_the_path_leaves():
    near = [[[0.61, 0.39]], [[0.41, 0.59]]]
    polished = cmg.solve(BACH_OR_STRAVINSKY, solver=cmg.Homotopy(near, polish=True))
    assert_allclose(polished.profile, [[[0.6, 0.4]], [[0.4, 0.6]]], atol=1e-6)
    followed = cmg.solve(BACH_OR_STRAVINSKY, solver=cmg.Homotopy(near))
    assert_allclose(followed.profile, [[[1, 0]], [[1, 0]]], atol=1e-6)


def test_a_pure_prior_selects_its_equilibrium():
    prior = [[[0, 1]], [[0, 1]]]
    assert_allclose(
        cmg.solve(BACH_OR_STRAVINSKY, solver=cmg.Homotopy(prior)).profile, prior, atol=1e-9
    )


@pytest.mark.parametrize(
    "utility", [None, utilities.Entropy(0.05) + utilities.Cap(None, 0, 0.3, 5)]
)
@pytest.mark.slow
def test_a_game_past_the_direct_solvers(utility):
    game = random_game(0, states=520, actions=(2, 2), discount=0.5, successors=3)
    solution = cmg.solve(game, utility)
    assert solution.converged
    if utility is None:
        assert reference.largest_gain(game, solution.profile) <= 1e-7
    else:
        slack, price = 0.3 - solution.occupancy[0][:, 0].sum(), solution.prices[0][0]
        assert price > 0.1 and -1e-7 <= slack <= 1e-7 / price


def test_progress_shows_only_when_asked_or_on_a_terminal(capsys):
    cmg.solve(BACH_OR_STRAVINSKY)
    assert capsys.readouterr() == ("", "")
    cmg.solve(BACH_OR_STRAVINSKY, progress=True)
    out, err = capsys.readouterr()
    assert not out
    assert "Homotopy" in err


def test_built_in_terms_import_no_jax():
    program = (
        "import sys, cmg_spiel as cmg; cmg.solve('cmg_ipd');"
        "cmg.solve('cmg_ipd', cmg.utilities.Entropy(0.1) + cmg.utilities.Cap(0, 0, 0.1, 1));"
        "sys.exit(str({'jax', 'numba', 'cvxpy', 'matplotlib'} & set(sys.modules)))"
    )
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert result.stderr.strip() == "set()"


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: {"solver": cmg.Homotopy(temperature=-1)}, "temperature must be at least 0"),
        (lambda: {"solver": cmg.Homotopy(max_steps=0)}, "max_steps"),
        (lambda: {"solver": cmg.Homotopy(seed=0.5)}, "seed"),
        (lambda: {"solver": cmg.Homotopy(prior=[[[1, 0]]])}, "prior"),
        (lambda: {"solver": cmg.Homotopy}, "such as Homotopy"),
        (lambda: {"tolerance": 0}, "tolerance must be above 0"),
    ],
)
def test_bad_settings_are_refused(make, cause):
    with pytest.raises(cmg.InputError, match=cause):
        cmg.solve(BACH_OR_STRAVINSKY, **make())


def penalized(game, penalty):
    """The first player's last action is forbidden: by a penalty, or if that is None, by law."""
    rewards, legal = game.rewards.copy(), [mask.copy() for mask in game.legal]
    if penalty is None:
        legal[0][:, -1] = False
    else:
        rewards[0, :, -1] = -penalty
    return cmg.MarkovGame(game.transitions, rewards, game.discounts, legal=legal)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("penalty", [1e4, 1e6, 1e9])
def test_a_huge_penalty_on_a_forbidden_action_does_not_blur_the_rest(penalty, seed):
    game = random_game(seed, states=4, actions=(3, 3))
    profile = cmg.solve(penalized(game, penalty)).profile
    assert cmg.evaluate(penalized(game, None), profile).exploitability < 1e-4


def test_a_penalty_past_all_precision_is_not_called_converged_anywhere(tmp_path, capsys):
    game, cause = penalized(random_game(0, actions=(3, 3)), 1e30), "make those illegal"
    with pytest.warns(cmg.ConvergenceWarning, match=cause):
        assert not cmg.solve(game).converged
    with pytest.warns(cmg.ConvergenceWarning, match=cause):
        assert not cmg.solve_many([{"game": game}])[0].converged
    with pytest.warns(cmg.ConvergenceWarning, match=cause):
        cmg.find_equilibria(game, starts=1)
    cmg.write_game(game, tmp_path / "game.npz")
    assert main(["solve", f"--game={tmp_path}/game.npz", f"--output={tmp_path}/s.json"]) == 3
    capsys.readouterr()
    assert main(["evaluate", f"--policy={tmp_path}/s.json"]) == 3
    assert cause in capsys.readouterr().out


def test_an_interrupted_run_is_not_converged_until_it_is_so_from_every_start(monkeypatch):
    # Two states that are never left. The second action pays, and play starts in the first state.
    game = cmg.MarkovGame(np.eye(2)[:, None].repeat(2, 1), [[[0, 1], [0, 1]]], 0.9, initial=[1, 0])

    def stop_halfway(self, problem, monitor):
        profile = (np.array([[0.0, 1.0], [1e-6, 1 - 1e-6]]),)
        monitor.evaluate_and_record(histories.Record(1, profile=profile))
        raise KeyboardInterrupt

    monkeypatch.setattr(cmg.Homotopy, "_run", stop_halfway)
    with pytest.warns(cmg.ConvergenceWarning, match="some start states is 1e-06.*interrupted"):
        solution = cmg.solve(game, solver=cmg.Homotopy())
    assert not solution.converged
    assert solution.exploitability == 0


def test_paths_that_all_stall_end_the_run(monkeypatch):
    monkeypatch.setattr(stages, "follow_to_zero", lambda *_: iter([]))
    monkeypatch.setattr(stages, "pseudo_transient_steps", lambda *_: iter([]))
    with pytest.warns(cmg.ConvergenceWarning, match="paths stalled"):
        cmg.solve(random_game(0), solver=cmg.Homotopy())


def test_ctrl_c_in_a_large_game_with_terms_gives_a_quick_upper_bound(monkeypatch):
    def interrupt(*_):
        # As if the game were so large that its grace ran out.
        clock.current().stop_now()
        clock.current().extend(-10)
        raise KeyboardInterrupt

    game, term = random_game(0, states=101), utilities.Balance(0, 1)
    monkeypatch.setattr(monitor.Monitor, "advance_progress", interrupt)
    with pytest.warns(cmg.ConvergenceWarning, match="may be overstated"):
        solution = cmg.solve(game, term)
    assert np.all(solution.gains > cmg.evaluate(game, solution, term).gains - 1e-11)
