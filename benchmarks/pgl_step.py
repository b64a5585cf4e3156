"""PGL's step against a dense transcription of the paper's formulas under `jit`.

python -m benchmarks.pgl_step [--memory]

Both sides take Adam steps on the same loss, in alternating rounds, and the best round counts.
`--memory` lists what the compiled step and its inputs occupy as the grid grows.
"""

import time

import jax
import numpy as np
import optax
from absl import app, flags

import cmg_spiel as cmg
from cmg_spiel.algorithms.descent import loop
from cmg_spiel.algorithms.pgl.method import first_state
from cmg_spiel.algorithms.solver import Problem
from tests.pgl import transcription

_MEMORY = flags.DEFINE_bool("memory", False, "Measure memory instead of time.")
_ROUNDS = flags.DEFINE_integer("rounds", 7, "Timed rounds for each side.")


def tuned_start(game):
    problem, solver = Problem(game, (None,) * game.num_players, 1e-7), cmg.PGL(seed=0)
    method = solver._method(problem)
    return method, first_state(method, solver._initial_logits(problem))


def seconds(call):
    """Wall and processor time."""
    began = np.array([time.perf_counter(), time.process_time()])
    jax.block_until_ready(call())
    return np.array([time.perf_counter(), time.process_time()]) - began


def compare_steps():
    game = cmg.tabularize("cmg_pathfinding")
    method, state = tuned_start(game)
    rewards = game.rewards / np.asarray(method.model.scales)[:, None, None, None]
    arrays = jax.device_put((game.transitions, rewards, game.discounts, game.initial))
    adam = optax.adam(0.1)

    @jax.jit
    def dense_step(logits, moments, arrays):
        loss, gradient = jax.value_and_grad(transcription.loss)(logits, 1.0, arrays)
        updates, moments = adam.update(gradient, moments)
        return optax.apply_updates(logits, updates), moments, loss

    def dense(steps):
        logits, moments = state.logits, adam.init(state.logits)
        for _ in range(steps):
            logits, moments, loss = dense_step(logits, moments, arrays)
        return loss

    def tuned(steps):
        return loop.advance(method, state, steps, False).report.loss

    print(f"{game}\nloss at the fifth step: dense {dense(5):.10g}, tuned {tuned(5):.10g}")
    rounds = [
        (seconds(lambda: dense(5)) / 5, seconds(lambda: tuned(200)) / 200)
        for _ in range(_ROUNDS.value)
    ]
    for clock, (slow, fast) in zip(("wall", "CPU"), 1e3 * np.min(rounds, axis=0).T, strict=True):
        print(
            f"{clock:>4} time a step: dense {slow:.1f} ms, tuned {fast:.2f} ms, {slow / fast:.0f}x"
        )


def compare_memory():
    print("states  step and inputs (MB)  bytes / states^2  dense P (MB)")
    for side in (4, 5, 6, 7):
        inner = "." * (side - 2)
        grid = "/".join([f"A{inner}B", *["." * side] * (side - 2), f"b{inner}a"])
        game = cmg.tabularize(f"cmg_pathfinding(grid={grid})")
        method, state = tuned_start(game)
        used = loop.program(state).lower(method, state, 1, False).compile().memory_analysis()
        size = used.temp_size_in_bytes + used.argument_size_in_bytes + used.output_size_in_bytes
        square = game.num_states**2
        dense = 8 * square * np.prod(game.num_actions)
        print(f"{game.num_states:6} {size / 1e6:21.1f} {size / square:17.1f} {dense / 1e6:13.1f}")


def main(_):
    with jax.enable_x64():
        compare_memory() if _MEMORY.value else compare_steps()


if __name__ == "__main__":
    app.run(main)
