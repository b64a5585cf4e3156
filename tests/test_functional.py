"""`functional`, against the exact evaluator, differences and a plain transcription of the loss."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import linalg

import cmg_spiel as cmg
from cmg_spiel import functional, utilities
from tests import reference
from tests.population_games import el_farol
from tests.random_games import ending_game, random_game, random_profile

GAMES = {
    "dense": lambda: random_game(0, discount=[0.5, 0.9], illegal=0.2),
    "sparse": lambda: random_game(1, 90, successors=2),
    "ending": lambda: ending_game(2),
}


def all_terms(game):
    terms = utilities.Entropy(0.1) + utilities.Imitation(random_profile(game, 5), 0.2)
    terms += utilities.Balance(0, 1) + utilities.Cap(None, 0, 0.1, 2) + utilities.Cap(0, 0, 1)
    terms += utilities.InequityAversion(0.5, 0.2) + utilities.Custom(lambda t: -jnp.sum(t.joint**2))
    region = utilities.SafeRegion([0.5, 0.5], 0.01, np.full(game.num_states, 0.1), 0.01)
    effort = utilities.Effort(1, 0, lambda p: p**2 / 3) + utilities.Logit(0.2, groups=[[0, 1]])
    return [terms + region + utilities.Probit(0.3) + utilities.Logit(0.1), terms + effort]


@pytest.fixture
def double():
    with jax.enable_x64():
        yield


def moved(profile, direction, step):
    return [own + step * way for own, way in zip(profile, direction, strict=True)]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["dense", "sparse", "ending"])
def test_figures_are_the_evaluators_and_gradients_those_of_differences(name, double):
    game = GAMES[name]()
    terms, profile = all_terms(game), random_profile(game, 0)
    expected, way = cmg.evaluate(game, profile, terms), moved(random_profile(game, 1), profile, -1)

    def figures(step):
        at = moved(profile, way, step)
        loss = functional.projected_gradient_loss(game, at, terms, temperature=0.1)
        return functional.occupancy(game, at), functional.utilities(game, at, terms), loss

    (time, earned, _), slopes = jax.jit(lambda: (figures(0.0), jax.jacrev(figures)(0.0)))()
    np.testing.assert_allclose(earned, expected.utilities, atol=1e-10, rtol=0)
    for own, other in zip(time, expected.occupancy, strict=True):
        np.testing.assert_allclose(own, other, atol=1e-10, rtol=0)
    ends = jax.jit(jax.vmap(figures))(jnp.array([-1e-5, 1e-5]))
    for slope, (below, above) in zip(*map(jax.tree.leaves, (slopes, ends)), strict=True):
        np.testing.assert_allclose(slope, (above - below) / 2e-5, rtol=1e-4, atol=1e-6)


def test_a_pure_policy_has_the_slope_of_what_it_never_plays(double):
    profile, way = [np.eye(2)[[1] * 4]] * 2, [np.tile([1.0, -1.0], (4, 1)), np.zeros((4, 2))]
    game = cmg.tabularize("cmg_ipd")
    game = cmg.MarkovGame(game.transitions, game.rewards, 0.9, initial=[0, 0, 0, 1])
    slope = jax.grad(lambda step: functional.occupancy(game, moved(profile, way, step))[1][1, 1])(
        0.0
    )
    assert slope == pytest.approx(0.9)


def test_the_loss_is_the_projection_in_the_games_own_units(double):
    plain = random_game(3)
    game, expected = cmg.MarkovGame(plain.transitions, 300 * plain.rewards, 0.9), 0.0
    profile = random_profile(game, 0)
    for player, own in enumerate(profile):
        kernel = reference.faced(game, profile, player, game.transitions).reshape(own.size, -1)
        tangents = linalg.null_space((np.eye(4).repeat(own.shape[1], axis=0) - 0.9 * kernel).T)
        slopes = reference.faced(game, profile, player, game.rewards[player])
        slopes = slopes - 7 * (np.log(reference.occupancy(game, profile, player)) + 1)
        expected += np.sum((slopes.ravel() @ tangents) ** 2)
    assert functional.projected_gradient_loss(game, profile, temperature=7) == pytest.approx(
        expected
    )


@pytest.mark.parametrize("is_double_on", [False, True])
@pytest.mark.slow
def test_single_precision_stays_single_and_finite(is_double_on):
    game = GAMES["dense"]()
    profile, terms = [np.float32(own) for own in random_profile(game, 0)], all_terms(game)
    with jax.enable_x64(is_double_on):
        value, slopes = jax.jit(
            jax.value_and_grad(lambda at: functional.utilities(game, at, terms)[1])
        )(profile)
    assert value.dtype == slopes[0].dtype == np.float32 and np.isfinite(slopes[1]).all()
    assert value == pytest.approx(cmg.evaluate(game, profile, terms).utilities[1], abs=1e-4)


@pytest.mark.slow
def test_adam_on_the_loss_gives_the_papers_table_3(double):
    optimizer = optax.adam(0.1)

    def profile_of(logits):
        return [jax.nn.softmax(jnp.pad(own, [(0, 0), (0, 1)])) for own in logits]

    def loss(logits, temperature):
        return functional.projected_gradient_loss(
            "cmg_public_goods", profile_of(logits), temperature=temperature
        )

    def step(count, state):
        updates, memory = optimizer.update(
            jax.grad(loss)(state[0], 10.0 ** -(count // 1000)), state[1]
        )
        return optax.apply_updates(state[0], updates), memory

    logits = jnp.zeros((3, 8, 1))
    logits, _ = jax.lax.fori_loop(0, 8000, step, (logits, optimizer.init(logits)))
    paper = [0.99, 0.66, 0.66, 0.40, 0.80, 0.44, 0.44, 0.14]
    np.testing.assert_allclose(profile_of(logits)[0][:, 0], paper, atol=0.01)


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="It cannot be held to one core.")
def test_a_batch_of_gradients_runs_on_one_core():
    code = """
import os
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
import jax
from cmg_spiel import functional
def loss(logits):
    profile = jax.nn.softmax(logits)
    return functional.projected_gradient_loss("cmg_pathfinding", profile, temperature=1)
slopes = jax.jit(jax.vmap(jax.grad(loss)))(jax.random.normal(jax.random.key(0), (16, 2, 239, 5)))
assert jax.numpy.isfinite(slopes).all()
"""
    subprocess.run([sys.executable, "-c", code], check=True, timeout=120)


@pytest.mark.parametrize(
    ("game", "profile", "words"),
    [
        ("cmg_ipd", [np.ones((4, 2))], r"of the shapes \[\(4, 2\), \(4, 2\)\]"),
        ("cmg_ipd", None, "one array per player"),
        (el_farol(3), np.ones((2, 1, 2)), "or one for all"),
    ],
)
def test_bad_input_is_refused(game, profile, words):
    with pytest.raises(cmg.InputError, match=words):
        functional.occupancy(game, profile)


@pytest.mark.slow
def test_the_loss_has_exact_second_derivatives():
    game = GAMES["dense"]()
    with jax.enable_x64():
        here, there = (list(map(jnp.asarray, random_profile(game, seed))) for seed in (1, 2))

        def loss(share):
            profile = [a + share * (b - a) for a, b in zip(here, there, strict=True)]
            return functional.projected_gradient_loss(game, profile, temperature=0.3)

        slope = jax.jit(jax.grad(loss))
        expected = (slope(0.5 + 1e-5) - slope(0.5 - 1e-5)) / 2e-5
        assert float(jax.jit(jax.hessian(loss))(0.5)) == pytest.approx(float(expected), rel=1e-6)


@pytest.mark.slow
def test_a_batch_of_large_games_does_not_hang():
    code = """
import jax
from cmg_spiel import functional
slope = jax.grad(lambda profile: functional.projected_gradient_loss("cmg_coin_game", profile))
batch = jax.numpy.full((2, 2, 1152, 4), 0.25)
for _ in range(3):
    assert jax.numpy.isfinite(jax.jit(jax.vmap(slope))(batch)).all()
"""
    subprocess.run([sys.executable, "-c", code], check=True, timeout=120)


def test_a_term_is_read_anew_at_each_call():
    game, policy = cmg.MarkovGame(np.ones((1, 2, 1)), [[[1, 0]]], 0.9), [np.array([[1.0, 0]])]
    cost = np.array([[1.0, 0]])
    terms = (
        cmg.utilities.Limit(cost, 0.5, weight=1),
        cmg.utilities.Custom(lambda time: 0.5 - (time.own * cost).sum()),
    )
    for right in 0.5, -0.5:
        assert [functional.utilities(game, policy, term)[0] for term in terms] == pytest.approx(
            [right] * 2
        )
        cost *= 2


@pytest.mark.parametrize("seed", range(3))
def test_a_network_need_not_know_what_is_legal_or_who_waits(seed):
    game, rng = cmg.tabularize("nim(pile_sizes=1;3)"), np.random.default_rng(seed)
    unmasked = [rng.dirichlet(np.ones(legal.shape[1]), len(legal)) for legal in game.legal]
    masked = [own * legal for own, legal in zip(unmasked, game.legal, strict=True)]
    masked = [own / own.sum(axis=1, keepdims=True) for own in masked]
    expected = cmg.evaluate(game, masked).gains
    np.testing.assert_allclose(functional.gains(game, unmasked), expected, atol=1e-5)
    eager = [
        np.where(acts[:, None], *own)
        for acts, *own in zip(game.acting, masked, unmasked, strict=True)
    ]
    np.testing.assert_allclose(cmg.evaluate(game, eager).gains, expected)
