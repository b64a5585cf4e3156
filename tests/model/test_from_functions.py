"""Games from a user's own functions, and from the MDP toolboxes' arrays."""

import itertools
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import cmg_spiel as cmg
from cmg_spiel import MarkovGame, utilities
from tests.random_games import random_game


def nosde():
    def step(state, joint):
        if joint[state] == "keep":
            return [(1, 0), (3, 1)][state], {state: 1}
        return [(0, 3), (0, 0)][state], {1 - state: 1}

    def actions(state):
        return [["keep", "send"] if player == state else [] for player in (0, 1)]

    return MarkovGame.from_functions(step, [0, 1], actions, 0.75)


def big_match(discount):
    def step(state, joint):
        won = float(joint[0] == joint[1]) if state == "open" else state
        return [won, -won], {won if joint[0] == 0 else state: 1}

    def actions(state):
        return [[0, 1]] * 2 if state == "open" else [[]] * 2

    return MarkovGame.from_functions(step, ["open"], actions, discount)


def maskin_tirole(discount):
    def step(state, joint):
        mover, theirs = state
        prices = [theirs if own is None else own for own in joint]
        profit = min(prices) * (6 - min(prices)) / prices.count(min(prices))
        return [profit * (own == min(prices)) for own in prices], {(1 - mover, joint[mover]): 1}

    def actions(state):
        return [range(7) if player == state[0] else [] for player in (0, 1)]

    states = list(itertools.product((0, 1), range(7)))
    return MarkovGame.from_functions(step, states, actions, discount)


def test_nosde():
    solution = cmg.solve(nosde())
    assert_allclose([solution.profile[0][0, 1], solution.profile[1][1, 1]], [2 / 3, 5 / 12], 1e-6)
    assert_allclose(solution.values[:, 0], [4, 16 / 3], 1e-6)
    assert solution.game.acting.tolist() == [[True, False], [False, True]]


def test_the_big_match():
    solution = cmg.solve(big_match(0.9))
    assert_allclose(solution.returns, [5, -5], 1e-6)
    assert_allclose([own[0, 0] for own in solution.profile], [0.1 / 1.1, 0.5], 1e-6)


@pytest.mark.parametrize("is_cycle", [False, True], ids=["kinked demand", "Edgeworth cycle"])
def test_maskin_and_tiroles_equilibria(is_cycle):
    d = 0.95
    replies = np.eye(7)[[0, 0, 1, 2, 3, 4, 4] if is_cycle else [3, 1, 1, 3, 3, 3, 3]]
    if is_cycle:
        stay = (3 * d**2 - 1) * (1 + d**2 + d**4) / (8 + 7 * d**2 + 2 * d**4 + 3 * d**6)
        replies[0, [0, 5]] = stay, 1 - stay
    else:
        hold = (5 + d) / (5 * d + 9 * d**2)
        replies[1, [1, 3]] = hold, 1 - hold
    waits = np.eye(7)[[0] * 7]
    profile = np.array([np.vstack([replies, waits]), np.vstack([waits, replies])])
    assert cmg.evaluate(maskin_tirole(d), profile, every_start=True).exploitability < 1e-12
    found = cmg.solve(maskin_tirole(d), solver=cmg.Homotopy(profile.round(1), polish=True))
    assert_allclose(found.profile, profile, atol=1e-6)


@pytest.mark.parametrize("seed", range(8))
def test_it_rebuilds_a_random_game_whatever_the_order_of_the_actions(seed):
    source, rng = (
        random_game(seed, 6, (3, 2, 2), illegal=0.3, successors=2),
        np.random.default_rng(0),
    )

    def step(state, joint):
        lottery = enumerate(source.transitions[state][joint])
        return source.rewards[:, state, *joint], dict(lottery) if seed % 2 else list(lottery)

    def actions(state):
        return [rng.permutation(np.flatnonzero(mask[state])) for mask in source.legal]

    game = MarkovGame.from_functions(step, range(6), actions, 0.9)
    order = np.ix_(range(6), *[list(map(int, names)) for names in game.action_names])
    assert_allclose(game.transitions, source.transitions[order], atol=1e-15)
    assert_allclose(game.rewards, source.rewards[:, *order])


def test_none_ends_the_game_and_a_state_without_a_chance_is_left_out():
    def step(tries, joint):
        stops = joint == ("stop",) or tries == 2
        return 1 - stops, {None: 0.5 + stops / 2, tries + 1: 0.5 - stops / 2}

    game = MarkovGame.from_functions(step, {0: 1.0}, [["go", "stop"]], 1)
    assert game.states == (0, 1, 2, None) and game.state_names[-1] == "terminal"
    assert_allclose(cmg.solve(game).returns, [1.5])


def test_a_step_may_fill_the_same_objects_again():
    rewards, lottery = [0.0], {}

    def step(state, joint):
        rewards[0] = joint[0]
        lottery.clear()
        lottery[joint[0]] = 1
        return rewards, lottery

    game = MarkovGame.from_functions(step, [0], [[0, 1]], 0.5)
    assert game.rewards[0].tolist() == [[0, 1]] * 2
    assert_allclose(game.transitions, [np.eye(2)] * 2)


@pytest.mark.parametrize(
    ("result", "cause"),
    [
        (lambda: 1 / 0, "ZeroDivisionError"),
        (lambda: None, "returned None"),
        (lambda: ([1], {"s": 1}), "list of 2"),
        (lambda: ({"p0": 1}, {"s": 1}), "no entry for the player 'p1'"),
        (lambda: ([1, "2"], {"s": 1}), "real number"),
        (lambda: ([1, 2], {"s": None}), "real number"),
        (lambda: ([1, 2], "s"), "write {'s': 1}"),
        (lambda: ([1, 2], [([0], 1)]), "unhashable"),
        (lambda: ([1, np.nan], {"s": 1}), "is nan"),
        (lambda: ([1, 2], {"s": 0.4}), "sums to 0.4"),
        (lambda: ([1, 2], {}), "sums to 0"),
        (lambda: ([1, 2], {"s": 2, None: -1}), "negative"),
    ],
)
def test_an_error_names_the_state_and_the_joint_action(result, cause):
    def step(state, joint):
        return result() if joint == ("b", "x") else ([0, 0], {"s": 1})

    with pytest.raises(cmg.InputError, match=r"'s'.*(\('b', 'x'\)|'b/x')") as caught:
        MarkovGame.from_functions(step, ["s"], [["a", "b"], ["x", "y"]], 0.9)
    assert cause in str(caught.value)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"start": (0, 0)}, r"write \[\(0, 0\)\]"),
        ({"start": 0}, r"write \[0\]"),
        ({"start": [[0]]}, "hashable"),
        ({"start": []}, "at least one"),
        ({"start": {0: 0.5}}, "start sums to 0.5"),
        ({"actions": ["up", "down"]}, "one list"),
        ({"actions": [[0, 0]]}, "distinct"),
        ({"actions": lambda state: [[0]] * (1 + state)}, "state 1, actions gives 2 lists"),
        ({"actions": lambda state: [[1 / (1 - state)]]}, "state 1, actions raised"),
        ({"discount": 1}, "for ever"),
        ({"discount": 2, "step": lambda *_: 1 / 0}, "discount must"),
    ],
)
def test_bad_arguments(changes, message):
    usual = {"step": lambda s, _: (1, {1 - s: 1}), "start": [0], "actions": [[0]], "discount": 0.9}
    with pytest.raises(cmg.InputError, match=message):
        MarkovGame.from_functions(**usual | changes)


@pytest.mark.parametrize("width", [1, 12])
def test_endless_states_are_refused_after_about_one_call_each(width):
    calls = itertools.count()

    def step(state, joint):
        next(calls)
        return [0, 0], {state + (joint == (width - 1, width // 2)): 1}

    with pytest.raises(cmg.InputError, match=r"more than 50,000 states, such as .*5000\d"):
        MarkovGame.from_functions(step, [0], [range(width)] * 2, 0.9, max_states=50_000)
    assert next(calls) < 110_000


def test_a_long_build_shows_progress(capsys, monkeypatch):
    clock = itertools.count()
    monkeypatch.setattr("tqdm.std.time", lambda: next(clock))
    MarkovGame.from_functions(lambda s, _: (0, {(s + 1) % 9: 1}), [0], [[0]], 0.5, progress=True)
    assert "Building" in capsys.readouterr().err


def test_names_are_plain_and_distinct():
    states = [1, "1", (np.int64(2), np.float64(0.5)), frozenset("ba")]
    game = MarkovGame.from_functions(lambda s, _: (0, {s: 1}), states, [[np.int64(3)]], 0.5)
    assert game.state_names == ("1", "1 #2", "(2, 0.5)", "{'a', 'b'}")
    assert game.action_names == (("3",),)


def walk():
    def step(state, joint):
        return state[0] + joint[0] / 10, [((joint[0], state[0]), 0.9), ((1, 1), 0.1)]

    return MarkovGame.from_functions(step, [(1, 1)], [[2, 1]], 0.9)


@pytest.mark.parametrize(
    ("state", "names"),
    [
        ((2, 2), ["(2, 2)"]),
        ([(2, 2), "(1, 2)"], ["(2, 2)", "(1, 2)"]),
        (((2, 2), (2, 1)), ["(2, 2)", "(2, 1)"]),
        (1, ["(2, 1)"]),
        (lambda state: state[0] == 2, ["(2, 1)", "(2, 2)"]),
    ],
)
def test_states_and_actions_go_by_value_or_predicate_also_through_a_file(state, names, tmp_path):
    expected = cmg.solve(walk(), utilities.Cap(names, "2", 0.01))
    solution = cmg.solve(walk(), utilities.Cap(state, 2, 0.01))
    assert solution.prices[0][0] > 0
    assert_allclose(solution.profile, expected.profile)
    solution.save(tmp_path / "s.json")
    saved = cmg.load_solution(tmp_path / "s.json")
    assert saved.game.states == walk().states
    assert_allclose(cmg.solve(saved.game, saved.utility).profile, expected.profile)
    cmg.write_game(walk(), tmp_path / "g.npz")
    for again in (cmg.read_game(tmp_path / "g.npz"), pickle.loads(pickle.dumps(walk()))):
        assert_allclose(cmg.solve(again, solution.utility).profile, expected.profile)


@pytest.mark.parametrize(
    ("state", "action", "message"),
    [
        ((2, 3), None, r"no state '\(2, 3\)'"),
        (None, 0, "no action '0'"),
        (lambda state: state[0] > 5, None, "holds for no state"),
        (lambda state: state.x, None, r"state \(1, 1\), the predicate raised"),
    ],
)
def test_a_value_that_is_none_of_them_is_never_taken_for_an_index(state, action, message):
    with pytest.raises(cmg.InputError, match=message):
        cmg.solve(walk(), utilities.Cap(state, action, 0.2))


def test_in_other_games_a_predicate_gets_the_names():
    term = utilities.Balance(lambda name: name.startswith("C"), "D/D")
    named = utilities.Balance(["C/C", "C/D"], "D/D")
    uniform = np.full((2, 4, 2), 0.5)
    assert_allclose(*(cmg.evaluate("cmg_ipd", uniform, each).utilities for each in (term, named)))


@pytest.mark.parametrize("is_sparse", [False, True])
@pytest.mark.parametrize("by_transition", [False, True])
def test_putermans_example_in_the_toolboxes_order(is_sparse, by_transition):
    transitions = np.array([[[0.5, 0.5], [0, 1]], [[0, 1], [0, 1]]])
    rewards = [[[4, 6], [9, -1]], [[9, 10], [9, -1]]] if by_transition else [[5, 10], [-1, -np.inf]]
    if is_sparse:
        transitions = list(map(sparse.csr_matrix, transitions))
        rewards = list(map(sparse.csr_matrix, rewards)) if by_transition else rewards
    solution = cmg.solve(MarkovGame.from_mdp(transitions, rewards, 0.95))
    assert_allclose(solution.values, [[-60 / 7, -20]], 1e-7)
    assert_allclose(solution.action_values[0][0], [-60 / 7, -9], 1e-7)


def test_arrays_in_another_order_are_refused():
    with pytest.raises(cmg.InputError, match=r"For \[S, A, S'\]"):
        MarkovGame.from_mdp(np.full((3, 2, 3), 1 / 3), np.zeros((3, 2)), 0.9)
    with pytest.raises(cmg.InputError, match=r"must be \[S, A\] = \(3, 2\)"):
        MarkovGame.from_mdp(np.full((2, 3, 3), 1 / 3), np.zeros((2, 3)), 0.9)


def unpaid(moves):
    def step(place, joint):
        return [0.0], {moves(place, joint[0]): 1}

    return step


def test_states_that_differ_by_rounding_error_are_refused():
    step = unpaid(lambda place, way: min(max(place + way, 0.0), 1.0))
    with pytest.raises(cmg.InputError, match="only by rounding error"):
        cmg.MarkovGame.from_functions(step, [0.0], [[-0.1, 0.1]], 0.9)


def test_a_tuple_state_may_pass_through_numpy_but_is_no_list(tmp_path):
    step = unpaid(lambda place, way: (way, place[0]))
    game = cmg.MarkovGame.from_functions(step, [(0, 0)], [[0, 1]], 0.9)
    log = tmp_path / "log.csv"
    log.write_text('state,player,action\n"(1.0, 0.0)",p0,1\n"(np.int64(1), np.int64(0))",p0,1\n')
    assert cmg.read_play(log, game).counts[0][game.states.index((1, 0)), 1] == 2
    with pytest.raises(cmg.InputError, match=r"write the tuple \(1, 0\)"):
        cmg.solve(game, cmg.utilities.Cap([1, 0], 1, 0.1))


@pytest.mark.parametrize("drawn", ["state", "reward", "rare slip"])
def test_a_step_that_samples_is_refused(drawn):
    rng = np.random.default_rng(0)

    def step(state, joint):
        after = {"state": int(rng.integers(4)), "reward": 0, "rare slip": int(rng.random() < 0.05)}
        return [rng.random() * (drawn == "reward")], {after[drawn]: 1}

    with pytest.raises(cmg.InputError, match="two different answers"):
        cmg.MarkovGame.from_functions(step, [0, 1, 2, 3], [[0, 1]], 0.9)


def test_a_step_is_asked_again_with_the_very_actions_of_its_state():
    def step(state, joint):
        return [[0, 1][joint[0]] if state else joint[0]], {1 - state: 1}

    game = MarkovGame.from_functions(step, [0], lambda s: [[0, 1] if s else [0.0, 0.5, 1.0]], 0.9)
    assert game.num_actions == (3,)


def test_a_loss_of_probability_may_be_a_tail():
    with pytest.raises(cmg.InputError, match="give the missing probability"):
        cmg.MarkovGame.from_functions(lambda s, a: ([0], {0: 0.5, 1: 0.4966}), [0], [[0]], 0.9)


def test_dense_matrices_in_an_object_array():
    moves = np.empty(2, dtype=object)
    moves[0], moves[1] = np.eye(3), np.eye(3)
    game = cmg.MarkovGame.from_mdp(moves, [[0, 1]] * 3, 0.9)
    assert cmg.solve(game).returns == pytest.approx([10])
