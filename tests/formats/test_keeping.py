"""No last digit locks a file, and no write loses what it cannot write again."""

import json
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import cmg_spiel as cmg
from cmg_spiel.formats.atomic import atomic_write_path
from cmg_spiel.utilities import Cap
from tests.random_games import random_game

TABLE = "state,a_p,u_p,to_state,notes\ndelta,,0.9,,\na,go,1,a,by hand\n"


def test_a_game_that_differs_in_a_last_digit_is_the_same_game(tmp_path):
    cmg.solve(game := random_game(0)).save(path := tmp_path / "s.json")
    rounded = cmg.MarkovGame(game.transitions, np.nextafter(game.rewards, 2), 0.9)
    assert cmg.load_solution(path, game=rounded).game is rounded
    with pytest.raises(cmg.InputError, match="another game"):
        cmg.load_solution(path, game=cmg.MarkovGame(game.transitions, game.rewards + 1e-9, 0.9))


@pytest.mark.parametrize(
    ("game", "changed"),
    [("cmg_warehouse", "cmg_warehouse(discount=0.9)"), ("matrix_pd", "matrix_sh")],
)
def test_a_definition_that_has_really_changed_is_refused(tmp_path, game, changed):
    cmg.solve(game, Cap(None, 1, 0.6)).save(path := tmp_path / "s.json")
    document = json.loads(path.read_text())
    document["game"]["recipe"]["game"] = changed
    path.write_text(json.dumps(document))
    with pytest.raises(cmg.InputError, match="no longer the one that was solved"):
        cmg.load_solution(path)


def test_a_file_with_anything_else_in_it_is_not_replaced(tmp_path):
    (table := tmp_path / "game.csv").write_text(TABLE)
    (other := tmp_path / "survey.csv").write_text("age,income\n30,4\n")
    with pd.ExcelWriter(book := tmp_path / "model.xlsx") as writer:
        pd.read_csv(table).drop(columns="notes").to_excel(writer, sheet_name="game", index=False)
        pd.read_csv(other).to_excel(writer, sheet_name="data")
    solution = cmg.solve(table)
    for path in table, other, book:
        before = path.read_bytes()
        for write in solution.save, lambda path: cmg.write_game(solution.game, path):
            with pytest.raises(cmg.InputError, match="would replace a file"):
                write(path)
        assert path.read_bytes() == before


def test_the_next_save_clears_what_a_killed_one_has_left(tmp_path):
    code = (
        "import os, sys; from cmg_spiel.formats.atomic import atomic_write_path\n"
        "with atomic_write_path(sys.argv[1]) as f: f.write_text('half'); os.kill(os.getpid(), 9)"
    )
    path = tmp_path / "s.json"
    assert subprocess.run([sys.executable, "-c", code, path]).returncode == -signal.SIGKILL
    assert len(list(tmp_path.iterdir())) == 1
    cmg.solve("matrix_pd").save(path)
    assert list(tmp_path.iterdir()) == [path]


def test_two_writers_of_one_file_do_not_share_a_temporary_one(tmp_path):
    with atomic_write_path(path := tmp_path / "a.txt") as first:
        first.write_text("first")
        with atomic_write_path(path) as second:
            second.write_text("second")
        assert path.read_text() == "second"
    assert path.read_text() == "first" and list(tmp_path.iterdir()) == [path]
