import pickle
import tracemalloc

import numpy as np
import pytest
from scipy import sparse

import cmg_spiel as cmg
from cmg_spiel.model.chains.occupancy import state_values
from cmg_spiel.model.game import fingerprint
from tests.random_games import random_game

NAMES = {"state_names": ["dry", "wet"], "action_names": [["wait", "sow"], ["x", "y", "z"]]}


def arguments(**changes):
    game = random_game(0, states=2, actions=(2, 3))
    given = {"transitions": game.transitions.copy(), "rewards": game.rewards.copy()}
    return {**given, "discount": 0.9, **NAMES, **changes}


def as_sparse(transitions):
    return sparse.coo_array(transitions.reshape(-1, transitions.shape[-1]))


@pytest.mark.parametrize("form", [np.asarray, as_sparse])
@pytest.mark.parametrize(
    ("row", "cause"),
    [([1, 1], "sums to 2"), ([0.5, 0.49], "sums to 0.99"), ([-0.2, 1.2], "negative"),
     ([np.nan, 1], "NaN"), ([np.inf, 0], "infinity")],
)  # fmt: skip
def test_a_faulty_row_is_named(form, row, cause):
    given = arguments()
    given["transitions"][1, 0, 2] = row
    with pytest.raises(cmg.InputError, match=f"state 'wet', actions 'wait/z'.*{cause}"):
        cmg.MarkovGame(**{**given, "transitions": form(given["transitions"])})


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"discount": 1}, "can go on for ever"),
        ({"discount": 1.1}, "from 0 to 1"),
        ({"discount": -0.1}, "from 0 to 1"),
        ({"discount": np.nan}, "from 0 to 1"),
        ({"discount": [0.9] * 3}, "each of 2 players"),
        ({"discount": "high"}, "real numbers"),
        ({"transitions": np.ones((2, 3, 2, 2)) / 2}, r"call for \(2, 2, 3, 2\)"),
        ({"transitions": sparse.eye_array(2)}, r"call for \(12, 2\)"),
        ({"rewards": np.zeros((2, 2, 3))}, "rewards has shape"),
        ({"rewards": [[1, 2], [3]]}, "rectangular"),
        ({"rewards": np.full((2, 2, 2, 3), np.nan)}, "player 'p0' at state 'dry'"),
        ({"initial": [0.5, 0.4]}, "sums to 0.9"),
        ({"initial": [1.5, -0.5]}, "'wet' the probability -0.5"),
        ({"legal": [[[1, 1], [0, 0]], np.ones((2, 3))]}, "'p0' no action in state 'wet'"),
        ({"legal": [np.ones((2, 2))]}, "each of 2 players"),
        ({"acting": [[1, 0], [1, 1]]}, "'p0' waits in state 'wet', but they have 2 legal"),
        ({"acting": [1, 1]}, "acting"),
        ({"state_names": ["dry", "dry"]}, "repeats the name 'dry'"),
        ({"action_names": ["a", "b"]}, "2 names, but 3"),
    ],
)
def test_bad_arguments_are_refused(changes, cause):
    with pytest.raises(ValueError, match=cause):
        cmg.MarkovGame(**arguments(**changes))


def test_float32_rounding_is_accepted_and_undone():
    source = random_game(1, states=50)
    game = cmg.MarkovGame(source.transitions.astype(np.float32), source.rewards, 0.9)
    np.testing.assert_allclose(game.transitions.sum(axis=-1), 1, atol=1e-14, rtol=0)


def test_whatever_stands_at_an_illegal_action_is_ignored():
    given = arguments(legal=[[[1, 0], [1, 1]], np.ones((2, 3))])
    clean = cmg.MarkovGame(**given)
    given["transitions"][0, 1], given["rewards"][:, 0, 1] = np.nan, -np.inf
    assert fingerprint(cmg.MarkovGame(**given)) == fingerprint(clean)


def test_a_game_is_immutable_and_shares_nothing_with_its_input():
    given = arguments()
    game = pickle.loads(pickle.dumps(original := cmg.MarkovGame(**given)))
    given["rewards"] += 1
    assert fingerprint(original) == fingerprint(game)
    with pytest.raises(AttributeError, match="immutable"):
        game.discounts = 0.5
    for array in (game.rewards, game.transitions, game.initial, game.discounts, *game.legal):
        with pytest.raises(ValueError, match="read-only"):
            array[...] = 0


def test_dense_and_sparse_input_give_the_same_game():
    dense = random_game(2, states=200, successors=3)
    other = cmg.MarkovGame(as_sparse(dense.transitions), dense.rewards, 0.9)
    assert fingerprint(other) == fingerprint(dense)


def test_a_large_sparse_game_is_solved_without_being_made_dense():
    states = 20_000
    successors = (np.arange(states)[:, None] * [2, 3] + 1).ravel() % states
    rows = np.arange(2 * states + 1)
    transitions = sparse.csr_array((np.ones(2 * states), successors, rows))
    rewards = np.random.default_rng(0).random((1, states, 2))
    tracemalloc.start()
    game = cmg.MarkovGame(transitions, rewards, 0.5)
    solution = cmg.solve(game)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert solution.converged
    assert peak < 8 * states**2 / 30
    with pytest.raises(cmg.InputError, match="Use sparse_transitions"):
        _ = game.transitions


@pytest.mark.parametrize("states", [5, 500, 2500])
@pytest.mark.parametrize("mixing", [True, False])
def test_discounted_sums_solve_their_equation(states, mixing):
    rng = np.random.default_rng(states)
    successors = rng.permutation(states) if mixing else np.arange(states)
    identity = sparse.eye_array(states, format="csr")
    chain = (identity[successors] + identity[np.roll(np.arange(states), 1)]) / 2
    source = rng.random(states)
    total = state_values(chain, np.full(states, 0.999), source)
    np.testing.assert_allclose(total, source + 0.999 * chain @ total, rtol=1e-13)


def test_a_reward_of_minus_infinity_rules_an_action_out():
    rewards = np.array([[[[1, 2], [-np.inf, -np.inf]]], [[[3, 4], [-np.inf, np.nan]]]])
    transitions = np.array([[[[1], [1]], [[0], [0]]]])
    game = cmg.MarkovGame(transitions, rewards, 0.5)
    assert [mask.tolist() for mask in game.legal] == [[[True, False]], [[True, True]]]
    rewards[0, 0, 1, 1] = rewards[1, 0, 1, 1] = 0
    with pytest.raises(cmg.InputError, match=r"'a1/a0' is -inf.*`legal`.*finite penalty"):
        cmg.MarkovGame(transitions, rewards, 0.5)
    rewards[0] = -np.inf
    with pytest.raises(cmg.InputError, match="Every action pays player 'p0' -inf in state 's0'"):
        cmg.MarkovGame(transitions, rewards, 0.5)
