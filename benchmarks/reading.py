"""Shows that reading takes time linear in the file: `python -m benchmarks.reading`.

Each kind of file is read at two sizes, and beside it stands a bare pass of Python's `csv` reader.
"""

import csv
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from absl import app, flags
from scipy import sparse

import cmg_spiel as cmg

_ROWS = flags.DEFINE_list("read_rows", ["100000", "1000000"], "The sizes to compare.")


def sparse_game(rows: int) -> cmg.MarkovGame:
    """Four joint actions in each state, each with its own payoffs and two next states."""
    rng = np.random.default_rng(0)
    states = rows // 4
    first = rng.random(4 * states)
    cells = np.tile(np.arange(4 * states), 2), rng.integers(states, size=8 * states)
    moves = sparse.coo_array((np.append(first, 1 - first), cells), shape=(4 * states, states))
    return cmg.MarkovGame(moves, rng.random((2, states, 2, 2)), 0.9)


def game_table(path: Path, rows: int) -> Callable[[], object]:
    cmg.write_game(sparse_game(rows), path)
    return lambda: cmg.read_game(path)


def broken_table(path: Path, rows: int) -> Callable[[], object]:
    """Every row names a state that does not exist."""
    cmg.write_game(sparse_game(rows), path)
    path.write_text(path.read_text().replace(", s", ", t"))

    def refuse() -> object:
        try:
            cmg.read_game(path)
        except cmg.InputError as error:
            return error
        raise AssertionError("The broken table was accepted.")

    return refuse


def state_log(path: Path, rows: int) -> Callable[[], object]:
    game = sparse_game(rows // 10)
    draws = np.random.default_rng(0).integers((game.num_states, 2, 2), size=(rows, 3))
    np.savetxt(path, draws, fmt="s%d,p%d,a%d", header="state,player,action", comments="")
    return lambda: cmg.read_play(path, game)


def experiment_log(path: Path, rows: int) -> Callable[[], object]:
    game = cmg.tabularize("cmg_ipd")
    actions = np.random.default_rng(0).choice(["C", "D"], size=(rows, 2))
    lines = [f"{k // 100},{k // 10 % 10},{k % 10 + 1},{a},{b}" for k, (a, b) in enumerate(actions)]
    path.write_text("\n".join(["subject,supergame,period,action,opponent_action", *lines]))
    return lambda: cmg.read_play(path, game)


def cpu_seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def main(_: list[str]) -> None:
    print(f"{'file':16}{'rows':>10}{'CPU s':>8}{'us/row':>8}{'vs first':>10}{'vs bare csv':>13}")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "file.csv"
        for prepare in (game_table, broken_table, state_log, experiment_log):
            per_row = []
            for rows in map(int, _ROWS.value):
                seconds = cpu_seconds(prepare(path, rows))
                bare = cpu_seconds(lambda: sum(map(len, csv.reader(path.read_text().splitlines()))))
                per_row.append(seconds / rows)
                print(
                    f"{prepare.__name__:16}{rows:>10,}{seconds:>8.2f}{1e6 * per_row[-1]:>8.2f}"
                    f"{per_row[-1] / per_row[0]:>10.2f}{seconds / bare:>13.1f}",
                    flush=True,
                )


if __name__ == "__main__":
    app.run(main)
