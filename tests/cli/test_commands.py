import csv
import io
import json
import shutil
import subprocess
import sys

import pytest

import cmg_spiel as cmg
from tests.formats.helpers import DATA, SAMPLES

CAP = "--utility=cap(state=pickup/pickup, action=fast, limit=0.1, weight=100)"
SAVED = f"--policy={DATA / 'warehouse_v1.json'}"


def test_games_and_help(run):
    assert "cmg_warehouse: " in run("games").out
    assert "evaluate" in run("--help").out
    assert "--learning_rate" in run("solve", "--help").out


def test_solve_save_plot_and_evaluate(run, tmp_path):
    solved = run("solve", "--game=cmg_warehouse", CAP, "--output=s.json", "--plot=s.png", "--json")
    result = json.loads(solved.out)
    assert result["policy"]["p0"]["pickup/pickup"]["fast"] == pytest.approx(0.446, abs=1e-3)
    assert result["occupancy"]["p1"]["pickup/pickup"]["fast"] == pytest.approx(0.1, abs=1e-5)
    assert (tmp_path / "s.png").read_bytes().startswith(b"\x89PNG")
    measured = json.loads(run("evaluate", "--game=cmg_warehouse", "--policy=s.json", "--json").out)
    assert measured["utilities"] == result["utilities"]
    assert (
        "Not an equilibrium" in run("evaluate", "--policy=s.json", "--utility=none", status=3).out
    )


def test_a_flag_file_and_a_game_file(run, tmp_path):
    shutil.copy(SAMPLES / "chicken.nfg", tmp_path / "my game (1).nfg")
    flags = "# Chicken\n--game=my game (1).nfg\n--discount=0.5\n--utility='Row: entropy(0.01)'\n"
    (tmp_path / "flags").write_text(flags)
    printed = run("solve", "--flagfile=flags").out
    assert "1 state, discount 0.5\nUtility of Row: reward + Entropy(weight=0.01)\n\n" in printed


def test_above_the_tolerance_the_result_is_still_written(run):
    arguments = ("--solver=pgl", "--steps=3", "--schedule=type1(2)", "--seed=1", "--output=s.json")
    assert "above the tolerance" in run("solve", "--game=cmg_ipd", *arguments, status=3).err
    saved = cmg.load_solution("s.json")
    assert (saved.converged, saved.solver.steps, saved.solver.schedule.interval) == (False, 3, 2)


def test_a_log_of_play_as_reference_prior_and_policy(run, tmp_path):
    text = (SAMPLES / "synthetic_ipd_play.csv").read_text().replace("subject,", "id,")
    (tmp_path / "log.csv").write_text(text.replace(",C", ",1").replace(",D", ",0"))
    flags = ("--game=cmg_ipd", "--columns=subject=id", "--actions=1=C,0=D", "--json")
    play = cmg.read_play(SAMPLES / "synthetic_ipd_play.csv", "cmg_ipd")
    expected = cmg.solve("cmg_ipd", cmg.utilities.Imitation(play, 0.5), solver=cmg.Homotopy(play))
    solved = run("solve", *flags, "--utility=imitation(log.csv, 0.5)", "--prior=log.csv")
    assert json.loads(solved.out)["utilities"] == expected.utilities.tolist()
    measured = run("evaluate", *flags, "--policy=log.csv", "--every_start", status=3)
    gains = cmg.evaluate("cmg_ipd", play, every_start=True).gains
    assert json.loads(measured.out)["gains"] == gains.tolist()


def test_evaluate_does_not_drop_a_custom_term(run, tmp_path):
    document = json.loads((DATA / "warehouse_v1.json").read_text())
    document["utility"] = {"type": "Code", "description": "Custom(mine)"}
    (tmp_path / "s.json").write_text(json.dumps(document))
    assert "Custom(mine)" in run("evaluate", "--policy=s.json", status=2).err
    run("evaluate", "--policy=s.json", CAP)


def test_export_as_json_and_csv(run):
    saved = cmg.load_solution(DATA / "warehouse_v1.json")
    table = json.loads(run("export", SAVED, "--format=json").out)
    assert {key: list(map(tuple, row)) for key, row in table.items()} == saved.policy.to_dict()
    rows = list(csv.DictReader(io.StringIO(run("export", SAVED, "--format=csv").out)))
    assert [float(row["probability"]) for row in rows if row["player"] == "p1"] == (
        saved.profile[1].ravel().tolist()
    )
    run("export", SAVED, "--output=policy.csv")
    run("evaluate", "--game=cmg_warehouse", "--policy=policy.csv", CAP)
    with pytest.raises(cmg.InputError, match="no log of play"):
        cmg.read_play("policy.csv", "cmg_warehouse")


def test_export_as_openspiels_text(run):
    text = run("export", SAVED, "--format=openspiel", "--horizon=2").out
    profile = cmg.load_solution(DATA / "warehouse_v1.json").profile
    expected = cmg.to_pyspiel_policy("cmg_warehouse(horizon=2)", profile)[1].policy_table()
    parts = text.removeprefix("TabularPolicy:").split("<~>")
    found = {
        key: [(int(a), float.fromhex(p)) for a, p in (pair.split("=") for pair in row.split(","))]
        for key, row in zip(parts[::2], parts[1::2], strict=True)
    }
    assert found == expected


def test_search(run, tmp_path):
    arguments = ("search", f"--game={SAMPLES / 'chicken.nfg'}", "--starts=12", "--output=e.json")
    found = json.loads(run(*arguments, "--json", "--plot=e.png").out)
    swerving = sorted(each["policy"]["Row"]["play"]["swerve"] for each in found)
    assert swerving == pytest.approx([0, 0.9, 1], abs=1e-4)
    assert {p.name for p in tmp_path.iterdir()} == {"e-1.json", "e-2.json", "e-3.json", "e.png"}
    assert cmg.load_solution("e-3.json").utilities == pytest.approx([-0.1, -0.1], abs=1e-4)
    assert "earlier search" in run(*arguments, status=2).err


@pytest.mark.parametrize(
    "arguments, cause",
    [
        ("", "Name a command"),
        ("slove", "Did you mean 'solve'"),
        ("solve", "--game is needed"),
        ("solve cmg_ipd", "belongs to no flag"),
        ("solve --game", "--game"),
        ("solve --gaem=cmg_ipd", "Did you mean 'game'"),
        ("solve --game=cmg_warehose", "cmg_warehouse"),
        ("solve --game=kuhn_poker", "hid"),
        ("solve --game=missing.csv", "no file missing.csv"),
        ("solve --flagfile=missing", "error: There is no file missing."),
        ("solve --game=cmg_ipd --import=no_such_module", "No module named"),
        ("solve --game=cmg_ipd --discount=1", "below 1"),
        ("solve --game=cmg_ipd --discount=high", "--discount"),
        ("solve --game=cmg_ipd --tolerance=nan", "tolerance"),
        ("solve --game=cmg_ipd --output=", "--output is empty"),
        ("solve --game=cmg_ipd --output=s.csv", "end it in .json"),
        ("solve --game=cmg_ipd --solver=pgk", "Did you mean 'pgl'"),
        ("solve --game=cmg_ipd --steps=5", "--steps does not apply to --solver=homotopy"),
        ("solve --game=cmg_ipd --utility=entropy(", "--utility: Expected a value"),
        ("search --game=cmg_ipd --starts=0", "starts"),
        ("solve --game=blotto(coins=100,fields=10)", "coins (now 100)"),
        ("solve --game=cmg_ipd --solver=pgl --steps=99999999999999999999", "below 2^62"),
        ("solve --game=cmg_ipd --temperature=1e308", "below 1e200"),
        ("evaluate --game=cmg_ipd SAVED", "another game"),
        ("evaluate --discount=0.5 SAVED", "give --game too"),
        ("evaluate --policy=uniform", "--game is needed"),
        ("export SAVED", "--format is needed"),
        ("export SAVED --format=openspiel", "without --horizon"),
    ],
)
def test_bad_input_gets_one_message(run, arguments, cause):
    out, err = run(*(SAVED if word == "SAVED" else word for word in arguments.split()), status=2)
    assert (out, err.count("error: ")) == ("", 1)
    assert cause in err


@pytest.mark.parametrize("command", ["solve", "search"])
@pytest.mark.parametrize("flag", ["--output=no/s.json", "--plot=no/s.png", "--plot=s.doc"])
def test_outputs_are_checked_before_the_game_is_even_loaded(run, command, flag):
    assert flag.split("=")[1] in run(command, "--game=missing.csv", flag, status=2).err


def test_as_a_process_with_a_users_module_and_a_closed_pipe(tmp_path):
    (tmp_path / "mine.py").write_text("import sys\nprint('imported', file=sys.stderr)\n")
    command = [sys.executable, "-m", "cmg_spiel", "solve", "--game=cmg_ipd", "--import=mine"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([*command, "--output=s.json"], cwd=tmp_path, **pipes) as process:
        process.stdout.close()
        assert process.stderr.read() == b"imported\nWrote s.json.\n"
    assert process.returncode == 141
    assert cmg.load_solution(tmp_path / "s.json").converged


def test_an_episodic_game_from_its_flag_to_its_export(run):
    run("solve", "--game=nim(pile_sizes=1;2)", "--episodic", "--output=s.json", "--plot=s.png")
    assert json.loads(run("evaluate", "--policy=s.json", "--json").out)[
        "utilities"
    ] == pytest.approx([1, -1], abs=1e-6)
    rows = run("export", "--policy=s.json", "--format=csv").out.splitlines()[1:]
    assert {(row[row.index("(") + 1], row.split(",")[1]) for row in rows} == {
        ("0", "p0"),
        ("1", "p1"),
    }
    assert "fully_observed" in run("solve", "--game=deep_sea(size=3)", status=2).err
    run("solve", "--game=deep_sea(size=3)", "--fully_observed", "--episodic")


def test_nash_iteration_and_a_time_limit(run, tmp_path):
    for flags in (["--solver=nash_iteration"], ["--max_passes=500"]):
        run("solve", "--game=cmg_warehouse", "--output=s.json", *flags)
        assert type(cmg.load_solution(tmp_path / "s.json").solver) is cmg.NashIteration
    run("solve", "--game=pig(winscore=8)", "--noepisodic", "--output=s.json", "--seed=3")
    assert cmg.load_solution(tmp_path / "s.json").solver == cmg.NashIteration(seed=3)
    assert "time_limit" in run("solve", "--game=cmg_warehouse", "--time_limit=1e-6", status=3).out


def test_hard_limits_and_shocks(run):
    flags = [
        "--utility=cap(pickup/pickup, fast, 0.1)",
        "--utility=p1: logit(0.01) + probit(scale=0.01)",
    ]
    shown = json.loads(
        run("solve", "--game=cmg_warehouse", *flags, "--json", "--output=s.json").out
    )
    assert shown["occupancy"]["p0"]["pickup/pickup"]["fast"] == pytest.approx(0.1, abs=1e-6)
    assert all(own[0] > 0 for own in shown["prices"])
    run("evaluate", "--policy=s.json")


def test_evaluate_names_a_broken_limit(run):
    flags = "--policy=uniform", "--game=cmg_warehouse", "--utility=cap(action=fast, limit=0.1)"
    shown = run("evaluate", *flags, status=3).out
    assert "not meet Cap(state=None, action='fast', limit=0.1): the frequency is 0.5." in shown
