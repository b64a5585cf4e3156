"""Gradients in the rewards against closed forms and against differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cmg_spiel as cmg
from cmg_spiel import utilities
from cmg_spiel.parameters.adjoint import jax_function
from tests.parameters import models

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def doubles():
    before = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", True)
    yield
    jax.config.update("jax_enable_x64", before)


def assert_agrees(game, utility):
    function, rng = cmg.differentiable(game, utility), np.random.default_rng(0)
    weights = [rng.normal(size=legal.shape) for legal in game.legal * 2]

    def loss(rewards):
        parts = jax.tree.leaves(function(rewards))
        return sum((part * weight).sum() for part, weight in zip(parts, weights, strict=True))

    step = 1e-5 * rng.normal(size=game.rewards.shape)
    expected = (loss(game.rewards + step) - loss(game.rewards - step)) / 2e-5
    found = (jax.grad(loss)(game.rewards) * step).sum() / 1e-5
    assert float(found) == pytest.approx(float(expected), abs=1e-5)


@pytest.mark.parametrize("term", models.TERMS)
def test_a_gradient_agrees_with_differences(term, doubles):
    assert_agrees(*models.seeded_model(0, term)(**models.EVERYWHERE | {"patience": 0.8}))


def test_a_game_that_ends_and_has_illegal_actions(doubles):
    game = cmg.tabularize("oshi_zumo(coins=2,size=1,horizon=2)", episodic=True)
    assert_agrees(game, utilities.Entropy(0.3))


def test_jit_and_vmap_give_the_closed_form_in_single_precision():
    function = cmg.differentiable(models.inspection())
    inspecting = jax.grad(lambda rewards: function(rewards)[0][1][0, 0])
    tables = jnp.array([models.inspection(fine).rewards for fine in (2, 4)], jnp.float32)
    gradients = jax.jit(jax.vmap(inspecting))(tables)
    # The worker is indifferent if inspected with probability 1 / fine.
    for gradient, fine in zip(gradients, (2, 4), strict=True):
        shirking = np.array([1, fine - 1]) / fine**2
        np.testing.assert_allclose(gradient[0, 0], [shirking, -shirking], atol=1e-6)
        np.testing.assert_allclose(gradient[1], 0, atol=1e-6)
    assert gradients.dtype == jnp.float32


def test_a_strict_equilibrium_has_the_gradient_0(doubles):
    game = models.sunk_costs(0.123, 0.51, 0.37)
    assert np.isin(np.round(cmg.solve(game).profile, 6), [0, 1]).all()
    function = cmg.differentiable(game)
    gradient = jax.grad(lambda rewards: function(rewards)[1][0][0].sum())(game.rewards)
    assert np.abs(gradient).max() < 1e-8


def test_a_traced_weight_is_refused():
    with pytest.raises(cmg.InputError, match=r"traced by JAX.*sensitivity"):
        jax.grad(lambda scale: utilities.Logit(scale).scale)(0.2)


def test_where_there_is_no_gradient_it_says_why():
    game = models.one_shot([[0, 0], [0, 0]], [[1, 0], [1, 0]])
    function = cmg.differentiable(game)
    with pytest.raises(cmg.InputError, match=r"no derivative in the rewards.*Logit"):
        jax.grad(lambda rewards: function(rewards)[0][0][0, 0])(game.rewards)


@pytest.mark.parametrize(
    ("rewards", "cause"), [(np.zeros((2, 2)), "shape"), (np.full((2, 1, 2, 2), np.nan), "finite")]
)
def test_bad_rewards_are_refused(rewards, cause):
    with pytest.raises(cmg.InputError, match=cause):
        cmg.differentiable(models.inspection())(rewards)


@pytest.mark.parametrize("precision", [np.float32, np.float64])
def test_an_accelerator_gets_the_cpus_gradient(precision, monkeypatch):
    function = cmg.differentiable(models.inspection())
    inspecting = jax.grad(lambda rewards: function(rewards)[0][1][0, 0])
    with jax.enable_x64():
        tables = jnp.array([models.inspection(fine).rewards for fine in (2.1, 4)], precision)
        expected = jax.jit(jax.vmap(inspecting))(tables)
        monkeypatch.setattr(jax_function, "_cpu_callback", jax_function._accelerator_callback)
        function = cmg.differentiable(models.inspection())
        found = jax.jit(jax.vmap(inspecting))(tables)
    assert found.dtype == precision
    np.testing.assert_array_equal(found, expected)
