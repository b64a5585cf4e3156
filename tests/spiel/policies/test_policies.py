"""Policies go to OpenSpiel and come back."""

import copy
import json
import pickle
import subprocess
import sys

import numpy as np
import pyspiel
import pytest
from open_spiel.python import policy as spiel_policy
from open_spiel.python import rl_agent_policy
from open_spiel.python.algorithms import evaluate_bots, policy_aggregator, tabular_qlearner
from open_spiel.python.bots.policy import PolicyBot

import cmg_spiel as cmg
from cmg_spiel.spiel.policies.conversion import to_profile
from tests.random_games import random_game, random_profile
from tests.spiel.reference import returns_and_nash_conv
from tests.spiel.scripted import Scripted

REPEATED = "repeated_game(stage_game=matrix_pd(),num_repetitions=3)"
GAMES = {
    "registered": lambda: "cmg_warehouse",
    "arrays": lambda: random_game(0, actions=(2, 3, 1), illegal=0.3),
    "simultaneous": lambda: cmg.tabularize("oshi_zumo(coins=3,size=1)", discount=0.99),
    "timed": lambda: "oshi_zumo(coins=3,size=1,horizon=8)",
    "turn-based": lambda: "nim(pile_sizes=2;3)",
    "chance": lambda: "catch(rows=3,columns=2)",
    "pathfinding": lambda: "pathfinding(grid=aA\nbB,horizon=8)",
    "python": lambda: "python_iterated_prisoners_dilemma",
    "third party": lambda: cmg.tabularize("test_corridor", episodic=False),
    "matrix in memory": lambda: pyspiel.create_matrix_game([[1, 2, 3]] * 2, [[4, 5, 6]] * 2),
    "repeated in memory": lambda: pyspiel.create_repeated_game(
        "matrix_rps", {"num_repetitions": 5}
    ),
}


@pytest.fixture(scope="module", params=GAMES)
def case(request):
    markov = cmg.tabularize(GAMES[request.param]())
    profile = random_profile(markov, 0)
    return markov, profile, cmg.to_tabular_policy(markov, profile)


class Function(spiel_policy.Policy):
    """Shows nothing but its answers."""

    def __init__(self, function):
        self.function = function

    def action_probabilities(self, state, player_id=None):
        return self.function(state, player_id)


def assert_same_profile(first, second):
    for rows, others in zip(first, second, strict=True):
        np.testing.assert_allclose(rows, others, rtol=0, atol=1e-15)


def test_a_profile_survives_the_round_trip(case):
    markov, profile, policy = case
    assert_same_profile(to_profile(markov, policy), profile)
    assert_same_profile(to_profile(markov, Function(policy)), profile)
    assert_same_profile(to_profile(markov, [policy] * markov.num_players), profile)


def test_it_has_the_attributes_of_a_tabular_policy(case):
    _, _, policy = case
    rows = policy.action_probability_array
    assert isinstance(policy, spiel_policy.TabularPolicy)
    assert rows.dtype == np.float64 and rows.min() >= 0
    assert rows.sum(axis=1) == pytest.approx(1, abs=1e-15)
    assert list(json.loads(json.dumps(policy.to_dict()))) == list(policy.state_lookup)
    players = [p for p, keys in enumerate(policy.states_per_player) for _ in keys]
    for row, (state, player) in enumerate(zip(policy.states, players, strict=True)):
        assert policy.state_index(state, player) == row
        assert policy.legal_actions_mask[row].tolist() == state.legal_actions_mask(player)
    assert policy.state_in is None or len(policy.state_in) == len(rows)


def test_copies_and_pickles_play_the_same_and_are_independent(case):
    markov, profile, policy = case
    pickled = pickle.loads(pickle.dumps(policy))
    of_pickled_game = cmg.to_tabular_policy(pickle.loads(pickle.dumps(markov)), profile)
    copies = [copy.copy(policy), copy.deepcopy(policy), policy.to_tabular()]
    for again in (pickled, of_pickled_game, policy.copy_with_noise(), *copies):
        assert_same_profile(to_profile(markov, Function(again)), profile)
        assert_same_profile(to_profile(again.markov_game, Function(policy)), profile)
        assert not np.shares_memory(again.action_probability_array, policy.action_probability_array)


def test_players_who_observe_the_same_have_their_own_rows():
    policy = cmg.to_tabular_policy(REPEATED, [[[1, 0]] * 10, [[0, 1]] * 10])
    state = pyspiel.load_game(REPEATED).new_initial_state()
    assert state.observation_string(0) == state.observation_string(1)
    assert [policy(state, player) for player in (0, 1)] == [{0: 1, 1: 0}, {0: 0, 1: 1}]
    with pytest.raises(cmg.InputError, match="whose row"):
        policy.action_probabilities(state)


def test_it_also_plays_in_the_turn_based_version_of_its_game():
    policy = cmg.to_tabular_policy(REPEATED, [[[1, 0]] * 10, [[0, 1]] * 10])
    state = pyspiel.convert_to_turn_based(policy.game).new_initial_state()
    assert [policy(state), policy(state.child(0))] == [{0: 1, 1: 0}, {0: 0, 1: 1}]


def test_a_policy_fits_its_game_under_another_key():
    markov = cmg.tabularize("cliff_walking")
    profile = random_profile(markov, 0)
    renamed = cmg.tabularize("cliff_walking", state_key=lambda state: str(state).index("P"))
    assert_same_profile(to_profile(markov, cmg.to_tabular_policy(renamed, profile)), profile)


def test_edits_to_the_table_are_read_back():
    policy = cmg.to_tabular_policy("cmg_ipd", [[[1, 0]] * 4] * 2)
    policy.policy_for_key("1:D/C")[:] = [0.25, 0.75]
    assert to_profile(cmg.tabularize("cmg_ipd(discount=0.5)"), policy)[1][2].tolist() == [
        0.25,
        0.75,
    ]


def test_rounding_in_a_profile_does_not_break_a_bot():
    policy = cmg.to_tabular_policy("matrix_rps", [np.float32([[-1e-12, 0.1, 0.9]])] * 2)
    bot = PolicyBot(0, np.random.RandomState(0), policy)
    assert bot.step(policy.game.new_initial_state()) in (1, 2)


def test_bots_play_to_the_end_even_where_action_zero_is_the_only_one(case):
    markov, _, policy = case
    rng = np.random.RandomState(0)
    bots = [PolicyBot(player, rng, policy) for player in range(markov.num_players)]
    for _ in range(10):
        state = policy.game.new_initial_state()
        evaluate_bots.evaluate_bots(state, bots, rng)
        assert state.is_terminal() and min(state.history()) >= 0


def test_openspiels_own_policies_are_read():
    game = pyspiel.load_game("cmg_ipd(horizon=2)")
    markov, tabular = cmg.tabularize(game, episodic=False), spiel_policy.TabularPolicy(game)
    tabular.policy_for_key("1:C/D")[:] = [0.1, 0.9]
    assert to_profile(markov, tabular)[1][:, 0].tolist() == [0.5, 0.1, 0.5, 0.5]
    mixed = to_profile(markov, [spiel_policy.FirstActionPolicy(game), tabular])
    assert (mixed[0][1, 0], mixed[1][1, 0]) == (1, 0.1)
    for name in ("cmg_ipd", "nim(pile_sizes=2;2)"):
        markov = cmg.tabularize(name)
        uniform = [legal / legal.sum(axis=1, keepdims=True) for legal in markov.legal]
        assert_same_profile(to_profile(markov, pyspiel.UniformPolicy()), uniform)


def test_a_policy_need_not_cover_states_that_play_never_reaches():
    markov = cmg.MarkovGame([[[1, 0]] * 2] * 2, np.ones((1, 2, 2)), 0.5, initial=[1, 0])
    tabular = spiel_policy.TabularPolicy(cmg.to_spiel(markov, horizon=2))
    tabular.action_probability_array[:] = [1, 0]
    assert to_profile(markov, tabular)[0].tolist() == [[1, 0], [0.5, 0.5]]


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        (
            lambda: Function(lambda state, _: {int(len(state.history()) > 9): 1}),
            "depends on more than the state",
        ),
        (lambda: Function(lambda *_: {5: 1}), "illegal action 5"),
        (lambda: Function(lambda *_: {0: 0.5}), "sums to 0.5"),
        (
            lambda: spiel_policy.TabularPolicy(pyspiel.load_game("matrix_pd")),
            "no answer for player 0 in the state 'C/C'",
        ),
        (lambda: cmg.to_tabular_policy("cmg_warehouse", [[[1, 0]] * 4] * 2), "another game"),
        (lambda: "tit for tat", "must be an OpenSpiel Policy"),
    ],
)
def test_a_policy_that_does_not_fit_is_refused(policy, message):
    with pytest.raises(cmg.InputError, match=message):
        cmg.to_tabular_policy("cmg_ipd", policy())


def test_a_policy_for_a_smaller_grid_is_refused():
    small = cmg.solve("cmg_pathfinding(grid=aA)").policy
    with pytest.raises(cmg.InputError, match="no policy for the state 'r1c0'"):
        cmg.evaluate("cmg_pathfinding(grid=aA/..)", small)


def test_tables_pass_through_a_process_that_does_not_know_their_game():
    markov = cmg.tabularize("test_corridor")
    code = (
        "import pickle, sys; game = pickle.load(sys.stdin.buffer);"
        "assert 'tests.spiel.scripted' not in sys.modules; pickle.dump(game, sys.stdout.buffer)"
    )
    back = subprocess.check_output([sys.executable, "-c", code], input=pickle.dumps(markov))
    policy = cmg.to_tabular_policy(pickle.loads(back), random_profile(markov, 0))
    assert isinstance(policy.game, Scripted)


def test_the_tables_of_a_game_that_cannot_be_loaded_again_still_pickle():
    markov = cmg.tabularize(Scripted())
    assert pickle.loads(pickle.dumps(markov)).rewards.tolist() == markov.rewards.tolist()
    policy = cmg.to_tabular_policy(copy.deepcopy(markov), random_profile(markov, 0))
    assert isinstance(policy.game, Scripted)
    with pytest.raises(pickle.PicklingError, match="Register"):
        pickle.dumps(policy)


@pytest.mark.parametrize(
    ("name", "horizon", "discount"),
    [
        (REPEATED, 3, 1 - 1e-15),
        ("python_iterated_prisoners_dilemma(max_game_length=3)", 3, None),
        ("goofspiel(num_cards=3)", 2, 1 - 1e-15),
        ("nim(pile_sizes=2;2)", 4, 1 - 1e-15),
        ("matrix_shapleys_game", 1, None),
    ],
)
def test_cpp_evaluators_agree_with_dynamic_programming_in_stock_games(name, horizon, discount):
    markov = cmg.tabularize(name, discount=discount)
    profile = random_profile(markov, 0)
    returns, nash_conv = returns_and_nash_conv(markov, profile, horizon)
    game, table = cmg.to_pyspiel_policy(markov, profile)
    assert pyspiel.expected_returns(game.new_initial_state(), table, -1, True) == pytest.approx(
        returns, abs=1e-9
    )
    assert pyspiel.nash_conv(game, table) == pytest.approx(nash_conv, abs=1e-9)


def test_export_takes_a_horizon_and_writes_policy_text():
    markov = random_game(1, states=2)
    profile = random_profile(markov, 0)
    game, table = cmg.to_pyspiel_policy(markov, profile, horizon=2)
    assert pyspiel.nash_conv(game, table) == pytest.approx(
        returns_and_nash_conv(markov, profile, 2)[1]
    )
    assert table.serialize().startswith("TabularPolicy:")


def test_export_takes_a_policy_that_is_not_markov():
    game = pyspiel.load_game("kuhn_poker")
    exported = cmg.to_pyspiel_policy(game, spiel_policy.UniformRandomPolicy(game))
    assert pyspiel.nash_conv(*exported) == pytest.approx(11 / 12)


@pytest.mark.parametrize(
    ("game", "horizon", "message"),
    [
        ("cmg_ipd", None, "horizon of 1000 steps is too long"),
        ("cmg_pathfinding", 8, "horizon of 8 steps is too long"),
        ("markov_soccer", 2, "no information states"),
        ("matrix_pd", 2, "no horizon to set"),
        ("cmg_ipd", 0, "horizon must be"),
    ],
)
def test_export_refuses(game, horizon, message):
    with pytest.raises(cmg.InputError, match=message):
        cmg.to_pyspiel_policy(
            game, spiel_policy.UniformRandomPolicy(pyspiel.load_game(game)), horizon=horizon
        )


def test_export_refuses_a_policy_that_does_not_fit():
    for policy, message in [
        (cmg.to_tabular_policy("cmg_warehouse", [[[1, 0]] * 4] * 2), "another game"),
        (Function(lambda *_: {0: 0.5}), "no distribution"),
        (spiel_policy.TabularPolicy(pyspiel.load_game("matrix_pd")), "no answer"),
    ]:
        with pytest.raises(cmg.InputError, match=message):
            cmg.to_pyspiel_policy("cmg_ipd(horizon=1)", policy)


def test_export_refuses_a_python_game_without_an_observer():
    game = Scripted(length=2)
    with pytest.raises(cmg.InputError, match="no information states"):
        cmg.to_pyspiel_policy(game, spiel_policy.UniformRandomPolicy(game))


class Network(spiel_policy.Policy):
    """Plays uniformly, and like a network takes tensors of one size only."""

    def __init__(self, game):
        super().__init__(game, [0])
        self._weights = np.zeros((game.information_state_tensor_size(), 4))

    def action_probabilities(self, state, player_id=None):
        return dict(enumerate(state.information_state_tensor() @ self._weights + 0.25))


def test_policies_meet_the_states_of_the_users_own_game():
    game = pyspiel.load_game("cliff_walking")
    uniform = cmg.to_tabular_policy(cmg.tabularize(game, episodic=False), Network(game))
    np.testing.assert_array_equal(uniform.action_probability_array, 0.25)
    assert uniform.state_in.shape == (25, 400)
    assert {str(state.get_game()) for state in uniform.states} == {str(game)}
    np.testing.assert_array_equal(uniform.state_in[7], uniform.states[7].information_state_tensor())


def test_states_past_the_time_limit_are_named_as_such():
    game = pyspiel.load_game("cliff_walking(horizon=3)")
    tables = cmg.tabularize(game, episodic=False)
    with pytest.raises(cmg.InputError, match="beyond the game's time limit"):
        cmg.evaluate(tables, Network(game))
    policy = cmg.to_tabular_policy(tables, spiel_policy.UniformRandomPolicy(game))
    assert policy.state_in.shape == (25, 12)


@pytest.mark.parametrize("name", ["cmg_warehouse", "oshi_zumo(coins=3,size=1)"])
def test_a_list_may_mix_the_forms_of_a_policy(name):
    game = cmg.tabularize(name)
    solution, other = cmg.solve(game), random_profile(game, 0)
    uniform = spiel_policy.UniformRandomPolicy(solution.policy.game)
    for first in (solution.policy, solution, uniform):
        mixed = to_profile(game, [first, other[1]])
        np.testing.assert_allclose(mixed[0], to_profile(game, first)[0])
        np.testing.assert_allclose(mixed[1], other[1])
    with pytest.raises(cmg.InputError, match="one for each of the 2 players"):
        cmg.evaluate(game, [solution.policy])


def test_there_is_no_information_state_tensor_to_mistake_for_one():
    game = pyspiel.load_game("cmg_ipd")
    state = game.new_initial_state().child(0)
    agents = {player: tabular_qlearner.QLearner(player, 2) for player in range(2)}
    for ask in (
        game.information_state_tensor_size,
        lambda: state.information_state_tensor(0),
        lambda: cmg.evaluate(game, rl_agent_policy.JointRLAgentPolicy(game, agents, False)),
    ):
        with pytest.raises((pyspiel.SpielError, cmg.InputError), match="use_observation=True"):
            ask()


def test_what_the_manual_offers_in_place_of_calls_that_fail(tmp_path):
    game = pyspiel.load_game("cmg_ipd")
    assert len(cmg.to_tabular_policy(game, spiel_policy.UniformRandomPolicy(game)).states) == 8
    game = pyspiel.load_game("cmg_ipd(horizon=2,information_state=true)")
    pool = [[cmg.solve(game).policy]] * 2
    merged = policy_aggregator.PolicyAggregator(game).aggregate([0, 1], pool, [[1], [1]])
    assert merged(game.new_initial_state().child(0), 0)[1] == pytest.approx(1)
    cmg.write_game("matrix_brps", tmp_path / "game.nfg")
    state = pyspiel.load_game(f"cmg_file(path={tmp_path}/game.nfg)").new_initial_state().child(0)
    state.apply_actions([0, 1])
    assert state.returns() == [-25, 25]


def test_a_solution_or_a_frame_is_matched_by_name_where_the_order_differs():
    import pandas as pd

    game = random_game(0, actions=(3, 3))
    solution = cmg.solve(game)
    turned = cmg.MarkovGame(
        game.transitions[::-1, :, ::-1, ::-1].swapaxes(1, 2),
        game.rewards[::-1, ::-1, :, ::-1].swapaxes(2, 3),
        game.discounts,
        state_names=game.state_names[::-1],
        action_names=[game.action_names[1][::-1], game.action_names[0]],
        player_names=game.player_names[::-1],
    )
    frame = pd.DataFrame(solution.profile[1], game.state_names, game.action_names[1])
    for policy in (solution, [frame, solution]):
        assert cmg.evaluate(turned, policy).exploitability < 1e-7
    numbered = cmg.MarkovGame(game.transitions, game.rewards, 0.9, action_names=["2", "1", "0"])
    with pytest.raises(cmg.InputError, match="could be labels"):
        cmg.evaluate(numbered, list(map(pd.DataFrame, solution.profile)))
