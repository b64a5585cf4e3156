"""By default, the tables are the game as OpenSpiel plays it, and OpenSpiel agrees."""

import functools
import itertools
import math

import numpy as np
import open_spiel.python.games  # noqa: F401
import pyspiel
import pytest
from open_spiel.python.algorithms import expected_game_score, exploitability

import cmg_spiel as cmg
from cmg_spiel.model.game import tables_of
from tests.random_games import random_profile
from tests.spiel.scripted import Scripted

EVALUATED = [
    "nim(pile_sizes=1;2;3)",
    "clobber(rows=2,columns=3)",
    "hex(board_size=2)",
    "cliff_walking(height=3,width=3,horizon=5)",
    "oshi_zumo(coins=4,size=1,horizon=4)",
    "matrix_bos",
    "blotto(players=3,coins=3,fields=2)",
    "goofspiel(num_cards=3)",
    "goofspiel(num_cards=3,players=3,points_order=descending,returns_type=total_points)",
    "python_iterated_prisoners_dilemma(max_game_length=3)",
    "repeated_game(stage_game=matrix_bos(),num_repetitions=3)",
    "cmg_ipd(horizon=3)",
    "cmg_warehouse(horizon=2)",
    "cmg_bach_stravinsky(horizon=3)",
    "cmg_public_goods(horizon=2)",
    "cmg_el_farol(horizon=2)",
    "cmg_synthetic(horizon=3)",
    "cmg_pathfinding(horizon=2)",
]


@pytest.mark.parametrize("name", EVALUATED)
def test_openspiel_finds_no_gain_in_a_solution_and_our_gain_in_any_policy(name):
    game = pyspiel.load_game(name)
    markov, solution = cmg.tabularize(game, episodic=True), cmg.solve(game)
    is_turn_based = game.get_type().dynamics == pyspiel.GameType.Dynamics.SEQUENTIAL
    players = [solution.policy] * game.num_players() if is_turn_based else solution.policy
    value = expected_game_score.policy_value(game.new_initial_state(), players)
    assert solution.converged and solution.returns == pytest.approx(value, abs=1e-9)
    assert "neighbouring" not in solution.message
    assert exploitability.nash_conv(game, solution.policy) < 1e-6

    policy = cmg.to_tabular_policy(markov, random_profile(markov, 0))
    assert exploitability.nash_conv(game, policy) == pytest.approx(
        cmg.evaluate(markov, policy).gains.sum(), abs=1e-9
    )


def induction(game, policy, key):
    """Each player's return and best return, by recursion over OpenSpiel's own states."""
    players, known = range(game.num_players()), {}

    def after(state, actions):
        child = state.clone()
        if state.is_simultaneous_node():
            child.apply_actions(list(actions))
        else:
            child.apply_action(actions[0])
        return np.subtract(child.returns(), state.returns()) + ahead(child)

    def ahead(state):
        if state.is_terminal():
            return np.zeros((2, len(players)))
        if state.is_chance_node():
            return sum(chance * after(state, [a]) for a, chance in state.chance_outcomes())
        if (name := key(state)) not in known:
            known[name] = decided(state)
        return known[name]

    def decided(state):
        movers = list(players) if state.is_simultaneous_node() else [state.current_player()]
        mixes = [policy.action_probabilities(state, player) for player in movers]
        legal = [state.legal_actions(player) for player in movers]
        values, options = np.zeros((2, len(players))), [dict.fromkeys(own, 0.0) for own in legal]
        for joint in itertools.product(*legal):
            chances = [mix.get(action, 0.0) for mix, action in zip(mixes, joint, strict=True)]
            value = after(state, joint)
            values += math.prod(chances) * value
            for k, player in enumerate(movers):
                options[k][joint[k]] += math.prod(chances[:k] + chances[k + 1 :]) * value[1, player]
        values[1, movers] = [max(own.values()) for own in options]
        return values

    return ahead(game.new_initial_state())


def timed(state):
    return str(state), sum(move.player >= 0 for move in state.full_history())


@pytest.mark.parametrize(
    "name",
    [
        "markov_soccer(horizon=5)",
        "pig(winscore=3,horizon=5,diceoutcomes=3)",
        "pig(players=3,winscore=2,horizon=5,diceoutcomes=2)",
        "catch(rows=4,columns=3)",
    ],
)
@pytest.mark.slow
def test_plain_recursion_finds_no_gain_where_openspiel_has_no_evaluator(name):
    game = pyspiel.load_game(name)
    solution = cmg.solve(cmg.tabularize(game, episodic=True))
    returns, best = induction(game, solution.policy, timed)
    assert (best - returns).max() < 1e-6
    np.testing.assert_allclose(solution.utilities, returns, atol=1e-9)


def test_a_long_game_is_walked_once_and_counts_each_state_once():
    game = cmg.tabularize(
        "cliff_walking(height=3,width=4,horizon=200)", max_states=20, episodic=True
    )
    assert game.num_states > 1000
    assert cmg.solve(game).utilities == pytest.approx([-5], abs=1e-5)


def test_a_limit_that_cannot_bind_leaves_the_time_out():
    game = cmg.tabularize("nim(pile_sizes=1;2)", episodic=True)
    assert game.state_names == cmg.tabularize("nim(pile_sizes=1;2)").state_names


def total_on_even_steps(moves):
    return float(sum(move if step % 2 else -move for step, move in enumerate(moves)))


@pytest.mark.parametrize(
    ("rules", "best"),
    [
        ({"total": total_on_even_steps}, 4),
        ({"total": lambda moves: sum(moves) - 3.0 * (len(moves) == 8 and moves[-1])}, 7),
    ],
    ids=["rewards read the clock", "the last step pays otherwise"],
)
def test_rules_that_read_the_clock(rules, best):
    game = Scripted(8, **rules)
    solution = cmg.solve(cmg.tabularize(game, episodic=True))
    assert solution.utilities == pytest.approx([best], abs=1e-5)
    played = expected_game_score.policy_value(game.new_initial_state(), [solution.policy])
    assert played == pytest.approx(solution.utilities)


def test_a_clock_that_counts_chance_too():
    """Action 1 pays 3, and may cost a second tick; action 0 pays 2."""

    @functools.cache
    def replay(moves):
        paid, drawing = 0.0, 0
        for move in moves:
            paid += 0 if drawing else 2 + move
            drawing = move if not drawing else move * (drawing == 1) * 2
        return paid, drawing

    game = Scripted(
        8,
        show=lambda moves: "here",
        total=lambda moves: replay(tuple(moves))[0],
        chance=lambda moves: replay(tuple(moves))[1] and [(0, 0.5), (1, 0.5)],
    )
    solution = cmg.solve(cmg.tabularize(game, episodic=True))
    returns, best = induction(game, solution.policy, lambda state: tuple(state.history()))
    np.testing.assert_allclose([returns, best], 17, atol=1e-5)


@pytest.mark.parametrize("name", ["deep_sea(size=4)", "coop_box_pushing(fully_observable=true)"])
def test_declared_hidden_information_can_be_overridden(name):
    with pytest.raises(cmg.InputError, match="fully_observed=True"):
        cmg.tabularize(name)
    short = name.replace("true", "true,horizon=2")
    game = cmg.tabularize(short, fully_observed=True, episodic=True)
    solution = cmg.solve(game)
    returns, best = induction(pyspiel.load_game(short), solution.policy, lambda s: s.history_str())
    np.testing.assert_allclose([returns, best], [solution.utilities] * 2, atol=1e-6)


def test_the_key_is_checked_all_the_same():
    with pytest.raises(cmg.InputError, match="key"):
        cmg.tabularize("kuhn_poker", fully_observed=True, state_key=lambda s: s.move_number())


@pytest.mark.parametrize(
    ("name", "moves"),
    [("clobber(rows=3,columns=4)", 36_340), ("python_dynamic_routing(max_num_time_step=5)", 587)],
)
@pytest.mark.slow
def test_only_legal_moves_are_held(name, moves):
    assert tables_of(cmg.tabularize(name)).moves.size == moves


def test_an_episodic_solution_is_exported_for_the_game_string():
    game = "cliff_walking(horizon=5,height=3,width=3)"
    solution = cmg.solve(cmg.tabularize(game, episodic=True))
    played, table = cmg.to_pyspiel_policy(game, solution)
    returns = pyspiel.expected_returns(played.new_initial_state(), [table], -1, True)
    assert returns == pytest.approx(solution.utilities)
