"""Where play is at each step, from any start."""

import numpy as np
import pandas as pd
import pytest

import cmg_spiel as cmg
from tests.parameters.models import sunk_costs
from tests.population_games import el_farol
from tests.random_games import random_game, random_profile
from tests.random_populations import random_population


@pytest.fixture(scope="module")
def duopoly():
    return cmg.solve(sunk_costs(), cmg.utilities.Logit())


@pytest.mark.parametrize("settings", [{}, {"states": 90, "successors": 2}])
def test_the_distribution_is_a_power_of_the_chain(settings):
    game = random_game(3, **settings)
    profile = random_profile(game, 1)
    chain = np.einsum("sa,sb,sabt->st", *profile, game.transitions)
    expected = [game.initial @ np.linalg.matrix_power(chain, step) for step in range(6)]
    np.testing.assert_allclose(cmg.evaluate(game, profile).distribution(5), expected, atol=1e-14)


def test_every_form_of_a_start_means_the_same(duopoly):
    state, row = duopoly.game.states[5], np.eye(12)[5]
    name = duopoly.game.state_names[5]
    for start in (state, name, 5, {state: 1}, pd.Series({name: 1.0}), row, [*row], (*row,)):
        np.testing.assert_array_equal(duopoly.distribution(0, start=start), [row])
        play = cmg.simulate(duopoly.game, duopoly, episodes=3, steps=1, start=start)
        assert play.states.tolist() == [[5]] * 3


def test_a_solution_stands_for_its_long_run_whatever_the_order_of_its_states():
    def solved(jump):
        def step(stock, joint):
            return stock - 4 * joint[0], {
                min(stock + jump, 3) if joint[0] else max(stock - 1, 0): 1
            }

        game = cmg.MarkovGame.from_functions(step, [0], [[0, 1]], 0.9)
        return cmg.solve(game, cmg.utilities.Logit())

    before, after = solved(1), solved(2)
    assert before.game.states != after.game.states
    expected = before.long_run[list(after.game.states)]
    np.testing.assert_allclose(after.distribution(0, start=before), [expected])
    np.testing.assert_allclose(before.distribution(0, start=before), [before.long_run])
    firsts = cmg.simulate(after.game, after, episodes=9000, steps=1, start=before).states
    np.testing.assert_allclose(np.bincount(firsts[:, 0]) / 9000, expected, atol=0.02)


def test_play_stays_in_its_long_run_and_gets_there(duopoly):
    path = duopoly.distribution(3, start=duopoly.long_run)
    np.testing.assert_allclose(path, [duopoly.long_run] * 4)
    np.testing.assert_allclose(duopoly.distribution(300, start=0)[-1], duopoly.long_run)


@pytest.mark.parametrize("seed", range(6))
def test_simulated_play_of_a_population_follows_the_distribution(seed):
    game = random_population(seed) if seed else el_farol(4)
    profile, start = random_profile(game, seed)[:1] * game.num_players, game.states[-1]
    play = cmg.simulate(game, profile, episodes=20_000, steps=3, start=start)
    shares = [np.bincount(own, minlength=game.num_states) / 20_000 for own in play.states.T]
    expected = cmg.evaluate(game, profile).distribution(2, start=start)
    np.testing.assert_allclose(shares, expected, atol=0.015)


@pytest.mark.parametrize(
    ("start", "cause"),
    [
        ((9, 9, 9), r"\(9, 9, 9\)"),
        ([1, 0], r"start has shape \(2,\)"),
        ({(1, 0, 0): 0.5}, "start sums to 0.5"),
        (-np.ones(12), "start gives state"),
    ],
)
def test_a_bad_start_is_refused(duopoly, start, cause):
    with pytest.raises(cmg.InputError, match=cause):
        duopoly.distribution(1, start=start)
