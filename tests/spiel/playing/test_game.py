"""`to_spiel` and the generic game class."""

import copy
import gc
import pickle
import subprocess
import sys

import numpy as np
import pyspiel
import pytest
from open_spiel.python import observation, policy
from open_spiel.python.algorithms import cfr, expected_game_score, exploitability, get_all_states

import cmg_spiel as cmg
from cmg_spiel.spiel.playing import game as table_game
from tests.random_games import random_game, random_profile
from tests.spiel.reference import assert_same_tables, returns_and_nash_conv

SHAPES = [
    {"actions": (3,), "illegal": 0.3},
    {"actions": (2, 3), "illegal": 0.3},
    {"actions": (2, 1, 2), "discount": (0.9, 0.5, 0.0)},
    {"actions": (2, 2), "discount": 0.0},
]


def played(game, *moves):
    state = game.new_initial_state()
    for move in moves:
        state = policy.child(state, move)
    return state


@pytest.mark.parametrize("shape", SHAPES)
def test_any_markov_game_plays_and_has_the_returns_of_its_tables(shape):
    markov = random_game(0, states=3, successors=2, **shape)
    game, profile = cmg.to_spiel(markov, horizon=3), random_profile(markov, 1)
    pyspiel.random_sim_test(game, num_sims=5, serialize=True, verbose=False)
    tabular = cmg.to_tabular_policy(game, profile)
    returns, nash_conv = returns_and_nash_conv(markov, profile, 3)
    value = expected_game_score.policy_value(game.new_initial_state(), tabular)
    assert value == pytest.approx(returns, abs=1e-12)
    assert exploitability.nash_conv(game, tabular) == pytest.approx(nash_conv, abs=1e-12)
    assert pyspiel.nash_conv(*cmg.to_pyspiel_policy(game, profile)) == pytest.approx(
        nash_conv, abs=1e-12
    )
    assert_same_tables(cmg.tabularize(game, episodic=False), markov)


def test_the_return_is_the_value_less_what_lies_past_the_horizon():
    markov = random_game(2, states=2, actions=(2,))
    (rows,) = random_profile(markov, 0)
    step = 0.9 * np.einsum("sa,sat->st", rows, markov.transitions)
    value = np.linalg.solve(np.eye(2) - step, (rows * markov.rewards[0]).sum(axis=1))
    game = cmg.to_spiel(markov, horizon=4)
    found = expected_game_score.policy_value(
        game.new_initial_state(), cmg.to_tabular_policy(game, [rows])
    )
    assert found[0] == pytest.approx(
        markov.initial @ (value - np.linalg.matrix_power(step, 4) @ value)
    )


def test_observations_are_markov_and_information_states_recall_the_history():
    game = pyspiel.load_game("cmg_ipd(horizon=3)")
    early, late = played(game, 1), played(game, 0, [0, 1], 1)
    assert [late.observation_string(player) for player in (0, 1)] == ["0:C/D", "1:C/D"]
    assert early.observation_string(0) == late.observation_string(0)
    assert early.observation_tensor(1) == late.observation_tensor(1) == [0, 1, 0, 1, 0, 0]
    assert early.information_state_string(0) != late.information_state_string(0)
    assert late.information_state_string(0) != late.information_state_string(1)
    assert not game.get_type().provides_information_state_string
    assert len(policy.TabularPolicy(game).state_lookup) == 8


def test_every_history_prints_differently():
    game = pyspiel.load_game("cmg_synthetic(horizon=3)")
    states = get_all_states.get_all_states(game, include_chance_states=True)
    assert len({str(state) for state in states.values()}) == len(states) > 100


def test_observers():
    game = pyspiel.load_game("cmg_ipd")
    observer, state = observation.make_observation(game), played(game, 2)
    observer.set_from(state, 0)
    assert observer.dict["state"].tolist() == [0, 0, 1, 0]
    private = pyspiel.IIGObservationType(public_info=False, perfect_recall=False)
    assert observation.make_observation(game, private).string_from(state, 0) == ""
    assert pyspiel._Observation(game, game.make_observer({})).string_from(state, 1) == "1:D/C"
    with pytest.raises(cmg.InputError, match="no parameters"):
        observation.make_observation(game, params={"colour": True})


def test_cfr_runs_when_information_states_are_declared():
    game = pyspiel.convert_to_turn_based(
        pyspiel.load_game("cmg_ipd(horizon=1,information_state=true)")
    )
    solver = cfr.CFRSolver(game)
    for _ in range(20):
        solver.evaluate_and_update_policy()
    assert solver.average_policy().action_probability_array[:, 1].min() > 0.9


def test_rewards_are_unscaled_and_stay_through_the_chance_node():
    game = pyspiel.load_game("cmg_bach_stravinsky(discount=0.75)")
    state = played(game, 0, [0, 0], 0, [1, 1])
    assert state.chance_outcomes() == [(3, 0.75), (4, 0.25)]
    for each in (state, state.child(3), state.child(4)):
        assert (each.rewards(), each.returns()) == ([2, 3], [5, 5])
    assert state.child(4).is_terminal()


def test_a_flat_joint_action_counts_as_in_openspiels_own_games():
    ours, stock = (
        played(pyspiel.load_game("cmg_iterated"), 0),
        pyspiel.load_game("matrix_pd").new_initial_state(),
    )
    assert ours.legal_actions() == stock.legal_actions()
    for flat in stock.legal_actions():
        assert ours.child(flat).returns() == stock.child(flat).returns()
    assert ours.action_to_string(1) == "Defect/Cooperate"


@pytest.mark.parametrize("actions", [[0, 1], [0, 2], [-1, 0], [0]])
def test_an_illegal_joint_action_is_refused(actions):
    markov = cmg.MarkovGame(
        np.ones((1, 2, 2, 1)), np.ones((2, 1, 2, 2)), 0.5, legal=[[[1, 1]], [[1, 0]]]
    )
    with pytest.raises(cmg.InputError, match="not legal"):
        played(cmg.to_spiel(markov), 0, actions)


def test_states_hold_no_tables_and_survive_copying():
    state = played(pyspiel.load_game("cmg_pathfinding"), 0, [1, 3])
    assert len(state.serialize()) < 500
    for again in (pickle.loads(pickle.dumps(state)), copy.deepcopy(state), state.clone()):
        assert (str(again), again.returns()) == (str(state), state.returns())
        assert again.chance_outcomes() == state.chance_outcomes()


def test_a_game_in_memory_and_its_states_reach_another_process():
    game = cmg.to_spiel(random_game(3))
    state = played(game, 1, [1, 2])
    code = (
        "import pickle, sys, pyspiel; game, state = pickle.load(sys.stdin.buffer);"
        "print(pyspiel.load_game(str(game)), state.chance_outcomes())"
    )
    done = subprocess.run(
        [sys.executable, "-c", code],
        input=pickle.dumps((game, state)),
        capture_output=True,
        check=True,
    )
    assert done.stdout.decode().strip() == f"{game} {state.chance_outcomes()}"


def test_a_game_in_memory_lives_as_long_as_a_state_or_a_twin_of_it():
    state = cmg.to_spiel(random_game(4)).new_initial_state()
    twin = cmg.to_spiel(random_game(4))
    text = str(twin)
    gc.collect()
    assert len(state.chance_outcomes()) == 4
    del state
    gc.collect()
    assert pyspiel.load_game(text).num_players() == 2
    del twin
    gc.collect()
    with pytest.raises(cmg.InputError, match="only while that game exists"):
        pyspiel.load_game(text)


def test_games_that_differ_only_in_names_stay_apart():
    markov = random_game(5)
    renamed = cmg.MarkovGame(markov.transitions, markov.rewards, 0.9, state_names=list("wxyz"))
    games = [cmg.to_spiel(markov), cmg.to_spiel(renamed)]
    assert [played(pyspiel.load_game(str(g)), 0).observation_string(0) for g in games] == [
        "0:s0",
        "0:w",
    ]


def test_to_spiel_checks_its_arguments():
    with pytest.raises(cmg.InputError, match="takes a MarkovGame"):
        cmg.to_spiel("cmg_ipd")
    with pytest.raises(cmg.InputError, match="horizon"):
        cmg.to_spiel(random_game(0), horizon=2.5)


def test_a_name_that_is_registered_again_has_its_new_parameters(monkeypatch):
    monkeypatch.setattr(table_game, "_registry", dict(table_game._registry))
    table_game.register("test_again")(lambda states=2: random_game(0, states))
    table_game.register("test_again")(lambda states=3, seed=1: random_game(seed, states))
    assert_same_tables(cmg.tabularize("test_again(seed=2)"), random_game(2, 3))
