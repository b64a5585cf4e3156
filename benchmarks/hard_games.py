"""Sparse general-sum games with random payoffs, in which best responses cycle.

python -m benchmarks.hard_games [--limit=60] [--seed=0] [--share=0/1]
"""

import itertools
import time
import warnings

import numpy as np
from absl import app, flags

import cmg_spiel as cmg
from tests.field_games import garnet

_LIMIT = flags.DEFINE_float("limit", 60, "Seconds for each game.")
_SEED = flags.DEFINE_integer("seed", 0, "The solver's.")
_SHARE = flags.DEFINE_string("share", "0/1", "Every so many games only: 1/2 is each second one.")
SHAPES = ((500, 3), (500, 1), (2000, 1), (1000, 3))


def main(_):
    warnings.simplefilter("ignore", cmg.ConvergenceWarning)
    cmg.solve(garnet(300, (2,), 2))
    first, stride = map(int, _SHARE.value.split("/"))
    times = []
    for (states, successors), seed in list(itertools.product(SHAPES, range(1, 9)))[first::stride]:
        game, began = garnet(states, (3, 3), successors, seed), time.perf_counter()
        solution = cmg.solve(
            game, solver=cmg.NashIteration(seed=_SEED.value), time_limit=_LIMIT.value
        )
        times.append(time.perf_counter() - began if solution.converged else np.inf)
        figures = f"{times[-1]:6.1f} s, gain {solution.exploitability:.0e}"
        print(f"{states:5} states, {successors} successors, seed {seed}: {figures}", flush=True)
    print(f"{np.isfinite(times).sum()} of {len(times)} converged; median {np.median(times):.1f} s")


if __name__ == "__main__":
    app.run(main)
