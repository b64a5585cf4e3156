"""Games of conflict that only the engine solves in good time, and its results at a time limit."""

import numpy as np
import pytest

import cmg_spiel as cmg
from cmg_spiel.games import industry
from cmg_spiel.utilities import Cap, Entropy
from tests import field_games, large_games


@pytest.mark.slow
def test_entropy_is_solved_on_the_classes():
    solution = cmg.solve(large_games.two_coins(), Entropy(0.1), time_limit=60)
    assert solution.converged
    # The board wraps, so states that differ by a shift of all four cells play alike.
    policy = solution.profile[0].reshape(*[3] * 8, -1)
    np.testing.assert_allclose(np.roll(policy, 1, (0, 2, 4, 6)), policy, atol=1e-12)


@pytest.mark.slow
def test_a_population_mixes_without_shocks():
    game = large_games.two_lanes()
    solution = cmg.solve(game, time_limit=60)
    assert solution.converged
    # A driver is indifferent where 1 + 99 p = 2 (1 + 99 (1 - p)).
    assert solution.profile[0][game.initial.argmax(), 0] == pytest.approx(199 / 297, abs=1e-4)


@pytest.mark.slow
def test_learning_by_doing_has_a_symmetric_equilibrium():
    game = field_games.learning_by_doing((1, 11, 21))
    solution = cmg.solve(game, symmetric=True, time_limit=120)
    assert solution.converged
    assert solution.utilities[0] == pytest.approx(solution.utilities[1])


@pytest.mark.slow
def test_firms_keep_to_a_tight_cap():
    game = industry.industry(4)
    solution = cmg.solve(game, industry.terms() + Cap(None, "success", 0.2), time_limit=120)
    share = solution.occupancy[0][:, game.action_names[0].index("success")].sum()
    assert solution.converged and share == pytest.approx(0.2, abs=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::cmg_spiel.ConvergenceWarning")
def test_a_gain_at_the_time_limit_is_informative():
    game, cap = cmg.tabularize("cmg_stag_hunt"), Cap(None, "up", 0.1, weight=5)
    solution = cmg.solve(game, cap, tolerance=1e-14, time_limit=5)
    exact = cmg.evaluate(game, solution, cap).exploitability
    assert not solution.converged and exact - 1e-9 <= solution.exploitability <= 10 * exact
