"""The homotopy beside sgamesolver's compiled QRE and LogTracing, on the same random games.

    pip install cython setuptools wheel pandas matplotlib
    pip install --no-build-isolation sgamesolver
    python -m benchmarks.peer [--seeds=5] [--threads=1] [--sizes=10x2x4,20x3x4] [--alone=200x2x4]

A size is states x players x actions. Every time runs from the arrays to the answer, and ours
includes the exact evaluation. Our evaluator judges all three, from every start state.
"""

import contextlib
import io
import time

import numpy as np
import threadpoolctl
from absl import app, flags

import cmg_spiel as cmg
from tests.random_games import random_game

_SIZES = flags.DEFINE_list("sizes", "10x2x4,20x3x4,50x2x4,100x2x4", "Sizes to compare at.")
_ALONE = flags.DEFINE_list("alone", "200x2x4,800x2x2", "Sizes for the homotopy alone.")
_SEEDS = flags.DEFINE_integer("seeds", 5, "Games per size.")
_THREADS = flags.DEFINE_integer("threads", 1, "For BLAS and OpenMP, the same for all solvers.")
DISCOUNT, TOLERANCE = 0.95, 1e-8


def ours(transitions, rewards):
    return cmg.solve(cmg.MarkovGame(transitions, rewards, DISCOUNT), tolerance=TOLERANCE).profile


def peers():
    np.NaN = np.nan  # sgamesolver predates NumPy 2.
    import sgamesolver

    def solver(method):
        def solve(transitions, rewards):
            with contextlib.redirect_stdout(io.StringIO()):
                game = sgamesolver.SGame(list(rewards.swapaxes(0, 1)), list(transitions), DISCOUNT)
                homotopy = method(game, implementation="cython")
                homotopy.solver_setup()
                homotopy.solver.verbose = 0
                homotopy.solve()
            if homotopy.equilibrium is None:
                return None
            strategies = homotopy.equilibrium.strategies.swapaxes(0, 1)
            return strategies / strategies.sum(axis=-1, keepdims=True)

        return solve

    return {name: solver(getattr(sgamesolver.homotopy, name)) for name in ("QRE", "LogTracing")}


def run(solvers, size):
    """`[seeds, solvers]` seconds, and the same of exploitability."""
    states, players, actions = map(int, size.split("x"))
    results = np.empty((2, _SEEDS.value, len(solvers)))
    for seed in range(_SEEDS.value):
        game = random_game(seed, states, (actions,) * players, discount=DISCOUNT)
        for index, (name, solve) in enumerate(solvers.items()):
            began = time.perf_counter()
            profile = solve(game.transitions.copy(), game.rewards.copy())
            seconds, gain = time.perf_counter() - began, np.inf
            if profile is not None:
                gain = cmg.evaluate(game, profile, every_start=True).exploitability
            results[:, seed, index] = seconds, gain
            print(f"  {size} seed {seed} {name:10} {seconds:8.3f} s  gain {gain:.1e}", flush=True)
    return results


def main(_):
    everyone = {"ours": ours, **(peers() if _SIZES.value else {})}
    with threadpoolctl.threadpool_limits(_THREADS.value):
        for size in _SIZES.value + _ALONE.value:
            solvers = everyone if size in _SIZES.value else {"ours": ours}
            seconds, gains = run(solvers, size)
            medians = np.median(seconds, axis=0)
            for name, median, gain in zip(solvers, medians, gains.max(axis=0), strict=True):
                print(f"{size} {name:10} median {median:8.3f} s, worst gain {gain:.1e}")
            if len(solvers) > 1:
                by_game = seconds[:, 1:].min(axis=1) / seconds[:, 0]
                print(
                    f"{size} the faster's median over ours: {min(medians[1:]) / medians[0]:.0f}"
                    f" (game by game {by_game.min():.0f} to {by_game.max():.0f})"
                )


if __name__ == "__main__":
    app.run(main)
