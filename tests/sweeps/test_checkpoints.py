import contextlib
import json
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import cmg_spiel as cmg
from cmg_spiel import utilities
from tests.random_games import random_game
from tests.sweeps import rigs

DRIVER = """
import contextlib, signal, sys
import cmg_spiel as cmg
from tests.sweeps import rigs

signal.signal(signal.SIGINT, signal.default_int_handler)
folder, workers = sys.argv[1], int(sys.argv[2])
problems = rigs.rigged_problems(folder, ["", "", "hang", "", ""])
with rigs.spawned_pool(workers) if workers else contextlib.nullcontext() as pool:
    results = cmg.solve_many(problems, executor=pool, checkpoint_dir=folder)
print(*(type(result).__name__ for result in results))
"""


@pytest.mark.parametrize(
    ("workers", "ending"), [(0, signal.SIGKILL), (1, signal.SIGKILL), (1, signal.SIGINT)]
)
@pytest.mark.slow
def test_a_stopped_driver_resumes(workers, ending, tmp_path):
    problems = rigs.rigged_problems(tmp_path, ["", "", "hang", "", ""])
    driver = subprocess.Popen(
        [sys.executable, "-c", DRIVER, tmp_path, str(workers)],
        cwd=Path(__file__).parents[2],
        start_new_session=True,
        stdout=subprocess.PIPE,
        text=True,
    )
    try:
        rigs.wait_until(lambda: rigs.run_counts(problems)[2])
        rigs.wait_until(lambda: len(list(tmp_path.glob("[!.]*.json"))) == 2)
        # To the whole group, as a terminal sends it.
        os.killpg(driver.pid, ending)
        output, _ = driver.communicate(timeout=rigs.PATIENCE_SECONDS)
    finally:
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(driver.pid, signal.SIGKILL)
    if ending == signal.SIGINT:
        assert output == "Solution Solution Failure Failure Failure\n"
    assert rigs.run_counts(problems) == [1, 1, 1, 0, 0]
    rigs.assert_solved(cmg.solve_many(problems, checkpoint_dir=tmp_path), problems)
    assert rigs.run_counts(problems) == [1, 1, 2, 1, 1]


@pytest.mark.parametrize("threaded", [False, True])
def test_an_interrupted_result_stops_the_sweep_and_is_not_kept(threaded, tmp_path):
    problems = rigs.rigged_problems(tmp_path, ["", "interrupt", ""])
    with ThreadPoolExecutor(1) as pool, pytest.warns(UserWarning, match="2 of 3.*interrupted"):
        results = cmg.solve_many(
            problems, executor=pool if threaded else None, checkpoint_dir=tmp_path
        )
    assert [type(result) for result in results] == [cmg.Solution, cmg.Failure, cmg.Failure]
    assert rigs.run_counts(problems) == [1, 1, 0]
    rigs.assert_solved(cmg.solve_many(problems, checkpoint_dir=tmp_path), problems)
    assert rigs.run_counts(problems) == [1, 2, 1]


def test_failures_and_damaged_files_are_solved_again(tmp_path):
    problems = rigs.rigged_problems(tmp_path, ["", "crash"])
    folder = tmp_path / "new" / "folder"
    with pytest.warns(UserWarning, match="rigged"):
        cmg.solve_many(problems, checkpoint_dir=folder)
    (path,) = folder.iterdir()
    assert json.loads(path.read_text())["certificate"]["converged"]
    path.write_text(path.read_text()[:200])
    for order in (problems, problems[::-1]):
        rigs.assert_solved(cmg.solve_many(order, checkpoint_dir=folder), order)
        assert rigs.run_counts(problems) == [2, 2]


def test_a_resumed_solution_holds_the_callers_own_objects(tmp_path):
    (problem,) = rigs.rigged_problems(tmp_path, [""])
    problem["utility"] = utilities.Custom(lambda time: -(time.own**2).sum())
    first, again = (cmg.solve_many([problem], checkpoint_dir=tmp_path)[0] for _ in range(2))
    assert rigs.run_counts([problem]) == [1]
    rigs.assert_same(again, first)
    assert all(getattr(again, name) is value for name, value in problem.items())


def test_an_edited_game_file_is_another_problem(tmp_path):
    path = tmp_path / "game.csv"
    for seed in (0, 1):
        cmg.write_game(random_game(seed), path)
        (result,) = cmg.solve_many([{"game": str(path)}], checkpoint_dir=tmp_path)
        np.testing.assert_allclose(result.utilities, cmg.solve(random_game(seed)).utilities)
    assert len(list(tmp_path.glob("*.json"))) == 2


def test_results_survive_a_checkpoint_that_cannot_be_written(tmp_path):
    folder = tmp_path / "checkpoints"

    class Vanishing(cmg.Homotopy):
        def _run(self, problem, monitor):
            folder.rmdir()
            return super()._run(problem, monitor)

    problems = [{"game": "cmg_ipd", "solver": Vanishing()}]
    with pytest.warns(UserWarning, match="no checkpoint.*Cannot write"):
        rigs.assert_solved(cmg.solve_many(problems, checkpoint_dir=folder), problems)


def test_a_problem_without_a_digest_is_solved_but_not_kept(tmp_path):
    solver = rigs.Rigged(log=tmp_path / "log")
    problems = [{"game": "cmg_ipd", "solver": solver}]
    with pytest.warns(UserWarning, match="no checkpoint.*Path"):
        rigs.assert_solved(cmg.solve_many(problems, checkpoint_dir=tmp_path), problems)
    assert not list(tmp_path.glob("*.json"))
