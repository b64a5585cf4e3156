"""Real worker processes: a process pool, and a Dask cluster on loopback."""

import os
import socket
import subprocess
import sys
import textwrap
import threading
from pathlib import Path

import dask
import numpy as np
import pytest
from distributed import Client, LocalCluster

import cmg_spiel as cmg
from cmg_spiel import utilities
from cmg_spiel.sweeps import cluster
from tests.random_games import random_game
from tests.sweeps import rigs


def local_cluster(workers):
    return LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    )


@pytest.fixture(scope="module")
def client():
    with (
        # Each further try of a fatal problem would cost the start of another worker.
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        local_cluster(2) as local,
        Client(local, set_as_default=False) as connected,
    ):
        yield connected


@pytest.fixture(params=["pool", "dask"])
def executor(request):
    if request.param == "dask":
        yield request.getfixturevalue("client")
    else:
        with rigs.spawned_pool() as pool:
            yield pool


@pytest.fixture(scope="module")
def mixed():
    """Problems of every kind, and their results in this process."""
    weight = np.float64(0.7)
    reference = cmg.solve("cmg_warehouse").policy
    problems = [
        {"game": "cmg_warehouse", "utility": utilities.Cap("pickup/pickup", "fast", 0.1, 100)},
        {"game": "cmg_warehouse", "utility": utilities.Imitation(reference, 0.1)},
        {"game": "cmg_ipd", "utility": utilities.Custom(lambda t: -weight * (t.own**2).sum())},
        {"game": "matrix_bos"},
        {"game": Path(cmg.__file__).parent / "samples" / "fishery.csv"},
        {"game": random_game(1, 30, (2, 2, 3), illegal=0.2, successors=2)},
    ]
    return problems, cmg.solve_many(problems)


@pytest.mark.slow
def test_workers_give_the_same_results(executor, mixed):
    problems, expected = mixed
    with pytest.warns(UserWarning, match="1 of 7 problems"):
        *results, failure = cmg.solve_many(
            [*problems, {"game": "cmg_ipd", "utility": 3}], executor=executor
        )
    assert "utility must be" in failure.message
    for result, other, problem in zip(results, expected, problems, strict=True):
        rigs.assert_same(result, other)
        assert result.utility is problem.get("utility")
    assert results[3].policy.game.get_type().short_name == "matrix_bos"


@pytest.mark.slow
def test_a_killed_worker_loses_nothing(executor, tmp_path):
    problems = rigs.rigged_problems(tmp_path, ["", "die", "", "", "", ""])
    rigs.assert_solved(cmg.solve_many(problems, executor=executor), problems)
    killed, second = rigs.runs_of(problems[1]["solver"])
    assert len({killed, second, os.getpid()}) == 3


@pytest.mark.slow
def test_a_problem_that_kills_every_worker_fails_alone(executor, tmp_path):
    problems = rigs.rigged_problems(tmp_path, ["die", "", "", ""], times=100)
    with pytest.warns(UserWarning, match="1 of 4 problems.*index 0.*lost twice with its worker"):
        results = cmg.solve_many(problems, executor=executor)
    rigs.assert_solved(results[1:], problems[1:])


def test_connect(client):
    with cluster.connect(client.scheduler.address) as executor:
        (result,) = cmg.solve_many([{"game": "cmg_ipd"}], executor=executor)
    rigs.assert_same(result, cmg.solve("cmg_ipd"))
    with cluster.connect(None) as executor:
        assert executor is None


@pytest.mark.slow
def test_a_sweep_ends_when_its_scheduler_does(monkeypatch, capsys):
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 2)
    with local_cluster(0) as local, cluster.connect(local.scheduler_address) as executor:

        def close():
            rigs.wait_until(lambda: len(local.scheduler.tasks) == 2)
            local.close()

        closer = threading.Thread(target=close)
        closer.start()
        with pytest.warns(UserWarning, match="2 of 2 problems have a Failure"):
            problems = [{"game": "cmg_ipd"}, {"game": "cmg_warehouse"}]
            cmg.solve_many(problems, executor=executor)
        closer.join()
    assert "Waiting for a worker" in capsys.readouterr().err


def test_connect_says_when_no_scheduler_answers(monkeypatch):
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 0.2)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        port = silent.getsockname()[1]
        for address in (f"tcp://127.0.0.1:{port}", f"nonsense://127.0.0.1:{port}", " "):
            with pytest.raises(cmg.InputError, match="scheduler"), cluster.connect(address):
                pass


@pytest.mark.slow
def test_a_pool_forked_after_jax_neither_hangs_nor_oversubscribes(tmp_path):
    """The script has no main guard, which a forked pool does not need."""
    script = tmp_path / "script.py"
    script.write_text(
        textwrap.dedent("""
            import multiprocessing, os
            from concurrent.futures import ProcessPoolExecutor
            import jax, threadpoolctl
            import cmg_spiel as cmg

            class Reporting(cmg.Homotopy):
                def _run(self, problem, monitor):
                    total = jax.jit(lambda x: (x @ x).sum())(jax.numpy.ones((300, 300)))
                    blas = {pool["num_threads"] for pool in threadpoolctl.threadpool_info()}
                    note = f"{total:.0f} {blas} {os.environ['PJRT_NPROC']}"
                    monitor.record(cmg.algorithms.history.Record(0, note=note))
                    return super()._run(problem, monitor)

            print("started", flush=True)
            jax.jit(lambda x: x @ x)(jax.numpy.ones((200, 200))).block_until_ready()
            with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
                problem = {"game": "cmg_ipd", "solver": Reporting()}
                print(cmg.solve_many([problem], executor=pool)[0].history[0].note)
        """)
    )
    done = subprocess.run(
        [sys.executable, script],
        env={**os.environ, "OPENBLAS_NUM_THREADS": "2"},
        capture_output=True,
        text=True,
        timeout=rigs.PATIENCE_SECONDS,
    )
    assert done.stdout == "started\n27000000 {1} 1\n", done.stderr
