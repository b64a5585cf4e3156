"""`functional.gains` against the evaluator, and `observed_gains` against a brute force."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import cmg_spiel as cmg
from cmg_spiel import functional
from cmg_spiel.base import clock
from cmg_spiel.utilities import Cap, Entropy, Limit, Logit
from tests import families
from tests.population_games import el_farol, ladder
from tests.random_games import random_game, random_profile
from tests.test_functional import GAMES, all_terms

slow = pytest.mark.slow


@pytest.fixture(autouse=True)
def double():
    with jax.enable_x64():
        yield


@pytest.mark.parametrize("name", GAMES)
def test_without_terms_the_gains_are_exact(name):
    game = GAMES[name]()
    profiles = [random_profile(game, 0), cmg.solve(game).profile]
    batch = [jnp.array(each) for each in zip(*profiles, strict=True)]
    found = jax.jit(jax.vmap(lambda profile: functional.gains(game, profile)))(batch)
    np.testing.assert_allclose(found, [cmg.evaluate(game, p).gains for p in profiles], atol=1e-11)


@slow
@pytest.mark.parametrize("game", [lambda: el_farol(5), lambda: ladder(3, 3)])
def test_a_population_has_exact_gains(game):
    policy = random_profile(game := game(), 0)[0]
    expected = cmg.evaluate(game, [policy] * game.num_players).gains
    np.testing.assert_allclose(functional.gains(game, policy), expected, atol=1e-10)


@slow
def test_single_precision_and_the_gradient():
    game = GAMES["sparse"]()
    profile, other = random_profile(game, 0), random_profile(game, 1)
    with jax.enable_x64(False):
        found = functional.gains(game, profile)
    assert found.dtype == np.float32
    np.testing.assert_allclose(found, cmg.evaluate(game, profile).gains, atol=1e-5)

    def mixed(share):
        return [(1 - share) * a + share * b for a, b in zip(profile, other, strict=True)]

    ends = [cmg.evaluate(game, mixed(0.5 + h)).gains.sum() for h in (-1e-6, 1e-6)]
    slope = jax.grad(lambda share: functional.gains(game, mixed(share)).sum())(0.5)
    assert slope == pytest.approx(np.diff(ends)[0] / 2e-6, abs=1e-6)


@slow
@pytest.mark.parametrize("seed", [*range(1, 17, 2), *range(9_700_007, 9_700_087, 16)])
def test_with_terms_the_gains_are_never_below_the_evaluators(seed):
    game, utility, *_ = families.case(seed, max_states=8)
    scale = np.ptp(game.rewards) + 1e-3 * abs(game.rewards).max()
    for profile in (
        random_profile(game, 0),
        cmg.evaluate(game, random_profile(game, 1)).best_responses,
    ):
        exact = cmg.evaluate(game, profile, utility).gains
        assert np.all(functional.gains(game, profile, utility) >= exact - 1e-8 * scale)


@slow
def test_all_terms_at_once():
    game = GAMES["dense"]()
    profile, utility = random_profile(game, 0), all_terms(game)
    assert np.all(
        functional.gains(game, profile, utility) >= cmg.evaluate(game, profile, utility).gains
    )


@pytest.mark.parametrize(
    "utility",
    [
        pytest.param(Entropy(0.1) + Logit(0.2), marks=slow),
        Cap("pickup/pickup", "fast", 0.1),
        pytest.param(
            Limit(lambda joint_action: joint_action == ("fast", "fast"), 0.2, shared=True),
            marks=slow,
        ),
    ],
)
def test_the_bound_closes_at_an_equilibrium_and_a_broken_limit_is_infinite(utility):
    solution = cmg.solve("cmg_warehouse", utility)
    assert functional.gains(solution.game, solution.profile, utility).max() < 1e-4
    if len(solution.prices[0]):
        assert solution.prices[0] > 0
        reckless = cmg.solve("cmg_warehouse").profile
        assert np.isinf(functional.gains(solution.game, reckless, utility)).all()


def brute_force(game, profile, player, seen, bonus=lambda occupancy: 0, size=41):
    """The best utility on a grid of two-action policies by observation, refined by a simplex."""
    rival = "sab,sb->sa" if player == 0 else "sba,sb->sa"
    rewards = np.einsum(rival, game.rewards[player], profile[1 - player])
    moves = np.einsum(rival.replace(",", "t,") + "t", game.transitions, profile[1 - player])

    def loss(firsts):
        policy = np.column_stack([first := np.clip(firsts, 0, 1)[seen], 1 - first])
        chain = np.eye(len(seen)) - 0.9 * np.einsum("sa,sat->ts", policy, moves)
        occupancy = np.linalg.solve(chain, 0.1 * game.initial)[:, None] * policy
        return -(occupancy * rewards).sum() - bonus(occupancy)

    best = min(itertools.product(np.linspace(0, 1, size), repeat=seen.max() + 1), key=loss)
    return -optimize.minimize(loss, best, method="Nelder-Mead", tol=1e-12).fun


@pytest.mark.parametrize("seed", [*range(4), *(pytest.param(k, marks=slow) for k in range(4, 30))])
def test_observed_gains_are_those_of_a_brute_force(seed):
    game = random_game(seed, 6, (2, 2), successors=1 + seed % 2)
    seen = [np.arange(6) % 2, np.arange(6) // 2]
    profile = [own[classes] for own, classes in zip(random_profile(game, seed), seen, strict=True)]
    found = cmg.evaluate(game, profile, observations=seen)
    best = [brute_force(game, profile, i, seen[i], size=(41, 11)[i]) for i in (0, 1)]
    np.testing.assert_allclose(found.observed_gains, best - found.utilities, atol=1e-7)
    assert np.all(found.observed_gains <= found.gains)


def test_the_best_blind_policy_may_mix():
    # It pays to take the action that the state does not name, which also switches the state.
    moves = [[[1, 0], [0, 1]], [[1, 0], [0, 1]]]
    game = cmg.MarkovGame(moves, [[[0, 1], [1, 0]]], 0.9)
    found = cmg.evaluate(game, [[[1, 0], [1, 0]]], observations=[["dark", "dark"]])
    assert (*found.observed_gains, *found.gains) == pytest.approx((0.5 - 0.05, 1 - 0.05))


@pytest.mark.parametrize(
    ("utility", "bonus", "accuracy"),
    [
        (Entropy(0.2), lambda mu: -0.2 * (mu * np.log(mu + 1e-300)).sum(), 1e-7),
        (
            Logit(0.2),
            lambda mu: -0.2 * (mu * np.log(mu / mu.sum(1, keepdims=True) + 1e-300)).sum(),
            1e-7,
        ),
        pytest.param(
            Cap(None, 1, 0.3), lambda mu: -100 * max(mu[:, 1].sum() - 0.3, 0), 1e-4, marks=slow
        ),
    ],
)
def test_observed_gains_under_terms(utility, bonus, accuracy):
    game, seen = random_game(3, 6, (2, 2)), np.arange(6) % 2
    profile = [np.tile([0.8, 0.2], (6, 1))] * 2
    found = cmg.evaluate(game, profile, utility, observations=[seen] * 2)
    best = [brute_force(game, profile, i, seen, bonus) for i in (0, 1)]
    np.testing.assert_allclose(found.observed_gains, best - found.utilities, atol=accuracy)


def test_who_sees_all_gains_all():
    game = GAMES["ending"]()
    found = cmg.evaluate(game, random_profile(game, 0), observations=[np.eye(game.num_states)] * 2)
    np.testing.assert_allclose(found.observed_gains, found.gains, atol=1e-9)
    assert cmg.evaluate(game, found.profile).observed_gains is None
    with pytest.raises(cmg.InputError, match="one array for each player"):
        cmg.evaluate(game, found.profile, observations=[np.zeros(2)] * 2)


def test_each_player_is_searched_past_the_time_limit(monkeypatch):
    def is_past(deadline):
        deadline.was_cut_short = True
        return True

    monkeypatch.setattr(clock.Deadline, "is_past_grace_period", is_past)
    game, seen = random_game(0, 40, (4, 4)), [np.arange(40) % 20] * 2
    with pytest.warns(UserWarning, match="more time may raise observed_gains"):
        found = cmg.evaluate(game, random_profile(game, 0), observations=seen, time_limit=1)
    assert found.observed_gains.min() > 0


def test_none_stands_for_the_whole_state():
    game = random_game(0, 6, (2, 2))
    found = cmg.evaluate(game, random_profile(game, 0), observations=[np.zeros(6), None])
    assert found.observed_gains[0] < found.gains[0] - 1e-3
    assert found.observed_gains[1] == pytest.approx(found.gains[1], abs=1e-8)
    with pytest.raises(cmg.InputError, match=r"as game\.observations is"):
        cmg.evaluate(game, found.profile, observations=True)
    with pytest.raises(cmg.InputError, match=r"function\(game.observations\[0\]\)"):
        cmg.evaluate(game, [np.exp, np.exp])
