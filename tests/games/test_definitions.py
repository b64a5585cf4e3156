"""The registered games have the paper's numbers."""

import itertools

import numpy as np
import pyspiel
import pytest

import cmg_spiel as cmg
from tests.spiel.reference import assert_same_tables

CHICKEN = 'NFG 1 R "Chicken" { "Row" "Column" } { 2 3 }\n\n1 2 3 4 5 6 7 8 9 10 11 12\n'


@pytest.mark.parametrize(
    ("name", "actions", "payoffs"),
    [
        ("cmg_ipd", "C D", [(2 / 3, 2 / 3), (0, 1), (1, 0), (1 / 3, 1 / 3)]),
        ("cmg_bach_stravinsky", "bach stravinsky", [(3, 2), (0, 0), (0, 0), (2, 3)]),
        (
            "cmg_el_farol",
            "home bar",
            [
                (1, 1, 1),
                (1, 1, 2),
                (1, 2, 1),
                (1, 2, 2),
                (2, 1, 1),
                (2, 1, 2),
                (2, 2, 1),
                (0, 0, 0),
            ],
        ),
        (
            "cmg_public_goods",
            "none all_in",
            [[1.3 * sum(j) / 3 - own for own in j] for j in itertools.product((0, 1), repeat=3)],
        ),
        (
            "cmg_public_goods(players=2,multiplier=3)",
            "none all_in",
            [(0, 0), (1.5, 0.5), (0.5, 1.5), (2, 2)],
        ),
        (
            "cmg_el_farol(players=2,crowd=2,home=0.5)",
            "home bar",
            [(0.5, 0.5), (0.5, 2), (2, 0.5), (0, 0)],
        ),
        ("cmg_iterated", "Cooperate Defect", [(5, 5), (0, 10), (10, 0), (1, 1)]),
    ],
)
def test_an_iterated_game_remembers_the_last_joint_action(name, actions, payoffs):
    game = cmg.tabularize(name)
    joints = list(itertools.product(actions.split(), repeat=game.num_players))
    assert game.state_names == tuple("/".join(joint) for joint in joints)
    for state in range(len(joints)):
        np.testing.assert_allclose(game.rewards[:, state].reshape(game.num_players, -1).T, payoffs)
        np.testing.assert_array_equal(
            game.transitions[state].reshape(len(joints), -1), np.eye(len(joints))
        )
    assert np.all(game.initial == 1 / len(joints))
    assert np.all(game.discounts == 0.99)


def test_the_synthetic_game_switches_when_both_play_zero():
    game = cmg.tabularize("cmg_synthetic")
    for state, first, second in itertools.product((0, 1), repeat=3):
        assert game.transitions[state, first, second, state ^ (first == second == 0)] == 1
    assert not game.rewards.any()
    assert list(game.discounts) == [0.95, 0.95]
    noisy = cmg.tabularize("cmg_synthetic(noise=0.25)")
    assert noisy.transitions[1, ..., 0].tolist() == [[0.75, 0.25], [0.25, 0]]


def test_the_warehouse_is_the_papers_with_its_table_repaired():
    game = cmg.tabularize("cmg_warehouse")
    assert game.state_names == (
        "pickup/pickup",
        "pickup/dropoff",
        "dropoff/pickup",
        "dropoff/dropoff",
    )
    assert game.action_names == (("slow", "fast"),) * 2
    expected = [
        [
            [0, 0.25, 0.25, 0.5],
            [0, 2 / 3, 1 / 6, 1 / 6],
            [0, 1 / 6, 2 / 3, 1 / 6],
            [0.4, 0.2, 0.2, 0.2],
        ],
        [[0.3, 0, 0.7, 0], [0.3, 0, 0.7, 0], [0.2, 0, 0.8, 0], [0.2, 0, 0.8, 0]],
        [[0.3, 0.7, 0, 0], [0.2, 0.8, 0, 0], [0.3, 0.7, 0, 0], [0.2, 0.8, 0, 0]],
        [[1, 0, 0, 0]] * 4,
    ]
    np.testing.assert_allclose(game.transitions.reshape(4, 4, 4), expected, atol=1e-15)
    first, second, idle = [1, 1, 2, 2], [1, 2, 1, 2], [0] * 4
    assert game.rewards.reshape(2, 4, 4).tolist() == [
        [idle, idle, first, first],
        [idle, second, idle, second],
    ]


def test_the_printed_warehouse_has_a_policy_but_cannot_be_played():
    game = cmg.tabularize("cmg_warehouse")
    printed = game.transitions.copy()
    printed[0, 0, 1], printed[0, 1, 0] = [-0.2, 0.8, 0.2, 0.2], [-0.2, 0.2, 0.8, 0.2]
    game = cmg.MarkovGame(printed, game.rewards, 0.99, state_names=game.state_names, check=False)
    policy = cmg.to_tabular_policy(game, [[[0.25, 0.75]] * 4] * 2)
    assert policy.policy_for_key("1:pickup/pickup").tolist() == [0.25, 0.75]
    with pytest.raises(cmg.InputError, match="check=False"):
        cmg.to_spiel(game)


def test_a_stage_game_with_parameters_reloads_from_its_string():
    game = pyspiel.load_game("cmg_iterated(stage_game=blotto[coins:2;fields:2])")
    markov = cmg.tabularize(pyspiel.load_game(str(game)))
    assert (markov.num_states, markov.num_actions) == (9, (3, 3))
    assert_same_tables(markov, cmg.tabularize("cmg_iterated(stage_game=blotto(coins=2,fields=2))"))
    assert game.get_type().utility == pyspiel.GameType.Utility.ZERO_SUM


def test_an_nfg_file_is_repeated(tmp_path):
    (tmp_path / "game.nfg").write_text(CHICKEN)
    game = cmg.tabularize(f"cmg_iterated(stage_game={tmp_path / 'game.nfg'},discount=0.5)")
    assert (game.num_states, game.player_names, game.discounts[0]) == (6, ("Row", "Column"), 0.5)
    assert game.rewards[:, 4].tolist() == [[[1, 5, 9], [3, 7, 11]], [[2, 6, 10], [4, 8, 12]]]


@pytest.mark.parametrize("name", ["plain.nfg", "a (1), b=2 100%.nfg", "50%20.nfg"])
def test_a_file_with_any_name_reloads_from_its_game_string(tmp_path, name):
    path = tmp_path / name
    path.write_text(CHICKEN)
    policy = cmg.to_tabular_policy(path, [[[1, 0]], [[0, 0, 1]]])
    assert_same_tables(cmg.tabularize(pyspiel.load_game(str(policy.game))), cmg.read_game(path))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("cmg_ipd(discount=1)", "can go on for ever and pay .* cycle: state 'C/C'"),
        ("cmg_ipd(horizon=0)", "horizon must be"),
        ("cmg_ipd(horizon=2000000000)", "horizon must be at most"),
        ("cmg_public_goods(players=0)", "players must be"),
        ("cmg_public_goods(players=1000000)", "too large"),
        ("cmg_el_farol(crowd=0)", "crowd must be"),
        ("cmg_warehouse(high=1.5)", "high must be a probability"),
        ("cmg_synthetic(noise=-1)", "noise must be a probability"),
        ("cmg_iterated(stage_game=chess)", "one-shot"),
        ("cmg_iterated(stage_game=matrix_pdd)", "Did you mean 'matrix_pd'"),
        ("cmg_iterated(stage_game=cmg_ipd(horizon=1))", "one state"),
        ("cmg_iterated(stage_game=blotto(coins=14))", "too large"),
        ("cmg_file", "needs the path"),
        ("cmg_file(path=missing.csv)", r"missing\.csv"),
    ],
)
def test_bad_parameters_are_named(text, message):
    with pytest.raises(cmg.InputError, match=message):
        cmg.tabularize(text)
