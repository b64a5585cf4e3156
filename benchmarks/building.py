"""`from_functions` beside the bare calls of its `step`; and the speed of `simulate`.

python -m benchmarks.building
"""

import itertools
import math
import time

from absl import app

import cmg_spiel as cmg

EFFORTS = range(5)


def ladder(rungs):
    """Two firms invest, and each may climb a rung or slip one."""

    def step(state, efforts):
        weights = [math.exp(3 * rung / rungs) for rung in state]
        profits = [w / (1 + sum(weights)) - 0.01 * e for w, e in zip(weights, efforts, strict=True)]
        moves = [
            ((min(rung + 1, rungs - 1), (1 + e) / 6), (max(rung - 1, 0), (5 - e) / 6))
            for rung, e in zip(state, efforts, strict=True)
        ]
        return profits, {(a, b): p * q for (a, p), (b, q) in itertools.product(*moves)}

    return step, list(itertools.product(range(rungs), repeat=2))


def counter(rungs):
    """About the least that a step can do."""

    def step(state, efforts):
        return efforts, {(state + sum(efforts)) % rungs**2: 1.0}

    return step, list(range(rungs**2))


def seconds(function, *arguments, **settings):
    began = time.perf_counter()
    function(*arguments, **settings)
    return time.perf_counter() - began


def call_each(step, states):
    for state in states:
        for joint in itertools.product(EFFORTS, EFFORTS):
            step(state, joint)


def main(_):
    for model, rungs in itertools.product((ladder, counter), (64, 200)):
        step, states = model(rungs)
        arguments = step, states[:2], [EFFORTS] * 2, 0.95
        runs = [
            (seconds(call_each, step, states), seconds(cmg.MarkovGame.from_functions, *arguments))
            for _ in range(3)
        ]
        bare, built = map(min, zip(*runs, strict=True))
        count = cmg.MarkovGame.from_functions(*arguments).num_states
        assert count == len(states), count
        print(
            f"{model.__name__:8} {25 * count:9,} joint actions: step alone {bare:.2f} s, "
            f"building {built:.2f} s, {built / bare:.2f} times"
        )
    solution = cmg.solve("cmg_entry_exit", cmg.utilities.Logit())
    for episodes, steps in ((1, 2_000_000), (2000, 1000), (200_000, 10)):
        took = seconds(cmg.simulate, solution.game, solution, episodes=episodes, steps=steps)
        rate = episodes * steps / took / 1e6
        print(f"simulate, {episodes:,} episodes of {steps:,}: {rate:.1f} million steps a second")


if __name__ == "__main__":
    app.run(main)
