"""Each example in a short form, and the flags that they share."""

import importlib
import re
import subprocess
import sys

import pytest

from cmg_spiel.examples import convergence, openspiel_pipeline

pytestmark = pytest.mark.filterwarnings("ignore::cmg_spiel.errors.ConvergenceWarning")

# The arguments, and a row that the table must hold.
SHORT_FORMS = {
    "creativity": ({"steps": 2000}, r"P\(bar\) in bar/bar/bar +0.707 +\S+ +0.707 +0.707"),
    "imitation": ({"steps": 100}, r"worst-start gain +0.47 +1.4e-04 +0.04\d"),
    "fairness": ({"steps": 300, "seeds": 2}, r"lowest P\(favourite\) +0.60 +0.600 +0.600"),
    "safety": ({"steps": 2}, r"P\(fast\) in pickup/pickup +0.42 .* 0.446\n"),
    "pathfinding": (
        {"steps": 20, "paper_steps": 10, "game": "cmg_pathfinding(grid=Aa/Bb)"},
        r"Running PGL, gated(?s:.*)steps +1000000 +10 +20 .*\nutility +24.5 .* 100.000",
    ),
    "learning": ({"steps": 500}, r"its frequency, robot 1 .* 0.100\n"),
    "estimation": ({"steps": 3000}, r"envy +0.[56].*\n(?s:.*)Converged to a local maximum"),
    "incentives": ({"limit": 0.15}, r"\ntoll +(0.01\d+) +0.1500 .*\nhard cap +\1 +0.1500"),
    "industry": ({"firms": 3, "rungs": 5}, r"\n8 +\d\.\d+ +\d+\.\d+ +\S+e-\d+\n"),
    "networks": (
        {"game": "cmg_coin_game(side=2,discount=0.8)", "steps": 100, "seeds": 2},
        r"PPO +0.[34]\d+ +\S+ +(0.0\d+|\S+e-\d+)\nthe paper's loss +0.[34]\d+ +\S+ +0.[01]",
    ),
    "own_algorithm": ({"steps": 1000, "seeds": 2}, r"Optimistic +0.01\d .*\nPGL"),
    "convergence": (
        {"steps": 500, "layer_steps": 1, "game": "cmg_ipd"},
        r"RoundRobin +always defect +0.33\d 0.33\d.*\nMinExploitability",
    ),
}


@pytest.mark.parametrize("name", SHORT_FORMS)
@pytest.mark.slow
def test_an_example_prints_its_table_and_draws(name, tmp_path, capsys):
    arguments, row = SHORT_FORMS[name]
    picture = tmp_path / "picture.png"
    importlib.import_module(f"cmg_spiel.examples.{name}").main(**arguments, plot=str(picture))
    assert re.search(row, capsys.readouterr().out)
    assert picture.read_bytes().startswith(b"\x89PNG")


def test_convergence_runs_without_the_extra(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "cvxpylayers", None)
    convergence.main(steps=1, game="cmg_ipd")
    printed = capsys.readouterr().out
    assert "MinExploitability is left out" in printed
    assert "RoundRobin" in printed


def test_openspiels_evaluators_and_bots_agree(capsys):
    openspiel_pipeline.main(episodes=300, horizon=2)
    *_, row = re.findall(r"^\S+((?: +\d\.\d{3}){4})$", capsys.readouterr().out, re.MULTILINE)
    in_python, in_cpp, mean, error = map(float, row.split())
    assert in_python == in_cpp
    assert abs(mean - in_cpp) < 4 * error < in_cpp / 4


@pytest.mark.parametrize(
    ("command", "status", "shown"),
    [
        ("openspiel_pipeline --episodes=5 --horizon=1", 0, "mean of 5 episodes"),
        ("fairness --seeds=0", 2, "seeds must be at least 1"),
        ("pathfinding --plot=missing/picture.png", 2, "missing"),
    ],
)
def test_flags(command, status, shown, tmp_path):
    arguments = [sys.executable, "-m", *f"cmg_spiel.examples.{command}".split()]
    done = subprocess.run(arguments, capture_output=True, text=True, cwd=tmp_path, check=False)
    assert done.returncode == status
    assert shown in (done.stderr if status else done.stdout)
    assert "Traceback" not in done.stderr
