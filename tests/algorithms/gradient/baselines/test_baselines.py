"""The baselines against plain NumPy, the exact evaluator and the paper."""

import sys

import jax
import numpy as np
import optax
import pytest
from diffcp import SolverError

import cmg_spiel as cmg
from cmg_spiel import utilities
from cmg_spiel.algorithms.gradient import loop
from cmg_spiel.algorithms.gradient.baselines import convex_layer
from cmg_spiel.evaluation.problem import Problem
from cmg_spiel.utilities.term import objectives_of
from tests.random_games import random_game, random_profile

pytestmark = pytest.mark.filterwarnings("ignore::cmg_spiel.errors.ConvergenceWarning")

SMOOTH = utilities.Entropy(0.1) + utilities.Balance(0, 1, 2.0)
MASKED = random_game(3, 3, (2, 3), illegal=0.3)


def policies(logits):
    return [np.exp(z) / np.exp(z).sum(axis=1, keepdims=True) for z in logits]


def slope(function, logits, player, step=1e-4):
    """Central differences in a player's logits but the last."""
    result = np.zeros_like(logits[player])
    for cell in np.ndindex(result[:, :-1].shape):
        for sign in (1, -1):
            moved = [np.array(z) for z in logits]
            moved[player][cell] += sign * step
            result[cell] += sign * function(policies(moved)) / (2 * step)
    return result


@pytest.mark.parametrize("in_turn", [False, True], ids=["simultaneous", "round_robin"])
def test_ascent_follows_each_players_own_gradient(in_turn):
    game = random_game(0, 2, (2, 3), discount=[0.9, 0.6])
    logits = [np.zeros(mask.shape) for mask in game.legal]
    visited = [policies(logits)]
    for _ in range(2):
        before = list(logits)
        for i in range(2):
            utility = lambda profile, i=i: cmg.evaluate(game, profile, SMOOTH).utilities[i]  # noqa: E731
            logits[i] = logits[i] + 5 * slope(utility, logits if in_turn else before, i)
        visited.append(policies(logits))
    solver = (cmg.RoundRobin if in_turn else cmg.Simultaneous)(2, optimizer=optax.sgd(5))
    found = cmg.solve(game, SMOOTH, solver=solver).history[-1].profile
    for i in range(2):
        expected = visited[-1][i] if in_turn else np.mean([each[i] for each in visited], axis=0)
        np.testing.assert_allclose(found[i], expected, atol=1e-7)


@pytest.mark.parametrize("solver", [cmg.RoundRobin(), cmg.Simultaneous()], ids=repr)
@pytest.mark.slow
def test_ascent_always_defects(solver):
    solution = cmg.solve("cmg_ipd", solver=solver)
    assert min(policy[3, 1] for policy in solution.profile) > 0.99
    np.testing.assert_allclose(solution.utilities, 1 / 3, atol=0.005)
    assert solution.exploitability < 0.005


@pytest.mark.slow
def test_round_robin_ends_asymmetric_in_el_farol():
    solution = cmg.solve("cmg_el_farol", solver=cmg.RoundRobin())
    at_the_bar = [time[:, 1].sum() for time in solution.occupancy]
    assert max(at_the_bar) - min(at_the_bar) > 0.4
    assert solution.exploitability < 1e-3


def test_ascent_takes_custom_terms_and_illegal_actions():
    game = random_game(1, 3, (3,), illegal=0.3)
    term = utilities.Custom(lambda time: -5 * (time.own**2).sum())
    assert cmg.solve(game, term, solver=cmg.RoundRobin(500, check_interval=500)).converged


@pytest.mark.slow
def test_the_layers_give_the_exploitability_and_its_gradient():
    game = random_game(2, 2, (2, 2), discount=[0.8, 0.6])
    utility = SMOOTH + utilities.Imitation(random_profile(game, 0), 0.1)
    utility += utilities.Cap(0, 0, 0.2, 0.3) + utilities.InequityAversion(0.2, 0.1)
    problem = Problem(game, objectives_of(game, utility), 1e-7)
    logits = cmg.MinExploitability(seed=0)._initial_logits(problem)
    with jax.enable_x64():
        method = convex_layer.ExploitabilityDescent(problem, loop.Optimizer(0.1, None))
        value, gradient = jax.value_and_grad(method.exploitability)(logits)

    def exact(profile):
        return cmg.evaluate(game, profile, utility).exploitability

    assert float(value) == pytest.approx(exact(policies(logits)), abs=1e-6)
    for player in range(2):
        np.testing.assert_allclose(gradient[player], slope(exact, logits, player, 1e-2), atol=1e-4)


@pytest.mark.slow
def test_descent_lowers_the_exploitability():
    history = cmg.solve(MASKED, solver=cmg.MinExploitability(40, check_interval=20)).history
    assert history[-1].exploitability < history[0].exploitability / 4
    for record in history:
        assert record.loss == pytest.approx(record.exploitability, abs=1e-5)


@pytest.mark.slow
def test_a_failing_layer_ends_the_run_cleanly(monkeypatch):
    solve, calls = convex_layer.CvxpyLayer.__call__, iter(range(1000))

    def fail_in_the_fifth_step(*arguments):
        # One call is the idle step for the record of step 0.
        if next(calls) >= 5:
            raise SolverError("Solver scs returned status infeasible")
        return solve(*arguments)

    monkeypatch.setattr(convex_layer.CvxpyLayer, "__call__", fail_in_the_fifth_step)
    solution = cmg.solve(MASKED, solver=cmg.MinExploitability())
    assert (solution.history[-1].step, solution.history[-1].note) == (4, "the convex layer failed")
    assert "after 4 steps" in solution.message
    assert "infeasible" in solution.message
    assert solution.exploitability < solution.history[0].exploitability


@pytest.mark.slow
def test_what_a_layer_cannot_do_is_refused(monkeypatch):
    solver = cmg.MinExploitability()
    with pytest.raises(cmg.InputError, match="Custom"):
        cmg.solve("cmg_ipd", utilities.Custom(lambda time: time.states.min()), solver=solver)
    with pytest.raises(cmg.InputError, match="at most 100,000"):
        cmg.solve(random_game(0, 200), solver=solver)
    with pytest.raises(cmg.InputError, match="along a line"):
        cmg.solve(MASKED, solver=cmg.MinExploitability(optimizer=optax.lbfgs()))
    monkeypatch.setitem(sys.modules, "cvxpylayers.jax", None)
    with pytest.raises(ImportError, match=r"pip install .*baselines"):
        cmg.solve("cmg_ipd", solver=solver)
