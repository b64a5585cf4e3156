"""Traded limits: one price on each holder's own cost, which keeps the total within its cap."""

import numpy as np
import pytest

import cmg_spiel as cmg
from cmg_spiel.utilities import Entropy, Limit, Logit
from tests.random_games import random_game


def first_action(action):
    return action in ("a0", "0", 0)


def taxed(game, tax, players):
    rewards = game.rewards.copy()
    for i in players:
        np.moveaxis(rewards[i], i + 1, 0)[0] -= tax
    return cmg.MarkovGame(game.transitions, rewards, game.discounts, initial=game.initial)


@pytest.mark.parametrize("terms", [None, Logit(0.2), Entropy(0.1)], ids=str)
@pytest.mark.parametrize("seed", range(6))
def test_in_a_table_the_solution_is_an_equilibrium_under_a_tax_at_its_price(seed, terms):
    game = random_game(seed, 4, [(2, 3), (2, 2, 2), (3, 2, 2)][seed % 3])
    holders = range(2 if seed % 3 == 2 else game.num_players)
    cap = 0.5 * sum(cmg.solve(game, terms).occupancy[i][:, 0].sum() for i in holders)
    permits = Limit(first_action, cap, traded=True)
    held = permits + terms if terms else permits
    solution = cmg.solve(game, [held if i in holders else terms for i in range(game.num_players)])
    (price,) = np.unique(np.concatenate(solution.prices))
    assert solution.converged and price > 0
    assert sum(solution.occupancy[i][:, 0].sum() for i in holders) == pytest.approx(cap, rel=1e-5)
    assert cmg.evaluate(taxed(game, price, holders), solution.profile, terms).exploitability < 1e-6


def plants(tax=0.0):
    def reward(role, own, action, crowd):
        burns = action == "burn"
        return burns * (
            {"large": 4, "small": 2}[role] * own - 0.3 * crowd["burn"] - tax * size(role)
        )

    def move(action):
        return {1: 0.7, 2: 0.3} if action == "burn" else {2: 1}

    return cmg.PopulationGame(
        {"large": 2, "small": 3}, ["burn", "rest"], reward, 0.9, move=move, start=[1]
    )


def size(role):
    return {"large": 3, "small": 1}[role]


def emissions(solution):
    sizes = [size(view.role) for view in solution.game.states]
    return sum(own[:, 0] @ sizes for own in solution.occupancy)


def test_a_tax_at_the_price_gives_the_capped_total_of_unequal_roles():
    permits = Limit(lambda role, action: size(role) * (action == "burn"), 3, traded=True)
    solution = cmg.solve(plants(), Logit(0.5) + permits)
    prices = np.ravel(solution.prices)
    assert np.ptp(prices) < 1e-12 and emissions(cmg.solve(plants(), Logit(0.5))) > 5
    assert emissions(solution) == pytest.approx(3, rel=1e-6)
    assert emissions(cmg.solve(plants(prices[0]), Logit(0.5))) == pytest.approx(3, rel=1e-4)


@pytest.mark.parametrize("named", [False, True])
def test_for_equal_players_it_is_a_limit_of_each_ones_share(named):
    def reward(action, crowd):
        return (action == "road") * (20 - 2 * crowd["road"])

    game = cmg.PopulationGame(4, ["road", "rail"], reward, 0.9)
    game, drives = game.to_markov_game() if named else game, lambda action: action == "road"
    traded, own = (cmg.solve(game, Logit(1) + Limit(drives, n, traded=n > 1)) for n in (2, 0.5))
    np.testing.assert_allclose(traded.profile, own.profile, atol=1e-6)
    np.testing.assert_allclose(traded.prices, [[15]] * 4, atol=1e-4)
    np.testing.assert_allclose(own.prices, [[15]] * 4, atol=1e-4)


def two_burners():
    rewards = np.zeros((2, 1, 2, 2))
    rewards[0, 0, 0], rewards[1, 0, :, 0] = 3, 1
    return cmg.MarkovGame(np.ones((1, 2, 2, 1)), rewards, 0.5)


def test_the_permits_go_to_whoever_values_them_most():
    solution = cmg.solve(two_burners(), Limit(first_action, 1.25, traded=True))
    np.testing.assert_allclose(np.ravel(solution.profile), [1, 0, 0.25, 0.75], atol=1e-6)
    np.testing.assert_allclose(solution.prices, 1, atol=1e-6)
    assert not np.any(cmg.solve(two_burners(), Limit(first_action, 2.5, traded=True)).prices)


@pytest.mark.parametrize(
    ("burning", "gain"), [((1, 0), 0), ((0.5, 0.5), 0.5), ((0.5, 0), 0.5), ((1, 0.5), np.inf)]
)
def test_no_price_certifies_a_wrong_split_or_unused_permits(burning, gain):
    profile = [[[p, 1 - p]] for p in burning]
    found = cmg.evaluate(two_burners(), profile, Limit(first_action, 1, traded=True))
    assert found.exploitability >= gain - 1e-9 if gain else found.exploitability < 1e-8


def test_it_is_saved_and_refuses_what_has_no_meaning(tmp_path):
    permits = Limit(first_action, 1.25, traded=True)
    cmg.solve(two_burners(), permits).save(tmp_path / "permits.json")
    loaded = cmg.load_solution(tmp_path / "permits.json")
    assert cmg.evaluate(loaded.game, loaded, loaded.utility).exploitability < 1e-6
    with pytest.raises(cmg.InputError, match="traded"):
        Limit(first_action, 1, traded=True, weight=2)
    with pytest.raises(cmg.InputError, match="traded"):
        cmg.solve(two_burners(), permits, solver=cmg.PGL(steps=2))
