"""Input past a limit gets one message and the exit status 2, also with little memory."""

import json
import subprocess
import sys
import zipfile

import numpy as np
import pytest

import cmg_spiel as cmg

pytest.importorskip("resource")
CAPPED = """
import resource, runpy
resource.setrlimit(resource.RLIMIT_AS, (6 * 10**9,) * 2)
runpy.run_module("cmg_spiel", run_name="__main__")
"""


def capped(folder, *flags):
    command = [sys.executable, "-c", CAPPED, "solve", *flags]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True)


def refusal(folder, *flags):
    done = capped(folder, *flags)
    assert (done.returncode, done.stderr.count("\n")) == (2, 1), done.stderr
    return done.stderr


def test_dense_transitions_are_judged_by_their_header(tmp_path):
    np.savez(tmp_path / "game.npz", rewards=np.zeros((1, 10_000, 4)), discount=0.9)
    header = {"descr": "<f8", "fortran_order": False, "shape": (10_000, 4, 10_000)}
    with (
        zipfile.ZipFile(tmp_path / "game.npz", "a") as file,
        file.open("transitions.npy", "w") as member,
    ):
        np.lib.format.write_array_header_1_0(member, header)
    message = refusal(tmp_path, "--game=game.npz")
    assert "may use 6.0 GB" in message
    assert "sparse transitions, as transition_rows" in message


@pytest.mark.slow
def test_a_table_of_many_players_in_turn_is_solved(tmp_path):
    players = range(40)
    rows = [["state", *(f"{kind}_{p}" for kind in "au" for p in players), "to_state"]]
    for mover in players:
        for action in "xy":
            actions = (action if player == mover else "x" for player in players)
            paid = (str(int(player == mover and action == "y")) for player in players)
            rows.append([f"s{mover}", *actions, *paid, f"s{(mover + 1) % 40}"])
    (tmp_path / "game.csv").write_text("\n".join(map(",".join, rows)))
    done = capped(tmp_path, "--game=game.csv", "--discount=0.9", "--json")
    np.testing.assert_allclose(json.loads(done.stdout)["utilities"], 1 / 40, atol=1e-7)


def test_running_out_of_memory_anywhere_is_one_message(tmp_path):
    actions = 100_000
    game = cmg.MarkovGame(np.ones((1, actions, 1)), np.arange(actions)[None, None], 0.5)
    cmg.write_game(game, tmp_path / "game.npz")
    assert "too large for the memory" in refusal(tmp_path, "--game=game.npz", "--solver=homotopy")
