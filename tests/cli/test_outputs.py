"""What a command may replace, and what it never does."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import cmg_spiel as cmg
from cmg_spiel.algorithms.monitor import Monitor
from cmg_spiel.search import finder
from tests.formats.helpers import DATA, SAMPLES

SOLUTION = DATA / "warehouse_v1.json"
EXPORT = f"export --policy={SOLUTION}".split()
SEARCH = ("search", "--game=matrix_bos")
OLD_PLOT = b"<svg>Matplotlib v3</svg>"


def interrupt(*arguments, **options):
    raise KeyboardInterrupt


@pytest.mark.parametrize(
    "command, flag, content",
    [
        (EXPORT, "--output=f.csv", (SAMPLES / "fishery.csv").read_bytes()),
        (EXPORT, "--output=f.csv", b"state,player,action\nC/C,p0,C\n"),
        (EXPORT, "--output=f.json", SOLUTION.read_bytes()),
        (EXPORT, "--output=f.json", b'{"payoffs": [[3, 0], [0, 2]]}'),
        ((*EXPORT, "--format=openspiel", "--horizon=1"), "--output=f.txt", b"notes"),
        (("solve", "--game=cmg_ipd"), "--output=f.json", b'{"0:s": [[0, 1.0]]}'),
        (("solve", "--game=cmg_ipd"), "--plot=f.png", b"\x89PNG, a photograph"),
        (SEARCH, "--plot=f.pdf", b"%PDF, a thesis"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_file_of_another_kind_is_never_replaced(run, command, flag, content):
    file = Path(flag.partition("=")[2])
    file.write_bytes(content)
    assert "would replace a file that is not" in run(*command, flag, status=2).err
    assert file.read_bytes() == content


@pytest.mark.parametrize(
    "arguments",
    [
        "export --policy=uniform --game=cmg_ipd --output=f.csv",
        "export --policy=uniform --game=cmg_ipd --output=f.json",
        "export --policy=uniform --game=matrix_bos --output=f.json",
        "export --policy=uniform --game=pig(winscore=2) --output=f.json",
        "export --policy=uniform --game=cmg_ipd --format=openspiel --horizon=1 --output=f",
        "solve --game=cmg_ipd --output=f.json",
        "solve --game=matrix_bos --plot=f.png",
    ],
)
def test_an_empty_file_and_an_earlier_output_are_replaced(run, arguments):
    name = arguments.rpartition("=")[2]
    Path(name).touch()
    for _ in range(2):
        assert run(*arguments.split()).err == f"Wrote {name}.\n"


def test_an_output_never_replaces_an_input(run, monkeypatch):
    shutil.copy(SOLUTION, "s.json")
    again = ("--game=cmg_warehouse", "--prior=s.json", "--output=./s.json")
    assert "this command uses" in run("solve", *again, status=2).err
    # A game from another package may read any kind of file.
    ipd = cmg.tabularize("cmg_ipd")
    monkeypatch.setattr("cmg_spiel.cli.inputs.table_builders", lambda *_, **__: [lambda: ipd])
    nested = "--game=outer(game=mine(rival=s.json),n=2)"
    assert "this command uses" in run("solve", nested, "--output=s.json", status=2).err
    assert Path("s.json").read_bytes() == SOLUTION.read_bytes()


def test_a_result_above_the_tolerance_goes_beside_the_old_files(run):
    shutil.copy(SOLUTION, "s.json")
    Path("s.svg").write_bytes(OLD_PLOT)
    flags = ("--game=cmg_warehouse", "--max_steps=1", "--output=s.json", "--plot=s.svg")
    out, err = run("solve", *flags, status=3)
    assert "Wrote s-unconverged.json, and kept s.json" in err
    assert (out + err).count("Not converged") == 1
    assert Path("s.json").read_bytes() == SOLUTION.read_bytes()
    assert Path("s.svg").read_bytes() == OLD_PLOT
    assert Path("s-unconverged.svg").exists()
    assert not cmg.load_solution("s-unconverged.json").converged


def test_ctrl_c_in_a_solve_keeps_the_best_so_far_and_the_old_file(run, monkeypatch):
    shutil.copy(SOLUTION, "s.json")
    monkeypatch.setattr(Monitor, "advance_progress", interrupt)
    assert "interrupted" in run("solve", "--game=cmg_ipd", "--output=s.json", status=3).out
    assert Path("s.json").read_bytes() == SOLUTION.read_bytes()
    assert not cmg.load_solution("s-interrupted.json").converged


def test_ctrl_c_in_a_search_keeps_the_old_picture(run, monkeypatch):
    Path("e.svg").write_bytes(OLD_PLOT)
    finish = finder._EquilibriumCollector._record_start_results
    monkeypatch.setattr(
        finder._EquilibriumCollector,
        "_record_start_results",
        lambda *given: interrupt(finish(*given)),
    )
    err = run(*SEARCH, "--plot=e.svg").err
    assert "after 1 of 3 starts" in err
    assert "Wrote e-interrupted.svg, and kept e.svg" in err
    assert Path("e.svg").read_bytes() == OLD_PLOT


def test_a_search_with_failed_starts_keeps_the_old_picture(run, monkeypatch):
    Path("e.svg").write_bytes(OLD_PLOT)
    solve, luck = finder._solve_with_each_solver, iter([1, 0, 1])
    monkeypatch.setattr(
        finder, "_solve_with_each_solver", lambda *given: 1 / next(luck) and solve(*given)
    )
    assert "Wrote e-incomplete.svg" in run(*SEARCH, "--plot=e.svg").err
    assert Path("e.svg").read_bytes() == OLD_PLOT


@pytest.mark.parametrize(
    "command, stage",
    [("solve", "cli.inputs.table_builders"), ("search", "search.finder.run_work_items")],
)
def test_ctrl_c_before_there_is_a_result(run, monkeypatch, command, stage):
    monkeypatch.setattr(f"cmg_spiel.{stage}", interrupt)
    out, err = run(command, "--game=cmg_ipd", status=130)
    assert (out, err.splitlines()[-1]) == ("", "Interrupted.")


def test_a_redirected_export_is_utf_8_whatever_the_console(tmp_path):
    game = cmg.MarkovGame(np.ones((1, 2, 1)), [[[0, 1]]], 0.5, state_names=["Łódź"])
    cmg.solve(game).save(tmp_path / "s.json")
    command = [sys.executable, "-m", "cmg_spiel", "export", "--policy=s.json", "--format=csv"]
    environment = {**os.environ, "PYTHONIOENCODING": "cp1252"}
    assert "Łódź,p0,a1" in subprocess.check_output(command, cwd=tmp_path, env=environment).decode()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda rows: rows.popitem(), "only the game given has the row"),
        (lambda rows: rows.update({"0:pickup/pickup": [[0, 0.5]]}), "sums to 0.5"),
        (lambda rows: rows.update({"0:pickup/pickup": [[7, 1]]}), "illegal action 7"),
        (lambda rows: rows.update({"0:pickup/pickup": 3}), "must list pairs"),
    ],
)
def test_an_export_as_json_is_read_back(run, change, cause):
    run(*EXPORT, "--output=p.json")
    flags = ("evaluate", "--game=cmg_warehouse", "--policy=p.json", "--json")
    found = json.loads(run(*flags, "--tolerance=1").out)["policy"]["p1"]["pickup/pickup"]["fast"]
    assert found == cmg.load_solution(SOLUTION).profile[1][0, 1]
    run("solve", "--game=cmg_warehouse", "--prior=p.json")
    rows = json.loads(Path("p.json").read_text())
    change(rows)
    Path("p.json").write_text(json.dumps(rows))
    assert cause in run(*flags, status=2).err


@pytest.mark.parametrize("typed", [r"'data\new.csv'", r"data\new.csv", r"'data\\new.csv'"])
def test_a_backslash_in_a_path_is_no_escape(run, typed):
    Path("data").mkdir()
    Path(r"data\new.csv").write_text("state,player,action\nC/C,0,C\nC/C,1,C\n")
    assert "Imitation" in run("solve", "--game=cmg_ipd", f"--utility=imitation({typed}, 0.1)").out


@pytest.mark.skipif(not os.path.exists("/dev/stdin"), reason="It names the pipe as /dev/stdin.")
def test_a_solution_may_come_through_a_pipe(run):
    command = [sys.executable, "-m", "cmg_spiel", "export", "--policy=/dev/stdin", "--format=json"]
    piped = subprocess.check_output(command, input=SOLUTION.read_bytes())
    assert piped.decode() == run(*EXPORT, "--format=json").out
