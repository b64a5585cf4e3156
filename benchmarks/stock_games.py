"""Processor time to tabularize OpenSpiel's own games, and that of `solve`, which walks them too.

python -m benchmarks.stock_games [--nosolve] [--all]

The last games are refused as too large, or build their own tables and need no walk. `--all` times
every game of OpenSpiel at its defaults instead, and lists the slowest.
"""

import importlib
import time

import pyspiel
from absl import app, flags

import cmg_spiel as cmg

_SOLVE = flags.DEFINE_bool("solve", True, "Also solve the games that are walked.")
_ALL = flags.DEFINE_bool("all", False, "Tabularize or refuse every registered game.")

WALKED = (
    "markov_soccer",
    "pathfinding(grid=A.B\n...\nb.a)",
    "laser_tag(grid=S.\n.S)",
    "oshi_zumo(coins=10,size=2)",
    "goofspiel(num_cards=4)",
    "tic_tac_toe",
    "pig(winscore=10)",
)
OTHERS = (
    "chess",
    "connect_four",
    "cmg_pathfinding(grid=A...B/..C../**.**/b.c.a)",
    "cmg_pathfinding(grid=A........B/" + "........../" * 8 + "b........a)",
)


def time_all():
    for module in ("open_spiel.python.games", "open_spiel.python.mfg.games"):
        importlib.import_module(module)
    rows = []
    for name in (name for name in pyspiel.registered_names() if "cmg_" not in name):
        began = time.perf_counter()
        try:
            result = f"{cmg.tabularize(name).num_states:,} states"
        except cmg.InputError:
            result = "refused"
        rows.append((time.perf_counter() - began, name, result))
    print(f"{len(rows)} games, {sum(row[2] == 'refused' for row in rows)} refused. The slowest:")
    for seconds, name, result in sorted(rows, reverse=True)[:8]:
        print(f"{seconds:5.1f} s  {name}: {result}")


def main(_):
    if _ALL.value:
        time_all()
        return
    print(f"{'game':42} {'states':>10} {'tables, s':>10} {'solved on':>10} {'in all, s':>10}")
    for name in (*WALKED, *OTHERS):
        began = time.process_time()
        try:
            states = cmg.tabularize(name).num_states
        except cmg.InputError:
            states = "refused"
        tabled = time.process_time()
        line = f"{name[:40]!r:42} {states:>10} {tabled - began:10.2f}"
        if _SOLVE.value and name in WALKED:
            solution = cmg.solve(name)
            line += f" {solution.game.num_states:>10} {time.process_time() - tabled:10.2f}"
            line += "" if solution.converged else " not converged"
        print(line, flush=True)


if __name__ == "__main__":
    app.run(main)
