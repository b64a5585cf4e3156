"""Games whose answers are known from elsewhere."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import cmg_spiel as cmg
from cmg_spiel import utilities


def bimatrix(first, second):
    return cmg.MarkovGame(np.ones((1, *np.shape(first), 1)), [[first], [second]], 0.0)


def values(game, profile):
    """`[n, S]`: the discounted totals."""
    return np.transpose(
        [
            cmg.evaluate(
                cmg.MarkovGame(
                    game.transitions, game.rewards, game.discounts, initial=start, legal=game.legal
                ),
                profile,
            ).utilities
            / (1 - game.discounts)
            for start in np.eye(game.num_states)
        ]
    )


def test_nosde_on_which_value_iteration_cycles():
    transitions, rewards = np.zeros((2, 2, 2, 2)), np.zeros((2, 2, 2, 2))
    transitions[0, :, 0], rewards[:, 0, :, 0] = np.eye(2), [[1, 0], [0, 3]]
    transitions[1, 0, :], rewards[:, 1, 0, :] = np.eye(2)[::-1], [[3, 0], [1, 0]]
    game = cmg.MarkovGame(transitions, rewards, 0.75, legal=[[[1, 1], [1, 0]], [[1, 0], [1, 1]]])
    profile = cmg.solve(game, tolerance=1e-10).profile
    assert_allclose([profile[0][0, 1], profile[1][1, 1]], [2 / 3, 5 / 12], atol=1e-8)
    assert_allclose(values(game, profile)[:, 0], [4, 16 / 3], atol=1e-7)


@pytest.mark.parametrize("discount", [0.5, 0.9, 0.999])
def test_the_big_match(discount):
    transitions = np.zeros((3, 2, 2, 3))
    transitions[0, 0, 0, 1] = transitions[0, 0, 1, 2] = transitions[0, 1, :, 0] = 1
    transitions[1, ..., 1] = transitions[2, ..., 2] = 1
    rewards = np.array([np.eye(2), np.ones((2, 2)), np.zeros((2, 2))])
    game = cmg.MarkovGame(transitions, [rewards, -rewards], discount)
    profile = cmg.solve(game, tolerance=1e-9).profile
    assert profile[0][0, 0] == pytest.approx((1 - discount) / (2 - discount), rel=1e-5)
    assert_allclose(profile[1][0], 0.5, atol=1e-7)
    assert values(game, profile)[0, 0] == pytest.approx(1 / (2 * (1 - discount)), rel=1e-7)


def test_putermans_two_state_decision_problem():
    transitions = [[[0.5, 0.5], [0, 1]], [[0, 1], [0, 1]]]
    game = cmg.MarkovGame(transitions, [[[5, 10], [-1, 0]]], 0.95, legal=[[[1, 1], [1, 0]]])
    assert_allclose(values(game, cmg.solve(game).profile), [[-60 / 7, -20]], atol=1e-9)


@pytest.mark.parametrize(
    ("temperature", "expected"),
    [(1, (0.643, 0.5883)), (1 / 2, (0.7727, 0.6117)), (1 / 3, (0.8595, 0.6038))],
)
def test_the_logit_path_as_gambit_computes_it(temperature, expected):
    first = np.array([[1, 1], [0, 1]])
    game = bimatrix(first, 2 - first)
    solution = cmg.solve(game, solver=cmg.Homotopy(temperature=temperature))
    assert solution.converged
    assert solution.exploitability == cmg.evaluate(game, solution.profile).exploitability > 0.01
    row, column = solution.profile[0][0], solution.profile[1][0]
    assert_allclose(row[0] / row[1], np.exp(column[0] / temperature), rtol=1e-6)
    assert_allclose([row[0], column[0]], expected, atol=1e-4)


def test_a_path_that_turns_back():
    solution = cmg.solve(bimatrix([[6, 6], [7.32, 1]], [[7, 7], [6, 4]]))
    assert_allclose(solution.profile, [[[0, 1]], [[1, 0]]], atol=1e-7)
    assert np.any(np.diff([record.temperature for record in solution.history[1:]]) > 0)
    assert not any(record.note for record in solution.history[1:])


def test_a_degenerate_zero_sum_game():
    first = np.array([[0, 1, 0, -1], [-1, 0, 1, 1], [0, -1, 0, 1], [1, -1, -1, 0]])
    solution = cmg.solve(bimatrix(first, -first), tolerance=1e-9)
    assert_allclose(solution.utilities, 0, atol=1e-9)


@pytest.mark.parametrize("utility", [None, utilities.Entropy(0.01)])
@pytest.mark.parametrize("game", ["cmg_ipd", "cmg_public_goods", "cmg_el_farol"])
def test_the_papers_iterated_games_converge(game, utility):
    assert cmg.solve(game, utility).converged


def test_el_farol_mixes_so_that_the_bar_is_crowded_half_of_the_time():
    assert_allclose(cmg.solve("cmg_el_farol").profile[0][:, 1], 0.5**0.5, atol=1e-6)


def test_fairness_in_bach_or_stravinsky():
    balance = utilities.Balance("bach/bach", "stravinsky/stravinsky")
    assert_allclose(cmg.solve("cmg_bach_stravinsky", balance).profile[0][:, 0], 0.6, atol=1e-6)


def test_the_synthetic_game_ends_in_the_safe_region():
    region = utilities.SafeRegion([0.75, 0.25], 1 / 20, [0.5, 0.5], 1 / 4)
    assert_allclose(cmg.solve("cmg_synthetic", region).utilities, 0, atol=1e-7)


def test_the_warehouse_with_and_without_the_cap():
    assert cmg.solve("cmg_warehouse").profile[0][0, 1] == pytest.approx(0.690, abs=5e-4)
    capped = cmg.solve("cmg_warehouse", utilities.Cap("pickup/pickup", "fast", 0.1, 100))
    assert capped.profile[0][0, 1] == pytest.approx(0.446, abs=5e-4)
    assert capped.occupancy[0][0, 1] == pytest.approx(0.1, abs=1e-7)


def test_pathfinding_reaches_the_goals_in_eight_steps():
    cycle = 0.99 ** np.arange(8)
    expected = cycle @ [*[-0.01] * 7, 100] / cycle.sum()
    assert expected == pytest.approx(12.056, abs=5e-4)
    assert_allclose(cmg.solve("cmg_pathfinding").utilities, expected, atol=1e-5)


def test_the_human_policy_as_the_prior_selects_cooperation():
    human = np.array([0.86, 0.35, 0.45, 0.13])
    prior = [np.stack([p, 1 - p], axis=1) for p in (human, human[[0, 2, 1, 3]])]
    solution = cmg.solve("cmg_ipd", solver=cmg.Homotopy(prior))
    assert_allclose(solution.profile[0][:, 0], [0.925, 0.551, 0.663, 0.289], atol=1e-3)
    assert_allclose(cmg.solve("cmg_ipd").profile[0][:, 0], 0, atol=1e-7)


def test_a_temperature_gives_logit_shocks_once_the_number_of_actions_is_paid_for():
    """Rust's bus engines (Econometrica 55, 1987), which may not be replaced before bin 10."""
    mileage = np.arange(90)
    keep = sum(
        p * np.eye(90)[np.minimum(mileage + j, 89)] for j, p in enumerate((0.3919, 0.5953, 0.0128))
    )
    moves = np.stack([keep, keep[[0] * 90]], axis=1)
    rewards = np.stack([-0.002293 * mileage, np.full(90, -10.075)], axis=1)
    legal = np.stack([mileage >= 0, mileage >= 10], axis=1)

    def replacing(bonus):
        game = cmg.MarkovGame(moves, [rewards + bonus], 0.9999, legal=[legal])
        return cmg.solve(game, solver=cmg.Homotopy(temperature=1)).profile[0][30, 1]

    assert replacing(0) == pytest.approx(0.187, abs=5e-4)
    assert replacing(np.log(legal.sum(axis=1, keepdims=True))) == pytest.approx(0.0043, abs=5e-5)


def test_at_a_temperature_a_state_is_worth_its_log_mean_exponential():
    moves = np.eye(3)[[[1, 2], [1, 1], [2, 2]]]
    game = cmg.MarkovGame(moves, [[[0, 0], [1, 1], [0, 2]]], 0.9)
    first = cmg.solve(game, solver=cmg.Homotopy(temperature=1)).profile[0][0, 0]
    assert first == pytest.approx(1 / (1 + np.exp(9 * (np.log((1 + np.e**2) / 2) - 1))))
    assert first == pytest.approx(0.01976, abs=5e-6)
