"""`MarkovGame.from_jax`, against `from_functions` and as a game like any other."""

import pickle
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pyspiel
import pytest

import cmg_spiel as cmg
from cmg_spiel.model.game import names_of
from cmg_spiel.utilities import Cap, Limit
from tests import jax_games


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64():
        yield


def random_pair(seed):
    """One random game from JAX functions and from plain ones, with waiting and perhaps an end."""
    rng = np.random.default_rng(seed)
    states, widths = 12, rng.integers(1, 4, size=1 + seed % 3).tolist()
    shape = (states, *widths, 300 if seed == 5 else rng.integers(1, 5))
    targets, rewards = rng.integers(states, size=shape), rng.normal(size=(*shape, len(widths)))
    odds = rng.random(shape) * (rng.random(shape) < 0.7) + np.eye(1, shape[-1])[0]
    odds /= odds.sum(axis=-1, keepdims=True)
    ends = rng.random(shape) < 0.1 * (seed % 2)
    legal = [
        (rng.random((states, width)) < 0.7) | (np.arange(states) == 0)[:, None] for width in widths
    ]
    rewards[odds == 0] = np.nan

    def step(state, joint, event):
        at = state[0] * 4 + state[1], *joint, event
        following = jnp.divmod(jnp.asarray(targets)[at], 4)
        return jnp.asarray(rewards)[at], following, jnp.asarray(ends)[at]

    def plain_step(state, joint):
        at = state[0] * 4 + state[1], *(action or 0 for action in joint)
        after = [
            None if end else divmod(int(k), 4) for k, end in zip(targets[at], ends[at], strict=True)
        ]
        return list(odds[at] @ np.nan_to_num(rewards[at])), list(zip(after, odds[at], strict=True))

    start = [(0, 0), (1, 2), (0, 0)]
    ours = cmg.MarkovGame.from_jax(
        *(step, start, widths, 0.9),
        events=lambda state, joint: jnp.asarray(odds)[state[0] * 4 + state[1], *joint],
        legal=lambda state: [jnp.asarray(own)[state[0] * 4 + state[1]] for own in legal],
    )

    def actions(state):
        return [np.flatnonzero(own[state[0] * 4 + state[1]]).tolist() for own in legal]

    return ours, cmg.MarkovGame.from_functions(plain_step, start, actions, 0.9)


@pytest.mark.parametrize("seed", range(6))
def test_it_gives_the_game_of_from_functions(seed):
    ours, plain = random_pair(seed)
    assert (ours.states, ours.state_names) == (plain.states, plain.state_names)
    for field in "transitions", "rewards", "initial", "acting":
        np.testing.assert_allclose(getattr(ours, field), getattr(plain, field), atol=1e-14)
    assert all(map(np.array_equal, ours.legal, plain.legal))


def test_a_search_of_many_batches_gives_the_game_of_from_functions():
    ours, plain = jax_games.chase_in_jax(4), jax_games.chase_in_python(4)
    assert ours.states == plain.states
    assert abs(ours.sparse_transitions - plain.sparse_transitions).max() == 0
    np.testing.assert_array_equal(ours.rewards, plain.rewards)


def test_solving_and_printing_make_no_object_for_every_state():
    game = jax_games.chase_in_jax(4)
    str(cmg.solve(game, Cap(lambda state: state[0, 0] == 3, None, 0.9)))
    names = names_of(game)
    assert "_whole" not in vars(names.states) | vars(names.state_values)


class Lake(NamedTuple):
    stock: int
    was_fished: bool


def lake_step(state, casts, event):
    stock = jnp.clip(state.stock + event - casts.sum(), 0, 6)
    return casts * state.stock / 10, Lake(stock, casts.any()), stock == 0


def lake(**settings):
    settings = {"events": [0.4, 0.6], "observe": lambda s: [s.stock, s.was_fished], **settings}
    return cmg.MarkovGame.from_jax(
        lake_step, [Lake(6, False)], [["rest", "cast"]] * 2, 0.9, **settings
    )


@pytest.fixture(scope="module")
def plain_lake():
    def step(state, joint):
        casts = np.array(joint) == "cast"
        stocks = np.clip(state.stock + np.arange(2) - casts.sum(), 0, 6).tolist()
        after = [Lake(stock, bool(casts.any())) if stock else None for stock in stocks]
        return list(casts * state.stock / 10), list(zip(after, [0.4, 0.6], strict=True))

    return cmg.MarkovGame.from_functions(step, [Lake(6, False)], [["rest", "cast"]] * 2, 0.9)


@pytest.mark.parametrize(
    ("ours", "plain"),
    [
        (
            Cap(lambda s: s.stock < 4, lambda a: a == 1, 0.01, 2),
            Cap(lambda s: s.stock < 4, "cast", 0.01, 2),
        ),
        (Cap(Lake(5, True), "cast", 0.01, 2),) * 2,
        (
            Limit(lambda state, action: state.stock * action, 0.1, weight=2),
            Limit(lambda state, action: state.stock * (action == "cast"), 0.1, weight=2),
        ),
        (
            Limit(lambda joint_action, player: joint_action[1 - player], 0.1, weight=2),
            Limit(lambda joint_action, player: joint_action[1 - player] == "cast", 0.1, weight=2),
        ),
        (
            Limit(lambda next_state: next_state.stock == 0, 0.001, weight=2),
            Limit(lambda next_state: next_state is None, 0.001, weight=2),
        ),
    ],
)
def test_costs_and_predicates_are_jax_functions(plain_lake, ours, plain):
    profile = cmg.solve(plain_lake).profile
    expected = cmg.evaluate(plain_lake, profile, plain).utilities
    assert not np.allclose(expected, cmg.evaluate(plain_lake, profile).utilities)
    np.testing.assert_allclose(cmg.evaluate(lake(), profile, ours).utilities, expected)


def test_observations_and_index():
    game = lake()
    *states, end = game.states
    assert end is None
    assert game.observations[0].tolist() == [*(state.stock for state in states), 0]
    assert game.observations[1].tolist() == [*(state.was_fished for state in states), False]
    batch = jax.tree.map(lambda *leaves: jnp.array(leaves), *states, Lake(7, True), Lake(-1, True))
    assert jax.jit(jax.vmap(game.index))(batch).tolist() == [*range(len(states)), -1, -1]
    assert game.index(game.state_names[3]) == 3
    assert lake(observe=None).observations is None
    with pytest.raises(cmg.InputError, match="vmap"):
        game.index(batch)


def test_other_games_have_an_index_too(plain_lake):
    assert plain_lake.index(Lake(5, True)) == plain_lake.states.index(Lake(5, True))
    assert plain_lake.observations is None


def test_it_is_saved_pickled_played_and_drawn(tmp_path):
    game = lake()
    solution = cmg.solve(game, Cap(lambda state: state.stock < 3, None, 0.1))
    solution.save(tmp_path / "lake.json")
    assert cmg.load_solution(tmp_path / "lake.json").game.state_names == game.state_names
    for name in "lake.npz", "lake.csv":
        cmg.write_game(game, tmp_path / name)
        again = cmg.evaluate(cmg.read_game(tmp_path / name, discount=0.9), solution)
        np.testing.assert_allclose(again.returns, solution.returns)
    assert pickle.loads(pickle.dumps(game)).index(Lake(5, True)) == game.index(Lake(5, True))
    pyspiel.random_sim_test(solution.policy.game, 3, False, False)
    cmg.plots.plot_solution(solution, tmp_path / "lake.png")
    assert len(solution.to_frame()) == 4 * (game.num_states - 1)


def test_a_narrow_start_is_widened_and_an_array_lists_starts():
    game = cmg.MarkovGame.from_jax(
        lambda state, joint, _: (joint, (state.astype(int) + 100) % 300), np.int8([0, 1]), [2], 0.5
    )
    assert sorted(game.states) == [0, 1, 100, 101, 200, 201]


def count(state, joint, event):
    return joint, state + 1


@pytest.mark.parametrize(
    ("arguments", "settings", "cause"),
    [
        (
            (lambda s, a, e: (a, {"x": s["x"] / 2}), [{"x": 1}], [2]),
            {},
            r"state\['x'\] has the type float",
        ),
        ((lambda s, a, e: (a, 1 if s else 0), [0], [2]), {}, "step.*JAX function"),
        ((lambda s, a, e: (a[0], s), [0], [2, 2]), {}, "1 rewards for 2 players"),
        ((lambda s, a, e: (a, jnp.array([s, s])), [0], [2]), {}, "shape"),
        ((count, (0, 1), [2]), {}, "list of states"),
        ((count, [0], 2), {}, "for each player"),
        ((count, [0], [0]), {}, "at least one action"),
        ((count, [0], [2]), {"events": [0.5, 0.4]}, "sum to 0.9"),
        ((count, [0], [2]), {"events": [1.5, -0.5]}, "least is -0.5"),
        ((count, [0], [2]), {"legal": lambda s: [jnp.ones(3)]}, "legal"),
        ((count, [0], [2]), {"max_states": 50}, "more than 50 states"),
        ((lambda s, a, e: (a, s), [0], [10] * 12), {}, "GB of memory"),
        ((count, [0], [2]), {}, "still has new states after 100 steps"),
    ],
)
def test_refusals_name_the_cause(arguments, settings, cause, monkeypatch):
    monkeypatch.setattr("cmg_spiel.model.jax_games.search._MOST_FRONTIERS", 100)
    with pytest.raises(cmg.InputError, match=cause):
        cmg.MarkovGame.from_jax(*arguments, 0.9, **settings)


def test_an_array_that_was_meant_as_one_state_gets_a_hint():
    with pytest.raises(cmg.InputError, match=r"write \[state\]"):
        cmg.MarkovGame.from_jax(lambda s, a, e: (1.0, s * s[0]), jnp.array([0, 1]), [2], 0.9)
