import numpy as np
import pyspiel
import pytest

from cmg_spiel import InputError, read_game, write_game
from tests.formats.helpers import SAMPLES, assert_same_game, count_refusals, mutated
from tests.random_games import random_game

PAYOFFS = 'NFG 1 R "t" { "A" "B" } { 3 2 }\n\n1 -1 2 -2 3 -3 4 -4 5 -5 1/2 -.5e1\n'
OUTCOMES = r"""NFG 1 D "a {title}" { "The \"first\"" "" }
{ { "x" "x" "" } { "left" "right" } } "a comment, over
two lines"
{ { "win" 3/2, -1 } { "" 4 5 } }
1 0 2 2 1 0
"""


def test_the_first_players_strategy_changes_fastest(write):
    game = read_game(write(PAYOFFS, "game.nfg"))
    assert game.rewards[:, 0].tolist() == [
        [[1, 4], [2, 5], [3, 0.5]],
        [[-1, -4], [-2, -5], [-3, -5]],
    ]
    assert game.action_names == (("1", "2", "3"), ("1", "2"))
    assert game.discounts.tolist() == [0, 0]


def test_the_outcome_form(write):
    game = read_game(write(OUTCOMES.encode("utf-16"), "game.nfg"), discount=0.5)
    assert game.rewards[0, 0].tolist() == [[1.5, 4], [0, 1.5], [4, 0]]
    assert game.action_names == (("x", "x_2", "3"), ("left", "right"))
    assert game.player_names == ('The "first"', "2")
    assert game.discounts.tolist() == [0.5, 0.5]


def test_three_players_as_openspiel_reads_them(write):
    text = 'NFG 1 R "t"\n{ "a" "b" "c" } { 2 3 4 }\n\n' + " ".join(map(str, range(72))) + "\n"
    theirs = pyspiel.load_nfg_game(text)
    expected = [theirs.player_utilities(player) for player in range(3)]
    np.testing.assert_array_equal(read_game(write(text, "game.nfg")).rewards[:, 0], expected)


def test_a_written_game_comes_back(write, tmp_path):
    for game in (random_game(0, 1, (2, 3, 4), discount=0), read_game(write(OUTCOMES, "a.nfg"))):
        write_game(game, tmp_path / "game.nfg")
        assert_same_game(read_game(tmp_path / "game.nfg"), game, names=game.num_players == 2)
    with pytest.warns(UserWarning, match="discount"):
        write_game(random_game(0, 1), tmp_path / "game.nfg")


@pytest.mark.parametrize(
    "text, cause",
    [
        (PAYOFFS.replace("NFG", "EFG"), "line 1: expected 'NFG'"),
        (PAYOFFS.replace(" -.5e1", ""), "payoff 12 of 12, but found the end"),
        (PAYOFFS + "7", "line 4: expected the end of a game of 3 x 2"),
        (PAYOFFS.replace("{ 3 2 }", "{ 999999999 999999999 }"), "payoff 13 of"),
        (OUTCOMES.replace("1 0 2", "1 0 3"), "line 5: expected 6 outcome numbers from 0 to 2"),
    ],
)
def test_a_refusal_names_its_cause(write, text, cause):
    with pytest.raises(InputError, match=cause):
        read_game(write(text, "game.nfg"))


@pytest.mark.parametrize("text", [PAYOFFS, OUTCOMES, (SAMPLES / "chicken.nfg").read_text()])
def test_mutated_files_raise_only_our_error(write, text):
    cases = [mutated(text, seed) for seed in range(400)]
    assert 100 < count_refusals(lambda case: read_game(write(case, "a.nfg")), cases) < len(cases)
