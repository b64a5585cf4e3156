"""OpenSpiel's own games are solved by name, and the policy plays in the original."""

import functools
import subprocess
import sys

import numpy as np
import pyspiel
import pytest
from open_spiel.python.algorithms import expected_game_score

import cmg_spiel as cmg
from cmg_spiel.model.game import tables_of
from tests.random_games import random_profile
from tests.spiel.reference import returns_and_nash_conv

NON_TERMINAL_STATES = {
    "markov_soccer": 1444,
    "pathfinding(grid=A.B\n...\nb.a)": 256,
    "laser_tag(grid=S.\n.S)": 192,
    "oshi_zumo(coins=10,size=2)": 474,
    "goofspiel(num_cards=4)": 3028,
    "repeated_game(stage_game=matrix_pd(),num_repetitions=10)": 5,
    "python_iterated_prisoners_dilemma": 5,
    "tic_tac_toe": 4520,
    "pig(winscore=10)": 1620,
    "cliff_walking": 25,
    "catch": 195,
    "matrix_rps": 1,
    "matching_pennies_3p": 1,
    "blotto": 1,
}


@functools.cache
def solved(name):
    return cmg.solve(cmg.tabularize(name, episodic=False))


def discounted_rollout(policy, discount, rng):
    state, total, weight = policy.game.new_initial_state(), 0.0, 1 / discount
    while not state.is_terminal():
        before = np.array(state.returns())
        if state.is_chance_node():
            state.apply_action(pyspiel.sample_action(state.chance_outcomes(), rng.random())[0])
        else:
            weight *= discount
            rows = [policy.action_probabilities(state, player) for player in policy.player_ids]
            state.apply_actions(
                [pyspiel.sample_action(list(row.items()), rng.random())[0] for row in rows]
            )
        total += weight * (state.returns() - before)
    return total


@pytest.mark.parametrize(("name", "states"), NON_TERMINAL_STATES.items())
@pytest.mark.slow
def test_a_stock_game_has_its_states_and_converges(name, states):
    solution = solved(name)
    assert len(set(solution.game.state_names) - {"terminal"}) == states
    assert solution.converged


@pytest.mark.parametrize(
    "name", ["tic_tac_toe", "goofspiel(num_cards=3)", "oshi_zumo(coins=5,size=2)"]
)
def test_fair_games_have_value_zero(name):
    # Each player is within 2e-7 a step of a best response, so within that of the value.
    assert solved(name).utilities == pytest.approx([0, 0], abs=2e-7)


def test_cliff_walking_takes_the_shortest_path():
    policy = solved("cliff_walking").policy
    state = policy.game.new_initial_state()
    while not state.is_terminal():
        row = policy.action_probabilities(state)
        state.apply_action(max(row, key=row.get))
    assert state.returns() == [-9]


@pytest.mark.parametrize("opponent", ["equilibrium", "random"])
@pytest.mark.slow
def test_rollouts_in_markov_soccer_agree_with_the_computed_values(opponent):
    solution, rng = solved("markov_soccer"), np.random.default_rng(0)
    game, policy, utilities = solution.game, solution.policy, solution.utilities
    if opponent == "random":
        # The equilibrium's value is near 0, which a wrong sign or a shared row would also give.
        profile = (solution.profile[0], random_profile(game, 0)[1])
        policy, utilities = (
            cmg.to_tabular_policy(game, profile),
            cmg.evaluate(game, profile).utilities,
        )
        assert utilities[0] / 0.01 > 0.5
    assert str(policy.game) == "markov_soccer()"
    returns = [discounted_rollout(policy, 0.99, rng)[0] for _ in range(400)]
    assert abs(np.mean(returns) - utilities[0] / 0.01) < 4 * np.std(returns) / np.sqrt(400)


@pytest.mark.parametrize(
    ("name", "horizon"),
    [
        ("pathfinding(grid=aA\nbB,horizon=2)", 2),
        ("laser_tag(grid=SS,horizon=2)", 2),
        ("goofspiel(num_cards=3,returns_type=total_points)", 2),
        ("repeated_game(stage_game=matrix_bos(),num_repetitions=4,recall=2)", 4),
        ("python_iterated_prisoners_dilemma(max_game_length=3)", 3),
        ("nim(pile_sizes=1;2;2)", 5),
        ("catch(rows=4,columns=3)", 3),
    ],
)
def test_the_tables_give_the_returns_of_the_original_game(name, horizon):
    markov = cmg.tabularize(name, discount=None if "python" in name else 1 - 1e-15, episodic=False)
    profile = random_profile(markov, 0)
    policy = cmg.to_tabular_policy(markov, profile)
    sequential = policy.game_type.dynamics == pyspiel.GameType.Dynamics.SEQUENTIAL
    players = [policy] * markov.num_players if sequential else policy
    value = expected_game_score.policy_value(policy.game.new_initial_state(), players)
    assert value == pytest.approx(returns_and_nash_conv(markov, profile, horizon)[0], abs=1e-9)


def test_openspiels_nfg_game(tmp_path):
    (tmp_path / "a.nfg").write_text('NFG 1 R "x" { "a" "b" } { 2 2 }\n\n3 0 0 1 0 2 1 0\n')
    solution = cmg.solve(f"nfg_game(filename={tmp_path / 'a.nfg'})")
    assert solution.game.state_names == ("play",)
    assert solution.profile[1][0] == pytest.approx([0.25, 0.75], abs=1e-6)


def test_openspiels_python_games_need_no_import():
    code = (
        "import cmg_spiel as c; print(c.tabularize('python_iterated_prisoners_dilemma').num_states)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "5\n"


def test_a_sparse_game_with_chance_is_searched_for_the_states_in_reach():
    game = cmg.tabularize("pig(winscore=6)", discount=0.99)
    assert tables_of(game).reachable.all()
    assert cmg.solve(game).converged
