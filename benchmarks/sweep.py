"""A sweep on two single-threaded workers against one, on a process pool and on Dask.

Run `python -m benchmarks.sweep` on a machine with two idle cores.
"""

import contextlib
import multiprocessing
import statistics
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
from absl import app, flags, logging

import cmg_spiel as cmg
from cmg_spiel import utilities
from tests.random_games import random_game

_PROBLEMS = flags.DEFINE_integer("problems", 24, "Problems in the sweep.", lower_bound=1)
_STATES = flags.DEFINE_integer("states", 100, "States in each game.", lower_bound=1)
_REPEATS = flags.DEFINE_integer("repeats", 3, "Timed sweeps; the median counts.", lower_bound=1)


def process_pool(workers: int) -> Any:
    return ProcessPoolExecutor(workers, mp_context=multiprocessing.get_context("spawn"))


@contextlib.contextmanager
def dask_cluster(workers: int) -> Iterator[Any]:
    from distributed import Client, LocalCluster

    settings = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    # Two clusters are up at once, so each takes a free port.
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=workers, scheduler_kwargs=scheduler, **settings) as cluster,
        Client(cluster) as client,
    ):
        yield client


def timed(problems: list[dict[str, Any]], executor: Any) -> tuple[float, Any]:
    start = time.perf_counter()
    results = cmg.solve_many(problems, executor=executor, progress=False)
    seconds = time.perf_counter() - start
    solved = [each for each in results if isinstance(each, cmg.Solution) and each.converged]
    assert len(solved) == len(problems)
    return seconds, np.array([solution.utilities for solution in solved])


def main(_: list[str]) -> None:
    # Dask logs every connection.
    logging.get_absl_handler().setLevel("WARNING")
    problems = [
        {
            "game": random_game(seed, _STATES.value, (4, 4), discount=0.95),
            "utility": utilities.Entropy(0.05),
        }
        for seed in range(_PROBLEMS.value)
    ]
    print(f"{len(problems)} random games of {_STATES.value} states with entropy, on warm workers")
    print(f"{'executor':14}{'1 worker':>10}{'2 workers':>11}{'ratio':>8}")
    for name, start in {"process pool": process_pool, "Dask": dask_cluster}.items():
        with start(1) as one, start(2) as two:
            for executor in (one, two):
                timed(problems[:4], executor)
            # In turns, so that a change in the machine's load meets both.
            pairs = [(timed(problems, one), timed(problems, two)) for _ in range(_REPEATS.value)]
        for (_, first), (_, second) in pairs:
            np.testing.assert_array_equal(first, second)
        alone, shared = (statistics.median(pair[side][0] for pair in pairs) for side in (0, 1))
        print(f"{name:14}{alone:9.2f}s{shared:10.2f}s{alone / shared:8.2f}", flush=True)


if __name__ == "__main__":
    app.run(main)
