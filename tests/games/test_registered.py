"""Every registered game keeps OpenSpiel's contract."""

import copy
import pickle
import subprocess
import sys
from importlib import resources

import numpy as np
import pyspiel
import pytest
from open_spiel.python import rl_environment
from open_spiel.python.algorithms import evaluate_bots, expected_game_score, exploitability
from open_spiel.python.bots.policy import PolicyBot

import cmg_spiel as cmg
from cmg_spiel.games import catalogue
from cmg_spiel.model.game import fingerprint
from tests import field_games
from tests.random_games import random_profile
from tests.spiel.reference import assert_same_tables, returns_and_nash_conv

NAMES = [name for name, _, _ in catalogue()]
FISHERY = resources.files("cmg_spiel") / "samples" / "fishery.csv"
NEEDED = {
    "cmg_file": {"path": str(FISHERY), "discount": 0.9},
    # The same code at a size whose tree OpenSpiel can walk.
    "cmg_coin_game": {"side": 2},
    "cmg_entry_exit": {"firms": 2},
    "cmg_harvest": {"length": 4},
    "cmg_quality_ladder": {"rungs": 3, "investments": 2},
    "cmg_stag_hunt": {"side": 2},
}
SMALL = {"cmg_pathfinding": {"grid": "aB/bA"}}
HORIZONS = {"cmg_ipd": 3, "cmg_warehouse": 3, "cmg_synthetic": 3, "cmg_coin_game": 1}
POPULATIONS = ["cmg_demand_response", "cmg_distancing", "cmg_industry", "cmg_pollution_tax"]
every_game = pytest.mark.parametrize("name", [name for name in NAMES if name not in POPULATIONS])


def load(name, **parameters):
    return pyspiel.load_game(name, {**NEEDED.get(name, {}), **parameters})


def test_the_catalogue_lists_the_games_that_openspiel_knows():
    short = (
        "bach_stravinsky coin_game demand_response distancing el_farol entry_exit file harvest "
        "industry ipd iterated pathfinding pollution_tax public_goods quality_ladder stag_hunt "
        "synthetic warehouse"
    )
    assert [f"cmg_{name}" for name in short.split()] == NAMES
    assert [name for name in pyspiel.registered_names() if name.startswith("cmg")] == NAMES
    for _, description, defaults in catalogue():
        assert description and "\n" not in description
        assert "discount" in defaults and defaults["horizon"] == 1000


@pytest.mark.parametrize("name", POPULATIONS)
def test_a_population_is_pickled_and_reloaded(name):
    game = load(name, discount=0.75, horizon=7)
    for again in pickle.loads(pickle.dumps(game)), pyspiel.load_game(str(game)):
        assert str(again) == str(game)
        assert len({fingerprint(cmg.tabularize(g, episodic=False)) for g in (again, game)}) == 1


@pytest.mark.parametrize("name", NAMES)
def test_random_simulations_with_serialization(name):
    pyspiel.random_sim_test(load(name, horizon=8), num_sims=3, serialize=True, verbose=False)
    pyspiel.random_sim_test(load(name), num_sims=2, serialize=False, verbose=False)


@every_game
def test_pickling_copying_and_reloading(name):
    game = load(name, discount=0.75, horizon=7)
    pickled = pickle.loads(pickle.dumps(game))
    for again in (pickled, copy.deepcopy(game), pyspiel.load_game(str(game))):
        assert str(again) == str(game)
        assert again.max_game_length() == 7
        assert_same_tables(*(cmg.tabularize(each, episodic=False) for each in (again, game)))
        assert again.new_initial_state().chance_outcomes()
    assert pickle.loads(pickle.dumps(game.get_type())).short_name == name
    assert np.all(cmg.tabularize(game, episodic=False).discounts == 0.75)


@every_game
def test_rl_environment_sees_the_rewards_of_the_tables(name):
    game = load(name, horizon=20)
    markov, rng = cmg.tabularize(game, episodic=False), np.random.default_rng(0)
    environment = rl_environment.Environment(game)
    environment.seed(0)
    step = environment.reset()
    while not step.last():
        state = np.argmax(step.observations["info_state"][0][markov.num_players :])
        actions = [rng.choice(legal) for legal in step.observations["legal_actions"]]
        step = environment.step(actions)
        np.testing.assert_allclose(step.rewards, markov.rewards[:, state, *actions])


@every_game
def test_bots_play_a_policy(name):
    game = load(name, horizon=1)
    markov, rng = cmg.tabularize(game, episodic=False), np.random.RandomState(0)
    profile = random_profile(markov, 0)
    policy = cmg.to_tabular_policy(game, profile)
    bots = [PolicyBot(player, rng, policy) for player in range(game.num_players())]
    scores = [evaluate_bots.evaluate_bots(game.new_initial_state(), bots, rng) for _ in range(300)]
    error = np.mean(scores, axis=0) - returns_and_nash_conv(markov, profile, 1)[0]
    assert np.all(np.abs(error) <= 4 * np.std(scores, axis=0) / np.sqrt(300) + 1e-12)


@every_game
@pytest.mark.parametrize("solved", [True, False], ids=["equilibrium", "random"])
@pytest.mark.slow
def test_openspiels_evaluators_agree_with_dynamic_programming(name, solved):
    horizon = HORIZONS.get(name, 2)
    game = load(name, horizon=horizon, **SMALL.get(name, {}))
    if solved:
        solution = cmg.solve(game)
        profile, policy = solution.profile, solution.policy
    else:
        profile = random_profile(cmg.tabularize(game), 1)
        policy = cmg.to_tabular_policy(game, profile)
    returns, nash_conv = returns_and_nash_conv(cmg.tabularize(game), profile, horizon)
    exact = {"abs": 1e-9, "rel": 0}
    value = expected_game_score.policy_value(game.new_initial_state(), policy)
    assert value == pytest.approx(returns, **exact)
    assert exploitability.nash_conv(game, policy) == pytest.approx(nash_conv, **exact)

    turn_based, table = cmg.to_pyspiel_policy(game, policy)
    value = pyspiel.expected_returns(turn_based.new_initial_state(), table, -1, True)
    assert value == pytest.approx(returns, **exact)
    assert pyspiel.nash_conv(turn_based, table) == pytest.approx(nash_conv, **exact)


@every_game
@pytest.mark.slow
def test_the_walk_finds_the_tables_that_are_handed_over(name):
    game = load(name, **({"grid": "A.B/*.*/b.a"} if name == "cmg_pathfinding" else {}))
    given = cmg.tabularize(game)
    walked = cmg.tabularize(game, state_key=lambda state: state.observation_string(0)[2:])
    assert sorted(walked.state_names) == sorted(given.state_names)
    order = [walked.state_names.index(state) for state in given.state_names]
    close = {"rtol": 0, "atol": 1e-12}
    np.testing.assert_allclose(walked.transitions[order][..., order], given.transitions, **close)
    np.testing.assert_allclose(walked.rewards[:, order], given.rewards, **close)
    np.testing.assert_allclose(walked.initial[order], given.initial, **close)
    np.testing.assert_allclose(walked.discounts, given.discounts, **close)
    assert walked.action_names == given.action_names


@pytest.mark.parametrize(
    ("name", "same"),
    [
        ("cmg_coin_game", None),
        ("cmg_entry_exit", field_games.entry_game),
        ("cmg_harvest", field_games.harvest),
        ("cmg_quality_ladder", field_games.pakes_mcguire),
        ("cmg_stag_hunt", field_games.stag_hunt),
    ],
)
@pytest.mark.slow
def test_the_fields_games_solve_at_their_defaults_and_match_a_second_definition(name, same):
    pyspiel.random_sim_test(pyspiel.load_game(name), num_sims=2, serialize=False, verbose=False)
    solution = cmg.solve(name)
    assert solution.converged
    games = [solution.game, same()] if same else []
    uniform = ([np.ones(own.shape) / own.shape[1] for own in game.legal] for game in games)
    if found := list(map(cmg.evaluate, games, uniform)):
        np.testing.assert_allclose(*(np.sort(each.values) for each in found), atol=1e-9)
        np.testing.assert_allclose(*(each.gains for each in found), atol=1e-9)


def test_a_stolen_coin_costs_its_owner_and_changes_colour():
    game = cmg.tabularize("cmg_coin_game")
    state = game.state_names.index("r0c0/r1c1/coin1@r0c2")
    left, down = map(game.action_names[0].index, ("left", "down"))
    assert game.rewards[:, state, left, down].tolist() == [1, -2]
    following = [game.states[k] for k in np.flatnonzero(game.transitions[state, left, down])]
    assert {(each.agents, each.owner) for each in following} == {(((0, 2), (2, 1)), 0)}
    assert len(following) == 7


def test_importing_registers_the_games_and_the_interpreter_exits_cleanly():
    code = (
        "import pyspiel, cmg_spiel; game = pyspiel.load_game('cmg_ipd'); print(game.num_players())"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "2\n", "")
