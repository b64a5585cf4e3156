"""A population's figures, against the same game with named players."""

import numpy as np
import pytest
from open_spiel.python.algorithms.expected_game_score import policy_value
from scipy import special

import cmg_spiel as cmg
from cmg_spiel.model.populations import tables
from cmg_spiel.utilities import Balance, Cap, Effort, Entropy, Imitation, Limit, Logit
from tests import reference
from tests.random_populations import (
    by_state,
    random_arguments,
    random_policy,
    random_population,
    transcribed,
)


def profile_of(game, seed):
    """Unequal policies where the game allows them."""
    is_alike = len({view.own for view in game.states}) > 1
    return [random_policy(game, seed + i * (not is_alike)) for i in range(game.num_players)]


def assert_same(found, expected, within=1e-9):
    np.testing.assert_allclose(found.utilities, expected.utilities, atol=within)
    np.testing.assert_allclose(found.gains, expected.gains, atol=within)


@pytest.mark.parametrize("seed", range(24))
def test_utilities_and_gains_are_those_of_a_plain_transcription(seed):
    given = random_arguments(seed)
    game, plain = cmg.PopulationGame(**given), transcribed(given)
    found = cmg.evaluate(game, profile := profile_of(game, seed))
    written = by_state(game, profile, plain)
    assert_same(found, cmg.evaluate(plain, written))
    assert_same(found, cmg.evaluate(game.to_markov_game(), found))
    assert found.gains[-1] == pytest.approx(
        plain.initial @ reference.gains_by_start(plain, written, game.num_players - 1), abs=1e-8
    )


def terms_for(kind, game, player=None):
    """For the population, or for one player of its `to_markov_game()`."""
    has_owns = len({view.own for view in game.states}) > 1 and player is not None
    least = min(view.own for view in game.states)

    def is_least(state):
        return (state.owns[player] if has_owns else state.own) == least

    def crowded(crowd, action):
        return crowd["a"] ** 2 + (action == "a")

    def crowded_by_name(joint_action, action):
        return joint_action.count("a") ** 2 + (action == "a")

    if kind == "limit":
        return Limit(crowded if player is None else crowded_by_name, 1.5, weight=0.3)
    return {
        "cap": Cap(is_least, "a", 0.1, weight=2),
        "hard cap": Cap(is_least, "a", 0.999),
        "balance": Balance(is_least, None, 0.5),
        "logit": Logit(0.3),
        "effort": Effort("b", "a", lambda p: p**2) + Logit(0.2, groups=[["a", "b"]]),
    }[kind]


@pytest.mark.filterwarnings("ignore:.*counts nothing")
@pytest.mark.parametrize("kind", ["cap", "hard cap", "balance", "limit", "logit", "effort"])
@pytest.mark.parametrize("seed", [24, 25, 27, 38, 41])
def test_terms_mean_the_same_with_named_players(seed, kind):
    game = random_population(seed)
    found = cmg.evaluate(game, profile_of(game, seed), terms_for(kind, game))
    terms = [terms_for(kind, game, player) for player in range(game.num_players)]
    assert_same(found, cmg.evaluate(game.to_markov_game(), found, terms), 1e-7)


@pytest.mark.parametrize("seed", range(3))
def test_without_own_states_entropy_and_imitation_are_those_of_named_players(seed):
    game = random_population(seed, owns=1)
    terms, profile = Entropy(0.2) + Imitation(profile_of(game, 9), 0.3), profile_of(game, seed)
    named = cmg.evaluate(game.to_markov_game(), profile, terms)
    assert_same(cmg.evaluate(game, profile, terms), named, 1e-8)


def test_entropy_lacks_that_of_which_rival_is_where_and_imitation_lacks_nothing():
    game = random_population(1, players=4, owns=2)
    named, other = game.to_markov_game(), cmg.evaluate(game, profile_of(game, 9))
    found = cmg.evaluate(game, profile_of(game, 0), Entropy(0.5))
    orders = [special.comb(3, view.rivals[0]) for view in game.states]
    lacking = 0.5 * found.occupancy[0].sum(axis=1) @ np.log(orders)
    assert lacking > 0.01
    expected = cmg.evaluate(named, found, Entropy(0.5)).utilities
    np.testing.assert_allclose(found.utilities + lacking, expected)
    terms = Imitation(other, 0.5)
    assert_same(cmg.evaluate(game, found, terms), cmg.evaluate(named, found, terms), 1e-8)


@pytest.mark.parametrize("seed", [0, 1, 4, 5, 8])
def test_openspiel_gives_the_value_of_a_short_game(seed):
    game = random_population(seed)
    found, steps = cmg.evaluate(game, profile_of(game, seed)), 2
    played, policy = cmg.to_spiel(game, horizon=steps), cmg.to_tabular_policy(game, found)
    named = cmg.tabularize(cmg.to_spiel(game.to_markov_game(), horizon=steps), episodic=True)
    lifted = cmg.evaluate(game.to_markov_game(), policy)
    rows = [
        lifted.game.state_names.index(name.partition(": ")[2]) for name in named.state_names[:-1]
    ]
    profile = [
        np.vstack([own[rows], legal[-1]])
        for own, legal in zip(lifted.profile, named.legal, strict=True)
    ]
    expected = cmg.evaluate(named, profile).utilities
    np.testing.assert_allclose(policy_value(played.new_initial_state(), policy), expected)


@pytest.mark.parametrize("seed", range(30, 38))
def test_the_factors_of_a_large_game_give_what_its_matrix_does(seed, monkeypatch):
    given = random_arguments(seed, owns=3, players=3)
    given["world_move"] = lambda world, everyone, shock: {
        0: 0.5,
        1 + everyone[1] % 2 * (shock == "low"): 0.5,
    }
    game = cmg.PopulationGame(**given)
    monkeypatch.setattr(tables, "_FACTORED_FROM", 0)
    factored = cmg.PopulationGame(**given)
    assert factored._tables.is_factored == (len({view.own for view in game.states}) > 1)
    found, expected = (
        cmg.evaluate(each, profile_of(game, seed), Logit(0.1)) for each in (factored, game)
    )
    assert_same(found, expected, 1e-12)
    for figure in ("occupancy", "values", "long_run"):
        np.testing.assert_allclose(getattr(found, figure), getattr(expected, figure), atol=1e-10)


def test_pure_and_mixed_rivals_add_up_as_they_do_by_name():
    game = cmg.tabularize("cmg_distancing(players=6)")
    mixed, pure = random_policy(game, 0), np.eye(4)[[1, 3]]
    profile = [mixed, pure, mixed, np.eye(4)[[0, 0]], pure, random_policy(game, 1)]
    assert_same(cmg.evaluate(game, profile), cmg.evaluate(game.to_markov_game(), profile))


def test_the_worst_start_is_a_view():
    game = random_population(1, players=3, owns=2)
    found = cmg.evaluate(game, profile_of(game, 0), every_start=True)
    assert_same(found, cmg.evaluate(game.to_markov_game(), found, every_start=True))
    capped = [
        cmg.evaluate(game, found, Cap(None, "a", 0.1, 2), every_start=each)
        for each in (False, True)
    ]
    assert capped[1].gains[0] > capped[0].gains[0]
