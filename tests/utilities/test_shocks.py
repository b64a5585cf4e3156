"""`Logit` and `Probit`, against plain value iteration and published answers."""

import numpy as np
import pytest
from scipy import integrate, special, stats

import cmg_spiel as cmg
from cmg_spiel.utilities import Entropy, Logit, Probit
from tests import field_games, reference
from tests.random_games import random_game, random_profile

SOLVERS = pytest.mark.parametrize(
    "solver", [cmg.Homotopy(), cmg.NashIteration()], ids=["path", "mirror"]
)


def logit_choice(worth, scale):
    return scale * special.logsumexp(worth / scale, axis=1), special.softmax(worth / scale, axis=1)


def probit_choice(worth, scale):
    lead = (worth[:, 1] - worth[:, 0]) / scale
    second = stats.norm.cdf(lead)
    best = worth[:, 0] + scale * (lead * second + stats.norm.pdf(lead))
    return best, np.stack([1 - second, second], axis=1)


def best_response(game, profile, player, choice, scale):
    """The values and the policy, by value iteration."""
    kernel = reference.faced(game, profile, player, game.transitions)
    rewards = np.where(
        game.legal[player], reference.faced(game, profile, player, game.rewards[player]), -np.inf
    )
    values = np.zeros(game.num_states)
    for _ in range(400):
        values, policy = choice(rewards + game.discounts[player] * kernel @ values, scale)
    return values, policy


@SOLVERS
@pytest.mark.parametrize("scale", [0.02, 1.0])
@pytest.mark.parametrize(
    ("term", "choice", "shape"),
    [
        (Logit, logit_choice, {"actions": (3, 2, 2), "illegal": 0.3}),
        (Probit, probit_choice, {"actions": (2, 2)}),
    ],
)
def test_an_equilibrium_is_its_own_best_response_from_every_state(
    term, choice, shape, scale, solver
):
    game = random_game(1, 5, **shape)
    solution = cmg.solve(game, term(scale), solver=solver)
    for player, policy in enumerate(solution.profile):
        values, expected = best_response(game, solution.profile, player, choice, scale)
        np.testing.assert_allclose(policy, expected, atol=1e-4)
        assert solution.utilities[player] == pytest.approx(0.1 * values.mean(), abs=1e-7)


@pytest.mark.parametrize(("term", "choice"), [(Logit, logit_choice), (Probit, probit_choice)])
@pytest.mark.parametrize("seed", range(3))
def test_the_gain_of_any_profile(term, choice, seed):
    game = random_game(seed, 4, (2, 2))
    profile = random_profile(game, seed)
    found = cmg.evaluate(game, profile, term(0.3))
    values, policy = best_response(game, profile, 0, choice, 0.3)
    assert found.utilities[0] + found.gains[0] == pytest.approx(0.1 * values.mean(), abs=1e-10)
    np.testing.assert_allclose(found.best_responses[0], policy, atol=1e-6)


def test_probit_is_the_mean_of_the_shocks_that_are_taken():
    game, cutoff = cmg.MarkovGame([[[1], [1]]], [[[0, 0]]], 0.5), 2 * stats.norm.ppf(0.8)
    taken = integrate.quad(lambda x: x * stats.norm.pdf(x, scale=2), cutoff, np.inf)[0]
    assert cmg.evaluate(game, [[[0.8, 0.2]]], Probit(2)).utilities == pytest.approx([taken])


@SOLVERS
@pytest.mark.parametrize(
    "utility", [Logit(0.1) + Probit(0.2), Probit(0.2) + Entropy(0.05)], ids=repr
)
def test_in_a_sum_no_nearby_policy_is_better(utility, solver):
    game = random_game(2, 3, (2, 2))
    solution = cmg.solve(game, utility, solver=solver)
    own, other = solution.profile
    for seed in range(5):
        nearby = 0.99 * own + 0.01 * random_profile(game, seed)[0]
        loss = solution.utilities[0] - cmg.evaluate(game, [nearby, other], utility).utilities[0]
        assert -1e-7 < loss < 1e-3


@SOLVERS
@pytest.mark.parametrize("first_replacement", [0, 10])
def test_rusts_bus_whichever_actions_are_legal_elsewhere(first_replacement, solver):
    solution = cmg.solve(field_games.rust_bus(first_replacement), Logit(), solver=solver)
    np.testing.assert_allclose(
        solution.profile[0][[30, 60, 88], 1], [0.0043, 0.0345, 0.0725], atol=6e-5
    )


def test_a_prior_does_not_change_the_model():
    game = field_games.entry_game(firms=2)
    plain = cmg.solve(game, Logit())
    started = cmg.solve(game, Logit(), solver=cmg.Homotopy(random_profile(game, 0)))
    np.testing.assert_allclose(started.profile, plain.profile, atol=1e-4)


@pytest.mark.slow
def test_the_five_equilibria_of_pesendorfer_and_schmidt_dengler():
    # Each firm's chance of staying out, by (its own, its rival's) last activity.
    published = [
        ([0.27, 0.39, 0.20, 0.25], [0.72, 0.78, 0.58, 0.71]),
        ([0.38, 0.69, 0.17, 0.39], [0.47, 0.70, 0.16, 0.42]),
        ([0.42, 0.70, 0.16, 0.41], [0.42, 0.70, 0.16, 0.41]),
    ]
    published += [pair[::-1] for pair in published[:2]]
    found = cmg.find_equilibria(field_games.pesendorfer_schmidt_dengler(), Probit())
    out = sorted(
        (s.profile[0][:, 0].tolist(), s.profile[1][[0, 2, 1, 3], 0].tolist()) for s in found
    )
    np.testing.assert_allclose(out, sorted(published), atol=0.006)


@pytest.mark.slow
def test_pgl_takes_them():
    assert cmg.solve("cmg_ipd", Probit(0.2) + Logit(0.1), solver=cmg.PGL()).converged


def test_what_is_refused():
    with pytest.raises(cmg.InputError, match=r"two actions, but 'p1' has 3 in state 's0'"):
        cmg.solve(random_game(0), Probit())
    with pytest.raises(cmg.InputError, match="Logit's scale"):
        Logit(-1)
    with pytest.raises(cmg.InputError, match="private shocks"):
        cmg.solve("cmg_ipd", Logit(), solver=cmg.MinExploitability())
    with pytest.raises(cmg.InputError, match="Search with the term Logit"):
        cmg.find_equilibria("cmg_ipd", solver=cmg.Homotopy(temperature=1))


def test_rewards_that_vanish_beside_the_shocks_leave_a_tolerance_that_can_be_met():
    for pay in np.geomspace(1e-14, 1e-8, 13):
        game = cmg.MarkovGame(np.ones((1, 2, 1)), [[[pay, 0]]], 0.9)
        assert cmg.solve(game, Logit()).converged
    with pytest.warns(cmg.ConvergenceWarning, match="millionth of the shocks"):
        cmg.solve(game, Logit(), solver=cmg.PGL(steps=1, initial_policy=[[[0.501, 0.499]]]))


def test_the_printed_return_of_an_episode_says_that_it_leaves_them_out():
    game = cmg.MarkovGame.from_functions(lambda _, a: ([a[0]], {None: 1}), [0], [[0, 1]], 1)
    titles, figures = str(cmg.solve(game, Logit())).split("\n\n")[1].splitlines()
    assert "return without shocks   utility per episode" in titles
    expected = special.expit(1), np.log(1 + np.e)
    assert list(map(float, figures.split()[1:3])) == pytest.approx(expected, abs=1e-5)
