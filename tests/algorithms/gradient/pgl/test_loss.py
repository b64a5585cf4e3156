"""The tuned loss against the paper's formulas, and the paper's bound on exploitability."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse

import cmg_spiel as cmg
from cmg_spiel import utilities
from cmg_spiel.algorithms.annealing import Type1
from cmg_spiel.algorithms.gradient.flow import FlowConstraints
from cmg_spiel.algorithms.gradient.pgl.loss import loss
from cmg_spiel.base.arrays import rowwise_outer_product
from cmg_spiel.base.compiling import jit_for_fast_compile
from cmg_spiel.evaluation.problem import Problem
from cmg_spiel.utilities.term import objectives_of
from tests.algorithms.gradient.pgl import transcription
from tests.random_games import random_game, random_profile


def loss_of(logits, temperature, game):
    logs = game.log_policy(logits)
    return loss(FlowConstraints(game, jnp.exp(logs)), logs, temperature).sum()


tuned = jit_for_fast_compile(jax.value_and_grad(loss_of, (0, 1)), tiny=True)


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64():
        yield


def prepared(game, utility=None, **settings):
    """The logits at which PGL starts, and the loss's other arguments."""
    problem, solver = Problem(game, objectives_of(game, utility), 1e-7), cmg.PGL(**settings)
    method = solver._build_update_rule(problem)
    return solver._initial_logits(problem), (method.game,)


def assert_same_as_transcription(game, utility=None, term=None):
    logits, arguments = prepared(game, utility, seed=1)
    arrays = (game.transitions, game.rewards, game.discounts, game.initial)
    plain = jax.value_and_grad(lambda *at: transcription.loss(*at, arrays, term), (0, 1))
    expected, found = (
        jit_for_fast_compile(plain, tiny=True)(logits, 0.3),
        tuned(logits, 0.3, *arguments),
    )
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-8, atol=1e-10)
    return arguments[0].operator.transitions


@pytest.mark.parametrize(
    ("actions", "discount"), [((3,), 0.99), ((2, 3), 0.0), ((2, 3, 2), [0.9, 0.5, 0.9])]
)
def test_dense_form(actions, discount):
    model = assert_same_as_transcription(random_game(0, 5, actions, discount=discount))
    assert model.blocks[0].probabilities is not None


@pytest.mark.slow
def test_sparse_form():
    game = random_game(0, 80, (2, 3), discount=[0.99, 0.8], successors=2)
    model = assert_same_as_transcription(game)
    assert model.rows is not None


@pytest.mark.slow
def test_every_term_at_once():
    game = random_game(3, 4, (2, 2, 2))
    reference = random_profile(game, 0)
    target = cmg.evaluate(game, reference).occupancy
    actions, states = jnp.array([0.9, 0.1]), jnp.array([0.7, 0.1, 0.1, 0.1])
    utility = (
        utilities.Entropy(0.2)
        + utilities.Imitation(reference, 0.3)
        + utilities.Balance(0, [1, 2], 2.0)
        + utilities.Cap(1, 0, 0.001, 3.0)
        + utilities.Cap(2, None, 0.9, 3.0)
        + utilities.SafeRegion(actions, 0.01, states, 0.02, 0.7)
        + utilities.InequityAversion(0.8, 0.3)
        + utilities.Custom(lambda time: -jnp.sum(time.players[0] ** 2) - jnp.sum(time.joint**3))
    )

    def term(i, mu, profile):
        visits = mu.sum(axis=1)
        joint = rowwise_outer_product(tuple(mu if j == i else pi for j, pi in enumerate(profile)))
        paid = game.rewards.reshape(3, -1) @ joint.ravel()
        first = mu if i == 0 else visits[:, None] * profile[0]
        return (
            -0.2 * jnp.sum(mu * jnp.log(mu))
            - 0.3 * jnp.sum(mu * jnp.log(mu / target[i]))
            - 2.0 * (visits[0] - visits[1] - visits[2]) ** 2
            - 3.0 * jnp.maximum(0, mu[1, 0] - 0.001)
            - 3.0 * jnp.maximum(0, visits[2] - 0.9)
            - 0.7 * jnp.maximum(0, jnp.abs(mu.sum(axis=0) - actions).max() - 0.01)
            - 0.7 * jnp.maximum(0, jnp.abs(visits - states).max() - 0.02)
            - 0.8 * jnp.maximum(0, paid - paid[i]).sum() / 2
            - 0.3 * jnp.maximum(0, paid[i] - paid).sum() / 2
            - jnp.sum(first**2)
            - jnp.sum(joint**3)
        )

    assert_same_as_transcription(game, utility, term)


def test_any_regularizer_for_each_player():
    game = random_game(4)
    logits, arguments = prepared(game, seed=1, regularizer=[utilities.Balance(0, 1), None])

    def regularizer(i, mu, profile):
        return -((mu[0].sum() - mu[1].sum()) ** 2) * (i == 0)

    arrays = (game.transitions, game.rewards, game.discounts, game.initial)
    plain = jit_for_fast_compile(
        lambda at: transcription.loss(at, 0.3, arrays, None, regularizer), tiny=True
    )
    assert float(tuned(logits, 0.3, *arguments)[0]) == pytest.approx(float(plain(logits)), rel=1e-9)


@pytest.mark.parametrize("states", [3, 80])
@pytest.mark.slow
def test_illegal_actions_and_unreachable_states_count_for_nothing(states):
    game = random_game(5, states, (2, 3), successors=2)
    # A state that nothing leads to, and an illegal last action for player 0.
    transitions = np.zeros((states + 1, 3, 3, states + 1))
    transitions[:-1, :2, :, :-1] = game.transitions
    transitions[-1, :, :, 0] = 1
    rewards = np.pad(game.rewards, ((0, 0), (0, 1), (0, 1), (0, 0)), constant_values=0.5)
    legal = [np.tile([True, True, False], (states + 1, 1)), np.ones((states + 1, 3), bool)]
    table = sparse.csr_array(transitions.reshape(-1, states + 1))
    larger = cmg.MarkovGame(table, rewards, 0.9, initial=[*game.initial, 0], legal=legal)
    profile = random_profile(larger, 0)
    logits, arguments = prepared(larger, initial_policy=profile)
    value, (gradient, _) = tuned(logits, 0.3, *arguments)
    logits, arguments = prepared(game, initial_policy=(profile[0][:-1, :2], profile[1][:-1]))
    expected, (slopes, _) = tuned(logits, 0.3, *arguments)
    assert float(value) == pytest.approx(float(expected), rel=1e-9)
    np.testing.assert_allclose(gradient[0], np.pad(slopes[0], (0, 1)), atol=1e-9)
    np.testing.assert_allclose(gradient[1], np.pad(slopes[1], ((0, 1), (0, 0))), atol=1e-9)


TERMS = {
    "none": lambda game: None,
    "entropy": lambda game: utilities.Entropy(0.2),
    "imitation": lambda game: utilities.Imitation(random_profile(game, 9), 0.3),
    "balance": lambda game: utilities.Balance(0, 1, 3.0),
    "cap": lambda game: utilities.Cap([0, 1], 0, 0.1, 2.0),
    "region": lambda game: utilities.SafeRegion([0.8, 0.2], 0.05, [0.6, 0.2, 0.2], 0.1),
    "inequity": lambda game: utilities.InequityAversion(0.8, 0.3),
}


@pytest.mark.filterwarnings("ignore::cmg_spiel.errors.ConvergenceWarning")
@pytest.mark.parametrize("term", TERMS)
@pytest.mark.slow
def test_loss_bounds_exploitability(term):
    schedule, tightest = Type1(interval=100), 0.0
    for seed in range(3):
        game = random_game(seed, 3, (2, 2), illegal=0.2 * seed)
        solver = cmg.PGL(400, schedule=schedule, seed=seed, check_interval=100)
        for record in cmg.solve(game, TERMS[term](game), solver=solver).history:
            bound = record.temperature * np.log(3 * 2) + np.sqrt(2 * 2 * record.loss)
            assert record.exploitability <= bound
            tightest = max(tightest, record.exploitability / bound)
    assert tightest > 0.02
