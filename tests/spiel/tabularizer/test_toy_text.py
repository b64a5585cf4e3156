"""Gymnasium's environments with a table."""

import gymnasium
import numpy as np
import pytest
from gymnasium.envs.toy_text import FrozenLakeEnv
from numpy.testing import assert_allclose

import cmg_spiel as cmg
from cmg_spiel.model.game import tables_of


def value_iteration(env, discount, steps):
    table, values = env.unwrapped.P, np.zeros(env.observation_space.n)
    for _ in range(steps):
        values = [
            max(
                sum(
                    p * (reward + discount * values[after] * (not done))
                    for p, after, reward, done in row
                )
                for row in table[state].values()
            )
            for state in range(len(values))
        ]
    return np.array(values)


def taxi(**settings):
    name = max(name for name in gymnasium.registry if name.startswith("Taxi"))
    return gymnasium.make(name, **settings)


@pytest.mark.parametrize("env", [taxi(), gymnasium.make("FrozenLake-v1")], ids=["taxi", "lake"])
def test_values_are_those_of_value_iteration(env):
    solution = cmg.solve(cmg.tabularize(env, discount=0.9))
    assert solution.game.states == (*range(env.observation_space.n), None)
    live = (solution.game.acting[0] & tables_of(solution.game).reachable)[:-1]
    assert live.mean() > 0.6
    assert_allclose(solution.values[0, :-1][live], value_iteration(env, 0.9, 200)[live], atol=1e-6)


def test_the_default_keeps_the_time_limit_and_a_discount_says_that_it_does_not():
    env = gymnasium.make("FrozenLake-v1", max_episode_steps=30)
    best = value_iteration(env, 1, 30)[0]
    assert_allclose(cmg.solve(env).returns, best, 1e-7)
    solution = cmg.solve(cmg.tabularize(env, discount=0.99))
    assert "discount 0.99 and without the time limit" in solution.message
    wins = []
    for seed in range(2000):
        state, over = env.reset(seed=seed)[0], False
        while not over:
            state, reward, done, cut, _ = env.step(int(solution.profile[0][state].argmax()))
            over = done or cut
        wins.append(reward)
    printed = float(str(solution).splitlines()[3].split()[1])
    assert abs(np.mean(wins) - printed) < 0.035 and printed < best


@pytest.mark.parametrize(
    ("env", "message"),
    [
        (gymnasium.make("CartPole-v1"), "table P"),
        (taxi(fickle_passenger=True), "table P"),
        (gymnasium.wrappers.ClipReward(taxi(), -1, 1), "wrapper ClipReward"),
    ],
)
def test_what_the_table_does_not_describe_is_refused(env, message):
    with pytest.raises(cmg.InputError, match=message):
        cmg.tabularize(env)


@pytest.mark.parametrize("change", ["reward", "wind", "start", None])
def test_a_subclass_must_do_what_its_table_says(change):
    class Lake(FrozenLakeEnv):
        def step(self, action):
            is_blown = change == "wind" and self.np_random.random() < 0.3
            state, reward, *rest = super().step(0 if is_blown else action)
            return state, reward * (1 + (change == "reward")), *rest

        def reset(self, **settings):
            _, facts = super().reset(**settings)
            self.s = int(change == "start")
            return self.s, facts

    if change is None:
        assert cmg.tabularize(Lake()).num_states == 17
    else:
        with pytest.raises(cmg.InputError, match="Lake differs from its table P"):
            cmg.tabularize(Lake())


def test_a_time_limit_in_a_subclass_is_not_dropped():
    class Timed(FrozenLakeEnv):
        def reset(self, **options):
            self.steps = 0
            return super().reset(**options)

        def step(self, action):
            state, reward, done, _, info = super().step(action)
            self.steps += 1
            return state, reward, done, self.steps >= 10, info

    with pytest.raises(cmg.InputError, match="truncated an episode after 10 steps"):
        cmg.tabularize(Timed(), episodic=True)
