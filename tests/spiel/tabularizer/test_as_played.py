"""By default a game is solved as it is played, in every call."""

import json

import gymnasium
import numpy as np
import pyspiel
import pytest
from open_spiel.python.algorithms import expected_game_score

import cmg_spiel as cmg
from cmg_spiel.utilities import Cap
from tests.releases.record import run_command

pytestmark = pytest.mark.filterwarnings("error")
SHORT, HOLES = "oshi_zumo(coins=4,size=1,horizon=2)", [5, 7, 11, 12]


def test_every_call_takes_the_game_with_its_time_limit():
    game = pyspiel.load_game(SHORT)
    (swept,), (found, *_) = cmg.solve_many([{"game": game}]), cmg.find_equilibria(game, starts=2)
    for solution in cmg.solve(game), swept, found:
        assert pyspiel.nash_conv(*cmg.to_pyspiel_policy(game, solution)) < 1e-5
    discounted = cmg.solve(cmg.tabularize(game, discount=0.99))
    gap = pyspiel.nash_conv(*cmg.to_pyspiel_policy(game, discounted))
    assert gap > 1 and cmg.evaluate(game, discounted).gains.sum() == pytest.approx(gap)
    assert cmg.optimum(game).game.discounts.min() == 1


def test_a_horizon_that_the_user_sets_counts():
    returns = (1 + 0.99 + 0.99**2) / 3
    assert cmg.solve("cmg_ipd(horizon=3)").returns == pytest.approx([returns] * 2)
    output = run_command("solve", "--game=cmg_ipd(horizon=3)", "--json")[1]
    assert json.loads(output)["returns"] == pytest.approx([returns] * 2)
    assert cmg.tabularize("cmg_ipd").num_states == 4


def test_a_horizon_of_a_population_counts():
    name = "cmg_pollution_tax(players=2,horizon=3)"
    game, solution = pyspiel.load_game(name), cmg.solve(name)
    played = expected_game_score.policy_value(game.new_initial_state(), solution.policy)
    assert solution.converged and solution.returns == pytest.approx(played)
    assert cmg.tabularize(name, episodic=True).states == solution.game.states


def test_a_policy_has_no_clock_only_where_none_is_needed(tmp_path):
    name = "cliff_walking(height=3,width=4,horizon=20)"
    solution, timed = cmg.solve(name), cmg.tabularize(name)
    assert solution.game.num_states < timed.num_states and "needs no clock" in solution.message
    assert solution.returns == pytest.approx(cmg.solve(timed).returns)
    for policy in solution, solution.policy, solution.profile:
        assert cmg.evaluate(name, policy).exploitability < 1e-9
    solution.save(path := tmp_path / "s.json")
    for saved in cmg.load_solution(path), cmg.load_solution(path, game=name):
        assert saved.game.state_names == solution.game.state_names
    for export in tmp_path / "policy.csv", tmp_path / "policy.json":
        run_command("export", f"--policy={path}", f"--output={export}")
        assert run_command("evaluate", f"--game={name}", f"--policy={export}")[0] == 0
    assert cmg.solve(name.replace("20", "3")).game.state_names[0].startswith("t=0")


def test_the_lake_has_its_own_return_and_a_cap_on_holes_holds_in_play():
    env = gymnasium.make("FrozenLake-v1")
    assert cmg.solve(env).returns[0] == pytest.approx(0.7442, abs=1e-4)
    careful = cmg.solve(env, Cap(HOLES, None, 0.1))
    ends = dict(zip(careful.game.state_names, careful.distribution(100)[-1], strict=True))
    assert sum(ends[str(hole)] for hole in HOLES) == pytest.approx(0.1)
    assert careful.distribution(0, start=0)[0, 0] == 1


def test_arriving_at_the_cliffs_goal_counts():
    best = cmg.solve(env := gymnasium.make("CliffWalking-v1"))
    assert cmg.evaluate(env, best, Cap(47, None, 0, weight=1)).utilities[0] == pytest.approx(-14)


def test_a_log_without_the_time_stands_for_all_times(tmp_path):
    (tmp_path / "log.csv").write_text("state,player,action\nC/C,p0,C\nC/C,p1,D\n")
    play = cmg.read_play(tmp_path / "log.csv", "cmg_ipd(horizon=3)", smoothing=0)
    assert cmg.evaluate("cmg_ipd(horizon=3)", play).profile[1][8].tolist() == [0, 1]


def test_a_game_that_cannot_fit_as_it_is_shows_the_call_for_a_discount():
    with pytest.raises(cmg.InputError, match=r"GB.*tabularize\(game, discount=0.99\)"):
        cmg.solve("cmg_coin_game(discount=0.9999999,horizon=10000000)")


def test_simulate_plays_to_the_end_of_a_game_that_ends():
    game = cmg.MarkovGame([[[0.99, 0.01]], [[0, 1]]], [[[1], [0]]], 1, initial=[1, 0])
    play = cmg.simulate(game, [[[1], [1]]], episodes=4000)
    assert play.rewards.sum(axis=1).mean() == pytest.approx(100, abs=5)
    assert np.any(play.states[:, -1] >= 0) and play.counts[0].sum() == play.rewards.sum()
    always_up = [[[1, 0, 0, 0]] * 49]
    assert cmg.simulate(gymnasium.make("CliffWalking-v1"), always_up).states.shape == (1, 100)


def test_other_kinds_of_game_are_told_where_to_turn():
    class Parallel:
        possible_agents, action_space, unwrapped = (), None, None

    with pytest.raises(cmg.InputError, match=r"PettingZoo.*from_functions"):
        cmg.tabularize(Parallel())
    with pytest.raises(cmg.InputError, match="PopulationGame"):
        cmg.tabularize("mfg_crowd_modelling")


def test_the_layers_of_a_long_episode_are_one_pass():
    solution = cmg.solve("pig(winscore=4,horizon=200)", solver=cmg.NashIteration())
    assert solution.converged and solution.history[-1].step == 1


def test_a_cost_sees_the_spaces_that_tell_two_boards_apart():
    game = cmg.tabularize("dots_and_boxes(num_rows=1,num_cols=2)")
    state = pyspiel.load_game("dots_and_boxes(num_rows=1,num_cols=2)").new_initial_state()
    for action in state.legal_actions():
        assert "/".join(str(state.child(action)).splitlines()) in game.state_names
