"""Hard limits and their prices, against linear programs."""

import numpy as np
import pytest
from scipy import optimize

import cmg_spiel as cmg
from cmg_spiel.utilities import Balance, Cap, Entropy
from tests import reference
from tests.formats.helpers import DATA
from tests.random_games import random_game, random_profile


def best_within(game, profile, player, limit):
    """The best reward that takes action 0 at most `limit` of the time."""
    kernel = reference.faced(game, profile, player, game.transitions)
    rewards, discount = (
        reference.faced(game, profile, player, game.rewards[player]),
        game.discounts[player],
    )
    flow = np.eye(game.num_states)[:, None] - discount * kernel
    counted = np.broadcast_to(np.arange(rewards.shape[1]) == 0, rewards.shape)
    return -optimize.linprog(
        -rewards.ravel(),
        [counted.ravel()],
        [limit],
        flow.reshape(rewards.size, -1).T,
        (1 - discount) * game.initial,
    ).fun


@pytest.mark.parametrize("solver", [cmg.Homotopy(), cmg.NashIteration()], ids=["path", "mirror"])
def test_the_warehouse(solver):
    solution = cmg.solve("cmg_warehouse", Cap("pickup/pickup", "fast", 0.1), solver=solver)
    assert solution.profile[0][0, 1] == pytest.approx(0.446, abs=5e-4)
    assert solution.occupancy[0][0, 1] == pytest.approx(0.1, abs=1e-6)
    assert "a deviation must keep within" in solution.message
    assert f"{solution.prices[0][0]:.4g}" in str(solution)


@pytest.mark.parametrize("actions", [(3,), (2, 3), (2, 2, 2)])
@pytest.mark.parametrize("seed", range(4))
def test_a_price_is_the_slope_of_the_best_response(seed, actions):
    game = random_game(seed, 6, actions)
    solution = cmg.solve(game, Cap(None, 0, 0.1))
    for player, prices in enumerate(solution.prices):
        low, best, high = (
            best_within(game, solution.profile, player, 0.1 + d) for d in (-1e-4, 0, 1e-4)
        )
        assert solution.utilities[player] == pytest.approx(best, abs=1e-6)
        assert (high - best) / 1e-4 - 1e-4 <= prices[0] <= (best - low) / 1e-4 + 1e-4


def test_for_one_player_a_price_is_the_slope_of_the_utility():
    def solved(limit):
        return cmg.solve(
            random_game(0, 5, (3,)), Cap(0, 1, 0.9, 5) + Entropy(0.1) + Cap(None, 0, limit)
        )

    slope = (solved(0.101).utilities[0] - solved(0.099).utilities[0]) / 0.002
    assert slope > 0.1
    assert solved(0.1).prices[0] == pytest.approx([0, slope], abs=1e-3)


def test_a_broken_penalty_is_priced_at_its_weight_and_no_cap_has_no_price():
    prices = cmg.solve("cmg_warehouse", [Cap(None, "fast", 0.1, weight=0.01), None]).prices
    assert [own.tolist() for own in prices] == [[pytest.approx(0.01)], []]


def test_a_price_far_above_the_rewards():
    """A single choice at the start decides who is paid for ever after."""
    transitions, rewards = np.eye(3)[[[1, 2], [1, 1], [2, 2]]], [[[0, 0], [1, 1], [0, 0]]]
    game = cmg.MarkovGame(transitions, rewards, 0.999, initial=[1, 0, 0])
    solution = cmg.solve(game, Cap(0, 0, 0.0004))
    assert solution.profile[0][0, 0] == pytest.approx(0.4, abs=1e-5)
    assert solution.prices[0] == pytest.approx([999], rel=1e-5)
    assert cmg.evaluate(game, [[[0.1, 0.9]] * 3], Cap(0, 0, 0.0004)).gains == pytest.approx(
        [0.3 * 0.999]
    )


@pytest.mark.parametrize("seed", range(4))
def test_a_deviation_keeps_within_the_limit_and_a_breach_has_no_finite_utility(seed):
    game = random_game(seed)
    profile = random_profile(game, seed)
    used = [own[:, 0].sum() for own in cmg.evaluate(game, profile).occupancy]
    found = cmg.evaluate(
        game, profile, [Cap(None, 0, used[0] + 0.01), Cap(None, 0, used[1] - 0.01)]
    )
    best = best_within(game, profile, 0, used[0] + 0.01)
    assert found.utilities[0] + found.gains[0] == pytest.approx(best, abs=1e-8)
    assert (found.utilities[1], found.gains[1]) == (-np.inf, np.inf)


def test_a_limit_out_of_reach_is_named_with_the_lowest_frequency(tmp_path):
    game = cmg.MarkovGame(
        [[[1, 0], [0, 1]], [[0, 1], [0, 1]]], [[[1, 0], [0, 0]]], 0.75, initial=[1, 0]
    )
    with pytest.warns(
        cmg.ConvergenceWarning, match=r"p0 cannot meet Cap\(state=0.*reach is 0\.25\."
    ):
        solution = cmg.solve(game, Cap(0, None, 0.1))
    solution.save(tmp_path / "saved.json")
    assert cmg.load_solution(tmp_path / "saved.json").utility.weight == np.inf


def test_a_solution_of_version_1_gets_its_prices():
    saved = cmg.load_solution(DATA / "warehouse_v1.json")
    again = cmg.solve(saved.game, saved.utility)
    assert again.prices[0][0] > 0
    np.testing.assert_allclose(
        np.concatenate(saved.prices), np.concatenate(again.prices), atol=1e-5
    )


def crossing():
    """Each player hurries or not. Only if both do is there a crash, half of the time."""
    moves = np.tile([0.0, 1, 0], (3, 2, 2, 1))
    moves[0, 1, 1], moves[2] = [0, 0.5, 0.5], [0, 0, 1]
    rewards = np.zeros((2, 3, 2, 2))
    rewards[0, 0, 1], rewards[1, 0, :, 1] = 1, 1
    return cmg.MarkovGame(
        moves, rewards, 1, initial=[1, 0, 0], state_names=["start", "home", "crashed"]
    )


def test_a_cap_on_an_end_state_limits_the_chance_of_ending_there():
    solution = cmg.solve(crossing(), [Cap("crashed", None, 0.05), None])
    assert solution.long_run[2] == pytest.approx(0.05)
    assert solution.utilities == pytest.approx([0.1, 1])
    assert solution.prices[0] == pytest.approx([2])
    hurried, half = [[0, 1]] * 3, [[0.5, 0.5]] * 3
    for limit, gain in ((0.3, 0), (0.2, np.inf)):
        found = cmg.evaluate(crossing(), [hurried, half], [Cap("crashed", None, limit), None])
        assert found.gains[0] == pytest.approx(gain)


def test_end_states_count_in_a_balance_and_have_no_actions():
    found = cmg.evaluate(crossing(), [[[0.5, 0.5]] * 3] * 2, Balance("home", "crashed"))
    assert found.utilities == pytest.approx([0.5 - (7 / 8 - 1 / 8) ** 2] * 2)
    with pytest.raises(cmg.InputError, match="the game is over in that state"):
        cmg.solve(crossing(), Cap("crashed", 0, 0.05))


def test_a_slack_limit_has_the_price_zero():
    assert cmg.solve("cmg_warehouse", Cap("pickup/pickup", "fast", 0.9)).prices[0] == [0]


def test_an_action_that_one_player_lacks_names_that_player():
    with pytest.raises(cmg.InputError, match=r"For p1: .*one Cap or None for each player"):
        cmg.solve(cmg.tabularize("goofspiel(num_cards=2)"), Cap(None, "[P0]Bid: 1", 0.5))
