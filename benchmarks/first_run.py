"""Whole commands: a large game with an empty and a filled cache, and a small one beside a commit.

python -m benchmarks.first_run [--commit=52d5206]
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time

from absl import app, flags

from benchmarks import release

_COMMIT = flags.DEFINE_string("commit", "52d5206", "The commit to compare with.")


def seconds(game, folder=release.ROOT, **variables):
    command = [sys.executable, "-m", "cmg_spiel", "solve", f"--game={game}"]
    began = time.perf_counter()
    subprocess.run(command, cwd=folder, env=os.environ | variables, check=True, capture_output=True)
    return time.perf_counter() - began


def main(_):
    with tempfile.TemporaryDirectory() as cache:
        for run in ("first", "second"):
            taken = seconds("pig(winscore=10)", NUMBA_CACHE_DIR=cache)
            print(f"pig(winscore=10), the {run} run: {taken:.1f} s")
    with release.checkout(_COMMIT.value) as old, tempfile.TemporaryDirectory() as bytecode:
        # An installed package has its bytecode.
        kept = {"PYTHONPYCACHEPREFIX": bytecode, "PYTHONDONTWRITEBYTECODE": ""}
        pairs = [
            [seconds("cmg_warehouse", at, **kept) for at in (release.ROOT, old)] for _ in range(15)
        ]
    ours, theirs = map(statistics.median, zip(*pairs, strict=True))
    print(f"cmg_warehouse: {ours:.2f} s against {theirs:.2f}, {ours / theirs:.2f} times")


if __name__ == "__main__":
    app.run(main)
