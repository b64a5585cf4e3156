import os
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyspiel
import pytest
import threadpoolctl

import cmg_spiel as cmg
from cmg_spiel import utilities
from cmg_spiel.algorithms.history import Record
from tests.sweeps import rigs


def test_results_are_those_of_solve_in_order():
    problems = [
        {"game": "cmg_warehouse", "utility": utilities.Cap("pickup/pickup", "fast", 0.1, 100)},
        {"game": pyspiel.load_game("cmg_ipd"), "tolerance": 1e-3, "progress": True},
        {"game": "cmg_warehouse", "solver": cmg.Homotopy(temperature=0.5)},
    ]
    results = cmg.solve_many(iter(problems))
    for result, problem in zip(results, problems, strict=True):
        rigs.assert_same(result, cmg.solve(**problem))
    assert results[0].game is results[2].game
    assert cmg.solve_many([]) == []


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        ({"game": "cmg_warehose"}, "cmg_warehouse"),
        ({"game": "cmg_ipd", "utilty": None}, "Did you mean 'utility'"),
        ({"utility": None}, "no 'game'"),
        ("cmg_ipd", "must be a dict"),
        ({"game": "cmg_ipd", "solver": "pgl"}, "solver must be"),
        ({"game": "cmg_ipd", "tolerance": -1}, "tolerance must be"),
        ({"game": "cmg_ipd", "utility": utilities.Cap("C/X", "C", 0.1, 1)}, "no state 'C/X'"),
    ],
)
@pytest.mark.parametrize("checkpointed", [False, True])
def test_a_bad_problem_fails_in_its_place(problem, message, checkpointed, tmp_path):
    good = {"game": "cmg_ipd"}
    with pytest.warns(UserWarning, match="1 of 3 problems have a Failure.*index 1"):
        results = cmg.solve_many(
            [good, problem, good], checkpoint_dir=tmp_path if checkpointed else None
        )
    assert [result.converged for result in results] == [True, False, True]
    assert isinstance(results[1], cmg.Failure)
    assert message in results[1].message


def test_a_crash_keeps_its_traceback(tmp_path):
    with pytest.warns(UserWarning, match="ZeroDivisionError: rigged"):
        (failure,) = cmg.solve_many(rigs.rigged_problems(tmp_path, ["crash"]))
    assert "rigs.py" in failure.traceback


def test_unconverged_solutions_come_back_with_one_warning():
    short = {"game": "cmg_warehouse", "solver": cmg.Homotopy(max_steps=1)}
    with pytest.warns(cmg.ConvergenceWarning, match="2 of 3 problems did not converge") as caught:
        results = cmg.solve_many([short, {"game": "cmg_warehouse"}, short])
    assert [warning.filename for warning in caught] == [__file__]
    assert all(isinstance(result, cmg.Solution) for result in results)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"problems": {"game": "cmg_ipd"}}, "list of dicts"),
        ({"problems": None}, "list of dicts"),
        ({"problems": [], "executor": 2}, "executor must be"),
        ({"problems": [], "executor": ThreadPoolExecutor}, "executor must be"),
        ({"problems": [], "checkpoint_dir": __file__}, "checkpoint_dir"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(cmg.InputError, match=message):
        cmg.solve_many(**arguments)


def test_progress_goes_to_standard_error(capsys):
    cmg.solve_many([{"game": "cmg_ipd"}])
    assert capsys.readouterr() == ("", "")
    cmg.solve_many([{"game": "cmg_ipd"}], progress=True)
    output = capsys.readouterr()
    assert not output.out
    assert "problems" in output.err


def blas_threads():
    return {pool["num_threads"] for pool in threadpoolctl.threadpool_info()}


class Counting(cmg.Homotopy):
    def _run(self, problem, monitor):
        monitor.record(Record(0, note=str(blas_threads())))
        return super()._run(problem, monitor)


def test_worker_threads_have_one_blas_thread_and_the_caller_gets_its_own_back():
    problems = [{"game": "cmg_ipd", "solver": Counting()}] * 2
    environment = dict(os.environ)
    with threadpoolctl.threadpool_limits(2), ThreadPoolExecutor(2) as executor:
        before = blas_threads()
        results = cmg.solve_many(problems, executor=executor)
        assert 2 in before
        assert blas_threads() == before
    assert [result.history[0].note for result in results] == ["{1}", "{1}"]
    assert dict(os.environ) == environment


def test_what_cannot_travel_fails_alone():
    lock = threading.Lock()
    tied = utilities.Custom(lambda time: -time.own[0, 0] * (not lock.locked()))
    problems = [{"game": "cmg_ipd", "utility": tied}, {"game": "cmg_ipd"}]
    with ThreadPoolExecutor(1) as executor, pytest.warns(UserWarning, match="cannot be sent"):
        results = cmg.solve_many(problems, executor=executor)
    np.testing.assert_allclose(results[1].utilities, 1 / 3, atol=1e-6)
    with pytest.warns(UserWarning, match="cannot be sent.*shutdown"):
        cmg.solve_many(problems[1:], executor=executor)
