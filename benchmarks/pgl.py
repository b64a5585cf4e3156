"""PGL through `solve`, against the best plain dense code for the same steps.

    python -m benchmarks.pgl [--steps=8000]
    python -m benchmarks.pgl --large | --memory | --seeds

The dense code is JAX's autodiff in one compiled loop. It forms no inverse and no projector, solves
for the occupancy once, fits the multipliers by Cholesky, and lets no gradient flow through them.
It runs with one BLAS thread and with all, and the faster counts.
Neither side's compiling counts; ours includes building the model and all exact evaluations.

`--large` times a step on the stag hunt, as the difference of two runs. `--memory` lists what the
compiled gradient of `functional`'s loss occupies as that game grows. `--seeds` times 16 gradients
under `vmap`, and one after another.
"""

import functools
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import threadpoolctl
from absl import app, flags
from jax.scipy import linalg

import cmg_spiel as cmg
from cmg_spiel import functional
from cmg_spiel.model.game import tables_of

_MEMORY = flags.DEFINE_bool("memory", False, "Measure memory instead of time.")
_LARGE = flags.DEFINE_bool("large", False, "A step on the stag hunt instead.")
_SEEDS = flags.DEFINE_bool("seeds", False, "A batch of gradients instead.")
_STEPS = flags.DEFINE_integer("steps", 8000, "Of PGL. The dense code takes a twentieth as many.")
_ROUNDS = flags.DEFINE_integer("rounds", 3, "Timed rounds for each side; the best counts.")
# PGL's defaults. A dense step costs the same at every temperature, so it keeps the first.
LEARNING_RATE, TEMPERATURE = 0.1, 1.0


def dense_loss(logits, transitions, rewards, discount, initial):
    """For two players, with the entropy as the regularizer."""
    first, second = profile = [jax.nn.softmax(z.at[:, -1].set(0.0)) for z in logits]
    kernels = [
        jnp.einsum("sabt,sb->sat", transitions, second),
        jnp.einsum("sabt,sa->sbt", transitions, first),
    ]
    earned = [
        jnp.einsum("sab,sb->sa", rewards[0], second),
        jnp.einsum("sab,sa->sb", rewards[1], first),
    ]
    identity = jnp.eye(len(initial))
    chain = jnp.einsum("sa,sat->ts", first, kernels[0])
    visits = jnp.linalg.solve(identity - discount * chain, (1 - discount) * initial)
    total = 0.0
    for policy, kernel, reward in zip(profile, kernels, earned, strict=True):
        gradient = (reward - TEMPERATURE * jnp.log(visits[:, None] * policy)).ravel()
        flow = (identity[:, None] - discount * kernel).reshape(-1, len(initial))
        fixed, target = jax.lax.stop_gradient((flow, gradient))
        multipliers = linalg.cho_solve(linalg.cho_factor(fixed.T @ fixed), target @ fixed)
        total += jnp.sum((gradient - flow @ multipliers) ** 2)
    return total


@functools.partial(jax.jit, static_argnums=0)
def dense_run(steps, logits, *arrays):
    adam = optax.adam(LEARNING_RATE)

    def step(carried, _):
        loss, gradient = jax.value_and_grad(dense_loss)(carried[0], *arrays)
        updates, moments = adam.update(gradient, carried[1])
        return (optax.apply_updates(carried[0], updates), moments), loss

    return jax.lax.scan(step, (logits, adam.init(logits)), length=steps)[1]


def seconds(call):
    began = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - began


def compare_time():
    game, steps = cmg.tabularize("cmg_pathfinding"), _STEPS.value
    # PGL divides this game's rewards by 100.
    arrays = jax.device_put((game.transitions, game.rewards / 100, game.discounts[0], game.initial))
    uniform = [np.zeros(legal.shape) for legal in game.legal]

    def dense(threads=1):
        with threadpoolctl.threadpool_limits(threads, "blas"):
            return jax.block_until_ready(dense_run(steps // 20, uniform, *arrays))

    def ours(steps=steps):
        return cmg.solve(game, solver=cmg.PGL(steps))

    losses = dense()[20], ours(20).history[-1].loss
    print(game, "loss after 20 steps: dense {:.10g}, ours {:.10g}".format(*losses), sep="\n")
    rounds = [
        (min(seconds(dense), seconds(lambda: dense(None))) / (steps // 20), seconds(ours) / steps)
        for _ in range(_ROUNDS.value)
    ]
    slow, fast = 1e3 * np.min(rounds, axis=0)
    print(f"a step: dense {slow:.1f} ms, through solve {fast:.2f} ms, {slow / fast:.1f} times")


def large():
    game, steps = cmg.tabularize("cmg_stag_hunt"), _STEPS.value if _STEPS.present else 400

    def run(count):
        return seconds(lambda: cmg.solve(game, solver=cmg.PGL(count, check_interval=steps)))

    run(1)
    print(f"{game}: {1e3 * (run(steps) - run(1)) / (steps - 1):.1f} ms a step")


def gradient_of(game):
    """That of the loss in the logits, and a batch of 16 of those."""

    def loss(logits):
        return functional.projected_gradient_loss(game, jax.nn.softmax(logits), temperature=0.1)

    return jax.grad(loss), jax.random.normal(jax.random.key(0), (16, 2, *game.legal[0].shape))


def compare_memory():
    print(" states  transitions  MB compiled  bytes for each  seconds")
    for side in (3, 4, 5, 6):
        game = cmg.tabularize(f"cmg_stag_hunt(side={side})")
        gradient, logits = gradient_of(game)
        traced = jax.jit(gradient).trace(logits[0])
        program, count = traced.lower().compile(), tables_of(game).transitions.size
        size = program.memory_analysis().temp_size_in_bytes
        size += sum(each.nbytes for each in traced.jaxpr.consts) + 2 * logits[0].nbytes
        assert jnp.isfinite(program(logits[0])).all()
        taken = seconds(functools.partial(program, logits[0]))
        print(f"{game.num_states:7}{count:13}{size / 1e6:13.1f}{size / count:16.1f}{taken:9.2f}")


def compare_seeds():
    for name in (
        "cmg_public_goods(players=2)",
        "cmg_pathfinding",
        "cmg_coin_game",
        "cmg_stag_hunt",
    ):
        gradient, logits = gradient_of(cmg.tabularize(name))
        one, each = jax.jit(gradient), list(logits)
        calls = (
            functools.partial(jax.jit(jax.vmap(gradient)), logits),
            lambda f=one, x=each: [*map(f, x)],
        )
        np.testing.assert_allclose(*(call() for call in calls), rtol=1e-5, atol=1e-6)
        batch, loop = (1e3 * min(map(seconds, [call] * _ROUNDS.value)) for call in calls)
        print(f"{name:28} vmap {batch:8.1f} ms, a loop {loop:8.1f} ms, {loop / batch:.2f} times")


def main(_):
    warnings.simplefilter("ignore", cmg.ConvergenceWarning)
    parts = {_LARGE.value: large, _MEMORY.value: compare_memory, _SEEDS.value: compare_seeds}
    with jax.enable_x64():
        parts.get(True, compare_time)()


if __name__ == "__main__":
    app.run(main)
