"""Flag files, saved solutions as policies, and advice in the command line's own terms."""

import json
from pathlib import Path

import openpyxl
import pandas as pd
import pytest

import cmg_spiel as cmg
from tests.formats.helpers import SAMPLES

FISHERY = (SAMPLES / "fishery.csv").read_text()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_flag_file_as_people_write_it(run, encoding):
    Path("outer").write_text("--game cmg_ipd\r\n  # Note\r\n--flagfile inner\r\n", encoding)
    Path("inner").write_text('--discount = "0.5"\n--utility entropy(weight=2)\n--noprogress\n')
    printed = run("solve", "--flagfile", "outer").out
    assert "discount 0.5\nUtility: reward + Entropy(weight=2.0)" in printed


def test_a_flag_file_that_includes_itself(run):
    Path("flags").write_text("--flagfile=./flags")
    assert "includes itself" in run("solve", "--flagfile=flags", status=2).err


@pytest.mark.parametrize("typed", ["duo.cvs", "duo", "./duo.cvs"])
def test_a_misspelt_game_file_gets_the_nearest_name(run, typed):
    Path("duo.csv").write_text(FISHERY)
    Path("duo.json").write_text("{}")
    assert "Did you mean 'duo.csv'" in run("solve", f"--game={typed}", status=2).err


def test_a_saved_solution_guides_a_game_with_the_same_names(run):
    saved = cmg.solve(SAMPLES / "fishery.csv", cmg.utilities.Entropy(1))
    saved.save("s.json")
    # Other payoffs and discounts, and the players, states and actions in another order.
    head, delta, *rows = FISHERY.replace("3,3", "3,2").splitlines()
    head = head.replace("a_north,a_south", "a_south,a_north")
    Path("g.csv").write_text("\n".join([head, delta, *reversed(rows)]))
    flags = ("--game=g.csv", "--discount=0.8")
    run("solve", *flags, "--prior=s.json", "--utility=imitation(s.json, 0.1)", "--output=t.json")
    other = cmg.load_solution("t.json")
    assert other.game.action_names[0] == ("light", "rest", "heavy")
    for prior, expected in zip(other.solver.prior, reversed(saved.profile), strict=True):
        assert prior == pytest.approx(expected[::-1, [0, 2, 1]], abs=1e-15)
    assert "another game" in run("evaluate", *flags, "--policy=s.json", status=2).err
    Path("g.csv").write_text(FISHERY.replace("rest", "wait"))
    assert "an action that this one lacks" in run("solve", *flags, "--prior=s.json", status=2).err


def test_beside_numeric_labels_a_number_is_a_name(run):
    Path("g.csv").write_text("state,a_1,u_1,to_state\ndelta,,0.5\n1,1,1,1\n1,2,0,1\n")
    solved = run("solve", "--game=g.csv", "--utility=1: cap(1, 1, 0.25, 50)", "--json").out
    assert json.loads(solved)["policy"]["1"]["1"]["1"] == pytest.approx(0.25, abs=1e-5)
    for kind, text in [("player", "0: entropy"), ("action", "cap(1, 0, 0.1, 1)")]:
        assert f"no {kind} '0'" in run("solve", "--game=g.csv", f"--utility={text}", status=2).err


@pytest.mark.parametrize(
    "log, advice",
    [
        ("id,match,round,coop\n1,1,1,1\n", "--columns=subject=title"),
        ("state,firm,action\nC/C,0,C\n", "--columns=player=title"),
        ("subject,match,round,action,other_action\n1,1,1,1,1\n", "--actions=1=C"),
        ("state,player,action,my n\nC/C,0,C,9\nC/C,1,C,9\n", "--columns='count=my n'"),
        ("state;player;action;count\nC/C;0;C;1,234\n", "--decimal='.' or --decimal=','"),
    ],
)
def test_advice_is_given_as_flags(run, log, advice):
    Path("log.csv").write_text(log)
    assert advice in run("evaluate", "--game=cmg_ipd", "--policy=log.csv", status=2).err


def test_a_log_in_a_workbook_of_several(run):
    book = openpyxl.Workbook()
    for action in "CD":
        sheet = book.create_sheet(action)
        for row in (["state", "player", "action"], ["C/C", 0, action], ["C/C", 1, action]):
            sheet.append(row)
    book.save("log.xlsx")
    flags = ("--game=cmg_ipd", "--policy=log.xlsx", "--format=csv", "--smoothing=0")
    assert "--log_sheet='C'" in run("export", *flags, status=2).err
    assert "C/C,p0,D,1.0" in run("export", *flags, "--log_sheet=D").out


@pytest.mark.parametrize("suffix", ["dta", "parquet", "feather"])
def test_a_log_in_a_file_that_pandas_reads(run, suffix):
    log = pd.DataFrame({"state": "C/C", "player": ["p0", "p1"], "action": "D"})
    getattr(log, "to_stata" if suffix == "dta" else f"to_{suffix}")(f"log.{suffix}")
    flags = ("--game=cmg_ipd", f"--policy=log.{suffix}", "--format=csv", "--smoothing=0")
    assert "C/C,p0,D,1.0" in run("export", *flags).out
