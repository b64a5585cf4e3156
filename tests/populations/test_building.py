"""What `PopulationGame` asks of the user's functions, and what it refuses."""

import collections
import functools
import itertools
import pickle
import warnings

import numpy as np
import pyspiel
import pytest

import cmg_spiel as cmg
from cmg_spiel.model.moves import Choices
from cmg_spiel.model.populations.multisets import MultisetRanking
from cmg_spiel.utilities import Cap, Custom, InequityAversion, Limit
from tests.population_games import el_farol
from tests.random_populations import random_policy, random_population


def build(**changes):
    given = {"players": 3, "actions": ["a", "b"], "reward": lambda action: action == "a"}
    return cmg.PopulationGame(**{**given, "discount": 0.9, **changes})


def climbing(own, action):
    return {min(own + (action == "a"), 2): 1}


@pytest.mark.parametrize(("symbols", "size"), [(1, 4), (2, 7), (4, 3), (6, 1), (3, 0)])
def test_multisets_are_numbered_once_each_and_grow_by_a_member(symbols, size):
    sets = MultisetRanking(symbols, size)
    listed = itertools.combinations_with_replacement(range(symbols), size)
    assert sorted(tuple(np.arange(symbols).repeat(row)) for row in sets.counts) == list(listed)
    np.testing.assert_array_equal(sets.ranks(sets.counts), np.arange(sets.count))
    for symbol, one in enumerate(np.eye(symbols, dtype=int)):
        np.testing.assert_array_equal(
            sets.counts_of(sets.rank_after_adding[:, symbol], size + 1), sets.counts + one
        )


def test_a_function_is_asked_only_about_what_it_names():
    calls = collections.Counter()

    def reward(action, crowd):
        calls["reward", action, crowd] += 1
        return 1 / crowd[action]

    def move(own, action):
        calls["move", own, action] += 1
        return climbing(own, action)

    game = build(players=10, reward=reward, move=move, start=[0])
    assert len(calls) == 2 * 10 + 3 * 2 and calls.total() <= len(calls) + 2 * 32
    assert game.num_states == 3 * 55


def test_states_are_views_with_names_and_the_start_is_dealt():
    game = build(move=climbing, start=[0, 0, 1], world_start={"calm": 1})
    first, second = (game.states[k] for k in np.flatnonzero(game.initial))
    assert (first.world, first.own, first.rivals) == ("calm", 1, collections.Counter([0, 0]))
    assert second == ("calm", 0, {0: 1, 1: 1}) and second.rivals[2] == 0
    assert game.state_names[game.states.index(second)] == "calm: 0 among {0: 1, 1: 1}"
    np.testing.assert_allclose(game.initial[game.initial > 0], [1 / 3, 2 / 3])
    assert el_farol(4).states == ((None, None, {None: 3}),)


def test_a_state_is_found_that_only_a_mixed_crowd_leads_to():
    game = build(
        world_move=lambda world, crowd: {min(world + (len(crowd) == 2), 3): 1}, world_start={0: 1}
    )
    assert [view.world for view in game.states] == [0, 1, 2, 3]


def test_worlds_with_actions_of_their_own_count_only_those():
    game = build(
        players=40,
        actions=lambda world: [(world, 0), (world, 1)],
        reward=lambda action, crowd: -crowd[action],
        world_move=lambda world: {(world + 1) % 10: 1},
        world_start={0: 1},
    )
    assert cmg.solve(game).utilities[0] == pytest.approx(-1 - 39 / 2)


def test_one_player_is_a_decision_problem():
    game = build(players=1, reward=lambda own, crowd: own * crowd["b"], move=climbing, start=[0])
    assert cmg.solve(game).returns[0] == pytest.approx(0.81 * 2 / 0.1)


def test_a_game_pickles_without_its_functions():
    game = random_population(25)
    profile = [random_policy(game, 0)] * game.num_players
    found, again = cmg.evaluate(game, profile), pickle.loads(pickle.dumps(game))
    np.testing.assert_array_equal(cmg.evaluate(again, profile).gains, found.gains)
    assert again.states == game.states


def test_a_misspelt_action_is_refused():
    with pytest.raises(cmg.InputError, match=r"crowd\['A'\] is always 0"):
        build(reward=lambda crowd: crowd["A"])
    with warnings.catch_warnings(action="error"):
        build(reward=lambda crowd: crowd["a"])


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"players": 0}, "players must be a whole number"),
        ({"discount": 1.5}, "must be from 0 to 1"),
        ({"actions": "ab"}, "actions must be a list"),
        ({"actions": ["a", "a"]}, "each once"),
        ({"actions": lambda own: [], "start": [0]}, r"actions\(own=0\) must list one action"),
        ({"reward": 3}, "reward must be a function"),
        ({"reward": lambda state: 0}, "'state'. It may name own, action, world, rivals and crowd"),
        (
            {"reward": lambda crowd: 1 / crowd["b"]},
            r"reward\(crowd=Counter\({'a': 3}\)\) raised Zero",
        ),
        ({"reward": lambda action: None}, r"reward\(action='a'\) gave None"),
        ({"reward": lambda action: "1"}, "no finite number"),
        ({"reward": lambda crowd: crowd.pop("a")}, "cannot be changed"),
        ({"move": climbing}, "move needs start"),
        ({"move": climbing, "start": [0, 1]}, "must list 3 own states"),
        ({"move": lambda own: own, "start": [0]}, r"move\(own=0\) must give .* write {0: 1}"),
        ({"move": lambda own: {own: 0.5, 0: 0.5}, "start": [0]}, "sum to 0.5. A dict drops"),
        ({"move": lambda own: {0: 2, 1: -1}, "start": [0]}, "probability of 1 is -1"),
        ({"move": lambda shock: {0: 1}, "start": [0]}, "give shocks"),
        ({"move": lambda everyone: {0: 1}, "start": [0]}, "It may name"),
        ({"move": lambda own: {own + 1: 1}, "start": [0]}, "If they never end"),
        ({"world_move": lambda world: {world + 1: 1}, "world_start": {0: 1}}, "If they never end"),
        ({"world_start": ["calm"]}, "must be a dict of probabilities"),
        ({"players": 200, "start": dict.fromkeys(range(20), 0.05)}, "views of a player.*GB"),
        ({"players": 500, "actions": range(9), "reward": lambda crowd: 0}, "crowds of actions.*GB"),
        (
            {"players": 30, "move": lambda: dict.fromkeys(range(6), 1 / 6), "start": [0]},
            "successors of its views.*GB",
        ),
    ],
)
def test_bad_input_is_refused_with_its_cause(changes, words):
    with pytest.raises(cmg.InputError, match=words):
        build(**changes)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda game: game.rewards, "rewards needs a row for each joint action"),
        (lambda game: game.transitions, "transitions needs a row"),
        (lambda game: cmg.solve(game, InequityAversion(1, 1)), "InequityAversion needs a row"),
        (lambda game: cmg.solve(game, Custom(lambda time: 0.0)), "Custom needs a row"),
        (lambda game: cmg.learning.Environment(game), "Environment needs a row"),
        (lambda game: cmg.tabularize(game, episodic=True), "episodic game needs a row"),
        (lambda game: cmg.tabularize(game, discount=0.5), "its own argument"),
        (lambda game: cmg.solve(game, Limit(lambda joint_action: 0, 1)), "It may name state, own"),
        (lambda game: cmg.solve(game, Limit(lambda own: own, 1, shared=True)), "same for all"),
        (lambda game: cmg.solve(game, symmetric=False), "must all play one policy"),
        (lambda game: cmg.solve(game, [Cap(None, "a", 0.1), None, None]), "under the same terms"),
        (lambda game: cmg.evaluate(game, [random_policy(game, i) for i in range(3)]), "one policy"),
        (lambda game: el_farol(60).to_markov_game(), "a row for each joint action.*GB"),
        (lambda game: cmg.solve("cmg_ipd", Limit(lambda crowd: 0, 1)), "It may name state, action"),
    ],
)
def test_what_does_not_apply_is_refused_by_name(call, words):
    with pytest.raises(cmg.InputError, match=words):
        call(build(move=climbing, start=[0]))


@pytest.mark.parametrize("suffix", ["csv", "npz"])
def test_a_game_file_is_refused_and_not_begun(suffix, tmp_path):
    with pytest.raises(cmg.InputError, match="write_game needs a row"):
        cmg.write_game(el_farol(3), tmp_path / f"game.{suffix}")
    assert not list(tmp_path.iterdir())


def test_games_of_too_many_named_players_point_here():
    with pytest.raises(cmg.InputError, match="use PopulationGame"):
        cmg.solve("cmg_el_farol(players=30)")
    with pytest.raises(cmg.InputError, match="use PopulationGame"):
        cmg.MarkovGame.from_functions(lambda s, a: (a, {0: 1}), [0], [[0, 1]] * 50, 0.9)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"reward": lambda rivals: rivals["a"]}, "It is crowd that counts actions"),
        ({"reward": lambda rivals: rivals["X"], "start": ["x", "y", "y"]}, "own states are"),
        ({"reward": lambda crowd: crowd[0]}, r"crowd\[0\] is always 0"),
        ({"reward": lambda world: world == "boom"}, "always be None. Give world_start"),
    ],
)
def test_what_is_always_empty_is_refused(changes, words):
    with pytest.raises(cmg.InputError, match=words):
        build(**changes)


def test_a_start_may_be_counts_but_not_pairs():
    np.testing.assert_array_equal(
        build(start={"x": 2, "y": 1}).initial, build(start=["x", "y", "x"]).initial
    )
    with pytest.raises(cmg.InputError, match="as a dict"):
        build(players=2, start=[("x", 0.9), ("y", 0.1)])


def test_without_own_states_a_world_names_its_view():
    solution = cmg.solve(build(world_start={1: 0.2, 2: 0.3, 3: 0.5}), Cap(1, "a", 0))
    frame = solution.to_frame().query("action == 'a' and player == 'p0'")
    assert dict(zip(frame.world, frame.probability.round(3), strict=True)) == {1: 0, 2: 1, 3: 1}


def test_one_table_or_a_simulation_serves_as_the_policy_of_all():
    game = build(move=climbing, start=[0])
    found = cmg.evaluate(game, policy := random_policy(game, 0))
    np.testing.assert_array_equal(found.gains, cmg.evaluate(game, policy.tolist()).gains)
    played = cmg.evaluate(game, cmg.simulate(game, policy, episodes=2000, steps=30))
    np.testing.assert_allclose(played.utilities, found.utilities, atol=0.02)


def test_counts_are_equal_as_counters_are():
    game = cmg.PopulationGame(
        3, ["a", "b"], lambda crowd: crowd == collections.Counter(a=3, b=0), 0.9
    )
    assert cmg.evaluate(game, np.array([[1.0, 0]])).utilities[0] == 1


@pytest.mark.parametrize("name", ["reward", "move"])
def test_a_function_that_draws_is_refused(name):
    draw = functools.partial(np.random.default_rng(0).integers, 2)
    functions = {"reward": lambda: draw(), "move": lambda: {int(draw()): 1}}
    with pytest.raises(cmg.InputError, match="two different answers"):
        build(**{name: functions[name]}, start=[0])


def test_a_state_that_has_no_chance_is_no_misspelling():
    game = build(
        reward=lambda rivals: rivals["ill"], move=lambda: {"ill": 0, "well": 1}, start=["well"]
    )
    assert game.num_states == 1


def test_a_trillion_players_are_refused():
    with pytest.raises(cmg.InputError, match="GB of memory"):
        build(players=10**12)


def test_a_view_goes_by_its_value_or_by_its_rivals_in_any_order():
    game = cmg.PopulationGame(
        4, range(3), lambda own: own, 0.9, move=lambda action: {action: 1}, start=[0]
    )
    found = cmg.evaluate(game, np.full((game.num_states, 3), 1 / 3))
    for view in (None, 1, collections.Counter({2: 2, 0: 1, 1: 0})), "1 among {2: 2, 0: 1}":
        assert (
            game.state_names[found.distribution(0, start=view).argmax()] == "1 among {0: 1, 2: 2}"
        )


def test_a_flat_joint_action_of_a_hundred_players():
    state = pyspiel.load_game("cmg_pollution_tax(players=100)").new_initial_state().child(0)
    assert len(state.child(0).rewards()) == 100


def test_a_pass_over_unequal_players_sorts_their_policies_once(monkeypatch):
    game = cmg.PopulationGame(300, ["a", "b"], lambda action, crowd: -crowd[action], 0.9)
    packs, pack = [], Choices.pack
    monkeypatch.setattr(Choices, "pack", lambda *given: packs.append(1) or pack(*given))
    cmg.evaluate(game, [[[k % 2, 1 - k % 2]] for k in range(300)])
    assert len(packs) < 20 * 300
