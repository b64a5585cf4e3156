"""The real packages: their tables against independent ones, and solutions in real play."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cmg_spiel as cmg
from tests import jax_games, large_games


def mean_return(solution, reset, step, steps, episodes=20_000):
    """The mean and standard error of a solution's return in one episode of real play."""
    game, policies = solution.game, list(map(jnp.asarray, solution.profile))

    def advance(carry, key):
        (state, is_on), (own, *keys) = carry, jax.random.split(key, 1 + game.num_players)
        rows = [jnp.log(policy[game.index(state)]) for policy in policies]
        state, rewards, ended = step(
            own, state, jnp.array(list(map(jax.random.categorical, keys, rows)))
        )
        return (state, is_on & ~ended), rewards * is_on

    def episode(key):
        keys = jax.random.split(key, steps + 1)
        return jax.lax.scan(advance, (reset(keys[0]), True), keys[1:])[1].sum(axis=0)

    totals = jax.jit(jax.vmap(episode))(jax.random.split(jax.random.key(1), episodes))
    return np.mean(totals, axis=0), np.std(totals, axis=0) / episodes**0.5


def agrees(solution, *arguments, **settings):
    mean, error = mean_return(solution, *arguments, **settings)
    return solution.converged and np.all(abs(mean - solution.returns) <= 4 * error + 1e-5)


def marl_play(env):
    def step(key, state, joint):
        _, state, rewards, dones, _ = env.step(
            key, state, dict(zip(env.agents, joint, strict=True))
        )
        return state, jnp.array([rewards[agent] for agent in env.agents]), dones["__all__"]

    return lambda key: env.reset(key)[1], step


def positions(state):
    return state.red_pos, state.blue_pos, state.red_coin_pos, state.blue_coin_pos


@pytest.mark.parametrize("key", [None, pytest.param(positions, marks=pytest.mark.slow)])
def test_the_coin_game_of_jaxmarl_is_two_coins(key):
    import jaxmarl

    game = cmg.tabularize(jaxmarl.make("coin_game"), discount=0.96, state_key=key)
    expected = large_games.two_coins()
    cells = np.array(list(map(positions, game.states))) @ [3, 1]
    states = np.ravel_multi_index(cells.T, (9,) * 4)
    assert sorted(states) == list(range(6561))
    # An action is known by where it takes the red player from the middle.
    steps = [(1 + r) * 3 + 1 + c for r, c in [(0, 1), (0, -1), (1, 0), (-1, 0), (0, 0)]]
    actions = np.array([large_games._walks(3, wraps=True)[4].tolist().index(k) for k in steps])
    rows = np.ravel_multi_index(np.ix_(states, actions, actions), (6561, 5, 5)).ravel()
    assert abs(game.sparse_transitions - expected.sparse_transitions[rows][:, states]).max() < 1e-14
    np.testing.assert_allclose(
        game.rewards.reshape(2, -1), expected.rewards.reshape(2, -1)[:, rows], atol=1e-14
    )
    np.testing.assert_allclose(game.initial, expected.initial)
    assert game.observations[0].shape == (6561, 36)
    assert (game.observations[0].reshape(-1, 9, 4).argmax(axis=1) == cells).all()


@pytest.mark.slow
def test_a_solution_of_the_coin_game_earns_its_returns_in_an_inner_episode():
    import jaxmarl

    env = jaxmarl.make("coin_game", num_inner_steps=4)
    assert agrees(cmg.solve(env), *marl_play(env), steps=4)


def test_frozen_lake_of_gymnax_is_that_of_gymnasium():
    import gymnasium
    import gymnax

    env, params = gymnax.make("FrozenLake-misc")
    solution = cmg.solve((env, params.replace(max_steps_in_episode=30)))
    expected = cmg.solve(gymnasium.make("FrozenLake-v1", max_episode_steps=30)).returns
    assert solution.returns == pytest.approx(expected, abs=1e-6)

    def step(key, state, joint):
        _, state, reward, terminated, truncated, _ = env.step(key, state, joint[0], params)
        return state, reward[None], terminated | truncated

    assert agrees(solution, lambda key: env.reset(key, params)[1], step, steps=30)
    copy = pickle.loads(pickle.dumps(solution.game))
    np.testing.assert_array_equal(copy.observations, solution.game.observations)


def test_tic_tac_toe_of_pgx():
    import pgx

    env = pgx.make("tic_tac_toe")
    game = cmg.tabularize(env)
    assert game.num_states == 2 * 4520 + 1  # Either player may begin.
    assert cmg.solve(game).returns.tolist() == [0, 0]

    def step(key, state, joint):
        state = env.step(state, joint[state.current_player], key)
        return state, state.rewards, state.terminated

    uniform = [legal / legal.sum(axis=1, keepdims=True) for legal in game.legal]
    against = cmg.evaluate(game, [cmg.evaluate(game, uniform).best_responses[0], uniform[1]])
    mean, error = mean_return(against, env.init, step, steps=9, episodes=5000)
    assert np.all(abs(mean - against.returns) <= 4 * error) and mean[0] > 0.9


@pytest.mark.slow
def test_overcooked_without_counters_scores_in_the_real_kitchen():
    env = jax_games.kitchen_without_counters()
    solution = cmg.solve(cmg.tabularize(env, discount=0.99))
    assert solution.converged and solution.game.num_states == 125_269
    assert mean_return(solution, *marl_play(env), steps=400, episodes=16)[0].min() >= 240


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("CartPole-v1", "uniform is continuous, and reaches state.x,"),
        ("Pendulum-v1", "its actions are a Box"),
        ("GaussianBandit-misc", "jax.random.normal"),
        pytest.param("MemoryChain-bsuite", "hidden information", marks=pytest.mark.slow),
    ],
)
def test_gymnax_refusals(name, cause):
    import gymnax

    with pytest.raises(cmg.InputError, match=cause):
        cmg.solve(gymnax.make(name))


def test_a_wrapper_is_refused():
    import gymnax
    from gymnax.wrappers import LogWrapper

    with pytest.raises(cmg.InputError, match="LogWrapper is a wrapper"):
        cmg.tabularize(LogWrapper(gymnax.make("Catch-bsuite")[0]))
