"""The time of each product of a game's operator on JAX's default device, beside its floor.

    python -m benchmarks.products [--only=stag]

The floor is the time in which the device streams the product's inputs and its result once, at the
rate of a large elementwise sum. Inputs that fit in a cache can beat it. The host's column is the
same product in NumPy, or in a large population Numba.
"""

import time

import jax
import jax.numpy as jnp
import numpy as np
from absl import app, flags

import cmg_spiel as cmg
from cmg_spiel.algorithms.reductions.formulating import formulation_of
from cmg_spiel.base import device
from cmg_spiel.base.compiling import jit_for_long_runs
from cmg_spiel.evaluation.seating import build_problem
from cmg_spiel.utilities import Cap, Entropy
from tests import large_games
from tests.population_games import INVESTMENT, ladder

_ONLY = flags.DEFINE_string("only", "", "Only the games whose name holds this.")

REPEATS = 20
GAMES = {
    "stag hunt, side 6": lambda: (cmg.tabularize("cmg_stag_hunt(side=6)"), Cap(None, "up", 0.1, 1)),
    "adverts, 400 levels": lambda: (large_games.adverts(400, 2), Entropy(0.1)),
    "ladder, 5 firms": lambda: (ladder(5, 18), INVESTMENT),
}
PRODUCTS = {
    "rewards": lambda game, policy, _: game.against_policy(policy).streams,
    "next values": lambda game, policy, values: game.against_policy(policy).next_values(values),
    "inflow": lambda game, policy, values: game.against_policy(policy).inflow(policy * values),
}


def seconds(function, *arguments):
    """The least of five calls."""
    times = []
    for _ in range(5):
        began = time.perf_counter()
        jax.block_until_ready(function(*arguments))
        times.append(time.perf_counter() - began)
    return min(times)


def in_a_loop(product):
    """The product as a solver takes it: again and again, in buffers that it has used before."""

    def run(game, policy, values):
        def step(_, last):
            # XLA cannot know that this is 0, and so repeats all the work.
            zero = 0 * last.ravel()[:1].sum()
            return product(game, policy + zero, values + zero)

        result = jax.eval_shape(product, game, policy, values)
        return jax.lax.fori_loop(0, REPEATS, step, jnp.zeros(result.shape))

    return jit_for_long_runs(run)


def bandwidth():
    """Bytes per second, read and written."""
    array, step = jnp.ones(2**26), jax.jit(lambda old: old + 1, donate_argnums=0)
    held = [array]
    return 2 * array.nbytes / seconds(lambda: held.append(step(held.pop())) or held)


def main(_):
    rate, target = bandwidth(), device.default_device()
    print(f"{target.device_kind}: {rate / 1e9:.0f} GB/s")
    print(f"{'':34}      MB  floor ms        ms  over the floor   host ms")
    for name in (name for name in GAMES if _ONLY.value in name):
        game = formulation_of(build_problem(*GAMES[name](), 1e-7)).lagrangian
        host = game.operator, game.prior, np.random.default_rng(0).random(game.prior.shape[1])
        placed = device.put_on_device(host, target)
        for label, product in PRODUCTS.items():
            program = jit_for_long_runs(product).lower(*placed).compile()
            np.testing.assert_allclose(program(*placed), product(*host), rtol=1e-9, atol=1e-12)
            used = program.memory_analysis()
            size = used.argument_size_in_bytes + used.output_size_in_bytes
            floor, taken = size / rate, seconds(in_a_loop(product), *placed) / REPEATS
            print(
                f"{name:21}{label:13}{size / 1e6:8.1f}{1e3 * floor:10.2f}{1e3 * taken:10.2f}"
                f"{taken / floor:16.1f}{1e3 * seconds(product, *host):10.2f}",
                flush=True,
            )


if __name__ == "__main__":
    with jax.enable_x64():
        app.run(main)
