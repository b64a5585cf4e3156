"""A solver that logs its runs and meets with accidents, and what the tests of sweeps share."""

import dataclasses
import multiprocessing
import os
import signal
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import cmg_spiel as cmg
from tests.random_games import random_game

PATIENCE_SECONDS = 120


@dataclasses.dataclass(frozen=True, eq=False)
class Rigged(cmg.Homotopy):
    """Leaves a line in `log` for each run. Its `fate` strikes on the first `times` runs."""

    log: str = ""
    fate: str = ""
    times: int = 1

    def _run(self, problem, monitor):
        with open(self.log, "a") as file:
            print(os.getpid(), file=file)
        if self.fate and len(runs_of(self)) <= self.times:
            if self.fate == "die":
                os.kill(os.getpid(), signal.SIGKILL)
            if self.fate == "hang":
                time.sleep(PATIENCE_SECONDS)
            raise {"interrupt": KeyboardInterrupt, "crash": ZeroDivisionError("rigged")}[self.fate]
        return super()._run(problem, monitor)


def runs_of(solver):
    """The process of each run so far."""
    log = Path(solver.log)
    return list(map(int, log.read_text().split())) if log.exists() else []


def run_counts(problems):
    return [len(runs_of(problem["solver"])) for problem in problems]


def rigged_problems(directory, fates, times=1):
    return [
        {
            "game": random_game(index),
            "solver": Rigged(log=str(Path(directory, f"{index}.log")), fate=fate, times=times),
        }
        for index, fate in enumerate(fates)
    ]


def spawned_pool(workers=2):
    return ProcessPoolExecutor(workers, mp_context=multiprocessing.get_context("spawn"))


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def assert_same(found, expected):
    assert isinstance(found, cmg.Solution), found
    assert (found.converged, found.message) == (expected.converged, expected.message)
    assert [record.step for record in found.history] == [r.step for r in expected.history]
    np.testing.assert_array_equal(found.utilities, expected.utilities)
    for own, other in zip(found.profile, expected.profile, strict=True):
        np.testing.assert_array_equal(own, other)


def assert_solved(results, problems):
    """Against a plain `solve`, which leaves the logs as they are."""
    for result, problem in zip(results, problems, strict=True):
        assert_same(result, cmg.solve(problem["game"]))
