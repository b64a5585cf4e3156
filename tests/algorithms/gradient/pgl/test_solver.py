"""PGL through the public interface."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from open_spiel.python.policy import TabularPolicy
from scipy import sparse

import cmg_spiel as cmg
from cmg_spiel import utilities
from cmg_spiel.algorithms import pgl
from cmg_spiel.algorithms.annealing import Constant, Type1, Type2
from cmg_spiel.algorithms.gradient import loop, recycling
from cmg_spiel.algorithms.monitor import Monitor
from cmg_spiel.base import compiling
from cmg_spiel.evaluation.problem import Problem
from tests.random_games import random_game, random_profile

pytestmark = pytest.mark.filterwarnings("ignore::cmg_spiel.errors.ConvergenceWarning")

TABLE_3 = [0.99, 0.66, 0.66, 0.40, 0.80, 0.44, 0.44, 0.14]


def last(game, utility=None, **settings):
    return cmg.solve(game, utility, solver=cmg.PGL(**settings)).history[-1]


def assert_same_profile(first, second, atol=1e-9):
    for ours, theirs in zip(first, second, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=atol, rtol=0)


@pytest.mark.slow
def test_public_goods_gives_table_3():
    solution = cmg.solve("cmg_public_goods", solver=cmg.PGL())
    np.testing.assert_allclose(solution.profile[0][:, 0], TABLE_3, atol=0.01)
    assert solution.exploitability == min(record.exploitability for record in solution.history)


def test_polish_makes_the_result_exact_in_place():
    rough = cmg.solve("cmg_public_goods", solver=cmg.PGL(steps=5000))
    exact = cmg.solve("cmg_public_goods", solver=cmg.PGL(steps=5000, polish=True))
    assert not rough.converged
    assert "polish=True" in rough.message
    assert exact.converged
    assert_same_profile(rough.profile, exact.profile, atol=0.005)


def test_solve_returns_the_policy_and_warns_its_caller():
    with pytest.warns(cmg.ConvergenceWarning, match="300 steps") as caught:
        policy = pgl.solve("cmg_ipd", steps=300)
    assert caught[0].filename == __file__
    assert isinstance(policy, TabularPolicy)
    expected = cmg.solve("cmg_ipd", solver=cmg.PGL(300)).exploitability
    assert cmg.evaluate("cmg_ipd", policy).exploitability == pytest.approx(expected)
    with pytest.raises(cmg.InputError, match="Did you mean 'steps'"):
        pgl.solve("cmg_ipd", step=3)


@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_each_players_units_and_shift_change_nothing(factor):
    game = cmg.tabularize("cmg_ipd")
    rewards = np.stack([factor * (game.rewards[0] + 1000), game.rewards[1]])
    scaled = cmg.MarkovGame(game.transitions, rewards, game.discounts)
    found = last(scaled, [utilities.Entropy(0.1 * factor), None], steps=100)
    assert_same_profile(
        found.profile, last(game, [utilities.Entropy(0.1), None], steps=100).profile
    )


def test_checkpoints_change_no_step():
    first, second = (
        last("cmg_ipd", steps=200, schedule=Type2(), check_interval=n) for n in (7, 200)
    )
    assert_same_profile(first.profile, second.profile, atol=0)
    assert (first.step, first.loss, first.temperature) == (200, second.loss, second.temperature)


def test_the_start_is_uniform_seeded_or_given():
    game = random_game(0, illegal=0.3)
    uniform = [mask / mask.sum(axis=1, keepdims=True) for mask in game.legal]
    assert_same_profile(last(game, steps=0).profile, uniform)
    given = random_profile(game, 0)
    assert_same_profile(last(game, steps=0, initial_policy=given).profile, given)
    once, again, other = (last(game, steps=5, seed=seed).profile for seed in (1, 1, 2))
    assert_same_profile(once, again, atol=0)
    assert np.abs(once[1] - other[1]).max() > 0.05
    assert not any(policy[~mask].any() for policy, mask in zip(once, game.legal, strict=True))


def test_a_pure_start_has_a_finite_loss():
    record = last("cmg_ipd", steps=10, initial_policy=[[[1, 0]] * 4, [[0, 1]] * 4])
    assert (record.step, record.note) == (10, "")


@pytest.mark.parametrize(
    "game",
    [
        random_game(0, 3, (1, 1)),
        random_game(1, 1, (3,)),
        random_game(2, 4, (2, 3), discount=[0.0, 0.999], illegal=0.3, successors=1),
        cmg.MarkovGame(np.ones((1, 3, 1)), np.full((1, 1, 3), 7.0), 0.5),
        # With no discount the second state has no occupancy, though play gets there.
        cmg.MarkovGame([[[0, 1]] * 2] * 2, [[[1, 0], [0, 1]]], 0.0, initial=[1, 0]),
    ],
    ids=repr,
)
def test_odd_games_run_to_the_end_and_polish(game):
    solution = cmg.solve(game, solver=cmg.PGL(400, schedule=Type1(100), polish=True))
    assert solution.history[31].step == 400
    assert solution.history[31].loss < 1
    assert solution.converged


@pytest.mark.parametrize("optimizer", [optax.sgd(0.1), optax.lbfgs()], ids=["sgd", "lbfgs"])
@pytest.mark.slow
def test_any_optax_optimizer(optimizer):
    assert last("cmg_ipd", steps=300, schedule=Constant(1.0), optimizer=optimizer).loss < 1e-6


def test_a_step_that_is_not_finite_ends_the_run():
    poison = optax.scale_by_schedule(lambda count: jnp.where(count < 20, -0.1, jnp.nan))
    solution = cmg.solve("cmg_ipd", solver=cmg.PGL(optimizer=poison))
    assert "after 20 steps" in solution.message
    assert (solution.history[-1].step, solution.history[-1].note) == (20, "non-finite loss or step")
    assert np.isfinite([solution.profile, solution.history[-1].profile]).all()


def test_a_loss_that_is_not_finite_ends_the_run():
    solution = cmg.solve("cmg_ipd", solver=cmg.PGL(schedule=Constant(1e300), seed=0))
    assert "not finite" in solution.message
    assert (solution.history[-1].step, solution.history[-1].loss) == (0, None)
    assert np.isfinite(solution.profile).all()


def test_ctrl_c_keeps_the_steps_since_the_last_checkpoint(monkeypatch):
    def interrupt(self, steps):
        if steps:
            raise KeyboardInterrupt

    monkeypatch.setattr(Monitor, "advance_progress", interrupt)
    solution = cmg.solve("cmg_ipd", solver=cmg.PGL(steps=10**9))
    assert "interrupted" in solution.message
    assert solution.history[-1].step > 0
    assert solution.exploitability == min(record.exploitability for record in solution.history)


def test_progress_goes_to_standard_error(capsys):
    cmg.solve("cmg_ipd", solver=cmg.PGL(steps=123), progress=True)
    printed = capsys.readouterr()
    assert "/123" in printed.err
    assert not printed.out


@pytest.mark.parametrize("states", [7, 81], ids=["dense", "sparse"])
@pytest.mark.slow
def test_a_second_game_of_the_same_shape_does_not_compile(states, caplog):
    def run(draw, weight, **settings):
        game = random_game(draw, states, discount=0.9 - draw / 10, successors=2)
        return last(game, utilities.Cap(draw, 0, 0.1, weight), check_interval=99, **settings)

    with jax.log_compiles():
        run(0, 1.0, steps=3)
        assert "Compiling jit(take_steps)" in caplog.text
        caplog.clear()
        for draw in (1, 2, 3):
            assert run(draw, 2.0, steps=2, learning_rate=0.01, schedule=Type2(), seed=4).step == 2
        assert "Compiling" not in caplog.text
    assert not jax.config.jax_enable_x64


def test_compiler_options_that_xla_does_not_know_are_dropped():
    known = {"xla_backend_optimization_level": 0}
    assert compiling._supported_options({"xla_no_such_option": True, **known}) == known


def ring(states):
    """Each of 6 x 6 joint actions moves up to three states on."""
    rows = np.arange(states * 36)
    table = sparse.csr_array((np.ones(len(rows)), (rows, (rows // 36 + rows % 4) % states)))
    return cmg.MarkovGame(table, np.zeros((2, states, 6, 6)), 0.9)


@pytest.mark.slow
def test_memory_is_linear_in_the_transitions():
    def bytes_of(states):
        problem, solver = Problem(ring(states), (None, None), 1e-7), cmg.PGL()
        with jax.enable_x64():
            method = solver._build_update_rule(problem)
            state = loop.initial_state(method, solver._initial_logits(problem), 0.0, 0.0)
            used = (
                loop.compiled_take_steps(state)
                .lower(method, state, 1, False)
                .compile()
                .memory_analysis()
            )
        return used.temp_size_in_bytes + used.argument_size_in_bytes

    assert bytes_of(12_000) < 200 * 36 * 12_000


def test_settings_pickle():
    solver = cmg.PGL(5, schedule=Type2(), regularizer=utilities.Entropy(2), seed=1)
    assert repr(pickle.loads(pickle.dumps(solver))) == repr(solver)


@pytest.mark.parametrize(
    "settings",
    [
        {"steps": -1},
        {"steps": 2.5},
        {"learning_rate": 0},
        {"schedule": "fast"},
        {"schedule": Type2},
        {"optimizer": optax.adam},
        {"seed": -1},
        {"seed": 1, "initial_policy": [[[1, 0]] * 4] * 2},
        {"initial_policy": [[[1, 1]] * 4] * 2},
        {"regularizer": 0.1},
        {"polish": "no"},
        {"check_interval": 0},
    ],
    ids=lambda settings: "+".join(settings),
)
def test_bad_settings_are_refused_by_name(settings):
    with pytest.raises(cmg.InputError, match=next(iter(settings))):
        last("cmg_ipd", **settings)


@pytest.mark.parametrize(
    ("make", "settings"),
    [
        (lambda: random_game(0, 30, (2, 3), discount=[0.9, 0.999], illegal=0.2), {"seed": 1}),
        (lambda: cmg.tabularize("cmg_pathfinding(grid=A.B/*.*/b.a)"), {"learning_rate": 0.3}),
        (lambda: cmg.tabularize("nim(pile_sizes=2;3)"), {}),
    ],
)
@pytest.mark.slow
def test_recycled_inverses_give_the_steps_of_fresh_factors(make, settings, monkeypatch):
    game, settings = make(), {"steps": 12, "check_interval": 4, **settings}
    monkeypatch.setattr(recycling, "WITH_INVERSES", ())
    fresh = last(game, **settings)
    monkeypatch.setattr(recycling, "WITH_INVERSES", range(100))
    recycled = last(game, **settings)
    assert recycled.loss == pytest.approx(fresh.loss, rel=1e-6)
    for found, expected in zip(recycled.profile, fresh.profile, strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-6)


def test_an_optimizer_may_hold_a_random_key():
    assert last("cmg_ipd", steps=5, optimizer=optax.noisy_sgd(0.1, 0.01, 0.55, 0)).step == 5
