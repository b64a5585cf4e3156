"""Hard limits in the user's own units, against mixtures of all pure policies."""

import itertools
import warnings

import numpy as np
import pytest

import cmg_spiel as cmg
from cmg_spiel.utilities import Limit
from tests import reference
from tests.random_games import random_game, random_profile

SLACK = 1.001e-6


def corners(game, profile, player, table):
    """The mean reward and the mean of a cost `[S, A_i]`, under each pure policy of a player."""
    rewards = reference.faced(game, profile, player, game.rewards[player])
    found = []
    for choices in itertools.product(range(table.shape[1]), repeat=len(table)):
        pure = list(profile)
        pure[player] = np.eye(table.shape[1])[list(choices)]
        time = reference.occupancy(game, pure, player)
        found.append((np.sum(time * rewards), np.sum(time * table)))
    return np.transpose(found)


def best_within(rewards, costs, bound):
    """Under one constraint, a linear program has its optimum on an edge."""
    (inside,), (outside,) = np.nonzero(costs <= bound), np.nonzero(costs > bound)
    shares = (bound - costs[inside, None]) / (costs[outside] - costs[inside, None])
    mixed = (1 - shares) * rewards[inside, None] + shares * rewards[outside]
    return max(rewards[inside].max(initial=-np.inf), mixed.max(initial=-np.inf))


def case(seed, players):
    """A game, a cost of the first player, +1 for at_most or -1 for at_least, and a bound."""
    rng = np.random.default_rng(seed)
    game, unit = random_game(seed, 3, (3, 2)[:players]), 10.0 ** rng.integers(-9, 10)
    cost, sign = unit * (rng.random((3, 3)) - rng.choice([0, 0, 1])), rng.choice([1, -1])
    levels = corners(game, random_profile(game, seed), 0, cost)[1]
    bound = np.quantile(levels, 0.5 - 0.2 * sign)
    kind = rng.choice(["plain", "helps", "harms", "zero"])
    if kind == "zero":
        cost, bound = cost - bound, 0.0
    if kind != "plain":
        outlier = unit * 10.0 ** rng.integers(3, 9)
        cost[rng.integers(3), rng.integers(3)] = sign * outlier * (-1 if kind == "helps" else 1)
    limit = Limit(cost, **{"at_most" if sign > 0 else "at_least": bound})
    return game, [limit, None][:players], sign * cost, sign * bound


def excess(game, profile, cost, bound):
    """As a share of the bound, or for a bound of 0 of the costs that offset each other."""
    time = reference.occupancy(game, profile, 0)
    return (np.sum(time * cost) - bound) / (abs(bound) or np.sum(time * abs(cost)))


@pytest.mark.parametrize("seed", range(40))
def test_solve_keeps_a_limit_in_any_unit(seed):
    game, utility, cost, bound = case(seed, 1 + seed % 2)
    found = cmg.solve(game, utility, time_limit=20)
    assert found.converged
    assert excess(game, found.profile, cost, bound) <= SLACK
    best = best_within(*corners(game, found.profile, 0, cost), bound)
    assert found.utilities[0] == pytest.approx(best, abs=1e-5)


@pytest.mark.parametrize("seed", range(100, 130))
def test_the_optimum_keeps_a_limit_in_any_unit(seed):
    game, utility, cost, bound = case(seed, 1)
    found = cmg.optimum(game, utility, time_limit=20)
    assert excess(game, found.profile, cost, bound) <= SLACK
    best = best_within(*corners(game, found.profile, 0, cost), bound)
    assert found.welfare == pytest.approx(best, abs=1e-5)


@pytest.mark.parametrize("seed", range(200, 240))
def test_evaluate_tells_the_two_sides_of_a_bound_apart(seed):
    game, _, cost, _ = case(seed, 2)
    profile = random_profile(game, seed + 1)
    # An outlier is nearly avoided, so that the mean is small beside it.
    profile[0][abs(cost) > 100 * np.median(abs(cost))] = 1e-12
    profile[0][:] /= profile[0].sum(axis=1, keepdims=True)
    mean = np.sum(reference.occupancy(game, profile, 0) * cost)
    for sign, side in (1, "at_most"), (-1, "at_least"):
        wide, narrow = (
            cmg.evaluate(game, profile, [Limit(sign * cost, **{side: sign * bound}), None])
            for bound in (mean + 1e-5 * abs(mean), mean - 1e-5 * abs(mean))
        )
        assert narrow.gains[0] == np.inf
        best = best_within(*corners(game, profile, 0, cost), mean + 1e-5 * abs(mean))
        assert wide.utilities[0] + wide.gains[0] == pytest.approx(best, abs=1e-6)


def test_a_cost_in_a_state_out_of_reach_does_not_switch_a_limit_off():
    game = cmg.MarkovGame([[[1, 0]] * 2, [[0, 1]] * 2], [[[1, 0], [0, 0]]], 0.9, initial=[1, 0])
    limit = Limit([[0, 1], [1e8, 1e8]], at_least=0.5)
    assert cmg.solve(game, limit).utilities[0] == pytest.approx(0.5)
    assert cmg.optimum(game, limit).welfare == pytest.approx(0.5)
    assert cmg.evaluate(game, [[[1, 0], [1, 0]]], limit).gains[0] == np.inf


def test_a_floor_under_a_cost_that_soars_in_rare_crowds():
    game = cmg.PopulationGame(40, ["give", "keep"], lambda action: 1.0 * (action == "keep"), 0.9)
    found = cmg.solve(game, Limit(lambda crowd: 1.5 ** crowd["give"], at_least=2, shared=True))
    assert found.profile[0][0, 0] == pytest.approx(2 * (2 ** (1 / 40) - 1), rel=1e-4)


def test_a_floor_under_a_rare_event():
    moves = [[[1, 0], [1 - 1e-7, 1e-7]], [[1, 0], [1, 0]]]
    game = cmg.MarkovGame(moves, [[[1, 0], [0, 0]]], 0.9, initial=[1, 0])
    found = cmg.solve(game, Limit([0, 1], at_least=4.5e-8))
    assert found.profile[0][0, 1] == pytest.approx(0.5, rel=1e-5)


@pytest.mark.parametrize("offset", [0, 1e9])
def test_a_bound_that_can_only_just_be_met(offset):
    game = cmg.MarkovGame(np.ones((1, 2, 1)), [[[0, 1]]], 0.9)
    with warnings.catch_warnings(action="error"):
        found = cmg.solve(game, Limit([[offset + 0.7 + 0.1, offset]], at_least=offset + 0.8))
    assert found.profile[0][0, 0] == pytest.approx(1, abs=1e-6)
