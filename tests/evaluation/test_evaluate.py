import itertools

import numpy as np
import pytest

import cmg_spiel as cmg
from cmg_spiel import solving, utilities
from cmg_spiel.algorithms.homotopy import responses
from cmg_spiel.algorithms.homotopy.responses import best_response_hints
from cmg_spiel.base import clock
from cmg_spiel.evaluation import column_generation
from cmg_spiel.evaluation.exploitability import SolverEstimates, best_deviations
from cmg_spiel.model.game import tables_of
from tests import reference
from tests.families import case
from tests.large_families import large_case
from tests.random_games import random_game, random_profile


def deviating(profile, player, policy):
    return (*profile[:player], policy, *profile[player + 1 :])


@pytest.mark.parametrize("seed", range(5))
def test_gains_are_those_of_the_best_of_all_pure_policies(seed):
    game = random_game(seed, states=3, actions=(3, 2), discount=[0.5, 0.95], illegal=0.3)
    profile = random_profile(game, seed)
    evaluation = cmg.evaluate(game, profile)
    for player, legal in enumerate(game.legal):
        rewards = reference.faced(game, profile, player, game.rewards[player])

        def utility(policy, player=player, rewards=rewards):
            played = deviating(profile, player, policy)
            return np.sum(reference.occupancy(game, played, player) * rewards)

        choices = itertools.product(*map(np.flatnonzero, legal))
        best = max(utility(np.eye(legal.shape[1])[list(choice)]) for choice in choices)
        assert evaluation.utilities[player] == pytest.approx(utility(profile[player]), abs=1e-13)
        assert evaluation.utilities[player] + evaluation.gains[player] == pytest.approx(best, 1e-12)
        assert utility(evaluation.best_responses[player]) == pytest.approx(best, abs=1e-13)
        expected = reference.occupancy(game, profile, player)
        np.testing.assert_allclose(evaluation.occupancy[player], expected, atol=1e-14)


@pytest.mark.parametrize("seed", [*range(1, 33, 2), 647])
def test_gains_with_terms_agree_with_a_convex_program_and_are_attained(seed):
    game, utility, *_ = case(seed, max_states=13)
    profile = random_profile(game, seed)
    evaluation = cmg.evaluate(game, profile, utility)
    scale, response = reference.ranges(game)[0], evaluation.best_responses[0]
    played, best = reference.utility_and_best(game, profile, 0, utility)
    attained, _ = reference.utility_and_best(game, deviating(profile, 0, response), 0, utility)
    assert evaluation.utilities[0] == pytest.approx(played, abs=1e-9 * scale)
    assert evaluation.gains[0] >= best - played - 1e-10 * scale
    assert evaluation.gains[0] == pytest.approx(attained - played, abs=1e-9 * scale)


@pytest.mark.filterwarnings("ignore:The gain of")
@pytest.mark.parametrize("steps", [0, 2, 6])
@pytest.mark.parametrize("seed", range(1, 17, 2))
def test_the_gain_is_never_understated_when_the_search_for_a_response_fails(
    seed, steps, monkeypatch
):
    game, utility, *_ = case(seed, max_states=13)
    profile = random_profile(game, seed)
    true = cmg.evaluate(game, profile, utility).gains
    arclength_then_damped_points = responses.arclength_then_damped_points
    monkeypatch.setattr(column_generation, "_MAX_COLUMNS", steps)
    monkeypatch.setattr(
        responses,
        "arclength_then_damped_points",
        lambda *at: itertools.islice(arclength_then_damped_points(*at), steps),
    )
    bound = cmg.evaluate(game, profile, utility).gains
    assert np.all(bound >= true - 1e-9 * reference.ranges(game))


def test_the_best_response_to_entropy_is_the_softmax():
    rewards = np.array([0.0, 1.0, 3.0])
    game = cmg.MarkovGame(np.ones((1, 3, 1)), [[rewards]], 0.9)
    evaluation = cmg.evaluate(game, [[[1, 0, 0]]], utilities.Entropy(2))
    weights = np.exp(rewards / 2)
    assert evaluation.exploitability == pytest.approx(2 * np.log(weights.sum()), abs=1e-11)
    np.testing.assert_allclose(evaluation.best_responses[0][0], weights / weights.sum())


@pytest.mark.parametrize("utility", [None, [utilities.Entropy(0.3), None]])
def test_every_start_gives_the_worst_of_the_single_starts(utility):
    game = random_game(4, states=3)
    profile = random_profile(game, 0)
    singles = [
        cmg.evaluate(
            cmg.MarkovGame(game.transitions, game.rewards, 0.9, initial=start), profile, utility
        ).gains
        for start in np.eye(3)
    ]
    worst = cmg.evaluate(game, profile, utility, every_start=True)
    np.testing.assert_allclose(worst.gains, np.max(singles, axis=0), atol=1e-11)
    assert np.all(worst.gains > cmg.evaluate(game, profile, utility).gains)


@pytest.mark.parametrize("utility", [None, utilities.Entropy(1e-3)])
def test_an_illegal_action_is_no_way_out_of_negative_payoffs(utility):
    game = cmg.MarkovGame(np.ones((1, 3, 1)), [[[-5, -6, 0]]], 0.9, legal=[[[1, 1, 0]]])
    assert cmg.evaluate(game, [[[1, 0, 0]]], utility).exploitability < 1e-10


@pytest.mark.parametrize(
    ("policy", "cause"),
    [
        ([[[0.5, 0.6, 0]]], "sums to 1.1"),
        ([[[1.5, -0.5, 0]]], "'a1' the probability -0.5"),
        ([[[0.5, 0, 0.5]]], "illegal action 'a2'"),
        ([[[np.nan, 1, 0]]], "probability nan"),
        ([[[1, 0]]], r"must be \(1, 3\)"),
    ],
)
def test_a_faulty_policy_is_refused(policy, cause):
    game = cmg.MarkovGame(np.ones((1, 3, 1)), np.zeros((1, 1, 3)), 0.9, legal=[[[1, 1, 0]]])
    with pytest.raises(cmg.InputError, match=cause):
        cmg.evaluate(game, policy)


@pytest.mark.parametrize("seed", range(6))
def test_large_sparse_games_and_wrong_guesses_at_their_values(seed):
    game = large_case(seed, 750).game
    profile = random_profile(game, seed)
    found = cmg.evaluate(game, profile, every_start=True)
    for player in range(game.num_players):
        expected = reference.gains_by_start(game, profile, player).max()
        assert found.gains[player] == pytest.approx(expected, abs=1e-10)
    for guess in (0.0, 1e9, np.nan):
        values = np.full((game.num_players, game.num_states), guess)
        nothing = [None] * game.num_players
        again = best_deviations(
            tables_of(game),
            nothing,
            profile,
            found.occupancy,
            None,
            estimates=SolverEstimates(values),
        )
        assert [each.worst_gain for each in again] == pytest.approx(found.gains, abs=1e-10)


def test_a_bound_that_stays_loose_is_not_passed_off_as_the_gain(monkeypatch):
    def only_the_first(bracket):
        return itertools.islice(best_response_hints(bracket), 1)

    monkeypatch.setattr(solving, "best_response_hints", only_the_first)
    monkeypatch.setattr(responses, "arclength_then_damped_points", lambda *_: iter(()))
    with pytest.warns(UserWarning, match="is only an upper bound"):
        cmg.evaluate("cmg_warehouse", [[[0.5, 0.5]] * 4] * 2, cmg.utilities.Entropy(0.1))


@pytest.mark.parametrize("utility", [None, utilities.Entropy(0.1), utilities.Cap(None, 0, 0.9)])
@pytest.mark.filterwarnings("ignore:The gain of")
def test_an_evaluation_out_of_time_gives_true_bounds(utility, monkeypatch):
    game = random_game(0, 30, successors=2, discount=0.95)
    profile = random_profile(game, 0)
    exact = cmg.evaluate(game, profile, utility, time_limit=60)
    np.testing.assert_array_equal(exact.gains, cmg.evaluate(game, profile, utility).gains)
    start = clock.Deadline.__init__

    def without_grace(self, *seconds):
        start(self, *seconds)
        self.grace = 0.0

    monkeypatch.setattr(clock.Deadline, "__init__", without_grace)
    with pytest.warns(UserWarning, match="time_limit was reached"):
        hurried = cmg.evaluate(game, profile, utility, time_limit=1e-9)
    np.testing.assert_allclose(hurried.utilities, exact.utilities)
    assert np.all(np.isfinite(hurried.gains) & (hurried.gains > exact.gains))
