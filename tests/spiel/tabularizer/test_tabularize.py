"""What the walk makes of endings, chance, turns and horizons, and what it refuses."""

import functools
import itertools
import tracemalloc

import numpy as np
import pyspiel
import pytest

import cmg_spiel as cmg
from cmg_spiel.spiel.tabularizer import size_estimate, walk
from tests.random_games import random_game
from tests.spiel.reference import assert_same_tables
from tests.spiel.scripted import Scripted

PYTHON_IPD = "python_iterated_prisoners_dilemma"
discounted = functools.partial(cmg.tabularize, episodic=False)


@pytest.mark.parametrize("seed", range(5))
def test_the_walk_undoes_to_spiel(seed):
    markov = random_game(seed, states=3, actions=(2, 3, 1)[: seed % 3 + 1], illegal=0.2)
    walked = discounted(cmg.to_spiel(markov), state_key=lambda s: s.observation_string(0))
    np.testing.assert_allclose(walked.transitions, markov.transitions, atol=1e-14)
    np.testing.assert_allclose(walked.rewards, markov.rewards, atol=1e-14)
    np.testing.assert_allclose(walked.discounts, markov.discounts)
    assert all(map(np.array_equal, walked.legal, markov.legal))


def test_a_steady_chance_of_ending_becomes_the_discount_once():
    game = discounted(f"{PYTHON_IPD}(termination_probability=0.25)")
    assert game.discounts.tolist() == [0.75, 0.75]
    assert game.transitions[0].reshape(4, 5).tolist() == np.eye(5)[1:].tolist()
    assert game.rewards[0, 3].tolist() == [[5, 0], [10, 1]]
    for name in (PYTHON_IPD, "cmg_ipd", discounted("cmg_ipd")):
        assert discounted(name, discount=(0.5, 0.6)).discounts.tolist() == [0.5, 0.6]


def test_a_one_shot_game_has_one_state_and_its_payoffs_as_utilities():
    solution = cmg.solve("matrix_pd")
    assert (solution.game.num_states, solution.game.discounts[0]) == (1, 0)
    assert solution.utilities == pytest.approx([1, 1], abs=1e-5)


def test_endings_absorb_or_restart():
    game = Scripted(over=lambda moves: 1 in moves, show=lambda moves: "on")
    absorbing = discounted(game)
    assert absorbing.state_names == ("on", "terminal")
    assert absorbing.transitions.tolist() == [[[1, 0], [0, 1]], [[0, 1], [0, 0]]]
    assert absorbing.rewards.tolist() == [[[0, 1], [0, 0]]]
    assert absorbing.discounts.tolist() == [0.99]
    restarting = discounted("catch(rows=3,columns=3)", on_terminal="restart")
    assert "terminal" not in restarting.state_names
    np.testing.assert_allclose(restarting.transitions[-1, 0], restarting.initial)
    assert cmg.solve(discounted(game, on_terminal="restart")).utilities == pytest.approx(
        [1], abs=1e-6
    )


def test_a_game_that_may_end_before_the_first_move():
    game = Scripted(
        chance=lambda moves: None if moves else [(0, 0.75), (1, 0.25), (2, 0.0)],
        over=lambda moves: moves[:1] == [1],
        show=lambda moves: "terminal",
    )
    markov = discounted(game)
    assert (markov.initial.tolist(), markov.state_names) == (
        [0.75, 0.25],
        ("terminal", "terminal #2"),
    )


def test_a_die_that_is_rolled_until_it_shows_something_is_folded():
    rolling = [(7, 0.04), (8, 0.24), (9, 0.72)]
    game = Scripted(
        chance=lambda moves: rolling if moves[-1:] in ([], [0], [7]) else None,
        legal=lambda moves: [0],
        total=lambda moves: float(moves.count(9)),
        over=lambda moves: moves.count(0) >= 3 and moves[-1] > 7,
        length=3,
    )
    markov = discounted(game)
    assert markov.initial[markov.state_names.index("[9]")] == pytest.approx(0.75)
    assert markov.rewards.ravel() == pytest.approx([0.75, 0.75])


def test_a_player_who_does_not_move_has_one_legal_action():
    game = discounted("nim(pile_sizes=3)")
    counts = np.array([legal.sum(axis=1) for legal in game.legal]).T
    assert counts[0].tolist() == [3, 1]
    assert counts.min(axis=1).tolist() == [1] * game.num_states


def test_only_actions_that_are_legal_somewhere_are_kept():
    markov = discounted(Scripted(legal=lambda moves: [3, 70]))
    assert markov.action_names == (("move 3", "move 70"),)
    policy = cmg.solve(markov).policy
    assert policy.action_probabilities(policy.game.new_initial_state())[70] == pytest.approx(1)


@pytest.mark.parametrize(
    "key", [np.array, list, lambda moves: {0: None}.get(len(moves), moves[-1:] == [1])]
)
def test_a_key_may_be_an_array_a_list_or_a_number(key):
    assert discounted(Scripted(), state_key=lambda s: key(s.history()[-1:])).num_states == 3


HIDDEN = {
    "reward": (
        {"total": lambda m: float(sum(a * b for a, b in itertools.pairwise(m)))},
        "'move 1' pays player 0 0 and 1",
    ),
    "legal actions": (
        {"legal": lambda m: [0] if m[-1:] == [1] else [0, 1]},
        r"the legal actions are \[\[0, 1\]\] and \[\[0\]\]",
    ),
    "ending": (
        {"over": lambda m: m[-2:] == [1, 1]},
        "'move 1' leads to the end with chance 0 and 1",
    ),
}


@pytest.mark.parametrize(("rules", "difference"), HIDDEN.values(), ids=HIDDEN)
def test_two_histories_that_share_a_key_but_differ_are_named(rules, difference):
    game = Scripted(show=lambda moves: "same", **rules)
    message = rf"histories \[\] and \[1\] both have the key 'same', .*: {difference}.*state_key="
    with pytest.raises(cmg.InputError, match=message):
        discounted(game)
    assert discounted(game, state_key=lambda s: s.history()[-1:] == [1]).num_states >= 2


def test_a_difference_that_takes_many_steps_to_show_is_found():
    with pytest.raises(cmg.InputError, match="pays player 0"):
        discounted(Scripted(total=lambda moves: float(sum(moves) >= 20)))


def test_the_drawing_of_stock_pathfinding_is_not_enough():
    with pytest.raises(cmg.InputError, match=r"both have the key.*pays player"):
        discounted("pathfinding(grid=A.B\n...\nb.a)", state_key=str)


def test_returns_that_are_summed_in_float32_pass():
    game = Scripted(total=lambda moves: float(np.float32(0.1) * np.float32(sum(moves))))
    assert discounted(game).rewards[0, :, 1] == pytest.approx(0.1, rel=1e-6)


def test_a_key_that_is_no_function_of_the_state_is_noticed():
    calls = itertools.count()
    with pytest.raises(cmg.InputError, match="another key when it was played again"):
        discounted(Scripted(length=2), state_key=lambda state: next(calls))


@pytest.mark.parametrize(
    ("short", "long"),
    [
        ("cliff_walking(horizon=1)", "cliff_walking"),
        ("cliff_walking(horizon=4)", "cliff_walking"),
        ("pig(winscore=4,horizon=3)", "pig(winscore=4)"),
        ("oshi_zumo(coins=3,size=2,horizon=2)", "oshi_zumo(coins=3,size=2)"),
        ("markov_soccer(grid=..\nAO\nB.,horizon=2)", "markov_soccer(grid=..\nAO\nB.)"),
        (f"{PYTHON_IPD}(max_game_length=1)", PYTHON_IPD),
        ("test_corridor(horizon=3)", "test_corridor"),
    ],
)
@pytest.mark.slow
def test_a_short_horizon_does_not_change_the_tables(short, long):
    assert_same_tables(discounted(short), discounted(long))


@pytest.mark.parametrize("game", ["markov_soccer(grid=..\nAO\nB.", "pig(winscore=4"])
@pytest.mark.slow
def test_games_that_count_time_their_own_way_have_the_same_tables_at_any_horizon(game):
    expected = discounted(f"{game})")
    for horizon in (5, 20):
        assert_same_tables(discounted(f"{game},horizon={horizon})"), expected)


def test_what_a_time_limit_pays_is_never_dropped_silently():
    def paid_at(length, **kind):
        return Scripted(length, total=lambda moves: float(len(moves) == length), **kind)

    with pytest.raises(cmg.InputError, match="horizon of 10 steps changes the rewards"):
        discounted(paid_at(10))
    with pytest.raises(cmg.InputError, match="pays only at its end"):
        discounted(paid_at(1000, paid=pyspiel.GameType.RewardModel.TERMINAL))
    timed = discounted(paid_at(10), state_key=lambda state: len(state.history()))
    assert timed.rewards[0, :, 0].tolist() == [0] * 9 + [1, 0]


def test_a_key_with_the_time_keeps_the_horizon():
    markov = discounted("cliff_walking(horizon=2)", state_key=lambda s: (str(s), len(s.history())))
    assert markov.num_states == 1 + 2 + 1
    assert cmg.solve(markov).utilities / 0.01 == pytest.approx([-1.99], abs=1e-3)


def test_a_horizon_that_cannot_be_lifted_is_refused_only_if_it_cuts_the_walk():
    with pytest.raises(cmg.InputError, match="horizon of 4 steps cuts the walk short"):
        discounted("test_corridor(horizon=4,cap=10)")
    assert_same_tables(discounted("test_corridor(horizon=7,cap=10)"), discounted("test_corridor"))


def test_a_horizon_that_changes_the_rewards_is_not_lifted():
    markov = discounted("test_corridor(horizon=50,scaled=true)")
    assert markov.rewards.max() == pytest.approx(1 / 50)


def test_a_repeated_game_that_does_not_reload_gets_a_longer_horizon_too():
    game = pyspiel.create_repeated_game("matrix_pd", {"num_repetitions": 1})
    expected = discounted("repeated_game(stage_game=matrix_pd(),num_repetitions=9)")
    assert_same_tables(discounted(game), expected)


@pytest.mark.parametrize(
    ("game", "message"),
    [
        ("kuhn_poker", "hidden information"),
        ("goofspiel(imp_info=true)", "hidden information"),
        ("laser_tag(fully_obs=false)", "hidden information"),
        ("turn_based_simultaneous_game(game=matrix_pd())", "Pass the simultaneous game"),
        ("stones_and_gems", "chance is sampled"),
        ("mfg_crowd_modelling", "mean-field"),
        ("blotto(players=6)", "more than 50,000,000 rewards"),
        (Scripted(over=lambda moves: True), "ends before any player moves"),
        (Scripted(legal=lambda moves: []), "no player has a legal action"),
        (Scripted(chance=lambda m: [(0, 1.0)], over=lambda m: False), "never reach a decision"),
        (Scripted(chance=lambda m: None if m else [(0, 0.5)]), "sums to 0.5"),
    ],
    ids=lambda value: value if isinstance(value, str) else "scripted",
)
def test_what_is_no_markov_game_is_refused(game, message):
    with pytest.raises(cmg.InputError, match=message):
        cmg.tabularize(game)


@pytest.mark.slow
def test_chess_is_refused_in_little_memory():
    tracemalloc.start()
    with pytest.raises(cmg.InputError, match="chess is too large"):
        cmg.tabularize("chess")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50e6


@pytest.mark.parametrize(("name", "states"), [("cliff_walking", 25), ("cmg_ipd", 4)])
def test_max_states(name, states):
    assert cmg.tabularize(name, max_states=states).num_states >= states
    with pytest.raises(cmg.InputError, match=f"more than {states - 1} states"):
        cmg.tabularize(name, max_states=states - 1)


@pytest.mark.parametrize(
    ("limit", "message"),
    [("_MAX_TRANSITIONS", "transitions"), ("_MAX_KEY_CHARACTERS", "characters")],
)
def test_the_other_limits_grow_with_max_states(monkeypatch, limit, message):
    monkeypatch.setattr(walk, limit, 50)
    with pytest.raises(cmg.InputError, match=f"more than 50 {message}"):
        cmg.tabularize("cliff_walking")
    assert discounted("cliff_walking", max_states=100 * walk.MAX_STATES).num_states == 26


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"on_terminal": "restrat"}, "Did you mean 'restart'"),
        ({"discount": 2}, "discount must be"),
        ({"episodic": "yes"}, "episodic must be True, False or None"),
        ({"episodic": True, "discount": 0.9}, "Leave out discount"),
        ({"discount": (0.5, 0.5)}, "one for each of 1 players"),
        ({"max_states": 0}, "max_states must be"),
        ({"state_key": "str"}, "state_key must be a function"),
        ({"state_key": lambda state: state}, "not a .*State"),
        ({"state_key": lambda state: {}}, "not a dict"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(cmg.InputError, match=message):
        cmg.tabularize("catch", **arguments)


def test_progress_goes_to_standard_error_when_asked(capsys):
    cmg.tabularize("catch")
    assert capsys.readouterr() == ("", "")
    cmg.tabularize("catch", progress=True)
    out, err = capsys.readouterr()
    assert not out and "Walking" in err and "Checking" in err


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("laser_tag", "5,000,000 transitions, to judge by random play. Shrink its parameter grid"),
        ("python_hangman", r"200,000 states, to judge .* max_num_incorrect_guesses \(now 6\)"),
        ("yacht", r"transitions, to judge .* num_dice \(now 5\)"),
        ("morpion_solitaire", "far too large"),
    ],
)
@pytest.mark.slow
def test_a_large_game_is_refused_before_it_is_counted(name, message):
    with pytest.raises(cmg.InputError, match=message):
        cmg.tabularize(name)


@pytest.mark.parametrize("name", ["tic_tac_toe", "pig(winscore=10)", "goofspiel(num_cards=4)"])
def test_the_estimate_of_a_games_size_errs_low(name, monkeypatch):
    monkeypatch.setattr(size_estimate, "_MAX_SECONDS", 0.5)
    game, states = pyspiel.load_game(name), cmg.tabularize(name, episodic=False).num_states - 1
    assert (
        size_estimate.estimated_size_if_above(
            game, str, size_estimate.GameSize(states * 1.01, np.inf)
        )
        is None
    )
    monkeypatch.undo()
    assert (
        size_estimate.estimated_size_if_above(
            game, str, size_estimate.GameSize(states / 2, np.inf)
        ).states
        <= states
    )
