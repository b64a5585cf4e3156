"""The methods for games with terms, each alone and under the default."""

import subprocess
import sys

import numpy as np
import pytest
from scipy import special

import cmg_spiel as cmg
from cmg_spiel import utilities
from cmg_spiel.algorithms.krylov import gmres
from cmg_spiel.algorithms.methods.annealed_dynamics import AnnealedDynamics
from cmg_spiel.algorithms.methods.path import DampedNewton, LogitPath
from cmg_spiel.utilities import Cap, Entropy, InequityAversion, Limit, Logit, Probit
from tests import conflict_games, reference
from tests.algorithms.alone import run_alone
from tests.random_games import ending_game, random_game

PRICED = Cap(None, 0, 0.3, 5.0) + utilities.Balance(0, 1, 3.0) + InequityAversion(0.4, 0.2)
TERMS = {"prices": PRICED, "entropy": Entropy(0.1) + PRICED, "logit": Logit(0.1) + PRICED}


def with_copies(game, copies=3):
    """Each state several times, in a shuffled order. The copies differ in nothing."""
    origins = np.random.default_rng(0).permutation(np.arange(game.num_states).repeat(copies))
    transitions = game.transitions[origins][..., origins] / copies
    return cmg.MarkovGame(transitions, game.rewards[:, origins], game.discounts)


@pytest.mark.parametrize("term", [None, Logit(0.1), Cap(None, 0, 0.3, 5.0), Probit(0.3)])
def test_an_equilibrium_of_the_quotient_is_one_of_the_game(term):
    game = with_copies(random_game(0, 30, (2, 2), successors=3), 6)
    assert cmg.evaluate(game, run_alone(DampedNewton(), game, term), term).exploitability < 1e-7


def test_the_path_solves_for_the_occupancy_in_a_large_game():
    game = random_game(0, 110, (2, 2), discount=(0.8, 0.9), successors=20)
    assert reference.largest_gain(game, run_alone(LogitPath(), game, PRICED), PRICED) < 1e-7


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "method, term",
    [*((LogitPath(), term) for term in TERMS.values()), (AnnealedDynamics(), PRICED)],
    ids=[*TERMS, "dynamics"],
)
@pytest.mark.slow
def test_each_alone_converges_by_the_plain_evaluator(method, term, seed):
    game = random_game(seed, 6, [(3, 3), (2, 3, 2), (2, 2, 2, 2)][seed], successors=2)
    profile = run_alone(method, game, term)
    assert reference.largest_gain(game, profile, term) < 1e-7


@pytest.mark.parametrize("method", [LogitPath(), AnnealedDynamics()], ids=["path", "dynamics"])
def test_with_waiting_players_and_an_end(method):
    game, cap = ending_game(1, 6, (2, 3)), Cap(None, 0, 0.2, 5.0)
    assert cmg.evaluate(game, run_alone(method, game, cap), cap).exploitability < 1e-7


def test_gmres_stops_at_its_accuracy():
    rng = np.random.default_rng(0)
    matrix, right = np.eye(80) + rng.normal(size=(80, 80)) / 15, rng.normal(size=80)
    found, count, _ = gmres(matrix.__matmul__, right, 1e-6, 80)
    assert 1e-8 < np.linalg.norm(matrix @ found - right) / np.linalg.norm(right) < 1e-6
    assert count < 50


@pytest.mark.parametrize("solver", [None, cmg.NashIteration()], ids=["path", "iteration"])
@pytest.mark.parametrize("seed", range(3))
def test_under_shocks_the_probabilities_are_right_and_not_only_the_gain(seed, solver):
    game = random_game(seed, 8, (3, 3), successors=2)
    solution = cmg.solve(game, Logit(0.1), solver=solver, tolerance=1e-6)
    for policy, values in zip(solution.profile, solution.action_values, strict=True):
        assert policy == pytest.approx(special.softmax(values / 0.1, axis=1), abs=1e-7)


def test_finishing_a_small_game_imports_no_numba():
    solve = "cmg.solve('cmg_entry_exit(firms=4)', cmg.utilities.Logit(), tolerance=1e-5)"
    program = f"import sys, cmg_spiel as cmg; {solve}; sys.exit('numba' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0


@pytest.mark.parametrize("symmetric", [None, pytest.param(False, marks=pytest.mark.slow)])
def test_the_coin_game_under_its_limits(symmetric):
    game, steals = conflict_games.theft()
    capped = cmg.solve(game, Cap(None, "up", 0.1), symmetric=symmetric)
    up = game.action_names[0].index("up")
    assert capped.converged
    assert [own[:, up].sum() for own in capped.occupancy] == pytest.approx([0.1] * 2, abs=1e-6)
    limited = cmg.solve(game, Limit(steals, 0.05), symmetric=symmetric)
    assert limited.converged
    assert np.all(np.ravel(limited.prices) > 0)


@pytest.mark.parametrize("term", [None, InequityAversion(0.5, 0.25)])
def test_three_coins(term):
    solution = cmg.solve(conflict_games.three_coins(), term)
    assert solution.converged
    assert np.ptp(solution.utilities) < 1e-6


@pytest.mark.slow
def test_the_shot_clock_and_a_small_stag_hunt():
    game, holds = conflict_games.shot_clock()
    assert cmg.solve(game, Limit(holds, 0.15)).converged
    assert cmg.solve("cmg_stag_hunt(side=3)", Cap(None, "up", 0.1)).converged


def test_a_player_who_is_like_an_earlier_one_may_stand_before_one_who_is_not():
    terms = [Entropy(0.1), Entropy(0.1), Entropy(0.2)]
    assert cmg.solve("cmg_el_farol", terms, solver=cmg.NashIteration()).converged
